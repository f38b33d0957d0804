"""The Scope 2 report as a page for an auditor."""
