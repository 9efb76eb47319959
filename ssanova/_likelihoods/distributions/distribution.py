"""What a distribution provides, when each of its parameters has a linear predictor."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from scipy import special

from ssanova._likelihoods.distributions.taylor import Number
from ssanova._likelihoods.links import Link
from ssanova._likelihoods.special import LOG_ROOT_2PI
from ssanova._linalg import Array

Predictors: TypeAlias = Sequence[Number]  # the value of each predictor at some rows

IDENTITY, LOG, LOGIT = Link("identity"), Link("log"), Link("logit")


class Limit(NamedTuple):
    """A range of a parameter over which the distribution is in effect another, and what to say."""

    lower: float
    upper: float
    note: str


@dataclass(frozen=True)
class Predictor:
    """A parameter of a distribution, with the link to its linear predictor.

    Attributes
    ----------
    bounds : of the linear predictor, beyond which the likelihood may have no maximum.
    title : the name of the linear predictor, if the link's and the parameter's would mislead.
    at_bounds : a warning for a fit that ends there, if that is no sound limit.
    """

    name: str
    link: Link
    limit: Limit | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)
    title: str = ""
    at_bounds: str = ""

    def is_bounded(self, eta: Array) -> Array:
        return (eta <= self.bounds[0]) | (eta >= self.bounds[1])

    @property
    def label(self) -> str:
        """The name of the linear predictor, such as "log scale"."""
        return self.title or f"{self.link.name} {self.name}".removeprefix("identity ")


@dataclass(frozen=True)
class Distribution(ABC):
    """The distribution of one response y, given its predictors ``eta`` and its weight w.

    A subclass gives its `predictors`, `log_density`, `quantile` and `start`. A continuous one adds
    `log_tails` and `log_variance`, and any other `tails`. Unless it ``predicts_mean``, it adds its
    `mean`. `log_density`, `log_tails` and `log_variance` may use only what `taylor.py` can
    differentiate, which includes `numpy.square` but not ``**``.

    Attributes
    ----------
    name : what ``family=`` calls it, in small letters alone.
    support : the ends of the range of y. A discrete y may be at either.
    is_discrete : whether y w is a count.
    has_trials : whether y is a share of w trials.
    weight_is_cases : whether a weight repeats its row. The methods then take no notice of it.
    predicts_mean : whether the first parameter is the mean.
    has_dispersion : whether the second parameter says how far y spreads about the first.
    """

    name = ""
    support = (-np.inf, np.inf)
    is_discrete = False
    has_trials = False
    weight_is_cases = False
    predicts_mean = True
    has_dispersion = True

    @property
    @abstractmethod
    def predictors(self) -> tuple[Predictor, ...]: ...

    @abstractmethod
    def log_density(self, y: Array, eta: Predictors, w: Array) -> Number:
        """Return the logarithm of the density, or of the probability where y has one."""

    @abstractmethod
    def quantile(self, p: Array, eta: Predictors, w: Array) -> Array:
        """Return the least y with P(Y ≤ y) ≥ p."""

    @abstractmethod
    def start(self, y: Array, w: Array) -> list[float]:
        """Return a constant for each predictor, under which all these responses are possible."""

    def log_tails(self, y: Array, eta: Predictors, w: Array) -> tuple[Number, Number]:
        """Return log P(Y < y) and log P(Y > y). Only a continuous distribution has this."""
        raise NotImplementedError

    def tails(self, y: Array, eta: Predictors, w: Array) -> tuple[Array, Array]:
        """Return P(Y < y) and P(Y > y)."""
        below, above = self.log_tails(y, eta, w)
        return np.exp(below), np.exp(above)

    @property
    def is_continuous(self) -> bool:
        """Whether no single response has a probability, so that one may be censored."""
        return not self.is_discrete

    def mass(self, y: Array, eta: Predictors, w: Array) -> Array:
        """Return P(Y = y)."""
        if self.is_continuous:
            return np.zeros(len(y))
        return np.where(self.is_discrete | (y == 0), np.exp(self.log_density(y, eta, w)), 0.0)

    def mean(self, eta: Predictors) -> Array:
        return self.predictors[0].link.mean(eta[0])

    def log_variance(self, y: Array, eta: Predictors, w: Array) -> Number:
        """Return about how narrow a density is if it peaks at y; infinite for a probability."""
        return np.inf

    def unmet_requirement(self, lowest: float, highest: float) -> str | None:
        """Say what a response must be, if one with this range is not."""
        low, high = self.support
        if self.is_continuous:
            wanted = "positive" if np.isinf(high) else "strictly between 0 and 1"
            return None if low < lowest and highest < high else wanted
        if lowest < low or highest > high:
            return "zero or more" if np.isinf(high) else "a proportion, or successes + failures"
        return None if highest > low else "above zero in some rows"

    def with_labels(self, labels: tuple[Any, ...]) -> Self:
        """Return the distribution of a response that has these levels."""
        return self

    @property
    def counts_cases(self) -> bool:
        """Whether a row counts by its weight in an average."""
        return self.has_trials or self.weight_is_cases


def normal_log_density(z: Number) -> Number:
    return -np.square(z) / 2 - LOG_ROOT_2PI


def normal_log_tails(z: Number) -> tuple[Number, Number]:
    return special.log_ndtr(z), special.log_ndtr(-z)


def centre_and_log_spread(x: Array) -> tuple[float, float]:
    """Return the mean and the logarithm of the standard deviation, which is never zero."""
    return float(x.mean()), float(np.log(x.std() or np.abs(x).max() or 1.0))
