"""Observations merged at the sorted sites of one spline, and their solution at one θ."""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.design import Design
from ssanova._engines.banded.wiener import Wiener, wiener
from ssanova._linalg import (
    Array,
    cholesky,
    gram,
    log_determinant,
    matmul,
    qr_triangle,
    solve_lower,
)
from ssanova._spaces.spline import Spline

_DIGITS = 13  # to which inputs on the unit interval must agree to share a site


def kernels() -> ModuleType:
    from ssanova._engines.banded import kernels

    return kernels


@dataclass(frozen=True)
class LoneSpline:
    """The one spline of a design: its marginal, and the columns of S that are its polynomials."""

    design: Design
    marginal: int
    spline: Spline
    polynomials: Array

    @classmethod
    def of(cls, design: Design) -> "LoneSpline | None":
        """Return the spline; None if another part is penalised or S lacks its polynomials."""
        if len(design.subspaces) != 1 or len(pieces := design.subspaces[0].pieces) != 1:
            return None
        spline = design.marginals[index := pieces[0][0]].space
        if not isinstance(spline, Spline) or spline.periodic:
            return None
        is_polynomial = [
            part.term == "Intercept" or part.pieces == ((index, False),)
            for part in design.fixed
            for _ in part.columns
        ]
        if sum(is_polynomial) != spline.m:
            return None
        return cls(design, index, spline, np.flatnonzero(is_polynomial))

    @property
    def process(self) -> Wiener:
        return wiener(self.spline.m)

    def unit(self, columns: dict[str, Array]) -> Array:
        return self.spline.unit(self.design.marginals[self.marginal].values(columns))

    def sites(self, rows: Rows) -> tuple[Array, Array]:
        """Return the sorted sites, with both ends of the unit interval; and each row's site."""
        u = self.unit(rows.columns).round(_DIGITS)
        sites, which = np.unique(np.append(u, [0, 1]), return_inverse=True)
        return sites, which[:-2]


@dataclass(frozen=True)
class Chain:
    """The rows, as the columns [Z, y]. Z is S less the polynomials, and y has lost its fit on S.

    Attributes
    ----------
    sites, counts, weights : (sites,) each one's place, rows and total weight.
    means : (sites, c) of the columns. Z is orthonormal, and orthogonal to the polynomials.
    within : (c, c) their cross-products about those means.
    basis : (M, c) the coefficients of S in each column of Z, and in the fit that y has lost.
    cases : (sites,) the cases at each, if its rows may each stand for several.
    """

    sites: Array
    counts: Array
    weights: Array
    means: Array
    within: Array
    basis: Array
    cases: Array | None = None

    @classmethod
    def of(cls, lone: LoneSpline, rows: Rows, sites: Array, which: Array) -> tuple["Chain", Array]:
        """Merge the rows. Also return an R with R'R = [S, y]'W[S, y]."""
        design, m, root = lone.design, lone.spline.m, np.sqrt(rows.weights)
        X = np.vstack([design.null(rows.columns).T, design.less_offset(rows)])
        order = np.append(lone.polynomials, np.delete(np.arange(len(X)), lone.polynomials))
        R = qr_triangle((X[order] * root).T)
        R = np.pad(R, ((0, len(X) - len(R)), (0, 0)))
        inverse = solve_lower(R[:-1, :-1].T, np.eye(len(X) - 1), transpose=True)
        basis = np.column_stack([inverse[:, m:], inverse @ R[:-1, -1]])[np.argsort(order[:-1])]
        columns = matmul(basis.T, X[:-1])
        columns[-1] = X[-1] - columns[-1]

        weights, counts = (np.bincount(which, w, len(sites)) for w in (rows.weights, None))
        sums = np.column_stack(
            [np.bincount(which, column * rows.weights, len(sites)) for column in columns]
        )
        means, tied = sums / np.where(counts, weights, 1)[:, None], counts[which] > 1
        within = gram((columns.T[tied] - means[which[tied]]) * root[tied, None])
        return cls(sites, counts, weights, means, within, basis), R[:, np.argsort(order)]

    @cached_property
    def gaps(self) -> Array:
        return np.diff(self.sites)

    def eliminated(self, process: Wiener, theta: float, keeps: bool = False) -> "Eliminated":
        """Solve the chain at one θ. If it ``keeps`` the rows, the states can be found later."""
        m, c = process.m, len(self.within)
        kept = np.empty((len(self.sites) * keeps, m, 2 * m + c))
        logdet, left = kernels().eliminate(
            *process.innovations, self.gaps, self.weights, self.means, theta, kept
        )
        left += self.within
        L = cholesky(left[:-1, :-1].copy())
        along = solve_lower(L, left[:-1, -1])
        if not np.isfinite(logdet):
            raise np.linalg.LinAlgError("θ is beyond double precision")
        misfit, gamma = left[-1, -1] - along @ along, solve_lower(L, along, transpose=True)
        return Eliminated(float(misfit), logdet + log_determinant(L), L, gamma, kept)


@dataclass(frozen=True)
class Eliminated:
    """A chain at one θ: REML's two parts, and Z's coefficients with the factor of their precision.

    The log determinant has a constant added. ``kept`` is as the kernel leaves it.
    """

    misfit: float
    log_determinant: float
    L: Array
    gamma: Array
    kept: Array

    @cached_property
    def smoothed(self) -> Array:
        """The states (sites, m, c) of the spline that is fitted to each column."""
        m = self.kept.shape[1]
        return kernels().back_substitute(self.kept, self.kept[:, :, 2 * m :].copy())

    @property
    def residual(self) -> Array:
        """The combination of the columns that is left for the spline."""
        return np.append(-self.gamma, 1.0)

    @cached_property
    def states(self) -> Array:
        """The states of the fitted spline with its polynomials, (sites, m)."""
        sites, m, c = self.smoothed.shape
        return matmul(self.smoothed.reshape(-1, c), self.residual).reshape(sites, m)
