"""The inverse Gaussian distribution."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr

from ssanova._likelihoods.families.exponential import ExponentialFamily
from ssanova._likelihoods.families.inversion import positive_quantile
from ssanova._linalg import Array


@dataclass(frozen=True)
class InverseGaussian(ExponentialFamily):
    """Positive responses with the variance scale × μ³, such as waiting and reaction times."""

    name = "inversegaussian"
    scale = None

    def variance(self, mean: Array) -> Array:
        return mean**3

    def variance_slope(self, mean: Array) -> Array:
        return 3 * mean**2

    def deviance(self, y: Array, mean: Array) -> Array:
        return (y / mean - 1) ** 2 / y

    def expansion(
        self, y: Array, eta: Array, weights: Array, observed: bool
    ) -> tuple[Array, Array]:
        """Under the log link, the observed information is negative wherever y < μ / 2.

        Its average with the expected never is, so that stands in, and keeps the criteria smooth.
        """
        score, expected = super().expansion(y, eta, weights, False)
        return score, (expected + self.curvature(y, eta, weights)) / 2 if observed else expected

    def curvature(self, y: Array, eta: Array, weights: Array) -> Array:
        return super().expansion(y, eta, weights, True)[1]

    def saturated(self, y: Array, weights: Array, scale: float) -> Array:
        return -np.log(2 * np.pi * scale / weights) / 2 - 1.5 * np.log(y)

    def tails(self, y: Array, mean: Array, precision: Array) -> tuple[Array, Array]:
        root = np.sqrt(precision / y)
        z = root * (y / mean - 1)
        mirrored = np.exp(np.minimum(2 * precision / mean + log_ndtr(-z - 2 * root), 0))
        return ndtr(z) + mirrored, np.maximum(ndtr(-z) - mirrored, 0)

    def quantile(self, p: Array, mean: Array, precision: Array) -> Array:
        def tails(y: Array, rows: Array) -> tuple[Array, Array]:
            return self.tails(y, mean[rows], precision[rows])

        return positive_quantile(tails, p, mean, np.sqrt(mean / precision))

    def unmet_requirement(self, lowest: float, highest: float) -> str | None:
        return None if lowest > 0 else "positive. For zeros too, use family='tweedie'"
