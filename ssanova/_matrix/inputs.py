"""Check the caller's matrices, and scale their rows to unit weight. None is ever written to."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from ssanova import _limits
from ssanova._linalg import Array, matmul, qr_triangle, slices, solve_lower, thin_qr
from ssanova._messages import SSANOVAError, listing

_ASYMMETRY = 1e-6  # of the largest entry; single precision's rounding passes


def numbers(values: Any, name: str) -> Any:
    """Return finite float64 values, as an array or, if they are sparse, as a CSR array."""
    sparse = scipy.sparse.issparse(values)
    try:
        if np.iscomplexobj(values) or np.ma.is_masked(values):
            raise TypeError("it has complex or masked entries")
        if isinstance(values, pd.DataFrame | pd.Series):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        A = scipy.sparse.csr_array(values, dtype=float) if sparse else np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise SSANOVAError(f"{name} must be an array of real numbers: {error}.") from None
    entries: Any = A.data if sparse else A
    if entries.size and not max(entries.max(), -entries.min()) <= 1e60:
        if bad := np.sum(~np.isfinite(entries)):
            raise SSANOVAError(
                f"{name} has {bad:,} NaN or infinite entries. Remove those rows from every matrix."
            )
        raise SSANOVAError(f"{name} has values beyond 1e60. Check them, or rescale it.")
    return A


def dense(A: Any) -> Array:
    return A.toarray() if scipy.sparse.issparse(A) else A


def several(matrices: Any, name: str) -> list[Any]:
    """Return a list of matrices, given a sequence of them, a stack, or one alone."""
    if scipy.sparse.issparse(matrices) or getattr(matrices, "ndim", 3) == 2:
        return [matrices]
    if isinstance(matrices, Mapping | str) or not np.iterable(matrices):
        raise SSANOVAError(f"{name} must be a list of matrices, not {type(matrices).__name__}.")
    found = list(matrices)
    if not found:
        raise SSANOVAError(f"{name} is empty. Give at least one matrix.")
    _limits.require(len(found), _limits.SUBSPACES, f"Matrices in {name}", "Add some together.")
    return found


def symmetric(values: Any, name: str, order: int, meaning: str) -> Array:
    """Return a symmetric copy of a matrix that is symmetric but for rounding."""
    A = numbers(values, name)
    if A.shape != (order, order):
        raise SSANOVAError(
            f"{name} must be {order:,} × {order:,}, with a row and a column for each {meaning}, "
            f"but has shape {A.shape}."
        )
    A = dense(A)
    allowed, mean = _ASYMMETRY * max(A.max(), -A.min()), np.empty(A.shape)
    for block in slices(order, 64):
        mean[block] = (A[block] + A[:, block].T) / 2
        if np.abs(mean[block] - A[block]).max() > allowed:
            raise SSANOVAError(f"{name} is not symmetric. Check it, or pass (A + A.T) / 2.")
    return mean


@dataclass(frozen=True)
class Observations:
    """The responses that have weight, and the row scaling that gives them unit weight.

    Attributes
    ----------
    y : (n, responses), as given.
    root : (n,) the square roots of the weights.
    kept : which of the caller's rows these are.
    many : whether the caller's y had two dimensions.
    """

    y: Array
    root: Array
    kept: Array
    many: bool

    @classmethod
    def of(cls, y: Any, weights: Any) -> "Observations":
        """Check y and the weights, and drop the rows of weight zero."""
        y = dense(numbers(y, "y"))
        if y.ndim not in (1, 2) or not y.size:
            raise SSANOVAError(
                f"y must be a vector, or a matrix with a column for each response, but has shape "
                f"{y.shape}."
            )
        weights = np.ones(len(y)) if weights is None else dense(numbers(weights, "weights="))
        if weights.shape != (len(y),):
            raise SSANOVAError(
                f"weights= must have one value for each of the {len(y):,} rows of y, but has "
                f"shape {weights.shape}."
            )
        if weights.min() < 0 or weights.max() == 0:
            raise SSANOVAError("weights= are precisions: none may be negative, nor all zero.")
        kept = weights > 0
        return cls(y.reshape(len(y), -1)[kept], np.sqrt(weights[kept]), kept, y.ndim == 2)

    @property
    def n(self) -> int:
        return len(self.y)

    def design(self, values: Any, name: str) -> Any:
        """Return a scaled copy of a dense or sparse matrix. A vector is one column."""
        A = numbers(values, name)
        if A.ndim not in (1, 2) or A.shape[0] != len(self.kept):
            raise SSANOVAError(
                f"{name} must be a matrix with a row for each of the {len(self.kept):,} rows of "
                f"y, but has shape {A.shape}."
            )
        A = A.reshape(-1, 1) if A.ndim == 1 else A
        A = A if self.kept.all() else A[np.flatnonzero(self.kept)]
        scaled = A * self.root[:, None]
        return scipy.sparse.csr_array(scaled) if scipy.sparse.issparse(A) else scaled

    def features(self, values: Any, name: str) -> Any:
        """Return what `design` does, for a matrix that must have columns."""
        A = self.design(values, name)
        if not A.shape[1]:
            raise SSANOVAError(f"{name} has no columns. Give it at least one.")
        return A

    def kernel(self, values: Any, name: str) -> Array:
        """Return a symmetric copy, scaled on both sides."""
        Q = symmetric(values, name, len(self.kept), "row of y")
        Q = Q if self.kept.all() else Q[np.ix_(self.kept, self.kept)]
        if np.any(self.root != 1):
            Q *= self.root
            Q *= self.root[:, None]
        return Q


@dataclass(frozen=True)
class Unpenalised:
    """The unpenalised columns as S = FR, with F (n, M) orthonormal and R upper triangular."""

    F: Array
    R: Array

    @classmethod
    def of(cls, S: Any, name: str) -> "Unpenalised":
        """Factorise S, which must have full column rank and more rows than columns."""
        n, M = S.shape
        _limits.require(M, _limits.FIXED_COLUMNS, f"Columns of {name}", "Penalise some of them.")
        if n <= M:
            raise SSANOVAError(
                f"{name} has {M:,} columns for {n:,} rows, which leaves nothing from which to "
                "choose the smoothing. Drop columns, or penalise them."
            )
        F, R = thin_qr(dense(S))
        dependent = np.abs(R.diagonal()) <= 1e-12 * np.linalg.norm(R, axis=0)
        if dependent.any():
            raise SSANOVAError(
                f"{name} is not of full column rank: the columns at "
                f"{listing(np.flatnonzero(dependent).tolist())} are zero or combinations of "
                "earlier ones. Drop them."
            )
        return cls(F, R)

    @classmethod
    def given(cls, S: Any, name: str, observations: Observations) -> "Unpenalised":
        """Read the caller's argument, in which None stands for no columns."""
        empty = np.empty((observations.n, 0))
        return cls.of(empty if S is None else observations.design(S, name), name)

    @classmethod
    def within(cls, X: Array, N: Array) -> "Unpenalised":
        """Take the columns XN, for a basis N of a penalty's null space."""
        S = matmul(X, N)
        if 0 < N.shape[1] < len(X):
            # Against the sizes before cancellation, as a column of XN may be nothing but rounding.
            sizes = matmul(np.sqrt(np.einsum("ij,ij->j", X, X)), np.abs(N))
            if np.any(np.abs(qr_triangle(S).diagonal()) <= 1e-11 * sizes):
                raise SSANOVAError(
                    "The coefficients are not determined: some combination of them is both "
                    "unpenalised and without effect on the fit. Drop columns of X, or penalise it."
                )
        return cls.of(S, "The unpenalised part of X")

    def remove(self, y: Array) -> Array:
        """Return (I - FF') y, projecting twice to remove what rounding leaves of a large mean."""
        for _ in range(2):
            y = y - matmul(self.F, matmul(self.F.T, y))
        return y

    def solve(self, along: Array) -> Array:
        """Return the d for which Sd = F along."""
        return solve_lower(self.R.T, along, transpose=True)
