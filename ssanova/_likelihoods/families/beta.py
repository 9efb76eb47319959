"""The beta distribution."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import betainc, betaincinv, digamma, expit, gammaln, logit

from ssanova._design.dataset import Dataset
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.special import trigamma
from ssanova._linalg import Array
from ssanova._optimize.parameters import Parameter

_LIMITS = (1e-3, 1e9)  # of the precision at an average weight; past that, log Γ loses the deviance
_FIRST_PRECISION = 1e3  # too large, so that the first fit estimates a scale of its own
_NEWTON_STEPS = 2  # which leave the saturated log likelihood within 1e-6


def _best_shapes(log_odds: Array, total: Array) -> tuple[Array, Array]:
    """Return the a and b of this sum under which y is likeliest: ψ(a) - ψ(b) = log y / (1 - y).

    The start is right both for a large sum, where ψ(a) ≈ log(a - ½), and for a small one, where
    ψ(a) ≈ -1 / a.
    """
    size = np.abs(log_odds)
    share = expit(-size) * total / (total + 1)
    least = total * share + 1 / (size / (1 + size * share * total) + 2 + 2 / total)
    for _ in range(_NEWTON_STEPS):
        excess = digamma(least) - digamma(total - least) + size
        step = excess / (trigamma(least) + trigamma(total - least))
        least = np.clip(least / (1 + np.maximum(step / least, -0.8)), 0, total / 2)
    is_low, most = log_odds < 0, total - least
    return np.where(is_low, least, most), np.where(is_low, most, least)


def _varying(a: Array, b: Array, log_odds: Array) -> Array:
    """Return the terms of the log density that change with the mean."""
    return a * log_odds - gammaln(a) - gammaln(b)


@dataclass(frozen=True)
class Beta(Family):
    """Proportions inside (0, 1), with the variance μ (1 - μ) / (1 + precision × weight)."""

    precision: float = _FIRST_PRECISION
    mean_weight: float = 1.0
    is_held: bool = False

    name = "beta"
    links = ("logit",)
    takes_scale = False

    @property
    def mean_range(self) -> tuple[float, float]:
        return 0.0, 1.0

    def variance(self, mean: Array) -> Array:
        return mean * (1 - mean) / (1 + self.precision)

    def pearson_weights(self, mean: Array, weights: Array) -> Array:
        return (1 + self.precision * weights) / (mean * (1 - mean))

    def _shapes(self, eta: Array, weights: Array) -> tuple[Array, Array]:
        total = self.precision * weights
        return total * self.link.mean(eta), total * self.link.mean(-eta)

    def deviance_at(self, y: Array, eta: Array, weights: Array) -> Array:
        log_odds = logit(y)
        best = _varying(*_best_shapes(log_odds, self.precision * weights), log_odds)
        beyond = np.abs(eta - self.link.clipped(eta))  # where the log density falls as fast as η
        return 2 * (best - _varying(*self._shapes(eta, weights), log_odds) + beyond)

    def expansion(
        self, y: Array, eta: Array, weights: Array, observed: bool
    ) -> tuple[Array, Array]:
        a, b = self._shapes(eta, weights)
        slope = a * b / (a + b)
        score = slope * (logit(y) - digamma(a) + digamma(b))
        expected = slope**2 * (trigamma(a) + trigamma(b))
        return score, expected - score * self.link.log_slope(eta) if observed else expected

    def saturated(self, y: Array, weights: Array, scale: float) -> Array:
        total, log_odds = self.precision * weights, logit(y)
        best = _varying(*_best_shapes(log_odds, total), log_odds)
        return best + gammaln(total) + (total - 1) * np.log1p(-y) - np.log(y)

    def tails(self, y: Array, mean: Array, precision: Array) -> tuple[Array, Array]:
        a, b = self.precision * precision * np.array([mean, 1 - mean])
        return betainc(a, b, y), betainc(b, a, 1 - y)

    def quantile(self, p: Array, mean: Array, precision: Array) -> Array:
        total = self.precision * precision
        return betaincinv(total * mean, total * (1 - mean), p)

    def unmet_requirement(self, lowest: float, highest: float) -> str | None:
        if lowest < 0 or highest > 1:
            return "a proportion between 0 and 1. Divide a percentage by 100"
        if lowest == 0 or highest == 1:
            return (
                "strictly between 0 and 1. Use family='quasibinomial', which takes both ends, or "
                "move them inside, as by I((y * (n - 1) + 0.5) / n) for n rows"
            )
        return None

    def first_mean(self, y: Array, weights: Array, typical: float) -> Array:
        return 0.9 * y + 0.1 * typical

    def suited_to(self, data: Dataset, labels: tuple[Any, ...]) -> Self:
        weight = data.summary.extent.weight / data.n
        return replace(self, precision=_FIRST_PRECISION / weight, mean_weight=weight)

    @property
    def constants(self) -> dict[str, float]:
        return {"precision": self.precision}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        if self.is_held:
            return ()
        value, lower, upper = np.log([self.precision, *np.divide(_LIMITS, self.mean_weight)])
        return (Parameter("precision", "family", value, lower, upper, np.exp),)

    def at(self, values: Array) -> Self:
        return self if self.is_held else replace(self, precision=float(np.exp(values[0])))

    def held(self) -> Self:
        return replace(self, is_held=True)
