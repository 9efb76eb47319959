"""The negative binomial distribution."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import betainc, betaincc, xlogy

from ssanova._likelihoods.families.poisson import Poisson
from ssanova._likelihoods.special import stirling_remainder
from ssanova._linalg import Array
from ssanova._optimize.parameters import Parameter

# From the Poisson in all but name, to counts that are nearly all zero.
ALPHA_LIMITS = (1e-6, 1e3)
_THIN_TAIL = 1e-3  # below which a tail needs its own function, which takes twenty times as long


@dataclass(frozen=True)
class NegativeBinomial(Poisson):
    """Counts with the variance μ + αμ². A rate is the mean of as many of them as its weight."""

    alpha: float = 0.1
    estimates_alpha: bool = True

    name = "negativebinomial"
    canonical_link = None
    extra_variance = "alpha"

    @property
    def _size(self) -> float:
        return 1 / (self.alpha + 1e-100)

    def variance(self, mean: Array) -> Array:
        return mean * (1 + self.alpha * mean)

    def variance_slope(self, mean: Array) -> Array:
        return 1 + 2 * self.alpha * mean

    def deviance(self, y: Array, mean: Array) -> Array:
        size = self._size
        return 2 * (xlogy(y, y / mean) - (y + size) * (np.log1p(y / size) - np.log1p(mean / size)))

    def saturated(self, y: Array, weights: Array, scale: float) -> Array:
        return super().saturated(y, weights, scale) - self.normaliser(y, weights, 1.0) / 2

    def normaliser(self, y: Array, weights: Array, scale: float) -> Array:
        """Return what α adds to the Poisson's. A given scale divides the whole log likelihood."""
        size = self._size
        exposures = weights if np.ptp(weights) else weights[:1]  # which saves half the time
        remainders = stirling_remainder(weights * (y + size)) - stirling_remainder(exposures * size)
        return (np.log1p(y / size) - 2 * remainders) / scale

    def tails(self, y: Array, mean: Array, precision: Array) -> tuple[Array, Array]:
        k, size, share = precision * y, precision * self._size, mean / (mean + self._size)
        below = 1 - betainc(k, size, share)
        betaincc(k, size, share, out=below, where=below < _THIN_TAIL)
        return np.where(k > 0, below, 0.0), betainc(k + 1, size, share)

    def quantile(self, p: Array, mean: Array, precision: Array) -> Array:
        from scipy import stats

        size = min(self._size, 1 / ALPHA_LIMITS[0])
        return stats.nbinom.ppf(p, precision * size, size / (mean + size)) / precision

    @property
    def constants(self) -> dict[str, float]:
        return {"alpha": self.alpha}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        if not self.estimates_alpha:
            return ()
        value, lower, upper = np.log([self.alpha, *ALPHA_LIMITS])
        return (Parameter("alpha", "family", value, lower, upper, np.exp),)

    @property
    def limit_reached(self) -> str:
        is_poisson = self.estimates_alpha and self.alpha < 1.001 * ALPHA_LIMITS[0]
        return "Alpha is at its lower limit, so this is the Poisson fit." * is_poisson

    def at(self, values: Array) -> Self:
        return replace(self, alpha=float(np.exp(values[0]))) if self.estimates_alpha else self

    def held(self) -> Self:
        return replace(self, estimates_alpha=False)
