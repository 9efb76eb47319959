"""Several predictors on their features, posed as one penalised least-squares problem.

Block (k, l) of the curvature is X_k' diag(-∂²ℓ / ∂η_k ∂η_l) X_l (Wood, Pya and Säfken, 2016). One
row's curvature is seldom positive definite, and the sum over the rows may not be where they are
few. Such directions are reflected, which changes Newton's step and not the mode.

At the joint mode a dispersion would be as biased as a variance is without REML. So its score gets
the *tilt* of Cox and Reid (1987): the slope of minus half the first block's log determinant.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations_with_replacement
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._engines.lowrank.feature_map import FeatureMap
from ssanova._engines.lowrank.model import LowRankModel
from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._engines.lowrank.problem import FeatureProblem, Reduced
from ssanova._likelihoods.joint import JointLikelihood
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._linalg import (
    Array,
    add_to_diagonal,
    cholesky,
    gram,
    matmul,
    slices,
    solve_lower,
    times_lower,
)
from ssanova._messages import advance
from ssanova._optimize.problem import Solution

_CHUNK_DOUBLES, _FEWEST_ROWS = 2**19, 2_048  # of a chunk, whose features then fit the cache
_RIDGE = 1e-11  # of each feature's information, so that features which others span can be factored
_LEAST_CURVATURE = 1e-6  # of the information, in any direction
_REFLECTED = 0.1  # of a negative curvature; more would overstate the information
_TILT_STEP = 1e-4  # of a forward difference in the logarithm of the dispersion
# The pull at a leverage of one, which is the information of one row about a log variance. It goes as
# this power of the leverage, so that the rows of small groups hardly feel it.
_PULL, _PULL_POWER = 0.5, 8
_LONGEST_STEP = 5.0  # that one working row may ask of a logit or a logarithm
_HEADROOM = 10.0  # of a working problem's total sum of squares, over all that its fit can explain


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

    def in_chunks(self, rows: Rows, coefficients: Array) -> Iterator["_Chunk"]:
        size = max(_CHUNK_DOUBLES // len(coefficients), _FEWEST_ROWS)
        for some in map(rows.take, slices(len(rows), size)):
            X = [features.observed(some) for features in self.maps]
            eta = [
                matmul(coefficients[span], block) + features.design.offset(some.columns)
                for span, block, features in zip(self.spans, X, self.maps, strict=True)
            ]
            yield _Chunk(some, X, eta)


class _Chunk(NamedTuple):
    """Some rows, with each predictor's features (width, rows) and values."""

    rows: Rows
    X: list[Array]
    eta: list[Array]


@dataclass
class _Sums:
    """A pass's totals. The ``metric`` is block diagonal, and has `information` for its weights."""

    deviance: float
    score: Array
    tilt: Array
    curvature: Array
    metric: Array
    damping: Array

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(*map(np.add, vars(self).values(), vars(other).values()))


class Tilting(NamedTuple):
    """A root of the first predictor's covariance, and the typical value of the second."""

    root: Array
    typical: float

    def of_rows(
        self, likelihood: JointLikelihood, chunk: _Chunk, curvature: Array
    ) -> tuple[Array, Array]:
        """Return each row's share of the tilt and of its damping.

        A row that the first predictor passes through says nothing of its dispersion. That could
        drift to zero, and make the row seem exact. So it is drawn towards the typical one.
        """
        first, second, *others = chunk.eta
        moved = likelihood.derivatives(chunk.rows, [first, second + _TILT_STEP, *others], [0])
        slope = (-moved.second[0, 0] - curvature) / _TILT_STEP
        variances = np.sum(times_lower(self.root, chunk.X[0]) ** 2, axis=0)
        tilt = np.clip(-variances * slope / 2, -1, 1)  # as a row has one degree of freedom to lose
        pull = _PULL * np.clip(variances * curvature, 0, 1) ** _PULL_POWER
        return tilt + pull * (self.typical - second), 2 * np.abs(tilt) + pull


