"""A real site's servers: their ages, clusters, use and failures."""
