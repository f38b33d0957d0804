"""The coordinator's routes, and who may call them."""
