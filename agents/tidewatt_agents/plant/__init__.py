"""A simulated site behind the driver protocols. Backtests, the demo, the shadow and the fault histories all use it."""
