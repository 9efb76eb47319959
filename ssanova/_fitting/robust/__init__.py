"""Fits that take the variance of the score from the data, and not from the model's word."""
