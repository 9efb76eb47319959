"""The exact problem, held as n × n kernel matrices.

With V = Σ θ_i Q_i + I, the matrix P = V⁻¹ - V⁻¹S (S'V⁻¹S)⁻¹ S'V⁻¹ is I - A, and is D⁻¹ in the
coordinates of the rows. Since ∂P/∂θ_i = -P Q_i P, one Cholesky inverse (and for GCV one ``dsyrk``)
gives the score and its whole gradient: Gu and Wahba's (1988) lemmas 1 and 2.
"""

from copy import copy
from functools import lru_cache

import numpy as np
import scipy.linalg
from scipy.linalg import blas

from ssanova._linalg import (
    EPS,
    Array,
    add_product,
    cholesky,
    invert_cholesky,
    log_determinant,
    lower_gram,
    matmul,
    mirror,
    solve_lower,
    squared_norm,
    thin_qr,
)
from ssanova._optimize.criteria import Jet
from ssanova._optimize.problem import Evaluation, Problem, Solution, rounding_floor, usable_sizes
from ssanova._optimize.ray import Ray, Tridiagonal

_CEILING = 1e14  # of θ_i tr Q_i: beyond it the identity in V is lost to rounding
_EXACT_HESSIAN_FLOPS = 1.5e6
_PROBES = 24


def project_off(F: Array, Q: Array) -> Array:
    """Overwrite the symmetric Q with (I - FF') Q (I - FF'), for F with orthonormal columns."""
    if F.size:
        QF = matmul(Q, F)
        W = QF - matmul(F, matmul(F.T, QF)) / 2
        add_product(Q if Q.flags.c_contiguous else Q.T, -np.hstack([F, W]), np.hstack([W, F]).T)
    return Q


@lru_cache(maxsize=8)
def _random_signs(rows: int) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], (rows, _PROBES)) / np.sqrt(_PROBES)


