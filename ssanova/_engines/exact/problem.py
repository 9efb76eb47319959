"""The exact problem, held as n × n kernel matrices.

With V = Σ θ_i Q_i + I, the matrix P = V⁻¹ - V⁻¹S (S'V⁻¹S)⁻¹ S'V⁻¹ is I - A, and is D⁻¹ in the
coordinates of the rows. Since ∂P/∂θ_i = -P Q_i P, one Cholesky inverse (and for GCV one ``dsyrk``)
gives the score and its whole gradient: Gu and Wahba's (1988) lemmas 1 and 2.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.linalg
from scipy.linalg import blas, lapack

from ssanova._linalg import (
    EPS,
    Array,
    add_product,
    cholesky_of_identity_plus,
    invert_cholesky,
    log_determinant,
    lower_gram,
    matmul,
    mirror,
    solve_lower,
    squared_norm,
    thin_qr,
)
from ssanova._optimize.criteria import Criterion, Jet
from ssanova._optimize.problem import (
    Evaluation,
    Problem,
    Solution,
    is_rounding,
    rounding_floor,
    usable_traces,
)
from ssanova._optimize.ray import Ray, Tridiagonal
from ssanova._optimize.search import start_values

_CEILING = 1e14  # of θ_i tr Q_i: beyond it the identity in V is lost to rounding
_EXACT_HESSIAN_FLOPS = 1.5e6  # k n³, up to which exact traces cost no more than probes
_PROBES = 24  # good to a tenth or so, which secant updates then correct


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


@dataclass(frozen=True)
class KernelFactor:
    """V = I + K = LL', and L⁻¹F = BR for the orthonormal columns F that span S."""

    L: Array
    B: Array
    R: Array

    @classmethod
    def of(cls, K: Array, F: Array) -> "KernelFactor":
        """Factorise for the kernel matrix K, which is overwritten."""
        L = cholesky_of_identity_plus(K)
        return cls(L, *thin_qr(solve_lower(L, F)))

    def fixed_part(self) -> Array:
        """Return E such that P = V⁻¹ - EE'."""
        return solve_lower(self.L, self.B, transpose=True)

    def leverage(self) -> Array:
        """Return the diagonal of I - P."""
        E, inverse = self.fixed_part(), lapack.dtrtri(self.L, lower=True)[0]
        return 1 - np.einsum("ij,ij->j", inverse, inverse) + np.einsum("ij,ij->i", E, E)


class KernelProblem:
    """y = Sd + Σ θ_i Q_i c + ε.

    Parameters
    ----------
    y : (rows,) response.
    S : (rows, M), of full column rank.
    Q : (k, rows, rows) positive semi-definite kernels, C-contiguous.
    n : the number of observations, if replicates were merged into fewer rows.
    rest : the sum of squares lost in that merging.
    surrogate : gives a low-rank form of the same problem, whose Hessian then replaces the probes.

    Attributes
    ----------
    exact_hessian : whether the Hessian's traces are exact, at 4k rows³ flops, or estimated from
        fixed Girard-Hutchinson probes. It starts true only while that is cheap. The optimum is the
        same either way.
    """

    parameters = ()

    def __init__(
        self,
        y: Array,
        S: Array,
        Q: Array,
        n: float | None = None,
        rest: float = 0.0,
        surrogate: Callable[[], Problem] | None = None,
    ) -> None:
        self.S, self.Q = S, Q
        rows, self.n_fixed = S.shape
        self.n = rows if n is None else n
        self.exact_hessian = len(Q) * rows**3 <= _EXACT_HESSIAN_FLOPS
        self.surrogate = surrogate
        self.cost = 3.0 * rows**3 + 300.0 * len(Q) * rows**2
        self.F, self.R = thin_qr(S)
        self.traces = np.einsum("kii->k", Q)
        self._outside = self.traces - np.einsum("kmn,nm->k", self.times(self.F.T), self.F)
        self.ceiling = _CEILING / np.maximum(self.traces, 1e-290)
        self._respond(y, rest)

    def _respond(self, y: Array, rest: float) -> None:
        """Split y into its coordinates along S and the rest, z."""
        self.y, self.along = y, matmul(self.F.T, y)
        z = y - matmul(self.F, self.along)
        self.z = z - matmul(self.F, matmul(self.F.T, z))
        floor = rounding_floor(squared_norm(y) + rest)
        self.rest = rest + floor
        self.is_noiseless = is_rounding(squared_norm(self.z) + rest, floor)
        self.kernel_traces = usable_traces(self._outside, self.traces, self.is_noiseless)

    def responding(self, y: Array, rest: float) -> "KernelProblem":
        """Return the problem for another response, sharing the matrices."""
        other = copy(self)
        other._respond(y, rest)
        return other

    def start_values(self, criterion: Criterion, free: Array) -> Array:
        return start_values(self, criterion, free)

    def with_exact_hessian(self) -> "KernelProblem":
        other = copy(self)
        other.exact_hessian = True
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

    def times(self, X: Array) -> Array:
        """Return every X Q_i, shaped (k, len(X), rows)."""
        products = np.zeros((len(self.Q), *X.shape))
        for product, Q in zip(products, self.Q, strict=True):
            add_product(product, X, Q)
        return products

    def times_vector(self, x: Array) -> Array:
        """Return every Q_i x, shaped (k, rows), in one product."""
        return matmul(self.Q.reshape(len(self.Q) * len(x), len(x)), x).reshape(len(self.Q), len(x))

    def traces_with(self, lower: Array) -> Array:
        """Return every tr(B Q_i), given B's lower triangle with zeros above it."""
        both = 2 * matmul(self.Q.reshape(len(self.Q), lower.size), lower.ravel("K"))
        return both - np.einsum("kii,i->k", self.Q, lower.diagonal())

    def combine(self, theta: Array) -> Array:
        """Return Σ θ_i Q_i, column-major."""
        k, rows, _ = self.Q.shape
        return matmul(theta, self.Q.reshape(k, rows * rows)).reshape(rows, rows).T

    def ray(self, theta: Array) -> Ray:
        T = Tridiagonal.of(project_off(self.F, self.combine(theta)))
        return Ray(T, self.z, self.rest)

    def factor(self, theta: Array) -> "KernelFactorisation":
        return KernelFactorisation(self, theta)


