"""The binomial distribution."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ssanova._likelihoods.distributions.distribution import (
    LOGIT,
    Distribution,
    Predictor,
    Predictors,
)
from ssanova._likelihoods.distributions.taylor import Number
from ssanova._likelihoods.families import binomial
from ssanova._linalg import Array

_FAMILY = binomial.Binomial(LOGIT)


def log_ways(hits: Array, misses: Array) -> Array:
    """Return the logarithm of the binomial coefficient."""
    return -special.betaln(hits + 1, misses + 1) - np.log1p(hits + misses)


@dataclass(frozen=True)
class Binomial(Distribution):
    """Proportions of successes, with the numbers of trials as their weights."""

    name = "binomial"
    predictors = (Predictor("mean", LOGIT),)
    support = (0.0, 1.0)
    is_discrete = True
    has_trials = True
    has_dispersion = False

    def log_density(self, y: Array, eta: Predictors, w: Array) -> Number:
        return log_ways(y * w, (1 - y) * w) + w * (y * eta[0] + special.log_expit(-eta[0]))

    def tails(self, y: Array, eta: Predictors, w: Array) -> tuple[Array, Array]:
        return _FAMILY.tails(y, special.expit(eta[0]), w)

    def quantile(self, p: Array, eta: Predictors, w: Array) -> Array:
        return _FAMILY.quantile(p, special.expit(eta[0]), w)

    def start(self, y: Array, w: Array) -> list[float]:
        return [special.logit((y @ w + 0.5) / (w.sum() + 1))]
