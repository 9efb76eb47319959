"""The search of ``auto()`` for the terms of one predictor. `search.py` steers it."""
