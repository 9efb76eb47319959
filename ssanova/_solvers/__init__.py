"""Criteria, the problems that they score, and the searches over θ. Arrays only."""
