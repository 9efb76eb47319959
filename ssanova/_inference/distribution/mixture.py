"""The distribution of a response whose first predictor has a normal part that is not known."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy import special

from ssanova._data.rows import Rows
from ssanova._inference.distribution.laws import FamilyLaw, Law, at_or_below, quantile_residual
from ssanova._inference.fitted import FittedModel
from ssanova._likelihoods.links import Link
from ssanova._linalg import Array

SPREAD = "(spread of the process)"  # the key of a column that takes the place of the law's own

# The ends of the panels of the integral, in standard deviations. The noise may be far narrower than
# the process, so some close in on the value that would make the response typical.
_ENDS, _ABOUT_RESPONSE = [-7.5, -4.5, -2.5, -1, 1, 2.5, 4.5, 7.5], 0.25 ** np.arange(5)
_NODES, _WEIGHTS = leggauss(4)
_MOST_ROWS = 4_000  # that checks and plots read, in which a correlation of 0.1 is six errors
_BISECTIONS = 36  # which leave a quantile more digits than the integral has


def moved(rows: Rows, shift: Array, spread: Array | None = None) -> Rows:
    """Return rows whose first predictor has moved, and whose process may have another spread."""
    first = np.eye(1, rows.eta.shape[1]) if rows.eta.ndim > 1 else None
    eta = rows.eta + (shift if first is None else shift[:, None] * first)
    columns = rows.columns if spread is None else rows.columns | {SPREAD: spread}
    return replace(rows, columns=columns, eta=eta)


@dataclass(frozen=True)
class Mixture:
    """A `Law` that is another, averaged over a process with the standard deviation ``spread``."""

    given: Law
    link: Link
    spread: float
    is_discrete: bool

    @classmethod
    def of(cls, fitted: FittedModel) -> "Mixture":
        assert fitted.process is not None
        family, law = fitted.estimate.family, fitted.law
        given = law or FamilyLaw(family, fitted.estimate.scale)
        is_discrete = (law.distribution if law else family).is_discrete
        return cls(given, family.link, float(np.sqrt(fitted.process.variance)), is_discrete)

    def _nodes(self, y: Array, rows: Rows) -> Iterator[tuple[Array, Rows]]:
        """Yield the weights of each node, which sum to one, and the rows there."""
        spread, eta = rows.columns.get(SPREAD, self.spread), rows.eta.reshape(len(rows), -1)[:, 0]
        with np.errstate(all="ignore"):
            typical = np.nan_to_num((self.link.of(y) - eta) / spread, posinf=0, neginf=0)
        near = typical + np.append(_ABOUT_RESPONSE, -_ABOUT_RESPONSE)[:, None]
        ends = np.sort(np.vstack([np.outer(_ENDS, np.ones(len(y))), near]), axis=0)
        for low, high in pairwise(ends):
            z = (low + high) / 2 + np.outer(_NODES, high - low) / 2
            shares = _WEIGHTS[:, None] * np.exp(-(z**2) / 2) + 1e-300
            nearer = np.sort(np.array([low, high]) * np.where(low > 0, -1, 1), axis=0)
            chance = special.ndtr(nearer[1]) - special.ndtr(nearer[0])
            for share, node in zip(shares * chance / shares.sum(axis=0), z, strict=True):
                yield share, moved(rows, spread * node)

    @np.errstate(divide="ignore")
    def log_likelihood(self, rows: Rows) -> Array:
        nodes = self._nodes(rows.y, rows)
        return reduce(np.logaddexp, (np.log(w) + self.given.log_likelihood(at) for w, at in nodes))

    def tails(self, y: Array, rows: Rows) -> tuple[Array, Array, Array]:
        terms = (weight * self.given.tails(y, at) for weight, at in self._nodes(y, rows))
        below, mass, above = reduce(np.add, terms)
        return below, mass, above

    def quantile(self, p: Array, rows: Rows) -> Array:
        """Bisect. If the process and the noise are each below their √p quantiles, so is y."""
        spread, unit = rows.columns.get(SPREAD, self.spread), 1 / rows.unsampled.weights
        low, high = (
            self.given.quantile(q, moved(rows, spread * special.ndtri(q).clip(-8, 8)))
            for q in (1 - np.sqrt(1 - p), np.sqrt(p))
        )
        high = np.where(at_or_below(self, low, rows) >= p, low, high)
        for _ in range(_BISECTIONS):
            if self.is_discrete and np.all(high - low < 1.5 * unit):
                break
            middle = (low + high) / 2
            middle = np.round(middle / unit) * unit if self.is_discrete else middle
            is_short = at_or_below(self, middle, rows) < p
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        return high


def _knowing(fitted: FittedModel, mean: Array, variance: Array) -> Rows:
    """Return the rows of the fit, with this mean of the process and this variance over φ."""
    rows = replace(fitted.with_eta.rows, lag=None)
    rows = fitted.law.with_eta(rows) if fitted.law else rows
    return moved(rows, mean, np.sqrt(fitted.estimate.scale * variance))


def one_step_ahead(fitted: FittedModel) -> Rows:
    """Return the rows of the fit, each with the process as the earlier rows predict it."""
    found = fitted.integral.filter.found
    return _knowing(fitted, found.before, found.spread)


def left_out(fitted: FittedModel) -> Rows:
    """Return the rows of the fit, each with the process as all the other rows predict it."""
    seen = fitted.integral.filter
    variance = seen.found.variance * seen.weights / seen.precisions
    return _knowing(fitted, seen.found.mean - variance * seen.found.score, variance)


class Steps(NamedTuple):
    """Some rows `one_step_ahead`, series by series, with their quantile residuals.

    ``later`` has the places of those that follow another in their series.
    """

    rows: Rows
    residuals: Array
    later: Array

    @classmethod
    def of(cls, fitted: FittedModel) -> "Steps":
        first, lag = fitted.integral.filter.chain.order[:_MOST_ROWS], fitted.with_eta.rows.lag
        assert lag is not None
        rows, later = one_step_ahead(fitted).take(first), np.isfinite(lag.steps[first])
        return cls(rows, quantile_residual(Mixture.of(fitted), rows), np.flatnonzero(later))
