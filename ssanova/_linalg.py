"""Dense linear algebra, all on scipy's BLAS.

numpy and scipy each bundle an OpenBLAS whose idle threads spin. Alternating between the two
halves the speed of both, so every large product in the package goes through this module.
"""

from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray
from scipy.linalg import blas, lapack

Array: TypeAlias = NDArray[Any]

EPS = float(np.finfo(float).eps)

_ABOVE = ~np.tri(128, dtype=bool)

# glibc returns freed memory to the system once there is twice as much as the largest array that has
# been freed so far. A fit of 10,000 rows then spends a quarter of its time on fetching it back by
# the page. Freeing 16 MiB that were never touched raises that bar, as any large temporary would.
np.empty(2**21)


def _column_major(A: Array) -> tuple[Array, bool]:
    """Return A or its transpose, whichever BLAS reads without a copy, and which it was."""
    return (A, False) if A.strides[0] <= A.strides[1] else (A.T, True)


def matmul(A: Array, B: Array) -> Array:
    """Return A @ B for matrices or vectors."""
    if A.size == 0 or B.size == 0:
        return A @ B
    if A.ndim == 1:
        return blas.ddot(A, B) if B.ndim == 1 else matmul(B.T, A)
    if B.ndim == 1:
        a, flipped = _column_major(A)
        return blas.dgemv(1.0, a, B, trans=flipped)
    (b, flip_b), (a, flip_a) = _column_major(B.T), _column_major(A.T)
    return blas.dgemm(1.0, b, a, trans_a=flip_b, trans_b=flip_a).T


def add_product(total: Array, A: Array, B: Array, kept: float = 1.0) -> None:
    """Overwrite the row-major ``total`` with A @ B, plus ``kept`` times what it held."""
    if A.size == 0 or B.size == 0:
        total[:] = kept * total if kept else 0.0
        return
    (b, flip_b), (a, flip_a) = _column_major(B.T), _column_major(A.T)
    blas.dgemm(1.0, b, a, kept, total.T, trans_a=flip_b, trans_b=flip_a, overwrite_c=True)


def squared_norm(x: Array) -> float:
    """Return x'x."""
    return float(matmul(x, x))


def mirror(A: Array) -> Array:
    """Copy the lower triangle of A over the upper, in place, in tiles that fit the cache."""
    tile = len(_ABOVE)
    for start in range(0, len(A), tile):
        stop = start + tile
        corner = A[start:stop, start:stop]
        np.copyto(corner, corner.T.copy(), where=_ABOVE[: len(corner), : len(corner)])
        if stop < len(A):
            A[start:stop, stop:] = A[stop:, start:stop].T
    return A


def lower_gram(X: Array, add_to: Array | None = None, sign: float = 1.0) -> Array:
    """Return the lower triangle of sign X'X, added in place to a column-major matrix if given."""
    if add_to is None:
        add_to = np.zeros((X.shape[1], X.shape[1]), order="F")
    if X.size == 0:
        return add_to
    x, flipped = _column_major(X)
    return blas.dsyrk(sign, x, 1.0, add_to, trans=not flipped, lower=True, overwrite_c=True)


def gram(X: Array) -> Array:
    """Return X'X."""
    if X.shape[1] <= 64:  # then the general product has the quicker kernel
        return matmul(X.T, X)
    return mirror(lower_gram(X))


def cholesky(A: Array) -> Array:
    """Return the lower Cholesky factor of the symmetric A, which may be overwritten."""
    if A.size == 0:
        return A
    L, info = lapack.dpotrf(_column_major(A)[0], lower=True, overwrite_a=True)
    if info or not np.isfinite(L.diagonal()).all():  # dpotrf reports success on NaN
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return L


def add_to_diagonal(A: Array, values: Array | float) -> Array:
    """Add to the diagonal of A in place, and return A."""
    A.flat[:: len(A) + 1] += values
    return A


