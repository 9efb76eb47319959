"""The gamma distribution."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, gammaincc, gammaincinv

from ssanova._likelihoods.families.exponential import ExponentialFamily
from ssanova._likelihoods.special import stirling_remainder
from ssanova._linalg import Array


@dataclass(frozen=True)
class Gamma(ExponentialFamily):
    """Positive responses whose standard deviation is in proportion to their mean."""

    name = "gamma"
    concave_links = ("log",)
    scale = None

    def variance(self, mean: Array) -> Array:
        return mean * mean

    def variance_slope(self, mean: Array) -> Array:
        return 2 * mean

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * ((y - mean) / mean - np.log(y / mean))

    def saturated(self, y: Array, weights: Array, scale: float) -> Array:
        shape = weights / scale
        return np.log(shape / (2 * np.pi)) / 2 - stirling_remainder(shape) - np.log(y)

    def tails(self, y: Array, mean: Array, precision: Array) -> tuple[Array, Array]:
        x = precision * y / mean
        return gammainc(precision, x), gammaincc(precision, x)

    def quantile(self, p: Array, mean: Array, precision: Array) -> Array:
        return gammaincinv(precision, p) * mean / precision

    def unmet_requirement(self, lowest: float, highest: float) -> str | None:
        return None if lowest > 0 else "positive"
