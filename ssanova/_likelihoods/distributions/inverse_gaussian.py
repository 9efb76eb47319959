"""The inverse Gaussian distribution."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ssanova._likelihoods.distributions.distribution import (
    LOG,
    Distribution,
    Predictor,
    Predictors,
    normal_log_density,
    normal_log_tails,
)
from ssanova._likelihoods.distributions.taylor import (
    Number,
    log_complement,
)
from ssanova._likelihoods.families import inverse_gaussian
from ssanova._linalg import Array


@dataclass(frozen=True)
class InverseGaussian(Distribution):
    """Positive responses, with the variance scale × mean³ / weight."""

    name = "inversegaussian"
    predictors = (Predictor("mean", LOG), Predictor("scale", LOG))
    support = (0.0, np.inf)

    def log_variance(self, y: Array, eta: Predictors, w: Array) -> Number:
        return eta[1] + 3 * np.log(y) - np.log(w)

    def _root_and_deviate(self, y: Array, eta: Predictors, w: Array) -> tuple[Number, Number]:
        root = np.exp((np.log(w / y) - eta[1]) / 2)
        return root, root * np.expm1(np.log(y) - eta[0])

    def log_density(self, y: Array, eta: Predictors, w: Array) -> Number:
        z = self._root_and_deviate(y, eta, w)[1]
        return normal_log_density(z) - self.log_variance(y, eta, w) / 2

    def log_tails(self, y: Array, eta: Predictors, w: Array) -> tuple[Number, Number]:
        root, z = self._root_and_deviate(y, eta, w)
        mirrored = 2 * w * np.exp(-eta[0] - eta[1]) + special.log_ndtr(-z - 2 * root)
        below, above = normal_log_tails(z)
        return np.logaddexp(below, mirrored), above + log_complement(mirrored - above)

    def quantile(self, p: Array, eta: Predictors, w: Array) -> Array:
        return inverse_gaussian.InverseGaussian(LOG).quantile(p, np.exp(eta[0]), w / np.exp(eta[1]))

    def start(self, y: Array, w: Array) -> list[float]:
        scale = np.mean(w * (y / y.mean() - 1) ** 2 / y) or 1 / y.mean()
        return [np.log(y.mean()), np.log(scale)]
