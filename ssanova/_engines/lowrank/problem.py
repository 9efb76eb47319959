"""The low-rank problem, held as the Gram matrix of features. It never sees the rows.

Project the features off S and scale subspace i by √θ_i. With G their Gram matrix, b their product
with the response and H = I + G, the scaled coefficients are β = H⁻¹b, and Z'PZ = I - H⁻¹ and
Z'P²Z = H⁻¹(I - H⁻¹) turn each trace of the exact problem into a sum over blocks of p × p matrices.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssanova._linalg import (
    EPS,
    Array,
    cholesky,
    gram,
    invert_cholesky,
    log_determinant,
    lower_gram,
    matmul,
    mirror,
    solve_lower,
    squared_norm,
)
from ssanova._optimize.criteria import Jet
from ssanova._optimize.problem import Evaluation, Solution, rounding_floor, usable_sizes
from ssanova._optimize.ray import Ray, Tridiagonal

_CEILING = 1e34  # of θ_i tr Q_i; higher than for kernels, as each feature keeps its own precision
_NEAR_ZERO = 1e-30  # stands in for θ_i tr Q_i = 0, where scaled derivatives would all vanish
_GRAM_ERROR = 200 * EPS


@dataclass(frozen=True)
class Reduced:
    """The cross-products of [S, Z, y] after eliminating S = FR.

    Attributes
    ----------
    R : (M, M) upper triangular.
    C : (M, p) F'Z.
    G : (p, p) Z'(I - FF')Z. Its diagonal includes the rounding error of forming it, which keeps
        it positive semi-definite.
    ranks : (k,) the number of features of each subspace.
    """

    R: Array
    C: Array
    G: Array
    ranks: Array

    @classmethod
    def of(cls, products: Array, ranks: Array) -> "Reduced":
        """Reduce the symmetric matrix [S, Z]'[S, Z]."""
        M = len(products) - int(ranks.sum())
        # The rounding error again; it also lets a sample that lacks a rare level be solved.
        L = cholesky(
            products[:M, :M] + 50 * EPS * products.diagonal()[:M].max(initial=0) * np.eye(M)
        )
        C = solve_lower(L, products[:M, M:])
        G = mirror(lower_gram(C, np.array(products[M:, M:], order="F"), sign=-1.0))
        G[np.diag_indices_from(G)] += _GRAM_ERROR * products.diagonal()[M:]
        return cls(L.T, C, G, ranks)

    @cached_property
    def traces(self) -> Array:
        """tr Z_i'Z_i, before the projection."""
        return self.by_subspace(self.G.diagonal() + np.einsum("mp,mp->p", self.C, self.C))

    def scaled(self, theta: Array) -> tuple[Array, Array]:
        """Return √θ for each feature, and G scaled by it."""
        root = np.repeat(np.sqrt(theta), self.ranks)
        G = self.G * root
        G *= root[:, None]
        return root, G

    def by_subspace(self, values: Array, axis: int = 0) -> Array:
        """Sum over the features of each subspace."""
        if not len(self.ranks):
            return values
        return np.add.reduceat(values, np.cumsum(self.ranks) - self.ranks, axis=axis)


