"""Distributions with a chance of zero that has a predictor of its own."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ssanova._likelihoods.distributions.distribution import (
    LOGIT,
    Distribution,
    Limit,
    Predictor,
    Predictors,
)
from ssanova._likelihoods.distributions.taylor import (
    Number,
    log_complement,
    where,
)
from ssanova._linalg import Array

_NO_ZEROS = Limit(
    0.0, 1e-5, "The chance of zero is at its lower limit, so there are no extra zeros."
)


@dataclass(frozen=True)
class WithZeros(Distribution):
    """With the chance ``zero`` a response is zero, and otherwise it is drawn from the ``base``."""

    base: Distribution

    predicts_mean = False
    is_continuous = False

    def __post_init__(self) -> None:
        base = self.base
        for name in ("support", "is_discrete", "has_trials", "has_dispersion"):
            object.__setattr__(self, name, getattr(base, name))
        # A count's weight is no exposure here, as the chance of zero would not follow it.
        is_cases = base.weight_is_cases or (base.is_discrete and not base.has_trials)
        object.__setattr__(self, "weight_is_cases", is_cases)

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        first, *others = self.base.predictors
        return replace(first, name="location"), *others, Predictor("zero", LOGIT, _NO_ZEROS)

    def _log_zero(self, eta: Predictors, w: Array) -> Number:
        """Return the logarithm of the base's own chance of zero."""
        return self.base.log_density(np.zeros(len(w)), eta[:-1], w) if self.is_discrete else -np.inf

    def _log_share(self, eta: Predictors, w: Array) -> Number:
        """Return the logarithm of the factor by which the base's density is scaled above zero."""
        return special.log_expit(-eta[-1])

    def _log_chance_of_zero(self, eta: Predictors, w: Array) -> Number:
        return np.logaddexp(
            special.log_expit(eta[-1]), self._log_share(eta, w) + self._log_zero(eta, w)
        )

    def log_density(self, y: Array, eta: Predictors, w: Array) -> Number:
        positive = self._log_share(eta, w) + self.base.log_density(y, eta[:-1], w)
        return where(y > 0, positive, self._log_chance_of_zero(eta, w))

    def log_variance(self, y: Array, eta: Predictors, w: Array) -> Number:
        return where(y > 0, self.base.log_variance(y, eta[:-1], w), np.inf)

    def tails(self, y: Array, eta: Predictors, w: Array) -> tuple[Array, Array]:
        (below, above), share = self.base.tails(y, eta[:-1], w), np.exp(self._log_share(eta, w))
        log_zero = self._log_chance_of_zero(eta, w)
        below = np.exp(log_zero) + share * np.maximum(below - np.exp(self._log_zero(eta, w)), 0)
        return np.where(y > 0, below, 0.0), np.where(y > 0, share * above, -np.expm1(log_zero))

    def quantile(self, p: Array, eta: Predictors, w: Array) -> Array:
        is_positive = p > np.exp(self._log_chance_of_zero(eta, w))
        within = 1 - (1 - p) * np.exp(-self._log_share(eta, w))
        found = self.base.quantile(np.where(is_positive, within, 0.5), eta[:-1], w)
        return np.where(is_positive, found, 0.0)

    def mean(self, eta: Predictors) -> Array:
        return np.exp(self._log_share(eta, np.ones(len(eta[0])))) * self.base.mean(eta[:-1])

    def unmet_requirement(self, lowest: float, highest: float) -> str | None:
        if lowest < 0 or highest <= 0:
            return "zero or more, and above zero in some rows"
        if self.is_discrete or highest < self.support[1]:
            return self.base.unmet_requirement(highest, highest)
        return "from 0 to less than 1"

    def start(self, y: Array, w: Array) -> list[float]:
        zero = special.logit((np.sum(y == 0) + 0.5) / (len(y) + 1))
        some = y > 0 if y.any() else np.s_[:]
        return [*self.base.start(np.where(y > 0, y, 0.5)[some], w[some]), zero]


@dataclass(frozen=True)
class ZeroInflation(WithZeros):
    """The base is a distribution of counts, and keeps its own zeros."""

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"zero-inflated {self.base.name}"


@dataclass(frozen=True)
class Truncation(WithZeros):
    """A hurdle: the base has lost any zeros of its own, so ``zero`` is the chance of them all."""

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"hurdle {self.base.name}"

    def _log_share(self, eta: Predictors, w: Array) -> Number:
        return special.log_expit(-eta[-1]) - log_complement(self._log_zero(eta, w))

    def _log_chance_of_zero(self, eta: Predictors, w: Array) -> Number:
        return special.log_expit(eta[-1])
