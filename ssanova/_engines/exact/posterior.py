"""The exact posterior: a sum of kernel sections, with the variance of universal kriging."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssanova._data.rows import Columns, Rows, apply, count, join, take
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design, Prepared, Selection
from ssanova._design.effects import Averages, Effect
from ssanova._engines.exact.effects import ExactEffect, averages_over, kernels_over
from ssanova._engines.exact.kernels import SECTION_DOUBLES, TILE, kernel_matrices
from ssanova._engines.exact.problem import KernelFactor
from ssanova._engines.exact.sites import Merged
from ssanova._engines.posterior import Selected, covariance, variance
from ssanova._engines.protocol import Shift
from ssanova._linalg import Array, matmul, slices, solve_lower, thin_qr
from ssanova._messages import advance


@dataclass(frozen=True)
class ExactPosterior:
    """f = φ'd + Σ_i θ_i R_i(·, centres) c.

    With V = LL' the covariance of the merged rows and L⁻¹S = BR, a functional whose unpenalised
    part is φ and whose covariance with the rows is r has minus = L⁻¹r and plus = R⁻ᵀφ - B'minus.
    """

    design: Design
    theta: Array
    d: Array
    centres: Columns
    c: Array
    merged: Merged

    engine = "exact"
    ranks = None
    angles = np.empty(0)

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
            for block in slices(len(R), TILE // centres):
                R[block] = self.design.combined_kernel(a[block, None], b, self.theta, active)
        return R

    def mean(self, columns: Columns, selection: Selection) -> Array:
        active, values = self.priors(selection, True), np.empty(count(columns))
        for block in slices(len(values), SECTION_DOUBLES // (len(self.c) + len(self.d))):
            advance("predictions")
            some = take(columns, block)
            values[block] = matmul(self.design.null(some, selection), self.d)
            values[block] += matmul(self._sections(some, active, len(self.c)), self.c)
        return values

    @cached_property
    def _decomposition(self) -> tuple[KernelFactor, Array]:
        """The factor of V, and the triangle by which S was first made orthonormal."""
        active = self.priors(self.design.everything, True)
        K = kernel_matrices(self.design, self.merged, active, self.theta)[0]
        F, triangle = thin_qr(self.merged.S)
        return KernelFactor.of(K, F), triangle

    def _whitened(self, phi: Array) -> Array:
        factor, triangle = self._decomposition
        return solve_lower(factor.R.T, solve_lower(triangle.T, phi))

    def covariance_roots(
        self, columns: Columns, selection: Selection, tail: bool
    ) -> tuple[Array, Array]:
        R = self._sections(columns, self.priors(selection, tail), count(self.merged.points))
        return self.roots(self.design.null(columns, selection), R)

    def roots(self, phi: Array, R: Array) -> tuple[Array, Array]:
        """Return ``plus`` and ``minus`` from φ (points, M) and the prior with the sites."""
        L, B = self._decomposition[0].L, self._decomposition[0].B
        minus = solve_lower(L, self.merged.from_sites(R.T))
        return self._whitened(phi.T) - matmul(B.T, minus), minus

    def at(self, x: Array) -> "ExactPosterior":
        return replace(self, theta=x)

    def has_eigenvalues(self, subspaces: Array) -> bool:
        return True

    def quick_variance(self, columns: Columns, selection: Selection) -> None:
        return None

    def sum_of(self, selection: Selection) -> Selected:
        return Selected(self, selection)

    def averages(self, data: Dataset) -> Averages:
        return averages_over(self.design, data.rows)

    def effect(self, effect: Effect, averages: Averages) -> ExactEffect:
        return ExactEffect(self, effect, kernels_over(self.design, averages))

    def shifted(self, points: Columns, loadings: Array, move: Array) -> Shift:
        L, B = self._decomposition[0].L, self._decomposition[0].B
        design, merged = self.design, self.merged
        plus, minus = self.covariance_roots(points, design.everything, False)
        plus, minus = matmul(plus, loadings), matmul(minus, loadings)
        K = solve_lower(L, minus + matmul(B, plus), transpose=True)
        d = self.d + matmul(matmul(plus, move), self.fixed_root())
        c = np.append(self.c - merged.to_sites(matmul(K, move)), matmul(loadings, move))
        centres = join(self.centres, points)
        # The residuals are orthogonal to S, so they meet K through the penalised part alone.
        smooth = self.mean(centres, frozenset(part.name for part in design.subspaces))
        at_rows = merged.from_sites(smooth[: len(self.c), None])[:, 0]
        overlap = matmul(smooth[len(self.c) :], loadings) - matmul(at_rows, K)
        return Shift(replace(self, d=d, centres=centres, c=c), matmul(K.T, K), overlap)

    def fixed_root(self) -> Array:
        return self._whitened(np.eye(len(self.d)))

    def leverage(self, rows: Rows, given_d: bool = False) -> Array:
        f = (_GivenD if given_d else Selected)(self, self.design.everything)
        if (rows := rows.with_operator()).operator is None:
            return rows.weights * variance(f, [(1.0, rows.columns)])
        result = np.empty(len(rows))
        for block in slices(len(rows), 256):
            some = rows.take(block)
            spread = apply(some.operator, covariance(f, [(1.0, some.columns)]))
            result[block] = np.ravel((some.operator * spread).sum(axis=1))
        return rows.weights * result


class _GivenD(Selected):
    """A sum of parts for a known d, whose uncertainty is all that ``plus`` holds."""

    def covariance_roots(self, columns: Columns, tail: bool) -> tuple[Array, Array]:
        plus, minus = super().covariance_roots(columns, tail)
        return plus[:0], minus
