"""Counts and proportions whose variance is an unknown multiple of the usual one."""

from dataclasses import dataclass

import numpy as np

from ssanova._likelihoods.families.binomial import Binomial
from ssanova._likelihoods.families.exponential import ExponentialFamily
from ssanova._likelihoods.families.poisson import Poisson
from ssanova._linalg import Array


def _extended(variance: Array, weights: Array, scale: float) -> Array:
    """Return the extended quasi-likelihood at μ = y (Nelder and Pregibon, 1987)."""
    return -np.log(2 * np.pi * scale * variance / weights) / 2


class _Quasi(ExponentialFamily):
    scale = None
    has_distribution = False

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
