"""One pass over the rows, for the score and the curvature of several predictors on their features.

Block (k, l) of the curvature is X_k' diag(-∂²ℓ / ∂η_k ∂η_l) X_l (Wood, Pya and Säfken, 2016).

At the joint mode a dispersion would be as biased as a variance is without REML. So its score gets
the *tilt* of Cox and Reid (1987): the slope of minus half the first block's log determinant.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ssanova._data.rows import Rows, apply
from ssanova._engines.lowrank.feature_map import FeatureMap
from ssanova._likelihoods.joint import JointLikelihood
from ssanova._linalg import Array, gram, matmul, slices
from ssanova._messages import advance

_CHUNK_DOUBLES, _FEWEST_ROWS = 2**19, 2_048  # of a chunk, whose features then fit the cache
_WIDE, _SPARSE = 200, 0.1  # features, and their share that is not zero, where sparse products win
_TILT_STEP = 1e-4  # of a forward difference in the logarithm of the dispersion
# The pull at a leverage of one, which is what one row knows of a log variance. It goes as this
# power of the leverage, so that the rows of small groups hardly feel it.
_PULL, _PULL_POWER = 0.5, 8
_LONGEST_STEP = 5.0  # that one working row may ask of a logit or a logarithm


def _compact(X: Array) -> Any:
    """Return features as a sparse matrix if they are mostly those of a random effect's levels."""
    is_sparse = len(X) > _WIDE and np.count_nonzero(X[:, 0]) < _SPARSE * len(X)
    return scipy.sparse.csr_array(X) if is_sparse else X


def _product(X: Any, weights: Array, Y: Any) -> Array:
    """Return X diag(weights) Y'."""
    if not (scipy.sparse.issparse(X) or scipy.sparse.issparse(Y)):
        return matmul(X, (Y * weights).T)
    found = X @ (Y * weights).T
    return found.toarray() if scipy.sparse.issparse(found) else found


def _weighted_gram(X: Any, weights: Array) -> Array:
    """Return X diag(weights) X', for weights that are not negative."""
    return _product(X, weights, X) if scipy.sparse.issparse(X) else gram((X * np.sqrt(weights)).T)


