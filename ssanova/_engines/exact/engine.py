"""The exact engine: a kernel matrix for each subspace, over the distinct design points."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssanova import _limits
from ssanova._data.rows import Columns, Rows, apply, count, take
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design, Prepared, Selection
from ssanova._engines.exact.problem import KernelProblem
from ssanova._engines.exact.sites import Merged, Sites, find_sites, merge
from ssanova._engines.posterior import Shift, covariance, variance
from ssanova._linalg import Array, cholesky, matmul, slices, solve_lower, thin_qr
from ssanova._messages import SSANOVAError, advance
from ssanova._optimize.problem import Solution

_TILE = 2**15  # entries of a kernel matrix computed at once, so that temporaries stay in cache


def exact_sites(data: Dataset) -> Sites | None:
    """Return the distinct points, or None if the exact engine cannot take the data."""
    rows, most = data.source, _limits.exact_points(len(data.design.subspaces))
    if not isinstance(rows, Rows):
        return None
    if rows.operator is None:
        return find_sites(data.design, rows.columns, most)
    sites = find_sites(data.design, rows.columns, most if len(rows) > most else 4 * most)
    return sites if sites and len(sites) * len(rows) <= _limits.EXACT_DOUBLES // 4 else None


def refuse_exact(data: Dataset, asked: str) -> SSANOVAError:
    if not isinstance(data.source, Rows):
        return SSANOVAError(f"{asked} does not support Dask data. Pass data.compute().")
    k = len(data.design.subspaces)
    return SSANOVAError(
        f"{asked} has a limit of {_limits.exact_points(k):,} distinct points for {k} subspaces, "
        "and the data have more. Use engine='lowrank', or leave the choice to 'auto'."
    )


def _kernel_matrices(
    design: Design, merged: Merged, subspaces: list[int], theta: Array | None = None
) -> Array:
    """Return the stack of T R_i T', or with θ a stack of their one weighted sum."""
    T, sites, rows = merged.T, count(merged.points), len(merged.S)
    Q = np.zeros((len(subspaces) if theta is None else 1, rows, rows))
    if not subspaces:
        return Q
    prepared = design.prepare(merged.points, subspaces)
    unweighted = T.ndim == 1 and np.all(T == 1)
    for block in slices(sites, _TILE // sites if T.ndim == 1 else 128):
        a, b = prepared[block, None], prepared[None, :]
        kernels = (
            design.kernels(a, b, subspaces)
            if theta is None
            else [design.combined_kernel(a, b, theta, subspaces)]
        )
        weights = None if T.ndim == 2 or unweighted else np.outer(T[block], T)
        for target, R in zip(Q, kernels, strict=True):
            if T.ndim == 2:
                target += matmul(T[:, block], matmul(R, T.T))
            else:
                target[block, :sites] = R if weights is None else R * weights
    return Q


@dataclass(frozen=True)
class ExactSetup:
    design: Design
    sites: Sites
    merged: Merged
    problem: KernelProblem

    engine = "exact"

    @classmethod
    def of(cls, data: Dataset, sites: Sites) -> "ExactSetup":
        merged, y, rest = merge(data.design, sites, data.rows)
        advance("kernel matrices")
        Q = _kernel_matrices(data.design, merged, list(range(len(data.design.subspaces))))
        return cls(data.design, sites, merged, KernelProblem(y, merged.S, Q, data.n, rest))

    def fixed_triangle(self) -> Array:
        return self.problem.R

    def reweighted(self, data: Dataset) -> "ExactSetup":
        return ExactSetup.of(data, self.sites)

    def responding(self, data: Dataset) -> "ExactSetup":
        _, y, rest = merge(self.design, self.sites, data.rows)
        return replace(self, problem=self.problem.responding(y, rest))

    def posterior(self, solution: Solution) -> "ExactPosterior":
        c = self.merged.to_sites(solution.coefficients)
        return ExactPosterior(
            self.design, solution.theta, solution.d, self.merged.points, c, self.merged
        )


@dataclass(frozen=True)
class ExactPosterior:
    """f = φ'd + Σ_i θ_i R_i(·, centres) c, with the variance of universal kriging.

    With V = LL' the covariance of the merged rows and L⁻¹S = BR, a functional whose unpenalised
    part is φ and whose covariance with the rows is r has minus = L⁻¹r and plus = R⁻ᵀφ - B'minus.
    """

    design: Design
    theta: Array
    d: Array
    centres: Columns
    c: Array
    merged: Merged

    def priors(self, selection: Selection, tail: bool) -> list[int]:
        return self.design.active(self.theta, selection)

    @cached_property
    def _prepared(self) -> Prepared:
        return self.design.prepare(self.centres, self.priors(self.design.everything, True))

    def _sections(self, columns: Columns, active: list[int], centres: int) -> Array:
        """Return Σ θ_i R_i between these points and the first centres, (points, centres)."""
        R = np.zeros((count(columns), centres))
        if active:
            a, b = self.design.prepare(columns, active), self._prepared[None, :centres]
            for block in slices(len(R), _TILE // centres):
                R[block] = self.design.combined_kernel(a[block, None], b, self.theta, active)
        return R

    def mean(self, columns: Columns, selection: Selection) -> Array:
        active, values = self.priors(selection, True), np.empty(count(columns))
        for block in slices(len(values), 2**21 // (len(self.c) + len(self.d))):
            advance("predictions")
            some = take(columns, block)
            values[block] = matmul(self.design.null(some, selection), self.d)
            values[block] += matmul(self._sections(some, active, len(self.c)), self.c)
        return values

    @cached_property
    def _decomposition(self) -> tuple[Array, Array, Array, Array]:
        """L, B, R, and the triangle by which S was first made orthonormal."""
        active = self.priors(self.design.everything, True)
        V = _kernel_matrices(self.design, self.merged, active, self.theta)[0]
        V[np.diag_indices_from(V)] += 1
        L = cholesky(V)
        F, triangle = thin_qr(self.merged.S)
        return L, *thin_qr(solve_lower(L, F)), triangle

    def _whitened(self, phi: Array) -> Array:
        _, _, R, triangle = self._decomposition
        return solve_lower(R.T, solve_lower(triangle.T, phi))

    def factors(self, columns: Columns, selection: Selection, tail: bool) -> tuple[Array, Array]:
        L, B, _, _ = self._decomposition
        R = self._sections(columns, self.priors(selection, tail), count(self.merged.points))
        minus = solve_lower(L, self.merged.from_sites(R.T))
        return self._whitened(self.design.null(columns, selection).T) - matmul(B.T, minus), minus

    def shifted(self, points: Columns, loadings: Array, move: Array) -> Shift:
        L, B, _, _ = self._decomposition
        design, merged = self.design, self.merged
        plus, minus = (matmul(x, loadings) for x in self.factors(points, design.everything, False))
        K = solve_lower(L, minus + matmul(B, plus), transpose=True)
        d = self.d + matmul(matmul(plus, move), self.fixed_root())
        c = np.append(self.c - merged.to_sites(matmul(K, move)), matmul(loadings, move))
        centres = {key: np.concatenate([x, points[key]]) for key, x in self.centres.items()}
        # The residuals are orthogonal to S, so they meet K through the penalised part alone.
        smooth = self.mean(centres, frozenset(part.name for part in design.subspaces))
        at_rows = merged.from_sites(smooth[: len(self.c), None])[:, 0]
        overlap = matmul(smooth[len(self.c) :], loadings) - matmul(at_rows, K)
        return Shift(replace(self, d=d, centres=centres, c=c), matmul(K.T, K), overlap)

    def fixed_root(self) -> Array:
        return self._whitened(np.eye(len(self.d)))

    def leverage(self, rows: Rows) -> Array:
        everything = self.design.everything
        if rows.operator is None:
            return rows.weights * variance(self, [(1.0, rows.columns)], everything)
        result = np.empty(len(rows))
        for block in slices(len(rows), 256):
            some = rows.take(block)
            spread = apply(some.operator, covariance(self, [(1.0, some.columns)], everything))
            result[block] = np.ravel((some.operator * spread).sum(axis=1))
        return rows.weights * result
