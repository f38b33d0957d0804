"""The guard: errors, latency and pods that cannot be placed outrank every model."""
