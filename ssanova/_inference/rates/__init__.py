"""What follows from a fitted hazard or density."""
