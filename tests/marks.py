"""Marks that several test modules share."""

import pytest

MISFIT = (
    "The (responses are overdispersed|errors look autocorrelated|fit nearly interpolates"
    "|weights are not precisions)"
)
# For a test of something else, whose model is not the one that made its data.
misspecified = pytest.mark.filterwarnings(f"ignore:{MISFIT}")
# For a test of the arithmetic, whose counts or events have weights that cannot be numbers of cases.
arbitrary_weights = pytest.mark.filterwarnings(
    "ignore:The (weights are not whole numbers|responses are whole counts)"
)
