"""The Poisson distribution."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ssanova._likelihoods.distributions.distribution import (
    LOG,
    Distribution,
    Predictor,
    Predictors,
)
from ssanova._likelihoods.distributions.taylor import Number
from ssanova._likelihoods.families import poisson
from ssanova._linalg import Array

_FAMILY = poisson.Poisson(LOG)


@dataclass(frozen=True)
class Poisson(Distribution):
    """Counts whose variance is their mean, or such counts over an exposure that is the weight."""

    name = "poisson"
    predictors = (Predictor("mean", LOG),)
    support = (0.0, np.inf)
    is_discrete = True
    has_dispersion = False

    def log_density(self, y: Array, eta: Predictors, w: Array) -> Number:
        count = y * w
        return count * (eta[0] + np.log(w)) - w * np.exp(eta[0]) - special.gammaln(count + 1)

    def tails(self, y: Array, eta: Predictors, w: Array) -> tuple[Array, Array]:
        return _FAMILY.tails(y, np.exp(eta[0]), w)

    def quantile(self, p: Array, eta: Predictors, w: Array) -> Array:
        return _FAMILY.quantile(p, np.exp(eta[0]), w)

    def start(self, y: Array, w: Array) -> list[float]:
        return [np.log((y @ w + 0.5) / w.sum())]
