"""Toy sizes, at which a benchmark shows that it runs. Child processes inherit the choice."""

import os

TOY = "SSANOVA_TOY_BENCHMARKS"


def sized(real, toy=2_000):
    """Return a number of rows or of repeats, which in a toy run is at most ``toy``."""
    return min(real, toy) if os.environ.get(TOY) else real