def cholesky_of_identity_plus(A: Array) -> Array:
    """Return the lower Cholesky factor of I + A, for a symmetric A that is overwritten."""
    return cholesky(add_to_diagonal(A, 1.0))


def log_determinant(L: Array) -> float:
    """Return log det(LL') for a triangular L."""
    return 2 * float(np.log(np.abs(L.diagonal())).sum())


def invert_cholesky(L: Array) -> Array:
    """Overwrite the factor L with the lower triangle of (LL')⁻¹."""
    return lapack.dpotri(L, lower=True, overwrite_c=True)[0] if L.size else L


def solve_lower(L: Array, B: Array, transpose: bool = False) -> Array:
    """Return L⁻¹B, or L⁻ᵀB, for a lower triangular L."""
    if B.size == 0:
        return B.copy()
    a, flipped = _column_major(L)
    if B.ndim == 1:
        return blas.dtrsv(a, B, lower=not flipped, trans=transpose != flipped)
    b, by_rows = _column_major(B.reshape(len(B), -1))
    turns = (transpose != flipped) != by_rows
    solved = blas.dtrsm(1.0, a, b, side=by_rows, lower=not flipped, trans_a=turns)
    return (solved.T if by_rows else solved).reshape(B.shape)


def solve_cholesky(L: Array, B: Array) -> Array:
    """Return (LL')⁻¹B for a lower triangular L."""
    return solve_lower(L, solve_lower(L, B), transpose=True)


def times_lower(L: Array, B: Array) -> Array:
    """Return LB for a lower triangular L, at half the cost of a general product."""
    (a, flipped), (b, by_rows) = _column_major(L), _column_major(B)
    found = blas.dtrmm(1.0, a, b, side=by_rows, lower=not flipped, trans_a=flipped != by_rows)
    return found.T if by_rows else found


def thin_qr(A: Array) -> tuple[Array, Array]:
    """Return F with orthonormal columns and the upper triangular R of A = FR."""
    if A.size == 0:
        return A, np.zeros((A.shape[1], A.shape[1]))
    size = min(A.shape)
    packed, tau = lapack.dgeqrf(A, lwork=64 * A.shape[1])[:2]
    F = lapack.dorgqr(packed[:, :size], tau, lwork=64 * size)[0]
    return F, np.triu(packed[:size])


def qr_triangle(A: Array) -> Array:
    """Return only the upper triangular R of `thin_qr`, in a third of the time."""
    if A.size == 0:
        return np.zeros((A.shape[1], A.shape[1]))
    size = min(A.shape)
    return np.triu(lapack.dgeqrt(min(size, 32), A)[0][:size])


def eigh(A: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, from the least, and the eigenvectors, by the lower triangle of A."""
    return scipy.linalg.eigh(A, check_finite=False, driver="evd")


def least_squares(A: Array, b: Array) -> Array:
    """Return the shortest x that brings A x nearest to b."""
    return scipy.linalg.lstsq(A, b, cond=EPS * max(A.shape), check_finite=False)[0]


def square_root(A: Array) -> Array:
    """Return R, with as few rows as the rank allows, such that R'R = A.

    Only the lower triangle of the positive semi-definite A is read. The rank does not depend on
    the scale of any one column.
    """
    size = np.sqrt(np.maximum(A.diagonal(), 0))
    size[size == 0] = 1
    L, pivots, rank, _ = lapack.dpstrf(A / size / size[:, None], lower=True, tol=8 * EPS)
    R = np.empty((len(A), rank))
    R[pivots - 1] = np.tril(L[:, :rank])
    return (R * size[:, None]).T


def row_products(A: Array, B: Array) -> Array:
    """Return the product of every row of A with every row of B, in Kronecker order."""
    return (A[:, None, :] * B[None, :, :]).reshape(len(A) * len(B), A.shape[1])


def slices(length: int, step: int) -> list[slice]:
    """Cut range(length) into consecutive slices of at most ``step`` items."""
    step = max(step, 1)
    return [slice(start, min(start + step, length)) for start in range(0, length, step)]
