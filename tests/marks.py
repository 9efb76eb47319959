"""Marks that several test modules share."""

import pytest

MISFIT = (
    "The (responses are overdispersed|errors look autocorrelated|fit nearly interpolates"
    "|weights are not precisions)"
)
# For a test of something else, whose model is not the one that made its data.
misspecified = pytest.mark.filterwarnings(f"ignore:{MISFIT}")
