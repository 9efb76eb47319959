"""Choose smoothing parameters for your own matrices.

Each function minimises ``RSS / n + Σ λ_i ‖f_i‖²`` with the criteria of `SSANOVA.fit`. With one
parameter it decomposes once, searches all of λ, and its result has a ``curve()``. A y with
columns is that many responses, each with its own λ. The arguments are never changed.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ssanova import _limits
from ssanova._arguments import positive, whole_number
from ssanova._linalg import matmul
from ssanova._matrix.driver import Task, require_decomposable
from ssanova._matrix.forms import times
from ssanova._matrix.inputs import Observations, Unpenalised, dense, several, symmetric
from ssanova._matrix.penalty import split_penalty
from ssanova._matrix.results import KernelResults, PenalizedResults, VarianceResults
from ssanova._messages import SSANOVAError
from ssanova._optimize.options import Step

__all__ = [
    "KernelResults",
    "PenalizedResults",
    "VarianceResults",
    "fit_kernels",
    "fit_penalized",
    "fit_ridge",
    "fit_variance_components",
]


def fit_kernels(
    y: Any,
    S: Any,
    Q: Any,
    method: str = "reml",
    *,
    weights: Any = None,
    algorithm: str = "newton",
    alpha: float = 1.0,
    scale: float | None = None,
    smoothing: Any = None,
    start: Any = None,
    limits: tuple[float, float] | None = None,
    callback: Callable[[Step], Any] | None = None,
    tol: float | None = None,
    maxiter: int = 100,
) -> KernelResults:
    """Fit y = Sd + Σ θ_i Q_i c + ε, with θ_i = 1 / (n λ_i) (Gu and Wahba, 1988).

    Parameters
    ----------
    y : (n,) or (n, responses) array_like
    S : (n, M) array_like or None
        The unpenalised columns, of full rank. No intercept is added.
    Q : sequence of (n, n) array_like
        Symmetric kernels, on any scale. Except under ML, each need be positive semi-definite only
        off the columns of S, as a thin plate's matrix is.
    method : {"reml", "gml", "gcv", "ml", "ubre"}
    weights : (n,) array_like, optional
        A row's error variance is ``scale / weight``. A row of weight zero is dropped.
    algorithm, alpha, scale, callback, tol, maxiter
        As in `SSANOVA.fit`. One parameter takes a single step, without ``tol`` or ``maxiter``.
    smoothing, start : float, sequence or mapping, optional
        Fix the λ_i, or descend from them. A mapping's keys are positions in Q.
    limits : (float, float), optional
        The least and greatest λ to search, if there is one parameter.

    Examples
    --------
    >>> import numpy as np
    >>> import ssanova
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(50, 8))
    >>> y = rng.normal(X.sum(axis=1))
    >>> result = ssanova.matrix.fit_kernels(y, np.ones(50), [X @ X.T])
    """
    rows, kernels = Observations.of(y, weights), several(Q, "Q")
    task = Task.of(
        rows, len(kernels), method=method, algorithm=algorithm, alpha=alpha, scale=scale,
        smoothing=smoothing, start=start, limits=limits, callback=callback, tol=tol,
        maxiter=maxiter,
    )  # fmt: skip
    scaled = (rows.kernel(kernel, f"Q[{i}]") for i, kernel in enumerate(kernels))
    form = task.kernels(Unpenalised.given(S, "S", rows), scaled, check=True)
    return KernelResults(task.solve(form))


def fit_ridge(
    y: Any,
    X: Any,
    method: str = "reml",
    *,
    intercept: bool = False,
    weights: Any = None,
    alpha: float = 1.0,
    scale: float | None = None,
    smoothing: float | None = None,
    limits: tuple[float, float] | None = None,
) -> PenalizedResults:
    """Minimise ‖y - Xβ‖² / n + λ β'β (Golub, Heath and Wahba, 1979).

    Parameters
    ----------
    y : (n,) or (n, responses) array_like
    X : (n, p) array_like
        Used as given, neither centred nor scaled. It may have more columns than rows.
    intercept : bool
        Add an unpenalised constant, which comes first in ``params``.
    method, weights, alpha, scale, smoothing, limits
        As in `fit_kernels`.

    Examples
    --------
    >>> import numpy as np
    >>> import ssanova
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(50, 8))
    >>> y = rng.normal(X.sum(axis=1))
    >>> result = ssanova.matrix.fit_ridge(y, X)
    """
    rows = Observations.of(y, weights)
    task = Task.of(
        rows, 1, method=method, alpha=alpha, scale=scale, smoothing=smoothing, limits=limits
    )
    fixed = Unpenalised.given(np.ones(len(rows.kept)) if intercept else None, "The intercept", rows)
    solved = task.solve(task.ridge(fixed, rows.features(X, "X")))
    params = [np.append(fit.d, fit.coefficients) for fit in solved.fits]
    return PenalizedResults(solved, params, 0.0)


def fit_penalized(
    y: Any,
    X: Any,
    penalty: Any,
    method: str = "reml",
    *,
    nullity: int | None = None,
    truncate: float | None = None,
    weights: Any = None,
    alpha: float = 1.0,
    scale: float | None = None,
    smoothing: float | None = None,
    limits: tuple[float, float] | None = None,
) -> PenalizedResults:
    """Minimise ‖y - Xβ‖² / n + λ β'Pβ (Bates, Lindstrom, Wahba and Yandell, 1987).

    Parameters
    ----------
    y : (n,) or (n, responses) array_like
    X : (n, p) array_like
        Of any rank, so long as it determines the part of β that P leaves unpenalised.
    penalty : (p, p) array_like
        P, symmetric and positive semi-definite.
    nullity : int, optional
        The dimension of P's null space, for a P whose rounding errors hide it.
    truncate : float, optional
        Discard at most this share, such as 1e-12, of the transformed design's squared norm before
        its singular value decomposition. Check the result's ``truncation_ratio``.
    method, weights, alpha, scale, smoothing, limits
        As in `fit_kernels`.

    Examples
    --------
    >>> import numpy as np
    >>> import ssanova
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(50, 8))
    >>> y = rng.normal(X.sum(axis=1))
    >>> D = np.diff(np.eye(8), axis=0)
    >>> result = ssanova.matrix.fit_penalized(y, X, D.T @ D)
    """
    rows = Observations.of(y, weights)
    task = Task.of(
        rows, 1, method=method, alpha=alpha, scale=scale, smoothing=smoothing, limits=limits
    )
    if truncate is not None and positive("truncate", truncate) >= 1:
        raise SSANOVAError(f"truncate= is a share below 1, such as 1e-12, not {truncate!r}.")
    X = rows.features(X, "X")
    _limits.require(X.shape[1], _limits.FEATURES, "Columns of X", "Use fewer, or fit_ridge.")
    require_decomposable(X.shape)
    P = symmetric(penalty, "The penalty", X.shape[1], "column of X")
    N, B = split_penalty(P, None if nullity is None else whole_number("nullity", nullity, 0))
    form = task.ridge(Unpenalised.within(dense(X), N), times(X, B), truncate)
    solved = task.solve(form)
    params = [matmul(N, fit.d) + matmul(B, fit.coefficients) for fit in solved.fits]
    return PenalizedResults(solved, params, form.discarded)


def fit_variance_components(
    y: Any,
    X: Any,
    B: Any,
    method: str = "reml",
    *,
    weights: Any = None,
    alpha: float = 1.0,
    scale: float | None = None,
    smoothing: Any = None,
    start: Any = None,
    limits: tuple[float, float] | None = None,
    callback: Callable[[Step], Any] | None = None,
    tol: float | None = None,
    maxiter: int = 100,
) -> VarianceResults:
    """Fit y = Xβ + Σ B_i ξ_i + ε, with ξ_i ~ N(0, b_i I) (Gu and Wahba, 1988, section 5.1).

    Parameters
    ----------
    y : (n,) or (n, responses) array_like
    X : (n, M) array_like or None
        The fixed effects' columns, of full rank. No intercept is added.
    B : sequence of (n, q_i) arrays or sparse matrices
        With fewer columns in all than rows, no n × n matrix is formed.
    method, weights, alpha, scale, smoothing, start, limits, callback, tol, maxiter
        As in `fit_kernels`, with λ_i = scale / (n b_i).

    Examples
    --------
    >>> import numpy as np
    >>> import ssanova
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(50, 8))
    >>> y = rng.normal(X.sum(axis=1))
    >>> result = ssanova.matrix.fit_variance_components(y, np.ones(50), [X])
    """
    rows, given = Observations.of(y, weights), several(B, "B")
    task = Task.of(
        rows, len(given), method=method, alpha=alpha, scale=scale, smoothing=smoothing,
        start=start, limits=limits, callback=callback, tol=tol, maxiter=maxiter,
    )  # fmt: skip
    blocks = [rows.features(block, f"B[{i}]") for i, block in enumerate(given)]
    form, as_kernels = task.blocks(Unpenalised.given(X, "X", rows), blocks)
    solved = task.solve(form)
    ends = np.cumsum([Z.shape[1] for Z in blocks])[:-1]
    effects = [
        [theta * times(Z.T, fit.coefficients) for theta, Z in zip(fit.theta, blocks, strict=True)]
        if as_kernels
        else np.split(fit.coefficients, ends)
        for fit in solved.fits
    ]
    return VarianceResults(solved, effects)
