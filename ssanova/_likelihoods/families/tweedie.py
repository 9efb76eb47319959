"""The Tweedie distributions between the Poisson and the gamma: amounts that can be exactly zero.

Such an amount is the sum of a Poisson number of gamma variables. With the power p, the scale φ and
the weight w, their expected number is λ = w μ^(2-p) / (φ (2-p)), and each has the shape
α = (2-p) / (p-1). The density and the tails are sums over that number (Dunn and Smyth, 2005).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import expit, gammainc, gammaincc, logit

from ssanova._design.dataset import Dataset
from ssanova._likelihoods.families.exponential import ExponentialFamily
from ssanova._likelihoods.families.inversion import positive_quantile
from ssanova._likelihoods.special import stirling_remainder
from ssanova._linalg import EPS, Array
from ssanova._optimize.parameters import Parameter

POWER_LIMITS = (1.01, 1.99)  # nearer to one, the density is a spike at each multiple of the scale
_VARIATION_LIMITS = (1e-12, 1e12)  # far beyond any data
_FIRST_VARIATION = 0.01  # too small, so that the first fit estimates a scale of its own
_REACH = 7.0  # of a sum on each side, in standard deviations of its terms
_STRIDE = 0.7  # at most, in those standard deviations; the trapezoid rule then errs by 1e-17
_UNDERFLOW = 28.0  # a count whose root is so far above that of λ has no chance in double precision
_GRID_STEP = 0.02  # in log λ and over 1 + α, at which a cubic interpolates a sum to 1e-9


def _distance(j: Array, rate: Array) -> Array:
    """Return j log(j / λ) - j + λ, which is half the Poisson deviance."""
    return j * np.log1p(np.maximum((j - rate) / rate, EPS - 1)) - (j - rate)


def _counts(rate: Array, width: Array, finest: Array) -> Iterator[tuple[Array, Array]]:
    """Yield counts j ≥ 1 around λ, with how many each stands for.

    The terms have the standard deviation ``width`` in j, and no detail below the ``finest``.
    """
    stride = np.maximum(np.floor(_STRIDE * finest), 1)
    first = np.maximum(np.round(rate - _REACH * width), 1)
    steps = (rate + _REACH * (width + 1) - first) / stride  # the upper tail is the longer
    for step in range(int(steps.max(initial=0)) + 2):
        yield first + step * stride, stride


def log_series(log_rate: Array, shape: Array | float) -> Array:
    """Return the logarithm of y times the density at μ = y."""
    rate, total = np.exp(log_rate), np.full(len(log_rate), -np.inf)
    width = np.sqrt(rate / (1 + shape))
    for j, stride in _counts(rate, width, width):
        remainders = stirling_remainder(j) + stirling_remainder(shape * j)
        total = np.logaddexp(total, np.log(stride) - (1 + shape) * _distance(j, rate) - remainders)
    return total + np.log(np.sqrt(shape) / (2 * np.pi))


def _interpolated_series(log_rate: Array, shape: float) -> Array:
    """Return `log_series`, from a cubic through the four nearest nodes if that is less work."""
    position = log_rate / (step := _GRID_STEP / (1 + shape))
    cell = np.floor(position)
    if not len(cell) or np.ptp(cell) + 4 > len(cell):
        return log_series(log_rate, shape)
    nodes = log_series(step * np.arange(cell.min() - 1, cell.max() + 3), shape)
    u, index = position - cell, (cell - cell.min()).astype(int)
    a, b, c, d = (nodes[index + i] for i in range(4))
    inner, outer = (u - 1) * b - u * c, (u + 1) * d - (u - 2) * a
    return (u + 1) * (u - 2) * inner / 2 + u * (u - 1) * outer / 6


@dataclass(frozen=True)
class Tweedie(ExponentialFamily):
    """Amounts with the variance φ μ^power.

    φ has units that change with the power. So the search moves the ``variation`` instead, which is
    the variance over the squared mean where the mean is ``typical``.
    """

    power: float = 1.5
    estimates_power: bool = True
    variation: float = _FIRST_VARIATION
    typical: float = 1.0
    is_held: bool = False

    name = "tweedie"
    concave_links = ("log",)
    takes_scale = False

    @property
    def reaches_range(self) -> bool:
        return True

    @property
    def unit(self) -> float:
        return self.typical

    @property
    def own_scale(self) -> float:
        scale: float = self.variation * self.typical ** (2 - self.power)
        return scale

    @property
    def _shape(self) -> float:
        return (2 - self.power) / (self.power - 1)

    def _rate(self, mean: Array, precision: Array) -> Array:
        return precision * mean ** (2 - self.power) / (self.own_scale * (2 - self.power))

    def variance(self, mean: Array) -> Array:
        return mean**self.power

    def variance_slope(self, mean: Array) -> Array:
        return self.power * mean ** (self.power - 1)

    def deviance(self, y: Array, mean: Array) -> Array:
        a, b, ratio = 1 - self.power, 2 - self.power, y / mean
        return 2 * mean**b * ((ratio**b - ratio) / a - (ratio**b - 1) / b)

    def saturated(self, y: Array, weights: Array, scale: float) -> Array:
        found, positive = np.zeros(len(y)), y > 0
        log_rate = np.log(self._rate(y[positive], weights[positive]))
        found[positive] = _interpolated_series(log_rate, self._shape) - np.log(y[positive])
        return found

    def normaliser(self, y: Array, weights: Array, scale: float) -> Array:
        return -2 * self.saturated(y, weights, scale)

    def tails(self, y: Array, mean: Array, precision: Array) -> tuple[Array, Array]:
        """Sum the tail on the far side from the mean, about the likeliest count given y."""
        rate, shape, is_low = self._rate(mean, precision), self._shape, y < mean
        x, far = shape * rate * y / mean, np.zeros(len(y))
        centre = rate * (y / mean) ** (2 - self.power)
        centre = np.clip(centre, 1, (np.sqrt(rate) + _UNDERFLOW) ** 2)
        for j, stride in _counts(centre, np.sqrt(centre), np.sqrt(centre / (1 + shape))):
            log_chance = -_distance(j, rate) - stirling_remainder(j)
            tail = np.empty(len(y))
            tail[is_low] = gammainc((shape * j)[is_low], x[is_low])
            tail[~is_low] = gammaincc((shape * j)[~is_low], x[~is_low])
            far += stride * np.exp(log_chance) / np.sqrt(2 * np.pi * j) * tail
        near = np.maximum(-np.expm1(-rate) - far, 0)
        below, above = np.where(is_low, [far, near], [near, far])
        return np.where(y > 0, np.exp(-rate) + below, 0.0), above

    def mass(self, y: Array, mean: Array, precision: Array) -> Array:
        return np.exp(-self._rate(mean, precision)) * (y == 0)

    def quantile(self, p: Array, mean: Array, precision: Array) -> Array:
        def tails(y: Array, rows: Array) -> tuple[Array, Array]:
            return self.tails(y, mean[rows], precision[rows])

        rate = self._rate(mean, precision)
        spread = 1 / np.sqrt(rate * (2 - self.power))
        return positive_quantile(tails, p, mean, spread, np.exp(-rate))

    def unmet_requirement(self, lowest: float, highest: float) -> str | None:
        if lowest < 0:
            return "zero or more. Correct the negative values, or use family='t'"
        return None if highest > 0 else "positive in some rows"

    def suited_to(self, data: Dataset, labels: tuple[Any, ...]) -> Self:
        y, weight = data.summary.sample.y, data.summary.extent.weight / data.n
        positive = y[y > 0] if y.any() else np.array([data.summary.extent.ranges[None][1]])
        typical = float(np.exp(np.log(positive).mean()))
        return replace(self, typical=typical, variation=_FIRST_VARIATION * weight)

    @property
    def constants(self) -> dict[str, float]:
        return {"scale": self.own_scale, "power": self.power}

    def _scale_at(self, coordinate: float) -> float:
        return replace(self, variation=np.exp(coordinate)).own_scale

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        scales = np.log([self.variation, *_VARIATION_LIMITS])
        powers = logit(np.array([self.power, *POWER_LIMITS]) - 1)
        scale = Parameter("scale", "family", scales[0], scales[1], scales[2], self._scale_at)
        power = Parameter("power", "family", powers[0], powers[1], powers[2], _power_at)
        return () if self.is_held else (scale, power)[: 1 + self.estimates_power]

    @property
    def limit_reached(self) -> str:
        fits = ("the mean is that of the quasipoisson fit", "this is the gamma fit")
        for limit, end, fit in zip(POWER_LIMITS, (1, 2), fits, strict=True):
            if self.estimates_power and abs(self.power - limit) < 1e-6:
                return f"The power is at its limit next to {end}, so {fit}."
        return ""

    def at(self, values: Array) -> Self:
        if self.is_held:
            return self
        power = _power_at(values[1]) if self.estimates_power else self.power
        return replace(self, variation=float(np.exp(values[0])), power=power)

    def held(self) -> Self:
        return replace(self, is_held=True)


def _power_at(coordinate: float) -> float:
    return float(1 + expit(coordinate))