@dataclass(frozen=True)
class JointFeatures:
    """The features of each predictor. Coefficients are in the same order, end to end."""

    maps: tuple[FeatureMap, ...]

    @cached_property
    def spans(self) -> list[slice]:
        ends = np.cumsum([0, *(features.width for features in self.maps)]).tolist()
        return [*map(slice, ends, ends[1:])]

    @cached_property
    def ranks(self) -> Array:
        return np.concatenate([features.ranks for features in self.maps])

    @cached_property
    def owners(self) -> Array:
        """The predictor of each subspace."""
        return np.repeat(range(len(self.maps)), [len(features.ranks) for features in self.maps])

    @cached_property
    def is_fixed(self) -> Array:
        """Marks the unpenalised coefficients."""
        return np.concatenate([np.arange(f.width) < len(f.null_triangle) for f in self.maps])

    def per_feature(self, values: Array, of_fixed: float) -> Array:
        """Repeat a value of each subspace for its features."""
        found = np.full(len(self.is_fixed), of_fixed, dtype=float)
        found[~self.is_fixed] = values.repeat(self.ranks)
        return found

    def predictors(self, rows: Rows, X: list[Any], coefficients: Array) -> list[Array]:
        return [
            apply(block.T, coefficients[span]) + features.design.offset(rows.columns)
            for span, block, features in zip(self.spans, X, self.maps, strict=True)
        ]

    def at(self, rows: Rows, coefficients: Array) -> "_Chunk":
        X = [_compact(features.observed(rows)) for features in self.maps]
        return _Chunk(rows, X, self.predictors(rows, X, coefficients))

    def in_chunks(self, rows: Rows, coefficients: Array) -> Iterator["_Chunk"]:
        size = max(_CHUNK_DOUBLES // len(coefficients), _FEWEST_ROWS)
        return (self.at(rows.take(some), coefficients) for some in slices(len(rows), size))


class _Chunk(NamedTuple):
    """Some rows, with each predictor's features (width, rows) and values."""

    rows: Rows
    X: list[Any]
    eta: list[Array]


class Tilting(NamedTuple):
    """The coefficients of a fit that is near, with a root of its first predictor's covariance.

    ``typical`` is the median of its second predictor, which is that of the dispersion.
    """

    coefficients: Array
    root: Array
    typical: float

    def of_rows(
        self, likelihood: JointLikelihood, features: JointFeatures, chunk: _Chunk
    ) -> tuple[Array, Array, Array]:
        """Return each row's tilt, the curvature of its pull, and its damping.

        A row that the first predictor passes through says nothing of its dispersion. That could
        drift to zero and make the row seem exact, so it is pulled towards the typical one. The tilt
        falls as the dispersion rises. Its damping is the curvature that the EM algorithm would give
        it, without which the steps overshoot wherever the rows have much leverage.
        """
        first, second, *others = features.predictors(chunk.rows, chunk.X, self.coefficients)
        now, moved = (
            -likelihood.derivatives(chunk.rows, [first, second + h, *others], [0]).second[0, 0]
            for h in (0, _TILT_STEP)
        )
        variances = np.sum(apply(chunk.X[0].T, self.root.T) ** 2, axis=1)
        tilt = np.clip(variances * (now - moved) / (2 * _TILT_STEP), -1, 1)  # as a row has one df
        leverage, away = np.clip(variances * now, 0, 1), self.typical - chunk.eta[1]
        pull = _PULL * leverage**_PULL_POWER
        of_pull = pull * _PULL_POWER * (1 - leverage) * np.abs(away)
        return tilt + pull * away, pull, pull + 2 * np.abs(tilt) * (1 + of_pull)


@dataclass
class JointSums:
    """A pass's totals. The last two are block diagonal, and the ``curvature`` is upper triangular.

    ``cautious`` has `JointLikelihood.cautious` for its weights.
    """

    deviance: float
    score: Array
    tilt: Array
    curvature: Array
    cautious: Array
    damping: Array

    def __add__(self, other: "JointSums") -> "JointSums":
        return JointSums(*map(np.add, vars(self).values(), vars(other).values()))


@np.errstate(all="ignore")
def sums_of(
    rows: Rows,
    likelihood: JointLikelihood,
    features: JointFeatures,
    coefficients: Array,
    tilting: Tilting | None,
) -> JointSums:
    """Return the totals over some rows, stopping early if their deviance is not finite."""
    p, spans, among = len(coefficients), features.spans, range(len(features.maps))
    sums = JointSums(0.0, np.zeros(p), np.zeros(p), *np.zeros((3, p, p)))
    for chunk in features.in_chunks(rows, coefficients):
        advance("Gram matrix")
        found, X = likelihood.derivatives(chunk.rows, chunk.eta, among), chunk.X
        sums.deviance -= 2 * float(found.value.sum())
        if not np.isfinite(sums.deviance):
            return sums
        for k, span in enumerate(spans):
            sums.score[span] += apply(X[k], score := found.first[k])
            pull: Array | float = 0.0
            if tilting and k == 1:
                tilt, pull, damping = tilting.of_rows(likelihood, features, chunk)
                sums.tilt[span] += apply(X[k], tilt)
                sums.damping[span, span] += _weighted_gram(X[k], damping)
                score = score + tilt
            weights = likelihood.cautious(chunk.rows, score, -found.second[k, k]) + pull
            sums.cautious[span, span] += _weighted_gram(X[k], weights)
        for k, j in combinations_with_replacement(among, 2):
            if (k, j) in found.second:
                sums.curvature[spans[k], spans[j]] -= _product(X[k], found.second[k, j], X[j])
    return sums


def symmetric(upper: Array) -> Array:
    return np.triu(upper) + np.triu(upper, 1).T


def score_products(
    rows: Rows, likelihood: JointLikelihood, features: JointFeatures, coefficients: Array
) -> Array:
    """Return the sum of the outer products of the cases' scores."""
    total, spans = np.zeros((len(coefficients),) * 2), features.spans
    for chunk in features.in_chunks(rows, coefficients):
        found = likelihood.derivatives(chunk.rows, chunk.eta, range(len(chunk.X)))
        for k, j in combinations_with_replacement(range(len(spans)), 2):
            weights = found.first[k] * found.first[j] / likelihood.cases(chunk.rows)
            total[spans[k], spans[j]] += _product(chunk.X[k], weights, chunk.X[j])
    return symmetric(total)


def working_rows(
    likelihood: JointLikelihood, features: JointFeatures, coefficients: Array, k: int, rows: Rows
) -> Rows:
    """Return Gaussian rows of unit scale whose fit is a cautious step in one predictor."""
    z, weights = [], []
    for chunk in features.in_chunks(rows, coefficients):
        found = likelihood.derivatives(chunk.rows, chunk.eta, [k])
        score, curvature = found.first[k], -found.second[k, k]
        least = np.abs(score) / _LONGEST_STEP * likelihood.is_unitless(k) + 1e-200
        weights.append(np.maximum(likelihood.cautious(chunk.rows, score, curvature), least))
        z.append(chunk.eta[k] + score / weights[-1])
    return Rows(rows.columns, np.concatenate(z), np.concatenate(weights))
