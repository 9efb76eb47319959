"""The gamma distribution."""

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
    by_differences,
)
from ssanova._linalg import Array


def _log_tail(function: np.ufunc, deviate: Number, log_shape: Number) -> Number:
    return by_differences(
        lambda u, v: np.log(function(np.exp(v), np.exp(v + u / np.sqrt(1 + np.exp(v))))),
        deviate,
        log_shape,
    )


@dataclass(frozen=True)
class Gamma(Distribution):
    """Positive responses, with the variance scale × mean² / weight."""

    name = "gamma"
    predictors = (Predictor("mean", LOG), Predictor("scale", LOG))
    support = (0.0, np.inf)

    def log_variance(self, y: Array, eta: Predictors, w: Array) -> Number:
        return eta[1] + np.log(y**2 / w)

    def log_density(self, y: Array, eta: Predictors, w: Array) -> Number:
        log_shape = np.log(w) - eta[1]
        shape, log_x = np.exp(log_shape), log_shape + np.log(y) - eta[0]
        return shape * log_x - np.exp(log_x) - special.gammaln(shape) - np.log(y)

    def log_tails(self, y: Array, eta: Predictors, w: Array) -> tuple[Number, Number]:
        log_shape = np.log(w) - eta[1]
        deviate = (np.log(y) - eta[0]) * np.exp(np.log1p(np.exp(log_shape)) / 2)
        below = _log_tail(special.gammainc, deviate, log_shape)
        return below, _log_tail(special.gammaincc, deviate, log_shape)

    def quantile(self, p: Array, eta: Predictors, w: Array) -> Array:
        shape = w * np.exp(-eta[1])
        return special.gammaincinv(shape, p) * np.exp(eta[0]) / shape

    def start(self, y: Array, w: Array) -> list[float]:
        return [np.log(y.mean()), 2 * centre_and_log_spread(np.log(y))[1] + np.log(w.mean())]
