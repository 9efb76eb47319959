"""Replicated design points, and the fewer rows that they merge into (Bates et al., 1987)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ssanova._data.rows import Columns, Rows, apply, count, take
from ssanova._data.schema import ONES
from ssanova._design.design import Design
from ssanova._linalg import Array, cholesky, qr_triangle, slices, solve_lower

_RESOLUTION = 2.0**45  # inputs that agree to 1 / this of their range, about 100 ε, are replicates


@dataclass(frozen=True)
class Sites:
    """The distinct inputs of the subspaces, in sorted order, and the one that each point has."""

    points: Columns
    index: Array

    def __len__(self) -> int:
        return count(self.points)


def find_sites(design: Design, columns: Columns, most: int) -> Sites | None:
    """Return the sites, or None as soon as there prove to be more than ``most``."""
    keys, size = design.keys({part.name for part in design.subspaces}), count(columns)
    if size > 10 * most and find_sites(design, take(columns, np.s_[: 5 * most]), most) is None:
        return None
    found, index = 1, np.zeros(size, dtype=int)
    for x in (x for key in keys for x in columns[key].reshape(size, -1).T):
        if x.dtype.kind == "f":
            x = np.round((x - x.min()) * (_RESOLUTION / (np.ptp(x) or 1)))
        values, codes = np.unique(x, return_inverse=True)
        if found > 1:
            values, codes = np.unique(index * len(values) + codes, return_inverse=True)
        if (found := len(values)) > most:
            return None
        index = codes
        if found == size:
            break
    first = np.full(found, size)
    np.minimum.at(first, index, np.arange(size))
    return Sites({key: columns[key][first] for key in [ONES, *keys]}, index)


@dataclass(frozen=True)
class Merged:
    """Rows of unit weight, y = Sd + T g(sites) + ε, equivalent to the observations.

    ``T`` is a dense or sparse matrix, or a vector that stands for a diagonal matrix with rows of
    zeros below it. Those last rows carry the covariates' variation among replicates.
    """

    points: Columns
    T: Any
    S: Array

    def from_sites(self, values: Array) -> Array:
        """Return T @ values for a matrix of values."""
        if self.T.ndim == 2:
            return apply(self.T, values)
        return np.pad(self.T[:, None] * values, ((0, len(self.S) - len(self.T)), (0, 0)))

    def to_sites(self, c: Array) -> Array:
        """Return T'c."""
        return apply(self.T.T, c) if self.T.ndim == 2 else self.T * c[: len(self.T)]


def merge(
    design: Design, sites: Sites, rows: Rows, null: Callable[[Columns], Array] | None = None
) -> tuple[Merged, Array, float]:
    """Return the merged rows, their response, and the sum of squares that is left outside them.

    ``null`` gives S, if it is not the design's.
    """
    Sy = np.column_stack([rows.observe(null or design.null), design.less_offset(rows)])
    size, root = len(sites.index), np.sqrt(rows.weights)[:, None]
    member = scipy.sparse.csr_array((np.ones(size), sites.index, np.arange(size + 1)))
    if rows.is_direct:
        T, Sy, rest = _merged_means(member, Sy, rows.weights)
    elif rows.operator is None:
        T = scipy.sparse.diags_array(root[:, 0]) @ rows.with_operator().operator @ member
        T, Sy, rest = _merged_innovations(T, root * Sy)
    else:
        T = rows.operator @ member
        T, Sy, rest = _fewer_functionals(T.toarray() if scipy.sparse.issparse(T) else T, Sy, root)
    return Merged(sites.points, T, Sy[:, :-1]), Sy[:, -1], rest


def _merged_means(member: Any, Sy: Array, weights: Array) -> tuple[Array, Array, float]:
    """Replace the rows at each site by their weighted mean."""
    totals = member.T @ weights
    means = member.T @ (weights[:, None] * Sy) / totals[:, None]
    T, extra, rest = np.sqrt(totals), Sy[:0], 0.0
    if len(means) < len(Sy):
        extra, rest = _all_but_residual(np.sqrt(weights)[:, None] * (Sy - member @ means))
    return T, np.vstack([T[:, None] * means, extra]), rest


def _merged_innovations(T: Any, Sy: Array) -> tuple[Any, Array, float]:
    """Merge the rows of a sparse T of full column rank, by generalised least squares for means."""
    if T.shape[0] <= 1.2 * T.shape[1] + Sy.shape[1]:  # too few replicates to repay a dense T
        return scipy.sparse.csr_array(T), Sy, 0.0
    L = cholesky((T.T @ T).toarray())
    rotated, outside = np.zeros((len(L), Sy.shape[1])), Sy
    for _ in range(2):  # the second turn wins back the digits that the normal equations lose
        rotated += solve_lower(L, T.T @ outside)
        outside = Sy - T @ solve_lower(L, rotated, transpose=True)
    extra, rest = _all_but_residual(outside)
    return np.pad(L.T, ((0, len(extra)), (0, 0))), np.vstack([rotated, extra]), rest


def _all_but_residual(A: Array) -> tuple[Array, float]:
    """Rotate the rows of A, and split off the one that is zero but for its last entry."""
    R = np.zeros((A.shape[1], A.shape[1]))
    for block in slices(len(A), max(2**14, 2 * len(R))):
        R = qr_triangle(np.vstack([R, A[block]]))
    return R[:-1], float(R[-1, -1] ** 2)


def _fewer_functionals(T: Any, Sy: Array, root: Array) -> tuple[Array, Array, float]:
    """Merge the rows of a dense T of any rank, by a QR decomposition."""
    if len(T) <= T.shape[1] + Sy.shape[1]:
        return root * T, root * Sy, 0.0
    R, rest = _all_but_residual(root * np.hstack([T, Sy]))
    return R[:, : T.shape[1]].copy(), R[:, T.shape[1] :], rest
