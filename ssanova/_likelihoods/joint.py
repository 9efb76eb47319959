"""The likelihood of independent responses, each of which depends on several linear predictors.

Such a likelihood may have no maximum, so it has two kinds of penalty. Both are zero for a sound
fit, which is then exactly that of the distribution. A firm one holds a predictor at its bounds, and
keeps a density from becoming a spike on tied responses. A weak one stops a predictor whose
likelihood has long been flat, as it is for a chance that goes to zero.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ssanova._data.responses.censored import ends_of
from ssanova._data.rows import Rows
from ssanova._data.summary import DataSummary
from ssanova._design.dataset import Dataset
from ssanova._likelihoods.distributions.censoring import log_chance_between
from ssanova._likelihoods.distributions.distribution import Distribution, Predictors
from ssanova._likelihoods.distributions.taylor import Number, Taylor, value_of, variables, where
from ssanova._likelihoods.families.family import out_of_range
from ssanova._likelihoods.families.gaussian import Gaussian
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.ties import MOST_ROUNDING, rounding_at, rounding_variances
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError

_FIRM = 10.0  # for each row; a density gains a half for each unit, so it stops 0.025 beyond
_FLAT_FROM = 18.0  # in a logit or a logarithm, from the start, which is past any `Limit`
_MOST_GAIN = 2.0  # the deviance that the quadratic may promise for one case
_LEAST_VARIANCE = 1e-16  # of any density, as a share of the responses' own


@dataclass(frozen=True)
class Predicted(Gaussian):
    """The `Family` that one of several predictors shows: a link, and no response of its own."""

    has_cases: bool = False

    name = "predictor"
    canonical_link = None  # type: ignore[assignment]
    scale = 1.0  # type: ignore[assignment]
    has_distribution = False

    @classmethod
    def of(cls, distribution: Distribution, k: int = 0) -> Self:
        return cls(distribution.predictors[k].link, distribution.counts_cases)

    @property
    def counts_cases(self) -> bool:  # type: ignore[override]
        return self.has_cases

    def unmet_requirement(self, lowest: float, highest: float) -> str | None:
        return None


@dataclass(frozen=True)
class Profile(Independent):
    """The `Likelihood` of one predictor, with the others integrated out near the mode.

    It is a quadratic, which the posterior holds and no pass over the rows could make.
    """

    @property
    def is_quadratic(self) -> bool:
        return True


def own_weights(distribution: Distribution, rows: Rows) -> Array:
    """Return the weights that belong to the distribution of each row, and do not repeat it."""
    return np.ones(len(rows)) if distribution.weight_is_cases else rows.unsampled.weights


def log_likelihood(distribution: Distribution, rows: Rows, eta: Predictors) -> Number:
    """Return the log likelihood of one case of each row, which may be censored."""
    w = own_weights(distribution, rows)
    found = distribution.log_density(rows.y, eta, w)
    if (ends := ends_of(rows)) is None:
        return found
    return where(ends[0] == ends[1], found, log_chance_between(distribution, *ends, eta, w))


def _beyond(x: Number, lower: Array | float, upper: float) -> Number:
    """Return the square of the distance from a range, or zero if no row is outside it."""
    is_low, is_high = value_of(x) < lower, value_of(x) > upper
    if not np.any(is_outside := is_low | is_high):
        return 0.0
    return where(is_outside, np.square(x - np.where(is_low, lower, upper)), 0.0)


def _inside(distribution: Distribution, rows: Rows) -> Array:
    """Return each response or, if it is censored, a value that it could have."""
    if (ends := ends_of(rows)) is None:
        return rows.y
    lower, upper = ends[0].clip(min=distribution.support[0]), ends[1]
    upper = upper.clip(max=distribution.support[1])
    middle = np.where(np.isinf(upper - lower), rows.y, lower / 2 + upper / 2)
    return middle[(middle > distribution.support[0]) & (middle < distribution.support[1])]


def require_support(distribution: Distribution, data: Dataset, label: str) -> None:
    """Refuse responses that the distribution cannot have."""

    def extremes(rows: Rows) -> tuple[float, float]:
        lower, upper = ends_of(rows) or (rows.y, rows.y)
        return float(upper.min()), float(lower.max())

    lowest, highest = data.source.fold(
        extremes, lambda a, b: (min(a[0], b[0]), max(a[1], b[1])), "ranges"
    )
    if np.isinf(lowest) or np.isinf(highest):
        raise SSANOVAError(f"Every row of {label} is censored on the same side, so it has no fit.")
    if wanted := distribution.unmet_requirement(lowest, highest):
        is_censored = ends_of(data.summary.sample) is not None
        has_zeros = lowest == 0 and distribution.is_continuous and not is_censored
        hint = f". For zeros, write family=Hurdle({distribution.name!r})" * has_zeros
        raise out_of_range(label, lowest, highest, distribution.name, wanted + hint)


def _ties(summary: DataSummary, spread: float) -> tuple[Array, Array]:
    """Return the exact responses that are tied, and the least variance of a density at each."""
    sample, ends = summary.sample, ends_of(summary.sample)
    exact = np.s_[:] if ends is None else ends[0] == ends[1]
    if not len(sample.y[exact]):
        return np.zeros(1), np.zeros(1)
    values, variances = rounding_variances(sample.y[exact], summary.counts[exact])
    kept = np.append(variances[:-1] > 0, True)  # and the last, so that there is one
    return values[kept], np.minimum(variances[kept], MOST_ROUNDING * spread)


@dataclass(frozen=True)
class JointLikelihood:
    """A distribution with the penalties that give it a maximum on some data.

    Attributes
    ----------
    start : a constant for each predictor.
    n, spread : the number of the responses, and their variance.
    values, rounding : the responses that are tied, and the least variance of a density at each.
    """

    distribution: Distribution
    start: tuple[float, ...]
    n: int
    spread: float
    values: Array
    rounding: Array

    @classmethod
    def of(cls, distribution: Distribution, data: Dataset, label: str) -> Self:
        """Refuse responses that the distribution cannot have, and suit it to the rest."""
        require_support(distribution, data, label)
        summary = data.summary
        y, w = _inside(distribution, summary.sample), summary.sample.weights / summary.counts
        w = w if len(w) == len(y) and not distribution.weight_is_cases else np.ones(len(y))
        spread = float(y.var() or np.mean(y**2) or 1.0)
        start = tuple(map(float, distribution.start(y, w)))
        return cls(distribution, start, data.n, spread, *_ties(summary, float(y.var())))

    def _least_log_variance(self, rows: Rows) -> Array:
        """Return how narrow each row's density may become."""
        rounding = rounding_at(rows.y, self.values, self.rounding)
        return np.log(np.maximum(rounding, _LEAST_VARIANCE * self.spread))

    def is_unitless(self, k: int) -> bool:
        """Whether a predictor is a logit, a logarithm or a shape, so that one is a long step."""
        return bool(k) or not self.distribution.predictors[0].link.has_units

    def _penalty(self, rows: Rows, eta: Predictors) -> Number:
        distribution, total = self.distribution, 0.0
        for k, (predictor, x) in enumerate(zip(distribution.predictors, eta, strict=True)):
            total = total + _FIRM * _beyond(x, *predictor.bounds)
            if self.is_unitless(k):
                far = _beyond(x, self.start[k] - _FLAT_FROM, self.start[k] + _FLAT_FROM)
                total = total + np.log1p(far) / self.n  # which a few far inputs cannot sway
        return total + _FIRM * self.narrowness(rows, eta)

    def narrowness(self, rows: Rows, eta: Predictors) -> Number:
        """Return the square of how far each row's log variance is below the least it may have."""
        if (distribution := self.distribution).is_discrete:
            return 0.0
        log_variance = distribution.log_variance(rows.y, eta, own_weights(distribution, rows))
        if ends := ends_of(rows):  # as a chance has a bound of its own
            log_variance = where(ends[0] == ends[1], log_variance, np.inf)
        return _beyond(log_variance, self._least_log_variance(rows), np.inf)

    def cases(self, rows: Rows) -> Array | float:
        """Return how many responses each row stands for."""
        return rows.weights if self.distribution.weight_is_cases else rows.sampling

    def each(self, rows: Rows, eta: Predictors) -> Number:
        """Return each row's term, for all the cases that it stands for."""
        with np.errstate(all="ignore"):
            found = log_likelihood(self.distribution, rows, eta)
            if np.any(value_of(penalty := self._penalty(rows, eta))):
                found = found - penalty
            return found * self.cases(rows)

    def derivatives(self, rows: Rows, eta: Sequence[Array], among: Collection[int]) -> Taylor:
        """Return each row's term, with its derivatives in some predictors."""
        return self.each(rows, variables(eta, among))

    def cautious(self, rows: Rows, score: Array, curvature: Array) -> Array:
        """Return each row's curvature in one predictor, raised so that it promises no vast gain.

        Without this, θ follows the rows that have a score and hardly any curvature, and one fit in
        seven to awkward data fails to converge.
        """
        return np.maximum(curvature, score**2 / (_MOST_GAIN * self.cases(rows)))
