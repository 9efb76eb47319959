"""Pose a quadratic as kernel matrices over its distinct design points."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from ssanova import _limits
from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design
from ssanova._design.effects import Averages, Effect
from ssanova._engines.exact.effects import kernels_over
from ssanova._engines.exact.kernels import kernel_matrices, site_kernels, transformed
from ssanova._engines.exact.one_kernel import OneKernelProblem
from ssanova._engines.exact.posterior import ExactPosterior
from ssanova._engines.exact.problem import KernelProblem
from ssanova._engines.exact.sites import Merged, Sites, find_sites, merge
from ssanova._engines.protocol import Submodels, WorkingModel
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._linalg import Array
from ssanova._messages import advance
from ssanova._optimize.problem import Problem, Solution

_KEPT_DOUBLES = 2**25  # of kernels that are kept for reweighting; 256 MiB


def exact_sites(data: Dataset) -> Sites | None:
    """Return the distinct points, or None if the exact engine cannot take the data."""
    rows, most = data.source, _limits.exact_points(len(data.design.subspaces))
    if not isinstance(rows, Rows):
        return None
    if rows.operator is None:
        return find_sites(data.design, rows.columns, most)
    sites = find_sites(data.design, rows.columns, most if len(rows) > most else 4 * most)
    return sites if sites and len(sites) * len(rows) <= _limits.EXACT_DOUBLES // 4 else None


@dataclass(frozen=True)
class ExactEngine:
    """An `Engine` with no approximation.

    Attributes
    ----------
    decomposes : whether to decompose a lone kernel, which repays a search over its whole range.
    surrogate : a low-rank model of the same data, whose Hessian is as good and far cheaper.
    """

    design: Design
    sites: Sites
    decomposes: bool = False
    surrogate: WorkingModel | None = None

    def pose(self, quadratic: Quadratic) -> WorkingModel:
        return self.model_of(quadratic, None)

    @cached_property
    def kept_kernels(self) -> Array | None:
        """The kernels at the sites, if they are small enough to keep between reweightings."""
        small = len(self.design.subspaces) * len(self.sites) ** 2 <= _KEPT_DOUBLES
        return site_kernels(self.design, self.sites.points) if small else None

    def model_of(self, quadratic: Quadratic, kernels: Array | None) -> "ExactModel":
        """Pose the quadratic, from the kernels at the sites if those are given."""
        design, data = self.design, quadratic.independent
        merged, y, rest = merge(design, self.sites, data.rows)
        advance("kernel matrices")
        if kernels is None:
            Q = kernel_matrices(design, merged, list(range(len(design.subspaces))))
        else:
            Q = transformed(merged, kernels)
        dense = KernelProblem(y, merged.S, Q, data.n, rest, self._surrogate_for(quadratic))
        problem = OneKernelProblem(dense) if self.decomposes and len(y) > 1 else dense
        return ExactModel(self, quadratic, merged, problem)

    def _surrogate_for(self, quadratic: Quadratic) -> Callable[[], Problem] | None:
        """Return a function that poses any surrogate when it is first needed."""
        if (surrogate := self.surrogate) is None:
            return None
        return cache(lambda: surrogate.reweighted(quadratic).problem)


@dataclass(frozen=True)
class ExactModel:
    """A `WorkingModel` of merged rows."""

    engine: ExactEngine
    quadratic: Quadratic
    merged: Merged
    problem: KernelProblem | OneKernelProblem

    def null_triangle(self) -> Array:
        return self.problem.R

    def reweighted(self, quadratic: Quadratic) -> "ExactModel":
        return self.engine.model_of(quadratic, self.engine.kept_kernels)

    def responding(self, quadratic: Quadratic) -> "ExactModel":
        _, y, rest = merge(self.engine.design, self.engine.sites, quadratic.independent.rows)
        problem = self.problem.responding(y, rest)  # any surrogate's Hessian holds for it too
        return replace(self, quadratic=quadratic, problem=problem)

    def less(self, effect: Effect, averages: Averages) -> Submodels:
        design, sites = self.engine.design, self.engine.sites
        dense = self.problem.dense if isinstance(self.problem, OneKernelProblem) else self.problem
        y, S, Q, rest = dense.y, dense.S, dense.Q, dense.rest
        if effect.summands:
            left, rows = effect.complement(), self.quadratic.independent.rows
            merged, y, rest = merge(design, sites, rows, partial(left.null, averages=averages))
            changed = [i for i, part in enumerate(design.subspaces) if part.name in effect.parts]
            kernels, S, Q = kernels_over(design, averages), merged.S, Q.copy()
            at = kernels.prepare(left, sites.points, changed)
            for i, R in zip(changed, kernels.kernels(at[:, None], at[None], changed), strict=True):
                Q[i] = transformed(merged, np.asarray(R)[None])[0]

        def problem(columns: Array, subspaces: Array) -> KernelProblem:
            kept = Q if subspaces.all() else Q[subspaces]
            return KernelProblem(y, S[:, columns], kept, dense.n, rest)

        return problem

    def posterior(self, solution: Solution) -> ExactPosterior:
        design, merged = self.engine.design, self.merged
        c = merged.to_sites(solution.coefficients)
        return ExactPosterior(design, solution.theta, solution.d, merged.points, c, merged)


def pose_like(posterior: ExactPosterior, quadratic: Quadratic, same_weights: bool) -> WorkingModel:
    """Pose a quadratic at the points of a finished fit, whose posterior keeps no kernels."""
    sites = exact_sites(quadratic.data)
    assert sites is not None
    return ExactEngine(posterior.design, sites).pose(quadratic)
