"""Criteria, and Newton's method over the parameters that they choose. Arrays only."""
