"""The safety rules, once, above every driver: what may change now, in which order, and whether it did."""
