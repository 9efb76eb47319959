"""What joins an engine, a likelihood and an objective into a fit. `estimator.py` runs one."""
