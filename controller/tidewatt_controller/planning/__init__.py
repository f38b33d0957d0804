"""From the sites' reports to a published plan, and the order in which sites carry it out."""
