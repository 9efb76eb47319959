"""What can be said of each row from that row alone, and so of any partition of a Dask frame."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from ssanova._data.rows import Rows
from ssanova._engines.posterior import linear_predictor
from ssanova._fitting.estimate import Estimate
from ssanova._linalg import Array

# The rows carry the fit's linear predictor.
RowMeasure: TypeAlias = Callable[[Estimate, Rows], Array]


def mean(estimate: Estimate, rows: Rows) -> Array:
    return estimate.family.link.mean(rows.eta)


def residual(estimate: Estimate, rows: Rows) -> Array:
    return rows.y - mean(estimate, rows)


def independent(estimate: Estimate, rows: Rows) -> Rows:
    """Return the rows, decorrelated if their errors are correlated, with their linear predictor."""
    if (correlation := estimate.likelihood.correlation) is None:
        return rows
    rows = correlation.decorrelate(rows)
    return replace(rows, eta=linear_predictor(estimate.posterior, rows))


def whitened_residual(estimate: Estimate, rows: Rows) -> Array:
    """Return the Pearson residuals of the independent rows."""
    rows = independent(estimate, rows)
    variance = estimate.family.variance(mean(estimate, rows))
    return residual(estimate, rows) * np.sqrt(rows.weights / variance)
