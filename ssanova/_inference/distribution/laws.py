"""The fitted distribution of each of some rows, which carry their linear predictors."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ssanova._data.responses.censored import ends_of
from ssanova._data.rows import Rows
from ssanova._engines.posterior import linear_predictor
from ssanova._engines.protocol import Posterior
from ssanova._inference.residuals.row_measures import normal_scores
from ssanova._likelihoods.distributions.distribution import Distribution
from ssanova._likelihoods.distributions.multinomial import Multinomial
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.families.ordinal import Ordinal
from ssanova._likelihoods.joint import log_likelihood, own_weights
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError

_ROUNDING = 1e-9  # of a count that was divided by its weight


class Law(Protocol):
    """What can be asked of any fitted distribution."""

    def log_likelihood(self, rows: Rows) -> Array: ...

    def tails(self, y: Array, rows: Rows) -> tuple[Array, Array, Array]:
        """Return P(Y < y), P(Y = y) and P(Y > y), for any y."""

    def quantile(self, p: Array, rows: Rows) -> Array: ...


def _outside(y: Array, support: tuple[float, float], is_open: bool) -> tuple[Array, Array]:
    """Mark the responses below the support, and those above it."""
    low, high = support
    return (y < low) | (is_open & (y == low)), (y > high) | (is_open & (y == high))


def _within(
    below: Array, mass: Array, above: Array, is_below: Array, is_above: Array
) -> tuple[Array, Array, Array]:
    """Return `Law.tails`, given them for the responses that are within the support."""
    is_outside = is_below | is_above
    return (
        np.where(is_outside, is_above, below),
        np.where(is_outside, 0.0, mass),
        np.where(is_outside, is_below, above),
    )


def at_or_below(law: Law, y: Array, rows: Rows) -> Array:
    """Return the distribution function, P(Y ≤ y)."""
    below, mass, _ = law.tails(y, rows)
    return np.minimum(below + mass, 1)


def quantile_residual(law: Law, rows: Rows) -> Array:
    """Return Dunn and Smyth's residuals. A censored row takes a random place in its range."""
    if (ends := ends_of(rows)) is None:
        below, mass, above = law.tails(rows.y, rows)
    else:
        (below, _, beyond), (short, _, above) = (law.tails(end, rows) for end in ends)
        mass = np.where(below < above, short - below, beyond - above)
    return normal_scores(below, mass, above, rows.y)


def _whole(y: Array, weights: Array) -> Array:
    """Return the response of the greatest count that is not above y."""
    return np.floor(y * weights * (1 + _ROUNDING)) / weights


@dataclass(frozen=True)
class FamilyLaw:
    """The `Law` of a fit with one predictor."""

    family: Family
    scale: float

    def _arguments(self, rows: Rows) -> tuple[Array, Array]:
        return self.family.link.mean(rows.eta), rows.unsampled.weights / self.scale

    def _is_outside(self, y: Array) -> tuple[Array, Array]:
        return _outside(y, self.family.mean_range, not self.family.reaches_range)

    def log_likelihood(self, rows: Rows) -> Array:
        family, weights = self.family, rows.unsampled.weights
        is_outside = np.logical_or(*self._is_outside(rows.y))
        y = np.where(is_outside, self._arguments(rows)[0], rows.y)
        deviance = family.deviance_at(y, family.link.clipped(rows.eta), weights)
        found = family.saturated(y, weights, self.scale) - deviance / (2 * self.scale)
        return np.where(is_outside, -np.inf, found)

    def tails(self, y: Array, rows: Rows) -> tuple[Array, Array, Array]:
        family, (mean, precision) = self.family, self._arguments(rows)
        is_below, is_above = self._is_outside(y)
        y = np.where(is_below | is_above, mean, y)
        is_count = (
            family.is_discrete and family.has_distribution and not isinstance(family, Ordinal)
        )
        y = _whole(y, precision) if is_count else y
        below, above = family.tails(y, mean, precision)
        return _within(below, family.mass(y, mean, precision), above, is_below, is_above)

    def quantile(self, p: Array, rows: Rows) -> Array:
        return self.family.quantile(p, *self._arguments(rows)).clip(*self.family.mean_range)


@dataclass(frozen=True)
class JointLaw:
    """The `Law` of a fit with several predictors. The rows' ``eta`` is (rows, predictors)."""

    distribution: Distribution
    posteriors: tuple[Posterior, ...]

    def with_eta(self, rows: Rows) -> Rows:
        return rows.at(np.column_stack([linear_predictor(p, rows) for p in self.posteriors]))

    def _arguments(self, rows: Rows) -> tuple[list[Array], Array]:
        return [*rows.eta.T], own_weights(self.distribution, rows)

    @np.errstate(all="ignore")
    def mean(self, rows: Rows) -> Array:
        if isinstance(self.distribution, Multinomial):
            raise SSANOVAError("Classes have no mean. Use predict_proba(), or resid_quantile.")
        return self.distribution.mean([*rows.eta.T])

    def residual(self, rows: Rows) -> Array:
        """Return each response less its mean, or NaN if it is censored."""
        lower, upper = ends_of(rows) or (rows.y, rows.y)
        return np.where(lower == upper, rows.y - self.mean(rows), np.nan)

    @np.errstate(all="ignore")
    def log_likelihood(self, rows: Rows) -> Array:
        found = log_likelihood(self.distribution, rows, [*rows.eta.T])
        low, high = self.distribution.support
        is_outside = (rows.y < low) | (rows.y > high) if ends_of(rows) is None else False
        found = np.where(np.isnan(found) | is_outside, -np.inf, found)
        return found * rows.weights if self.distribution.weight_is_cases else found

    @np.errstate(all="ignore")
    def tails(self, y: Array, rows: Rows) -> tuple[Array, Array, Array]:
        distribution, (eta, w) = self.distribution, self._arguments(rows)
        is_below, is_above = _outside(y, distribution.support, distribution.is_continuous)
        is_outside = is_below | is_above
        y = np.where(is_outside, 0.5, y)
        y = _whole(y, w) if distribution.is_discrete else y
        (below, above), mass = distribution.tails(y, eta, w), distribution.mass(y, eta, w)
        return _within(below, mass, above, is_below, is_above)

    @np.errstate(all="ignore")
    def quantile(self, p: Array, rows: Rows) -> Array:
        distribution = self.distribution
        return distribution.quantile(p, *self._arguments(rows)).clip(*distribution.support)

    def total(self, rows: Rows) -> float:
        """Return the log likelihood of rows that lack their predictors."""
        return float(self.log_likelihood(self.with_eta(rows)).sum())
