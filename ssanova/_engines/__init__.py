"""The exact and low-rank engines, and the families and constraints that wrap them."""
