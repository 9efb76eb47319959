"""The engine, and the working model of a chain."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssanova._design.dataset import Dataset
from ssanova._design.effects import Averages, Effect
from ssanova._engines.banded.chain import Chain, LoneSpline
from ssanova._engines.banded.posterior import ChainPosterior
from ssanova._engines.banded.problem import ChainProblem
from ssanova._engines.lowrank.problem import FeatureProblem
from ssanova._engines.protocol import Submodels, WorkingModel
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._linalg import Array, gram, qr_triangle, thin_qr
from ssanova._optimize.problem import Problem, Solution


@dataclass(frozen=True, eq=False)
class BandedEngine:
    """An `Engine` with no approximation, for the points of ``data``, however weighted.

    ``cases`` is as in `Chain`.
    """

    lone: LoneSpline
    data: Dataset
    cases: Array | None = None

    def counting_cases(self) -> "BandedEngine":
        """Return the engine for data whose weights say how many cases each row stands for."""
        sites, which = self._sites
        return replace(self, cases=np.bincount(which, self.data.rows.weights, len(sites)))

    @cached_property
    def _sites(self) -> tuple[Array, Array]:
        return self.lone.sites(self.data.rows)

    def pose(self, quadratic: Quadratic) -> "ChainModel":
        rows = quadratic.data.rows
        chain, R = Chain.of(self.lone, rows, *self._sites)
        chain = replace(chain, cases=self.cases)
        problem = ChainProblem(chain, self.lone.process, rows.total(rows.y**2))
        return ChainModel(self, quadratic, R, problem)


@dataclass(frozen=True)
class ChainModel:
    """A `WorkingModel` with R'R = [S, y]'W[S, y]."""

    engine: BandedEngine
    quadratic: Quadratic
    R: Array
    problem: ChainProblem

    def null_triangle(self) -> Array:
        return qr_triangle(self.R[:, :-1])

    def reweighted(self, quadratic: Quadratic) -> "ChainModel":
        return self.engine.pose(quadratic)

    responding = reweighted

    def less(self, effect: Effect, averages: Averages) -> Submodels:
        """No other term contains the spline, so the one submodel is that without it."""

        def problem(columns: Array, subspaces: Array) -> Problem:
            F, _ = thin_qr(self.R[:, :-1][:, columns])
            y = self.R[:, -1] - F @ (F.T @ self.R[:, -1])
            products = gram(np.column_stack([F, y]))
            return FeatureProblem.of(products, np.zeros(0, dtype=int), self.problem.n, float(y @ y))

        return problem

    def posterior(self, solution: Solution) -> ChainPosterior:
        return ChainPosterior(self.engine.lone.design, solution.theta, self.problem.chain)


def pose_like(posterior: ChainPosterior, quadratic: Quadratic, same_weights: bool) -> WorkingModel:
    """Pose a quadratic at the sites of a finished fit."""
    return BandedEngine(posterior.lone, quadratic.data, posterior.chain.cases).pose(quadratic)
