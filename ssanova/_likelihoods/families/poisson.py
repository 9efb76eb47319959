"""The Poisson distribution."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import gammainc, gammaincc, gammaln, xlogy

from ssanova._likelihoods.families.exponential import ExponentialFamily
from ssanova._linalg import Array


@dataclass(frozen=True)
class Poisson(ExponentialFamily):
    """Counts whose variance is their mean, or such counts over an exposure that is the weight."""

    name = "poisson"
    canonical_link: ClassVar[str | None] = "log"
    concave_links = ("log",)
    is_discrete = True
    overdispersed = "family='negativebinomial' or family='quasipoisson'"

    def variance(self, mean: Array) -> Array:
        return mean

    def variance_slope(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def deviance(self, y: Array, mean: Array) -> Array:
        return 2 * (xlogy(y, y / mean) - (y - mean))

    def saturated(self, y: Array, weights: Array, scale: float) -> Array:
        counts = weights * y
        return xlogy(counts, counts) - counts - gammaln(counts + 1)

    def tails(self, y: Array, mean: Array, precision: Array) -> tuple[Array, Array]:
        k, rate = precision * y, precision * mean
        return np.where(k > 0, gammaincc(k, rate), 0.0), gammainc(k + 1, rate)

    def quantile(self, p: Array, mean: Array, precision: Array) -> Array:
        from scipy import stats

        return stats.poisson.ppf(p, precision * mean) / precision

    def unmet_requirement(self, lowest: float, highest: float) -> str | None:
        return None if lowest >= 0 else "counts of zero or more"

    def first_mean(self, y: Array, weights: Array, typical: float) -> Array:
        """The prior's exposure holds half an event."""
        return (weights * y + 0.5) / (weights + 0.5 / typical)