class KernelProblem:
    """y = Sd + Σ θ_i Q_i c + ε.

    Parameters
    ----------
    y : (rows,) response.
    S : (rows, M), of full column rank.
    Q : (k, rows, rows) positive semi-definite kernels, C-contiguous.
    n : the number of observations, if replicates were merged into fewer rows.
    rest : the sum of squares lost in that merging.

    Attributes
    ----------
    exact_hessian : whether the Hessian's traces are exact, at 4k rows³ flops, or estimated from
        fixed Girard-Hutchinson probes. It starts true only while that is cheap. The optimum is the
        same either way.
    surrogate : a low-rank form of the same problem, whose traces then replace the probes.
    """

    def __init__(
        self,
        y: Array,
        S: Array,
        Q: Array,
        n: float | None = None,
        rest: float = 0.0,
    ) -> None:
        self.S, self.Q = S, Q
        rows, self.n_fixed = S.shape
        self.n = rows if n is None else n
        self.exact_hessian = len(Q) * rows**3 <= _EXACT_HESSIAN_FLOPS
        self.surrogate: Problem | None = None
        self.cost = 3.0 * rows**3 + 300.0 * len(Q) * rows**2
        self.F, self.R = thin_qr(S)
        self._traces = np.einsum("kii->k", Q)
        self._outside = self._traces - np.einsum("kmn,nm->k", self._times(self.F.T), self.F)
        self.ceiling = _CEILING / np.maximum(self._traces, 1e-290)
        self._respond(y, rest)

    def _respond(self, y: Array, rest: float) -> None:
        self.y, self._along = y, matmul(self.F.T, y)
        z = y - matmul(self.F, self._along)
        self.z = z - matmul(self.F, matmul(self.F.T, z))
        floor = rounding_floor(squared_norm(y) + rest)
        self.rest = rest + floor
        self.sizes = usable_sizes(self._outside, self._traces, squared_norm(self.z) + rest, floor)

    def responding(self, y: Array, rest: float) -> "KernelProblem":
        """Return the problem for another response, sharing the matrices."""
        other = copy(self)
        other.surrogate = None
        other._respond(y, rest)
        return other

    def subsample(self) -> "KernelProblem":
        """Return the problem on a seeded third of the rows, for Gu and Wahba's first proposal."""
        rows = len(self.y)
        size = min(rows, max(rows // 3, 3 * self.n_fixed + 30))
        chosen = np.sort(np.random.default_rng(0).permutation(rows)[:size])
        share = size / rows
        S = scipy.linalg.orth(self.F[chosen]) if self.n_fixed else self.F[chosen]
        Q = np.ascontiguousarray(self.Q[:, chosen[:, None], chosen])
        return KernelProblem(self.y[chosen], S, Q, self.n * share, self.rest * share)

    def _times(self, X: Array) -> Array:
        """Return every X Q_i, shaped (k, len(X), rows)."""
        products = np.zeros((len(self.Q), *X.shape))
        for product, Q in zip(products, self.Q, strict=True) if X.size else ():
            add_product(product, X, Q)
        return products

    def _traces_with(self, lower: Array) -> Array:
        """Return every tr(B Q_i), given B's lower triangle with zeros above it."""
        both = 2 * matmul(self.Q.reshape(len(self.Q), lower.size), lower.ravel("K"))
        return both - np.einsum("kii,i->k", self.Q, lower.diagonal())

    def combine(self, theta: Array) -> Array:
        """Return Σ θ_i Q_i, column-major."""
        k, rows, _ = self.Q.shape
        return matmul(theta, self.Q.reshape(k, rows * rows)).reshape(rows, rows).T

    def ray(self, theta: Array) -> Ray:
        T = Tridiagonal.of(project_off(self.F, self.combine(theta)))
        return Ray(T, self.z, self.rest, features=False)

    def _probes(self) -> Array:
        """Return U with E[UU'] = I, or no probes if a surrogate does their work."""
        rows = len(self.y)
        if self.exact_hessian:
            return np.eye(rows)
        return _random_signs(rows) if self.surrogate is None else np.empty((rows, 0))

    def evaluate(self, theta: Array, method: str) -> Evaluation:
        k, rows, _ = self.Q.shape
        V = self.combine(theta)
        V[np.diag_indices(rows)] += 1
        L = cholesky(V)
        basis, R = thin_qr(solve_lower(L, self.F))
        whitened = solve_lower(L, self.z)
        along = matmul(basis.T, whitened)
        whitened = whitened - matmul(basis, along)
        d = solve_lower(self.R.T, self._along + solve_lower(R.T, along, True), True)
        c = solve_lower(L, whitened, transpose=True)
        E = solve_lower(L, basis, transpose=True)  # P = V⁻¹ - EE'

        likelihood = method in ("reml", "ml")
        logdet = log_determinant(L) + (log_determinant(R) if method == "reml" else 0.0)
        U = self._probes()
        U = blas.dtrmm(1.0, L, U, lower=True) if likelihood and U.size else U
        P = lower_gram(E.T, add_to=invert_cholesky(L), sign=-1.0)
        exposure = np.maximum(self._traces_with(P), 0)
        mirror(P)

        # ML differentiates log det V, so its traces have V⁻¹ where the others have P.
        extra = E.T if method == "ml" else E.T[:0]

        def weigh(X: Array) -> Array:
            return matmul(X, P) + matmul(matmul(X, extra.T), extra) if extra.size else matmul(X, P)

        own = self._times(np.vstack([c, matmul(P, c), extra]))
        Qc, QPc, QE = own[:, 0], own[:, 1], own[:, 2:]
        if U.size:  # the weighed probes have covariance P (REML), V⁻¹ (ML) or P² (GCV and UBRE)
            QW = self._times(weigh(U.T)).reshape(k, U.size)
            curvature = matmul(QW, weigh(QW.reshape(-1, rows)).reshape(k, U.size).T)
            curvature *= -1 if likelihood else -2
        else:
            assert self.surrogate is not None
            curvature = self.surrogate.evaluate(theta, method).complexity.hessian

        PQc, energy = matmul(Qc, P), np.maximum(matmul(Qc, c), 0)
        rss = squared_norm(c) + self.rest
        solution = Solution(theta, d, c, rss, energy, exposure)
        if likelihood:
            misfit = Jet(squared_norm(whitened) + self.rest, -energy, 2 * matmul(PQc, Qc.T))
            complexity = Jet(logdet, exposure + np.einsum("kmn,mn->k", QE, extra), curvature)
        else:
            mixed = matmul(QPc, PQc.T)
            hessian = 2 * (mixed + mixed.T + matmul(PQc, PQc.T))
            misfit = Jet(rss, -2 * matmul(QPc, c), hessian)
            complexity = Jet(rows - np.trace(P), self._traces_with(lower_gram(P)), curvature)
        error = EPS * (rows + float(theta @ self._traces) / np.sqrt(rows))
        share = 1.0 if likelihood else np.trace(P) / rows  # tr P keeps its digits as it shrinks
        return Evaluation(
            solution, misfit, complexity, error * misfit.value / rows, share * error + EPS * rows
        )
