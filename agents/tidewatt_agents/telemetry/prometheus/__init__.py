"""What Prometheus knows of a site."""