def _sums(
    rows: Rows,
    likelihood: JointLikelihood,
    features: JointFeatures,
    coefficients: Array,
    tilting: Tilting | None,
) -> _Sums:
    p, spans, among = len(coefficients), features.spans, range(len(features.maps))
    sums = _Sums(0.0, np.zeros(p), np.zeros(p), *np.zeros((3, p, p)))
    for chunk in features.in_chunks(rows, coefficients):
        advance("Gram matrix")
        found, X = likelihood.derivatives(chunk.rows, chunk.eta, among), chunk.X
        with np.errstate(all="ignore"):
            sums.deviance -= 2 * float(found.value.sum())
            if not np.isfinite(sums.deviance):
                return sums
            for k, span in enumerate(spans):
                sums.score[span] += matmul(X[k], found.first[k])
                sums.metric[span, span] += gram(
                    (X[k] * np.sqrt(likelihood.information(chunk.rows, found, k))).T
                )
            for k, j in combinations_with_replacement(among, 2):
                if (k, j) in found.second:
                    sums.curvature[spans[k], spans[j]] -= matmul(
                        X[k], (X[j] * found.second[k, j]).T
                    )
            if tilting:
                tilt, damping = tilting.of_rows(likelihood, chunk, -found.second[0, 0])
                sums.tilt[spans[1]] += matmul(X[1], tilt)
                sums.damping[spans[1], spans[1]] += gram((X[1] * np.sqrt(damping)).T)
    return sums


def _score_products(
    rows: Rows, likelihood: JointLikelihood, features: JointFeatures, coefficients: Array
) -> Array:
    """Return the sum of the outer products of the cases' scores."""
    total = np.zeros((len(coefficients),) * 2)
    for chunk in features.in_chunks(rows, coefficients):
        found = likelihood.derivatives(chunk.rows, chunk.eta, range(len(chunk.X)))
        root = np.sqrt(likelihood.cases(chunk.rows))
        total += gram(np.vstack([X * (found.first[k] / root) for k, X in enumerate(chunk.X)]).T)
    return total


def _reflected(curvature: Array, metric: Array) -> Array:
    """Return a positive definite curvature, given the upper triangle of the true one."""
    size = np.sqrt(np.maximum(metric.diagonal(), 1e-280))
    G = np.triu(curvature) + np.triu(curvature, 1).T
    G, B = (add_to_diagonal(A / size / size[:, None], _RIDGE) for A in (G, metric))
    try:
        cholesky(G - _LEAST_CURVATURE * B)
    except np.linalg.LinAlgError:
        values, vectors = scipy.linalg.eigh(G, B, subset_by_value=(-np.inf, _LEAST_CURVATURE))
        rises = np.maximum(-_REFLECTED * values, _LEAST_CURVATURE) - values
        G += gram((matmul(B, vectors) * np.sqrt(rises)).T)
    return G * size * size[:, None]


@dataclass(frozen=True)
class ProfilePosterior(LowRankPosterior):
    """The posterior of one predictor among several, whose cross-products have lost the others'.

    ``steady`` and ``response`` make its `FeatureProblem`, whose d is a change from this one's.
    """

    steady: Reduced
    response: Array

    def model(self, quadratic: Quadratic) -> LowRankModel:
        """Return a problem that has the same solution. The ``quadratic`` gives only the points."""
        problem = FeatureProblem(self.steady, self.response, quadratic.data.n, self.response[-1])
        return LowRankModel(self.features, quadratic, self.coefficients[: len(self.d)], problem)


