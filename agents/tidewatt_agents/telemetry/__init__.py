"""A real site as the agent's source: Prometheus, the feeds, and the fleet with its failures."""
