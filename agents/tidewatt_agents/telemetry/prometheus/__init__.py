"""Reading a site's current and past values from Prometheus."""
