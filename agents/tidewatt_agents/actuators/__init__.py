"""Thin drivers for the programs that obey a plan. The safety rules are in `reconcile`, above them all."""