class KernelFactorisation:
    """A `KernelProblem` at one θ.

    `evaluate` turns the factor into the inverse where it lies, to save n² doubles, so it must be
    the last thing that is asked.
    """

    def __init__(self, problem: KernelProblem, theta: Array) -> None:
        self._problem = problem
        self._factor = factor = KernelFactor.of(problem.combine(theta), problem.F)
        whitened = solve_lower(factor.L, problem.z)
        along = matmul(factor.B.T, whitened)
        self._whitened = whitened - matmul(factor.B, along)
        d = solve_lower(problem.R.T, problem.along + solve_lower(factor.R.T, along, True), True)
        c = solve_lower(factor.L, self._whitened, transpose=True)
        self._Qc = problem.times_vector(c)
        cQc = np.maximum(matmul(self._Qc, c), 0)
        self.solution = Solution(theta, d, c, squared_norm(c) + problem.rest, cQc)

    @property
    def log_determinant(self) -> float:
        return log_determinant(self._factor.L) + log_determinant(self._factor.R)

    def cross_products(self, other: "KernelFactorisation") -> Array:
        return matmul(self._Qc, other.solution.coefficients)

    def ray(self, direction: Array) -> Ray:
        L, K = self._factor.L, self._problem.combine(direction)
        whitened = project_off(self._factor.B, solve_lower(L, solve_lower(L, K).T))
        return Ray(Tridiagonal.of(whitened), self._whitened, self._problem.rest)

    def _probes(self) -> Array:
        """Return U with E[UU'] = I, or no probes if a surrogate does their work."""
        problem, rows = self._problem, len(self._whitened)
        if problem.exact_hessian:
            return np.eye(rows)
        return _random_signs(rows) if problem.surrogate is None else np.empty((rows, 0))

    def evaluate(self, method: str) -> Evaluation:
        """Return the parts of the criterion, from the derivative ∂P/∂θ_i = -P Q_i P."""
        problem, solution, Qc = self._problem, self.solution, self._Qc
        (k, rows, _), c, theta = problem.Q.shape, solution.coefficients, solution.theta
        L, R, E, U = self._factor.L, self._factor.R, self._factor.fixed_part(), self._probes()
        del self._factor
        likelihood = method in ("reml", "ml")
        logdet = log_determinant(L) + (log_determinant(R) if method == "reml" else 0.0)
        U = blas.dtrmm(1.0, L, U, lower=True) if likelihood and U.size else U
        P = lower_gram(E.T, add_to=invert_cholesky(L), sign=-1.0)
        trace_PQ = np.maximum(problem.traces_with(P), 0)
        mirror(P)

        # ML differentiates log det V, so its traces have V⁻¹ where the others have P.
        extra = E.T if method == "ml" else E.T[:0]

        def weigh(X: Array) -> Array:
            return matmul(X, P) + matmul(matmul(X, extra.T), extra) if extra.size else matmul(X, P)

        if U.size:  # the weighed probes have covariance P (REML), V⁻¹ (ML) or P² (GCV and UBRE)
            QW = problem.times(weigh(U.T)).reshape(k, U.size)
            curvature = matmul(QW, weigh(QW.reshape(-1, rows)).reshape(k, U.size).T)
            curvature *= -1 if likelihood else -2
        else:
            assert problem.surrogate is not None
            curvature = problem.surrogate().factor(theta).evaluate(method).complexity.hessian

        PQc = matmul(Qc, P)
        if likelihood:
            penalised = squared_norm(self._whitened) + problem.rest
            misfit = Jet(penalised, -solution.cQc, 2 * matmul(PQc, Qc.T))
            slope = trace_PQ
            if extra.size:
                slope = slope + np.einsum("kmn,mn->k", problem.times(extra), extra)
            complexity = Jet(logdet, slope, curvature)
        else:
            QPc = problem.times_vector(matmul(P, c))
            mixed = matmul(QPc, PQc.T)
            hessian = 2 * (mixed + mixed.T + matmul(PQc, PQc.T))
            misfit = Jet(solution.rss, -2 * matmul(QPc, c), hessian)
            complexity = Jet(rows - np.trace(P), problem.traces_with(lower_gram(P)), curvature)
        error = EPS * (rows + float(theta @ problem.traces) / np.sqrt(rows))
        share = 1.0 if likelihood else np.trace(P) / rows  # tr P keeps its digits as it shrinks
        errors = error * misfit.value / rows, share * error + EPS * rows
        return Evaluation(solution, trace_PQ, misfit, complexity, *errors)
