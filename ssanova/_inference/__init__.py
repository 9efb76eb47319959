"""What follows from a fit: predictions, intervals, tests and diagnostics."""
