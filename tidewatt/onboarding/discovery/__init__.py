"""What `init` proposes after looking at the sites' Prometheus and inventories. `proposal.propose` runs the steps."""
