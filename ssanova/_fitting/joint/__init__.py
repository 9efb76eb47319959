"""Fits with several linear predictors. `fit.py` steers them."""
