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
    add_to_diagonal,
    cholesky,
    cholesky_of_identity_plus,
    gram,
    invert_cholesky,
    log_determinant,
    lower_gram,
    matmul,
    mirror,
    solve_cholesky,
    solve_lower,
    squared_norm,
)
from ssanova._optimize.criteria import Criterion, Jet
from ssanova._optimize.problem import (
    Evaluation,
    Solution,
    is_rounding,
    rounding_floor,
    usable_traces,
)
from ssanova._optimize.ray import Ray, Tridiagonal
from ssanova._optimize.search import start_values

_CEILING = 1e34  # of θ_i tr Q_i; higher than for kernels, as each feature keeps its own precision
NEAR_ZERO = 1e-30  # stands in for θ_i tr Q_i = 0, where scaled derivatives would all vanish
_SLIGHT = 1e-3  # a leverage, below which 1 - H⁻¹ cancels and H⁻¹G does not
GRAM_ERROR = 200 * EPS  # of a sum of squares over the rows, as a pass forms it
_LONGEST_SUM = 2**16  # the rows that a compiled pass adds up one by one
_SPANNED = 1e-3  # the share of a feature's z'z that is left once S has taken nearly all of it


def _rounding(left: Array, whole: Array, n: float) -> Array:
    """Return the error of each z'z over n rows, given it after and before the projection off S.

    Where inputs are tied or crowded, the error grows with the rows. That matters only for a feature
    that S nearly spans, as it does the first few beside a far outlier.
    """
    worst = max(GRAM_ERROR, min(n, _LONGEST_SUM) * EPS / 4)
    return np.where(left < _SPANNED * whole, worst, GRAM_ERROR) * whole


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
    def of(cls, products: Array, ranks: Array, n: float = 0) -> "Reduced":
        """Reduce the symmetric matrix [S, Z]'[S, Z], which is a sum over n rows."""
        M = len(products) - int(ranks.sum())
        # A ridge the size of the rounding error lets a sample that lacks a rare level be solved.
        L = cholesky(
            products[:M, :M] + 50 * EPS * products.diagonal()[:M].max(initial=0) * np.eye(M)
        )
        C = solve_lower(L, products[:M, M:])
        G = mirror(lower_gram(C, np.array(products[M:, M:], order="F"), sign=-1.0))
        add_to_diagonal(G, _rounding(G.diagonal(), products.diagonal()[M:], n))
        return cls(L.T, C, G, ranks)

    @cached_property
    def traces(self) -> Array:
        """tr Z_i'Z_i, before the projection."""
        return self.by_subspace(self.G.diagonal() + np.einsum("mp,mp->p", self.C, self.C))

    @cached_property
    def members(self) -> Array:
        """(k, p) indicators of the features of each subspace."""
        return np.eye(len(self.ranks)).repeat(self.ranks, axis=1)

    @cached_property
    def _starts(self) -> Array:
        return self.ranks.cumsum() - self.ranks

    def scaled(self, theta: Array) -> tuple[Array, Array]:
        """Return √θ for each feature, and G scaled by it."""
        root = np.sqrt(theta).repeat(self.ranks)
        G = self.G * root
        G *= root[:, None]
        return root, G

    def factor(self, theta: Array) -> tuple[Array, Array]:
        """Return √θ for each feature, and the Cholesky factor of H."""
        root, G = self.scaled(theta)
        return root, cholesky_of_identity_plus(G)

    def plus(self, factor: tuple[Array, Array], phi: Array, z: Array) -> Array:
        """Return a root of the covariance of φ'd + z'β, given the `factor` at some θ."""
        (root, L), psi = factor, solve_lower(self.R.T, phi)
        return np.vstack([psi, solve_lower(L, root[:, None] * (z - matmul(self.C.T, psi)))])

    def by_subspace(self, values: Array, axis: int = 0) -> Array:
        """Sum over the features of each subspace."""
        if not len(self.ranks):
            return values
        return np.add.reduceat(values, self._starts, axis=axis)


class FeatureProblem:
    """y = Sd + Σ Z_i β_i + ε with the penalty Σ ‖β_i‖² / θ_i.

    Parameters
    ----------
    response : (M + p + 1,) [S, Z, y]'y.
    magnitude : y'y before any part of y was subtracted to save digits.
    """

    exact_hessian = True
    parameters = ()

    def __init__(self, reduced: Reduced, response: Array, n: float, magnitude: float) -> None:
        self.reduced, self.n, self.magnitude = reduced, n, magnitude
        self.n_fixed = M = len(reduced.R)
        self.cost = 2.0 * len(reduced.G) ** 3 + 500.0 * len(reduced.G) ** 2
        self.along = solve_lower(reduced.R.T, response[:M])
        self.b = response[M:-1] - matmul(self.along, reduced.C)
        misfit = max(response[-1] - squared_norm(self.along), 0.0)
        floor = rounding_floor(magnitude) + GRAM_ERROR * response[-1]
        self.total = misfit + floor
        self.floor = floor

        projected, whole = reduced.by_subspace(reduced.G.diagonal()), reduced.traces
        self.is_noiseless = is_rounding(misfit, floor)
        projected = projected - 2 * _rounding(projected, whole, n)
        self.kernel_traces = usable_traces(projected, whole, self.is_noiseless)
        self.traces = np.maximum(whole, 1e-250)
        self.ceiling = _CEILING / self.traces

    @classmethod
    def of(cls, products: Array, ranks: Array, n: float, magnitude: float) -> "FeatureProblem":
        """Return the problem of the symmetric matrix [S, Z, y]'[S, Z, y]."""
        return cls(Reduced.of(products[:-1, :-1], ranks, n), products[-1].copy(), n, magnitude)

    def ray(self, theta: Array) -> Ray:
        root, G = self.reduced.scaled(theta)
        return Ray(Tridiagonal.of(G), root * self.b, self.total, features=True)

    def start_values(self, criterion: Criterion, free: Array) -> Array:
        return start_values(self, criterion, free)

    def with_exact_hessian(self) -> "FeatureProblem":
        return self

    def subsample(self) -> None:
        """Fewer rows would give a Gram matrix of the same size."""

    def factor(self, theta: Array) -> "FeatureFactorisation":
        return FeatureFactorisation(self, theta)


