"""Response distributions: a file for each, and `table.py`, which lists them."""
