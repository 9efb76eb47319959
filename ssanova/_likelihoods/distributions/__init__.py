"""Distributions with a linear predictor for each parameter. `distribution.py` is the base."""
