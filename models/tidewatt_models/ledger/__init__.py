"""What a finished step emitted and saved, and the sums over a period."""
