"""Values, differences and slopes of the fit at any rows, with their errors."""
