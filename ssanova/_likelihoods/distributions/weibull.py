"""The Weibull distribution, as a model of accelerated failure times."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ssanova._likelihoods.distributions.distribution import (
    LOG,
    Distribution,
    Predictor,
    Predictors,
    centre_and_log_spread,
)
from ssanova._likelihoods.distributions.taylor import (
    Number,
    log_complement,
)
from ssanova._linalg import Array


@dataclass(frozen=True)
class Weibull(Distribution):
    """P(Y > y) = exp(-(y / location)^(1 / scale)), so ``scale`` is one over the usual shape."""

    name = "weibull"
    predictors = (Predictor("location", LOG), Predictor("scale", LOG))
    support = (0.0, np.inf)
    weight_is_cases = True
    predicts_mean = False

    def log_variance(self, y: Array, eta: Predictors, w: Array) -> Number:
        return 2 * (eta[1] + np.log(y))

    def _log_cumulative_hazard(self, y: Array, eta: Predictors) -> Number:
        return (np.log(y) - eta[0]) * np.exp(-eta[1])

    def log_density(self, y: Array, eta: Predictors, w: Array) -> Number:
        z = self._log_cumulative_hazard(y, eta)
        return z - np.exp(z) - eta[1] - np.log(y)

    def log_tails(self, y: Array, eta: Predictors, w: Array) -> tuple[Number, Number]:
        above = -np.exp(self._log_cumulative_hazard(y, eta))
        return log_complement(above), above

    def quantile(self, p: Array, eta: Predictors, w: Array) -> Array:
        return np.exp(eta[0]) * (-np.log1p(-p)) ** np.exp(eta[1])

    def mean(self, eta: Predictors) -> Array:
        return np.exp(eta[0] + special.gammaln(1 + np.exp(eta[1])))

    def start(self, y: Array, w: Array) -> list[float]:
        centre, log_spread = centre_and_log_spread(np.log(y))
        return [centre + np.euler_gamma * np.exp(log_spread), log_spread]
