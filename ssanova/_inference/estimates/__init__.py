"""Coefficients, contrasts and hyperparameters, with their intervals."""
