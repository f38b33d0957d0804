"""From the compiled model to whole servers: relax, round, improve and branch. `strategy` gives the order."""