@dataclass(frozen=True)
class JointModel:
    """The likelihood near some coefficients. The ``score`` includes the ``tilt``.

    The tilt falls as the dispersion rises. Its ``damping`` is the curvature that the EM algorithm
    would give it, without which the steps overshoot wherever the rows have much leverage.
    """

    features: JointFeatures
    coefficients: Array
    n: int
    deviance: float
    score: Array
    tilt: Array
    curvature: Array
    damping: Array

    @classmethod
    def of(
        cls,
        data: Dataset,
        likelihood: JointLikelihood,
        features: JointFeatures,
        coefficients: Array,
        tilting: Tilting | None = None,
    ) -> Self | None:
        """Pose it in one pass. The result is None if the coefficients are impossible."""
        summarise = partial(
            _sums,
            likelihood=likelihood,
            features=features,
            coefficients=coefficients,
            tilting=tilting,
        )
        sums = data.sum(summarise, "Gram matrix")
        if not all(np.isfinite(values).all() for values in vars(sums).values()):
            return None
        curvature, score = _reflected(sums.curvature, sums.metric), sums.score + sums.tilt
        return cls(
            features, coefficients, data.n, sums.deviance, score, sums.tilt, curvature, sums.damping
        )

    @cached_property
    def _basis(self) -> tuple[Array, Array]:
        """The order and the units of the problem, which has all the columns of S first."""
        is_fixed = self.features.is_fixed
        order = np.argsort(~is_fixed, kind="stable")
        return order, np.where(is_fixed, self.curvature.diagonal() ** -0.5, 1.0)[order]

    def _response(self, G: Array, span: slice) -> Array:
        """Return that of a problem with this curvature, in which d is a change from here."""
        beta, score = (self.coefficients * ~self.features.is_fixed)[span], self.score[span]
        explained = matmul(beta, matmul(G, beta)) + np.sum(
            score**2 / self.curvature.diagonal()[span]
        )
        return np.append(matmul(G, beta) + score, _HEADROOM * (self.n + explained))

    @cached_property
    def problem(self) -> FeatureProblem:
        (order, units), response = self._basis, self._response(self.curvature, np.s_[:])
        products = self.curvature[np.ix_(order, order)] * units * units[:, None]
        response[:-1] = response[order] * units
        reduced = Reduced.of(products, self.features.ranks)
        return FeatureProblem(reduced, response, self.n, response[-1])

    def step(self, solution: Solution) -> Array:
        """Return the change from these coefficients to those of a solution."""
        (order, units), found = self._basis, np.empty(len(self.coefficients))
        found[order] = np.append(solution.d, solution.coefficients) * units
        return found - self.coefficients * ~self.features.is_fixed

    def root(self, theta: Array) -> Array:
        """Return P such that P'P is the covariance of all the coefficients."""
        (order, units), reduced = self._basis, self.problem.reduced
        phi, z = np.split(np.eye(len(order))[order] * units[:, None], [len(reduced.R)])
        return reduced.plus(reduced.factor(theta), phi, z)

    def _posterior(self, k: int, theta: Array, G: Array) -> LowRankPosterior:
        features, coefficients = self.features.maps[k], self.coefficients[self.features.spans[k]]
        whitened, beta = np.split(coefficients, [len(features.null_triangle)])
        d = solve_lower(features.null_triangle.T, whitened, transpose=True)
        own = theta[self.features.owners == k]
        return LowRankPosterior(features, own, d, beta, Reduced.of(G, features.ranks))

    def first_root(self, theta: Array, given_d: bool) -> Array:
        """Return the `LowRankPosterior.root` of the first predictor, given the others."""
        span = self.features.spans[0]
        return self._posterior(0, theta, self.curvature[span, span]).root(given_d)

    def damped(self) -> Self:
        return replace(self, curvature=self.curvature + self.damping)

    def after(self, step: Array) -> Self:
        """Return it moved by a step so short that the quadratic holds."""
        score = self.score - matmul(self.curvature, step)
        return replace(self, coefficients=self.coefficients + step, score=score)

    def steadied(self, data: Dataset, likelihood: JointLikelihood) -> Self:
        """Return it with the average of the curvature and the variance of the scores.

        A test looks far from the fitted θ. There a few rows with a score and hardly any curvature
        would pass for signal: in 150 rows, a null term was then rejected in most runs.
        """
        summarise = partial(
            _score_products,
            likelihood=likelihood,
            features=self.features,
            coefficients=self.coefficients,
        )
        return replace(self, curvature=(self.curvature + data.sum(summarise, "Gram matrix")) / 2)

    def _profiled(self, k: int, theta: Array) -> Array:
        """Return the curvature in one predictor, with the others at their best."""
        span, features = self.features.spans[k], self.features
        others = np.delete(np.arange(len(self.coefficients)), span)
        root = np.sqrt(features.per_feature(theta, 1.0))[others, None]
        H = self.curvature[np.ix_(others, others)] * root * root.T
        L = cholesky(add_to_diagonal(H, ~features.is_fixed[others]))
        return self.curvature[span, span] - gram(
            solve_lower(L, root * self.curvature[others, span])
        )

    def profile(self, k: int, theta: Array, steadied: Self) -> ProfilePosterior:
        """Return the posterior of one predictor, at the mode."""
        posterior, G = (
            self._posterior(k, theta, self._profiled(k, theta)),
            steadied._profiled(k, theta),
        )
        steady, response = Reduced.of(G, posterior.ranks), self._response(G, self.features.spans[k])
        return ProfilePosterior(
            posterior.features,
            posterior.theta,
            posterior.d,
            posterior.beta,
            posterior.reduced,
            steady,
            response,
        )


def working_rows(
    likelihood: JointLikelihood, features: JointFeatures, coefficients: Array, k: int, rows: Rows
) -> Rows:
    """Return Gaussian rows of unit scale whose fit is a cautious step in one predictor.

    They have half the information for their weights. Then no row alone can pass for signal, as
    every rare event otherwise does, so that the ranks run to their budget.
    """
    z, weights = [], []
    for chunk in features.in_chunks(rows, coefficients):
        found = likelihood.derivatives(chunk.rows, chunk.eta, [k])
        least = np.abs(found.first[k]) / _LONGEST_STEP if likelihood.is_unitless(k) else 0.0
        weights.append(np.maximum(likelihood.information(chunk.rows, found, k), least + 1e-200))
        z.append(chunk.eta[k] + found.first[k] / weights[-1])
    return Rows(rows.columns, np.concatenate(z), np.concatenate(weights) / 2)
