"""A quadratic posed on some features, as their Gram matrix."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssanova._design.effects import Averages, Effect
from ssanova._engines.lowrank.feature_map import FeatureMap
from ssanova._engines.lowrank.passes import (
    LaggedSums,
    Sums,
    all_sums,
    cross_products,
    filtered_products,
    less_profiled,
    ols_start,
    response_pass,
)
from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._engines.lowrank.problem import FeatureProblem
from ssanova._engines.lowrank.reduced import Reduced
from ssanova._engines.lowrank.submodel import Columnwise, Substitution
from ssanova._engines.protocol import Submodels
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._linalg import Array, matmul, solve_lower, square_root
from ssanova._optimize.problem import Solution


@dataclass(frozen=True)
class LowRankModel:
    """A `WorkingModel` whose response has lost S @ ``ols``.

    ``lagged`` holds the sums that pose the same rows under any other correlation.
    """

    features: FeatureMap
    quadratic: Quadratic
    ols: Array
    problem: FeatureProblem
    lagged: LaggedSums | None = None

    @classmethod
    def of(cls, quadratic: Quadratic, features: FeatureMap) -> "LowRankModel":
        """Pose a quadratic, in one pass over its rows."""
        ols = _ols(quadratic)
        if quadratic.filter:
            sums, lagged = filtered_products(quadratic, features, ols), None
        else:
            summarise = partial(cross_products, features=features, ols=ols)
            sums, lagged = all_sums(quadratic, summarise, features.width**2)
        if quadratic.less:
            sums = less_profiled(sums, quadratic, features)
        return cls(features, quadratic, ols, _problem(sums, features, quadratic), lagged)

    @classmethod
    def with_matrices(
        cls, quadratic: Quadratic, features: FeatureMap, reduced: Reduced
    ) -> "LowRankModel":
        """Pose a quadratic whose Gram matrix is known, so that only its response is summed."""
        ols = _ols(quadratic)
        sums = response_pass(quadratic.independent, features, ols)
        problem = FeatureProblem(reduced, sums.products, quadratic.data.n, sums.magnitude)
        return cls(features, quadratic, ols, problem)

    @property
    def ranks(self) -> Array:
        return self.features.ranks

    @property
    def squares(self) -> Array:
        """z'z for each feature."""
        return self.problem.reduced.G.diagonal()

    def null_triangle(self) -> Array:
        return matmul(self.problem.reduced.R, self.features.null_triangle)

    def root_and_response(self) -> tuple[Array, Array]:
        """Return B with B'B = X'WX, and X'Wy, for the features X."""
        problem, reduced, M = self.problem, self.problem.reduced, len(self.ols)
        along = np.hstack([reduced.R, reduced.C])
        response = matmul(problem.along + matmul(reduced.R, self.ols), along)
        response[M:] += problem.b
        return np.vstack([along, np.pad(square_root(reduced.G), ((0, 0), (M, 0)))]), response

    def reweighted(self, quadratic: Quadratic) -> "LowRankModel":
        same_rows = quadratic.data is self.quadratic.data
        if same_rows and quadratic.correlation == self.quadratic.correlation:
            return self
        if not (same_rows and self.lagged and quadratic.correlation):
            return LowRankModel.of(quadratic, self.features)
        problem = _problem(self.lagged.at(quadratic.correlation), self.features, quadratic)
        return replace(self, quadratic=quadratic, problem=problem)

    def responding(self, quadratic: Quadratic) -> "LowRankModel":
        quadratic = replace(quadratic, less=self.quadratic.less)
        return LowRankModel.with_matrices(quadratic, self.features, self.problem.reduced)

    def less(self, effect: Effect, averages: Averages) -> Submodels:
        columns = Columnwise(
            self.problem, self.null_triangle(), self.ols, self.features.null_triangle
        )
        if change := self.substitution(effect, averages):
            columns.subtract(change)
        return columns.problem

    def substitution(self, effect: Effect, averages: Averages) -> Substitution | None:
        """Return the change that takes an effect out of the columns, or None if it is nil."""
        points = self.quadratic.data.summary.points
        return Substitution.of(self.features, effect, averages, points) if effect.summands else None

    def posterior(self, solution: Solution) -> LowRankPosterior:
        d = solve_lower(self.features.null_triangle.T, solution.d + self.ols, transpose=True)
        return LowRankPosterior(
            self.features, solution.theta, d, solution.coefficients, self.problem.reduced
        )


def _ols(quadratic: Quadratic) -> Array:
    """Return the fit on S to take from the response; zeros if the quadratic has a ``less``."""
    return np.zeros(quadratic.data.n_fixed) if quadratic.less else ols_start(quadratic.data)


def _problem(sums: Sums, features: FeatureMap, quadratic: Quadratic) -> FeatureProblem:
    return FeatureProblem.of(sums.products, features.ranks, quadratic.data.n, sums.magnitude)


def pose_like(
    posterior: LowRankPosterior, quadratic: Quadratic, same_weights: bool
) -> LowRankModel:
    """Pose a quadratic on the features of a finished fit, and if it can on its matrices."""
    if same_weights:
        return LowRankModel.with_matrices(quadratic, posterior.features, posterior.reduced)
    return LowRankModel.of(quadratic, posterior.features)
