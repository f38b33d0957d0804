"""What control changes at a real site, watched step by step for the ledger."""
