"""Counts and proportions whose variance is an unknown multiple of the usual one."""

from dataclasses import dataclass

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._likelihoods.families.binomial import Binomial
from ssanova._likelihoods.families.exponential import ExponentialFamily
from ssanova._likelihoods.families.poisson import Poisson
from ssanova._linalg import Array

# Of Pearson's estimate of the scale. The mean deviance is above this unless most counts are zero.
_OF_PEARSON = 0.75


def _extended(variance: Array, weights: Array, scale: float) -> Array:
    """Return the extended quasi-likelihood at μ = y (Nelder and Pregibon, 1987)."""
    return -np.log(2 * np.pi * scale * variance / weights) / 2


class _Quasi(ExponentialFamily):
    scale = None
    has_distribution = False

    def _sums(self, rows: Rows) -> Array:
        """Return Pearson's statistic, Σ w (1 - y), and how many responses are not whole."""
        mean = self.link.mean(rows.eta)
        pearson = rows.total((rows.y - mean) ** 2 / self.variance(mean))
        return np.array([pearson, rows.total(1 - rows.y), np.count_nonzero(rows.y % 1)])

    def least_scale(self, data: Dataset) -> float:
        """The mean deviance of sparse counts is far below their scale, and would let in noise.

        Pearson's estimate is not, until a fit chases rare events. But a whole number with the mean
        μ has a variance of at least μ (1 - μ), which gives a bound that no fit can lower.
        """
        pearson, bound, broken = data.sum(self._sums, "residuals") / data.n
        return float(max(_OF_PEARSON * pearson, 0.0 if broken else bound))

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
