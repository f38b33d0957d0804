"""The plausibility checks, which refuse impossible readings before they reach a forecast, a plan or the ledger."""
