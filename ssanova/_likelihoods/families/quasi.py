"""Counts and proportions whose variance is an unknown multiple of the usual one."""

from dataclasses import dataclass

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._likelihoods.families.binomial import Binomial
from ssanova._likelihoods.families.exponential import ExponentialFamily
from ssanova._likelihoods.families.poisson import Poisson
from ssanova._linalg import Array


def _extended(variance: Array, weights: Array, scale: float) -> Array:
    """Return the extended quasi-likelihood at μ = y (Nelder and Pregibon, 1987)."""
    return -np.log(2 * np.pi * scale * variance / weights) / 2


def _sums(rows: Rows) -> Array:
    """Return the weight, the events, and how many responses and how many counts are not whole."""
    counts = rows.weights * rows.y
    broken = (np.sum(np.abs(x - x.round()) > 1e-6) for x in (rows.y, counts))
    return np.array([rows.weights.sum(), counts.sum(), *broken])


class _Quasi(ExponentialFamily):
    scale = None
    has_distribution = False

    def least_scale(self, data: Dataset) -> float:
        """A whole number with a mean μ below one has a variance of at least μ (1 - μ).

        The mean deviance of rare events is far below that, and a fit at such a scale chases them.
        """
        weight, events, broken_responses, broken_counts = data.sum(_sums, "mean")
        if not broken_responses:
            return max(weight - events, 0.0) / data.n
        return 0.0 if broken_counts else max(1 - events / data.n, 0.0)

    def normaliser(self, y: Array, weights: Array, scale: float) -> Array:
        return -2 * _extended(np.ones(1), weights, scale)


@dataclass(frozen=True)
class QuasiPoisson(_Quasi, Poisson):
    """Counts with the variance scale × μ."""

    name = "quasipoisson"
    statsmodels_name = "poisson"

    def saturated(self, y: Array, weights: Array, scale: float) -> Array:
        return _extended(self.variance(y + 1 / 6), weights, scale)  # a sixth keeps zeros finite


@dataclass(frozen=True)
class QuasiBinomial(_Quasi, Binomial):
    """Proportions with the variance scale × μ (1 - μ) over their trials."""

    name = "quasibinomial"
    statsmodels_name = "binomial"

    def saturated(self, y: Array, weights: Array, scale: float) -> Array:
        hits = (weights * y + 1 / 6) / (weights + 1 / 3)
        return _extended(self.variance(hits), 1 / weights, scale)  # on the scale of the counts
