"""The normal distribution."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ssanova._likelihoods.families.exponential import ExponentialFamily
from ssanova._linalg import Array


@dataclass(frozen=True)
class Gaussian(ExponentialFamily):
    """Real responses of constant variance."""

    name = "gaussian"
    links = ("identity", "log")
    canonical_link = "identity"
    scale = None

    @property
    def mean_range(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def variance(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def variance_slope(self, mean: Array) -> Array:
        return np.zeros_like(mean)

    def deviance(self, y: Array, mean: Array) -> Array:
        return (y - mean) ** 2

    def saturated(self, y: Array, weights: Array, scale: float) -> Array:
        return -np.log(2 * np.pi * scale / weights) / 2

    def tails(self, y: Array, mean: Array, precision: Array) -> tuple[Array, Array]:
        z = (y - mean) * np.sqrt(precision)
        return ndtr(z), ndtr(-z)

    def quantile(self, p: Array, mean: Array, precision: Array) -> Array:
        return mean + ndtri(p) / np.sqrt(precision)

    def unmet_requirement(self, lowest: float, highest: float) -> str | None:
        if self.is_linear or highest > 0:
            return None
        return f"mostly positive under the {self.link.label} link"

    def likelihood_scale(self, scale: float, deviance: float, n: int) -> float:
        """As in least squares, the variance is put at its maximum, but never at zero."""
        return max(deviance / n, 1e-6 * scale)
