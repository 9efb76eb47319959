"""Warp a variable whose values crowd into a small part of their range, for a spline in it.

A spline has one smoothness across its domain, so it cannot follow both the bulk and the tail of a
skewed variable. The spline is then fitted in a sum of terms asinh((x - centre) / width), as in
Johnson's (1949) system. Each is linear about its centre and logarithmic far from it.
"""

from typing import NamedTuple

import numpy as np

from ssanova._linalg import Array

_QUANTILES = 500  # at most, which stand for the values
# Values are crowded if their densest twentieth is this many times as dense as their whole range. A
# normal sample reaches 4 and an exponential one 12, and a spline follows both as they are.
_CROWDED, _DENSEST_SHARE, _FEWEST = 16, 0.05, 10
_MOST_TERMS = 4  # one serves a skewed variable, and each further pole or tight cluster takes one
_CENTRES, _WIDTHS = 21, 30  # that are tried for each term
_LEAST_HELD = 4  # other quantiles within a term's width, so that it cannot single out one value


class Warp(NamedTuple):
    """An increasing function that leaves ``lower`` and ``upper`` where they are."""

    lower: float
    upper: float
    centres: Array
    widths: Array

    def _sum(self, x: Array) -> Array:
        return np.arcsinh((x[:, None] - self.centres) / self.widths).sum(axis=1)

    @property
    def _gain(self) -> float:
        return (self.upper - self.lower) / np.ptp(self._sum(np.array([self.lower, self.upper])))

    def __call__(self, x: Array) -> Array:
        return self.lower + self._gain * (self._sum(x) - self._sum(np.array([self.lower])))

    def log_slope(self, x: Array) -> Array:
        """Return the log of the derivative, which turns a density of the warp into one of x."""
        slopes = 1 / np.hypot(x[:, None] - self.centres, self.widths)
        return np.log(self._gain * slopes.sum(axis=1))

    def inverse(self, warped: Array) -> Array:
        """Return x, by an interpolation that is fine enough to place the edges of cells."""
        # A margin is a twentieth of the warped range, so a tenth more than that range holds it.
        reach = 1.1 * np.ptp(self._sum(np.array([self.lower, self.upper])))
        steps = np.sinh(np.arange(-reach, reach, 0.005))
        x = np.unique(self.centres + self.widths * steps[:, None])
        found = np.interp(warped, self(x), x)
        return np.where(np.isin(warped, [self.lower, self.upper]), warped, found)


def quantiles(x: Array, weights: Array, shares: Array) -> Array:
    """Return weighted quantiles, which run from the least value at 0 to the greatest at 1."""
    order = np.argsort(x)
    middles = np.cumsum(weights[order]) - weights[order] / 2
    return np.interp(middles[0] + shares * np.ptp(middles), middles, x[order])


def _is_crowded(x: Array) -> bool:
    """Whether some sorted values crowd into a small part of their range."""
    held = min(max(int(_DENSEST_SHARE * len(x)), _FEWEST), len(x) // 2)
    return bool(_CROWDED * (x[held:] - x[:-held]).min() < np.ptp(x) * held / len(x))


def _best_term(x: Array, warped: Array, slope: Array) -> tuple[float, float]:
    """Return the centre and width of the term with which the warp is most likely to be normal."""
    centres = x[np.linspace(0, len(x) - 1, _CENTRES).astype(int)]
    gaps = x - centres[:, None]
    least = np.sort(np.abs(gaps))[:, min(_LEAST_HELD, len(x) // 2)]
    widths = np.geomspace(least, np.ptp(x), _WIDTHS, axis=1)[:, :, None]
    spread = np.std(warped + np.arcsinh(gaps[:, None] / widths), axis=2)
    loglik = np.log(slope + 1 / np.hypot(gaps[:, None], widths)).mean(axis=2) - np.log(spread)
    i, j = np.unravel_index(loglik.argmax(), loglik.shape)
    return centres[i], widths[i, j, 0]


def warp_for(
    x: Array, weights: Array, ends: tuple[float, float], most: int = _QUANTILES
) -> Warp | None:
    """Return the warp that keeps these ends, or None if ``most`` quantiles show no need."""
    x = np.unique(quantiles(x, weights, np.linspace(0, 1, min(len(x), most))))
    terms: list[tuple[float, float]] = []
    warped, slope = np.zeros((2, len(x)))
    while len(terms) < _MOST_TERMS and len(x) > 2 and _is_crowded(warped if terms else x):
        centre, width = _best_term(x, warped, slope)
        terms.append((centre, width))
        warped = warped + np.arcsinh((x - centre) / width)
        slope = slope + 1 / np.hypot(x - centre, width)
    return Warp(float(ends[0]), float(ends[1]), *np.array(terms).T.copy()) if terms else None
