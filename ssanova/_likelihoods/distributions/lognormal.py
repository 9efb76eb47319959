"""The lognormal distribution."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ssanova._likelihoods.distributions.distribution import (
    LOG,
    Distribution,
    Predictor,
    Predictors,
    centre_and_log_spread,
    normal_log_density,
    normal_log_tails,
)
from ssanova._likelihoods.distributions.taylor import Number
from ssanova._linalg import Array


@dataclass(frozen=True)
class Lognormal(Distribution):
    """Positive responses, whose median is ``location``. ``scale`` is the variance of log y."""

    name = "lognormal"
    predictors = (Predictor("location", LOG), Predictor("scale", LOG))
    support = (0.0, np.inf)
    weight_is_cases = True
    predicts_mean = False

    def log_variance(self, y: Array, eta: Predictors, w: Array) -> Number:
        return eta[1] + 2 * np.log(y)

    def _deviate(self, y: Array, eta: Predictors) -> Number:
        return (np.log(y) - eta[0]) * np.exp(eta[1] / -2)

    def log_density(self, y: Array, eta: Predictors, w: Array) -> Number:
        return normal_log_density(self._deviate(y, eta)) - self.log_variance(y, eta, w) / 2

    def log_tails(self, y: Array, eta: Predictors, w: Array) -> tuple[Number, Number]:
        return normal_log_tails(self._deviate(y, eta))

    def quantile(self, p: Array, eta: Predictors, w: Array) -> Array:
        return np.exp(eta[0] + special.ndtri(p) * np.exp(eta[1] / 2))

    def mean(self, eta: Predictors) -> Array:
        return np.exp(eta[0] + np.exp(eta[1]) / 2)

    def start(self, y: Array, w: Array) -> list[float]:
        centre, log_spread = centre_and_log_spread(np.log(y))
        return [centre, 2 * log_spread]
