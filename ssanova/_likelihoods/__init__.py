"""Models for the response given the linear predictor: families and correlated errors."""
