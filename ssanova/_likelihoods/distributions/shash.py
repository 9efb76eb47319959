"""The sinh-arcsinh distribution of Jones and Pewsey (2009)."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ssanova._likelihoods.distributions.distribution import (
    IDENTITY,
    LOG,
    Distribution,
    Limit,
    Predictor,
    Predictors,
    centre_and_log_spread,
    normal_log_density,
    normal_log_tails,
)
from ssanova._likelihoods.distributions.taylor import Number
from ssanova._linalg import Array

_LIGHTEST = Limit(100.0, np.inf, "The tail is at its upper limit, so it may be lighter still.")


@dataclass(frozen=True)
class SinhArcsinh(Distribution):
    """sinh(tail asinh z - skew) is standard normal, where z = (y - location) / (scale tail).

    It is the normal at a ``skew`` of zero and a ``tail`` of one. A smaller ``tail`` is heavier.
    """

    name = "shash"
    predictors = (
        Predictor("location", IDENTITY),
        Predictor("scale", LOG),
        Predictor("skew", IDENTITY),
        Predictor("tail", LOG, _LIGHTEST),
    )
    weight_is_cases = True
    predicts_mean = False

    def log_variance(self, y: Array, eta: Predictors, w: Array) -> Number:
        return 2 * eta[1]

    def _deviates(self, y: Array, eta: Predictors) -> tuple[Number, Number]:
        """Return z, and the normal variable."""
        z = (y - eta[0]) * np.exp(-eta[1] - eta[3])
        return z, np.sinh(np.exp(eta[3]) * np.arcsinh(z) - eta[2])

    def log_density(self, y: Array, eta: Predictors, w: Array) -> Number:
        z, normal = self._deviates(y, eta)
        stretch = (np.log1p(np.square(normal)) - np.log1p(np.square(z))) / 2
        return normal_log_density(normal) + stretch - eta[1]

    def log_tails(self, y: Array, eta: Predictors, w: Array) -> tuple[Number, Number]:
        return normal_log_tails(self._deviates(y, eta)[1])

    def quantile(self, p: Array, eta: Predictors, w: Array) -> Array:
        z = np.sinh((np.arcsinh(special.ndtri(p)) + eta[2]) * np.exp(-eta[3]))
        return eta[0] + np.exp(eta[1] + eta[3]) * z

    def mean(self, eta: Predictors) -> Array:
        power = np.exp(-eta[3])
        bessels = special.kve((power + 1) / 2, 0.25) + special.kve((power - 1) / 2, 0.25)
        z = np.sinh(eta[2] * power) * bessels / np.sqrt(8 * np.pi)
        return eta[0] + np.exp(eta[1] + eta[3]) * z

    def start(self, y: Array, w: Array) -> list[float]:
        return [*centre_and_log_spread(y), 0.0, 0.0]
