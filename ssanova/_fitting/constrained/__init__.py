"""What follows a finished fit that has constraints. `fit.py` imposes them."""
