"""The derivatives of each row's log likelihood, by formula, for the families that fit in batches.

Responses and predictors are (responses, rows), and the caller's ``weights`` are (rows,). `Family`
has the same quantities for one response, in part by differences, which take four times as long.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.families.negative_binomial import NegativeBinomial
from ssanova._linalg import Array, matmul

# By name, the link under which each family has its formulas here.
LINKS = {"gaussian": "identity", "poisson": "log", "negativebinomial": "log", "binomial": "logit"}

_STEP = 1e-3  # of a difference in α, as a share of α plus its standard error


def _inner(A: Array, B: Array) -> Array:
    return np.einsum("bn,bn->b", A, B)


class Expansion(NamedTuple):
    """The mean, the score in η, the observed information, and the slope of its logarithm in η."""

    mean: Array
    score: Array
    information: Array
    log_slope: Array | float


def expansion(family: Family, y: Array, eta: Array, weights: Array, alpha: Array) -> Expansion:
    """Expand about η. ``alpha`` is (responses,), and only the negative binomial reads it."""
    if family.is_linear:
        return Expansion(eta, weights * (y - eta), weights[None], 0.0)
    mean = np.exp(family.link.clipped(eta))
    if family.has_trials:
        failure = 1 / (1 + mean)
        mean *= failure
        return Expansion(mean, weights * (y - mean), weights * mean * failure, failure - mean)
    if not isinstance(family, NegativeBinomial):
        return Expansion(mean, weights * (y - mean), weights * mean, 1.0)
    share = 1 / (1 + alpha[:, None] * mean)
    weighted = weights * share
    information = weighted * share * mean * (1 + alpha[:, None] * y)
    return Expansion(mean, weighted * (y - mean), information, 2 * share - 1)


class Counts(NamedTuple):
    """The distinct pairs of a positive count and its weight: whose each is, and how often."""

    owner: Array
    y: Array
    weights: Array
    times: Array

    @classmethod
    def of(cls, y: Array, weights: Array) -> "Counts":
        order = np.argsort(y, axis=1)
        y, weights = np.take_along_axis(y, order, axis=1), weights[order]
        is_new = np.ones(y.shape, dtype=bool)
        is_new[:, 1:] = (y[:, 1:] != y[:, :-1]) | (weights[:, 1:] != weights[:, :-1])
        times, is_positive = np.diff(np.flatnonzero(is_new), append=y.size), y[is_new] > 0
        found = np.nonzero(is_new)[0], y[is_new], weights[is_new], times
        return cls(*(values[is_positive] for values in found))

    def of_responses(self, kept: Array) -> "Counts":
        some = Counts(*(values[kept[self.owner]] for values in self))
        return some._replace(owner=(kept.cumsum() - 1)[some.owner])

    def loss(self, family: NegativeBinomial, alpha: Array) -> Array:
        """Return the terms of each response's -2 log likelihood that α enters without the mean."""
        each, y = alpha[self.owner], self.y
        values = replace(family, alpha=each).normaliser(y, self.weights, 1.0)  # type: ignore[arg-type]
        values -= 2 * self.weights * (y + 1 / each) * np.log1p(each * y)
        return np.bincount(self.owner, self.times * values, len(alpha))


def alpha_error(mean: Array, weights: Array, alpha: Array) -> Array:
    """Return about the standard error of each α."""
    damped = mean / (1 + alpha[:, None] * mean)
    return np.sqrt(2 / _inner(weights * damped, damped))


def in_alpha(
    family: NegativeBinomial,
    y: Array,
    weights: Array,
    counts: Counts,
    alpha: Array,
    reach: Array,
    at: Expansion,
    leverages: Array,
    adjoint: Array,
) -> tuple[Array, Array]:
    """Return the slope and the curvature in α of the criterion, as `nuisance.py` defines it.

    ``reach`` is the distance in α over which those change. The ``adjoint`` is how far the
    complexity rises for each unit of a row's score. The curvature is that of the likelihood alone.
    """
    step, column = _STEP * reach, alpha[:, None]
    here, near, far = (counts.loss(family, alpha + i * step) for i in range(3))
    grown = column * at.mean
    damped = at.mean / (1 + grown)
    excess = matmul(damped - np.log1p(grown) / column, weights) / alpha
    with_y = y * damped * weights
    slope = (4 * near - 3 * here - far) / (2 * step) + 2 * (with_y.sum(axis=1) + excess)
    through_weights = _inner(leverages, y / (1 + column * y) - 2 * damped)
    slope += through_weights - _inner(adjoint * at.score, damped)
    squares = (_inner(damped * weights, damped) + 2 * excess) / alpha + _inner(with_y, damped)
    return slope, (far - 2 * near + here) / step**2 - 2 * squares