def hat_matrix(G: Array, inverse: Array) -> Array:
    """Overwrite the inverse of H = I + G with I - H⁻¹, for one matrix or for a stack of them."""
    diagonal = np.einsum("...ii->...i", inverse)  # a view
    is_slight = np.einsum("...ii->...i", G) < _SLIGHT
    leverages = np.where(is_slight, np.einsum("...ij,...ij->...j", inverse, G), 1 - diagonal)
    np.negative(inverse, out=inverse)
    diagonal[:] = leverages
    return inverse


class FeatureFactorisation:
    """A `FeatureProblem` at one θ. `evaluate` overwrites the factor, so it is the last to ask."""

    def __init__(self, problem: FeatureProblem, theta: Array) -> None:
        self._problem, reduced = problem, problem.reduced
        self._theta = positive = np.maximum(theta, NEAR_ZERO / problem.traces)
        self._root, self._G = reduced.scaled(positive)
        self._L = L = cholesky_of_identity_plus(self._G.copy("F"))
        b = self._root * problem.b
        self._beta = beta = solve_cholesky(L, b)
        self._penalised = max(problem.total - float(matmul(b, beta)), problem.floor)

        penalties = reduced.by_subspace(beta**2)
        rss = max(self._penalised - penalties.sum(), problem.floor)
        coefficients = np.sqrt(theta).repeat(reduced.ranks) * beta
        d = solve_lower(reduced.R.T, problem.along - matmul(reduced.C, coefficients), True)
        self.solution = Solution(theta, d, coefficients, rss, penalties / positive)

    @property
    def log_determinant(self) -> float:
        return log_determinant(self._L)

    def cross_products(self, other: "FeatureFactorisation") -> Array:
        return self._problem.reduced.by_subspace(self._beta * other._beta) / self._theta

    def ray(self, direction: Array) -> Ray:
        problem, reduced = self._problem, self._problem.reduced
        used = np.repeat(direction > 0, reduced.ranks)
        root = np.repeat(np.sqrt(direction), reduced.ranks)[used]
        between = self._root[:, None] * reduced.G[:, used] * root
        G = reduced.G[np.ix_(used, used)] * root * root[:, None] - gram(
            solve_lower(self._L, between)
        )
        b = root * problem.b[used] - matmul(self._beta, between)
        return Ray(Tridiagonal.of(G), b, max(self._penalised, 1e-14 * problem.total), features=True)

    def _blocks(self, A: Array) -> Array:
        """Sum a symmetric p × p matrix over each pair of subspaces."""
        reduced = self._problem.reduced
        return reduced.by_subspace(reduced.by_subspace(A.T, axis=1))

    def _in_theta(self, scaled: Jet) -> Jet:
        """Divide out the θ_i by which the scaled features multiply each derivative."""
        theta = self._theta
        return Jet(scaled.value, scaled.gradient / theta, scaled.hessian / theta / theta[:, None])

    def evaluate(self, method: str) -> Evaluation:
        """Return the parts of the criterion, as sums over blocks of A = I - H⁻¹."""
        problem, reduced, G, beta = self._problem, self._problem.reduced, self._G, self._beta
        logdet, A = log_determinant(self._L), hat_matrix(G, mirror(invert_cholesky(self._L)))
        del self._L
        edf = np.maximum(reduced.by_subspace(A.diagonal()), 0)

        betas = reduced.members * beta
        A_betas = matmul(betas, A)
        quadratic = matmul(A_betas, betas.T)
        if method in ("reml", "ml"):
            if method == "ml":  # whose determinant is that of the features before their projection
                whole = G + gram(reduced.C * self._root)
                L = cholesky_of_identity_plus(whole.copy("F"))
                logdet, A = log_determinant(L), hat_matrix(whole, mirror(invert_cholesky(L)))
            misfit = Jet(self._penalised, -reduced.by_subspace(beta**2), 2 * quadratic)
            complexity = Jet(logdet, reduced.by_subspace(A.diagonal()), -self._blocks(A * A))
        else:
            gammas = reduced.members * (beta - A_betas.sum(axis=0))
            mixed = matmul(gammas, A_betas.T)
            hessian = 2 * (mixed + mixed.T + quadratic - matmul(A_betas, A_betas.T))
            misfit = Jet(self.solution.rss, -2 * matmul(gammas, beta), hessian)
            B = A - gram(A)
            slope = reduced.by_subspace(B.diagonal())
            complexity = Jet(problem.n_fixed + edf.sum(), slope, -2 * self._blocks(A * B))

        misfit_error = 4 * EPS * (problem.total + float(matmul(G.diagonal(), beta**2)))
        error = EPS * float(np.abs(matmul(G.diagonal(), 1 - A.diagonal())))
        jets = self._in_theta(misfit), self._in_theta(complexity)
        return Evaluation(self.solution, edf / self._theta, *jets, misfit_error, error)
