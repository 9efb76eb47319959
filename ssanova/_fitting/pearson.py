"""The scale of a family, from its Pearson residuals."""

from functools import partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._likelihoods.families.exponential import ExponentialFamily
from ssanova._likelihoods.families.family import Family
from ssanova._linalg import Array


def _parts(rows: Rows, family: Family) -> tuple[Array, Array]:
    """Return each row's squared Pearson residual, and its share of Fletcher's correction."""
    assert isinstance(family, ExponentialFamily)  # as the others have no scale to estimate
    mean = family.link.mean(rows.eta)
    scaled = (rows.y - mean) / family.variance(mean)
    return rows.weights * scaled * (rows.y - mean), family.variance_slope(mean) * scaled


def _sums(rows: Rows, family: Family) -> Array:
    return np.sum(_parts(rows, family), axis=1)


def fletcher_scale(data: Dataset, family: Family, trace: float) -> float:
    """Return Fletcher's (2012) refinement of the Pearson estimate, for rows with their η."""
    pearson, skew = data.sum(partial(_sums, family=family), "residuals")
    df = max(data.n - trace, 1e-12)  # which rounding can take below zero, if the fit interpolates
    return max(float(pearson / df / (1 + max(skew / data.n, -0.9))), 1e-200)


def _influences(rows: Rows, family: Family, scale: float) -> float:
    squares, skew = _parts(rows, family)
    return float(np.sum((squares / scale - 1 - skew) ** 2))


def fletcher_variance(data: Dataset, family: Family, trace: float, scale: float) -> float:
    """Return the variance of the log of `fletcher_scale`, from each row's influence on it."""
    squares = data.sum(partial(_influences, family=family, scale=scale), "residuals")
    return float(squares / max(data.n - trace, 1) ** 2)
