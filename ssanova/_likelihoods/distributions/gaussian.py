"""The normal distribution."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from ssanova._likelihoods.distributions.distribution import (
    IDENTITY,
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
class Gaussian(Distribution):
    """Real responses, whose variance is ``scale`` over the weight."""

    name = "gaussian"
    predictors: ClassVar[tuple[Predictor, ...]] = (
        Predictor("mean", IDENTITY),
        Predictor("scale", LOG),
    )

    def log_variance(self, y: Array, eta: Predictors, w: Array) -> Number:
        return eta[1] - np.log(w)

    def _deviate(self, y: Array, eta: Predictors, w: Array) -> Number:
        return (y - eta[0]) * np.exp(self.log_variance(y, eta, w) / -2)

    def log_density(self, y: Array, eta: Predictors, w: Array) -> Number:
        return normal_log_density(self._deviate(y, eta, w)) - self.log_variance(y, eta, w) / 2

    def log_tails(self, y: Array, eta: Predictors, w: Array) -> tuple[Number, Number]:
        return normal_log_tails(self._deviate(y, eta, w))

    def quantile(self, p: Array, eta: Predictors, w: Array) -> Array:
        return eta[0] + special.ndtri(p) * np.sqrt(np.exp(eta[1]) / w)

    def start(self, y: Array, w: Array) -> list[float]:
        centre, log_spread = centre_and_log_spread(y)
        return [centre, 2 * log_spread + np.log(w.mean())]
