"""Carbon intensity, PV and prices from outside."""