class FeatureProblem:
    """y = Sd + Σ Z_i β_i + ε with the penalty Σ ‖β_i‖² / θ_i.

    Parameters
    ----------
    response : (M + p + 1,) [S, Z, y]'y.
    magnitude : y'y before any part of y was subtracted to save digits.
    """

    exact_hessian = True

    def __init__(self, reduced: Reduced, response: Array, n: float, magnitude: float) -> None:
        self.reduced, self.n = reduced, n
        self.n_fixed = M = len(reduced.R)
        self.cost = 2.0 * len(reduced.G) ** 3 + 500.0 * len(reduced.G) ** 2
        self._along = solve_lower(reduced.R.T, response[:M])
        self.b = response[M:-1] - matmul(self._along, reduced.C)
        misfit = max(response[-1] - squared_norm(self._along), 0.0)
        floor = rounding_floor(magnitude) + _GRAM_ERROR * response[-1]
        self.total = misfit + floor
        self._floor = floor

        projected, whole = reduced.by_subspace(reduced.G.diagonal()), reduced.traces
        self.sizes = usable_sizes(projected - 2 * _GRAM_ERROR * whole, whole, misfit, floor)
        self._traces = np.maximum(whole, 1e-250)
        self.ceiling = _CEILING / self._traces

    def ray(self, theta: Array) -> Ray:
        root, G = self.reduced.scaled(theta)
        return Ray(Tridiagonal.of(G), root * self.b, self.total, features=True)

    def _blocks(self, A: Array) -> Array:
        """Sum a symmetric p × p matrix over each pair of subspaces."""
        return self.reduced.by_subspace(self.reduced.by_subspace(A.T, axis=1))

    @staticmethod
    def _invert(G: Array, b: Array) -> tuple[Array, Array, float]:
        """Return I - H⁻¹, H⁻¹b and log det H, for H = I + G."""
        H = G.copy("F")
        H[np.diag_indices_from(H)] += 1
        L = cholesky(H)
        beta, logdet = solve_lower(L, solve_lower(L, b), transpose=True), log_determinant(L)
        A = mirror(invert_cholesky(L))
        # 1 - H⁻¹ cancels where a feature is hardly used; there H⁻¹G does not.
        slight = G.diagonal() < 1e-3
        diagonal = np.where(slight, np.einsum("ij,ij->j", A, G), 1 - A.diagonal())
        np.negative(A, out=A)
        A[np.diag_indices_from(A)] = diagonal
        return A, beta, logdet

    def evaluate(self, theta: Array, method: str) -> Evaluation:
        reduced, k = self.reduced, len(theta)
        positive = np.maximum(theta, _NEAR_ZERO / self._traces)
        root, G = reduced.scaled(positive)
        b = root * self.b
        A, beta, logdet = self._invert(G, b)

        penalties = reduced.by_subspace(beta**2)
        penalised = max(self.total - float(matmul(b, beta)), self._floor)
        rss = max(penalised - penalties.sum(), self._floor)
        edf = np.maximum(reduced.by_subspace(A.diagonal()), 0)
        coefficients = np.repeat(np.sqrt(theta), reduced.ranks) * beta
        d = solve_lower(reduced.R.T, self._along - matmul(reduced.C, coefficients), True)
        solution = Solution(theta, d, coefficients, rss, penalties / positive, edf / positive)

        member = np.repeat(np.eye(k), reduced.ranks, axis=1)
        betas = member * beta
        A_betas = matmul(betas, A)
        quadratic = matmul(A_betas, betas.T)
        if method in ("reml", "ml"):
            if method == "ml":
                A, _, logdet = self._invert(G + gram(reduced.C * root), b)
            misfit = Jet(penalised, -penalties, 2 * quadratic)
            complexity = Jet(logdet, reduced.by_subspace(A.diagonal()), -self._blocks(A * A))
        else:
            gammas = member * (beta - A_betas.sum(axis=0))
            mixed = matmul(gammas, A_betas.T)
            hessian = 2 * (mixed + mixed.T + quadratic - matmul(A_betas, A_betas.T))
            misfit = Jet(rss, -2 * matmul(gammas, beta), hessian)
            B = A - gram(A)
            slope = reduced.by_subspace(B.diagonal())
            complexity = Jet(self.n_fixed + edf.sum(), slope, -2 * self._blocks(A * B))

        def unscaled(jet: Jet) -> Jet:
            hessian = jet.hessian / positive / positive[:, None]
            return Jet(jet.value, jet.gradient / positive, hessian)

        misfit_error = 4 * EPS * (self.total + float(matmul(G.diagonal(), beta**2)))
        error = EPS * float(np.abs(matmul(G.diagonal(), 1 - A.diagonal())))
        return Evaluation(solution, unscaled(misfit), unscaled(complexity), misfit_error, error)
