"""A Gaussian AR(1) process in the linear predictor, which is integrated out."""
