"""Judging every reading against what the site can do, before it reaches a forecast, a plan or the ledger."""
