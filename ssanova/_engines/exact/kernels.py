"""The kernel matrices of the merged rows."""

import numpy as np
import scipy.sparse

from ssanova._data.rows import Columns, count
from ssanova._design.design import Design
from ssanova._engines.exact.sites import Merged
from ssanova._linalg import Array, matmul, slices

TILE = 2**15  # entries of a kernel matrix computed at once, so that temporaries stay in cache
SECTION_DOUBLES = 2**21  # of the kernel between points and centres that a prediction holds, 16 MiB


def kernel_matrices(
    design: Design, merged: Merged, subspaces: list[int], theta: Array | None = None
) -> Array:
    """Return the stack of T R_i T', or with θ a stack of their one weighted sum."""
    T, sites, rows = merged.T, count(merged.points), len(merged.S)
    Q = np.zeros((len(subspaces) if theta is None else 1, rows, rows))
    if not subspaces:
        return Q
    prepared = design.prepare(merged.points, subspaces)
    # An operator may have far more sites than rows, and then no R_i is ever held whole.
    for block in slices(sites, TILE // sites if sites <= rows else 128):
        a, b = prepared[block, None], prepared[None, :]
        kernels = (
            design.kernels(a, b, subspaces)
            if theta is None
            else [design.combined_kernel(a, b, theta, subspaces)]
        )
        for target, R in zip(Q, kernels, strict=True):
            if sites <= rows:
                target[block, :sites] = R
            else:
                target += matmul(T[:, block], matmul(R, T.T))
    if sites <= rows:
        for target in Q:
            _transform(merged, target[:sites, :sites], target)
    return Q


def site_kernels(design: Design, points: Columns) -> Array:
    """Return the stack of every R_i at the sites themselves."""
    size = count(points)
    plain = Merged(points, np.ones(size), np.empty((size, 0)))
    return kernel_matrices(design, plain, list(range(len(design.subspaces))))


def transformed(merged: Merged, kernels: Array) -> Array:
    """Return the stack of T R_i T', given that of the R_i."""
    Q = np.zeros((len(kernels), len(merged.S), len(merged.S)))
    for R, target in zip(kernels, Q, strict=True):
        _transform(merged, R, target)
    return Q


def _transform(merged: Merged, R: Array, target: Array) -> None:
    """Write T R T' into a target that is zero outside its leading corner, which R may be."""
    T = merged.T
    if scipy.sparse.issparse(T):
        target[:] = T @ (T @ R).T
    elif T.ndim == 2:
        target[:] = matmul(matmul(T, R), T.T)
    elif not np.may_share_memory(R, target) or np.any(T != 1):
        corner = np.multiply(R, T, out=target[: len(T), : len(T)])
        corner *= T[:, None]
