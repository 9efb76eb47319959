"""The low-rank problem, held as the Gram matrix of features. It never sees the rows.

Project the features off S and scale subspace i by √θ_i. With G their Gram matrix, b their product
with the response and H = I + G, the scaled coefficients are β = H⁻¹b, and Z'PZ = I - H⁻¹ and
Z'P²Z = H⁻¹(I - H⁻¹) turn each trace of the exact problem into a sum over blocks of p × p matrices.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from ssanova._engines.lowrank.reduced import GRAM_ERROR, Reduced, gram_rounding
from ssanova._engines.lowrank.start import one_at_a_time
from ssanova._linalg import (
    EPS,
    Array,
    cholesky_of_identity_plus,
    gram,
    invert_cholesky,
    log_determinant,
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
# The features at θ_i = 0 from which leaving them out of a factorisation saves more than it costs.
_MANY_IDLE = 100
# The features from which even GCV, which their start suits, cannot afford Gu and Wahba's.
_WIDE = 600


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
        self.floor = rounding_floor(magnitude) + GRAM_ERROR * response[-1]
        self.total = misfit + self.floor
        self.is_noiseless = is_rounding(misfit, self.floor)
        projected, whole = reduced.by_subspace(reduced.G.diagonal()), reduced.traces
        projected = projected - 2 * gram_rounding(projected, whole, n)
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
        if free.sum() > 1 and (criterion.is_likelihood or len(self.b) >= _WIDE):
            return one_at_a_time(self, self.reduced, self.b, criterion, free)
        return start_values(self, criterion, free)

    def with_exact_hessian(self) -> "FeatureProblem":
        return self

    def subsample(self) -> None:
        """Fewer rows would give a Gram matrix of the same size."""

    def only(self, subspaces: Array) -> "FeatureProblem":
        """Return the problem with the marked subspaces."""
        other = copy(self)
        other.reduced = self.reduced.only(subspaces)
        other.b = self.b[subspaces.repeat(self.reduced.ranks)]
        other.traces = self.traces[subspaces]
        other.kernel_traces = self.kernel_traces[subspaces]
        other.ceiling = self.ceiling[subspaces]
        return other

    def factor(self, theta: Array) -> "FeatureFactorisation | ActiveFactorisation":
        is_sparse = self.reduced.ranks @ (theta == 0) >= _MANY_IDLE
        return (ActiveFactorisation if is_sparse else FeatureFactorisation)(self, theta)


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

    @property
    def scores(self) -> Array:
        """Z'c, the product of each feature with the residuals."""
        return self._beta / self._root

    def whitened(self, between: Array) -> Array:
        """Return W with W'W the share of X'X that the features explain, given Z'X."""
        return solve_lower(self._L, self._root[:, None] * between)

    def cross_products(self, other: "FeatureFactorisation") -> Array:
        return self._problem.reduced.by_subspace(self._beta * other._beta) / self._theta

    def ray(self, direction: Array) -> Ray:
        problem, reduced = self._problem, self._problem.reduced
        used = np.repeat(direction > 0, reduced.ranks)
        root = np.repeat(np.sqrt(direction), reduced.ranks)[used]
        between = reduced.G[:, used] * root
        G = between[used] * root[:, None] - gram(self.whitened(between))
        b = root * problem.b[used] - matmul(self._root * self._beta, between)
        return Ray(Tridiagonal.of(G), b, max(self._penalised, 1e-14 * problem.total), features=True)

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
            complexity = Jet(logdet, reduced.by_subspace(A.diagonal()), -reduced.by_blocks(A * A))
        else:
            gammas = reduced.members * (beta - A_betas.sum(axis=0))
            mixed = matmul(gammas, A_betas.T)
            hessian = 2 * (mixed + mixed.T + quadratic - matmul(A_betas, A_betas.T))
            misfit = Jet(self.solution.rss, -2 * matmul(gammas, beta), hessian)
            B = A - gram(A)
            slope = reduced.by_subspace(B.diagonal())
            complexity = Jet(problem.n_fixed + edf.sum(), slope, -2 * reduced.by_blocks(A * B))

        misfit_error = 4 * EPS * (problem.total + float(matmul(G.diagonal(), beta**2)))
        error = EPS * float(np.abs(matmul(G.diagonal(), 1 - A.diagonal())))
        jets = self._in_theta(misfit), self._in_theta(complexity)
        return Evaluation(self.solution, edf / self._theta, *jets, misfit_error, error)


class ActiveFactorisation:
    """A `FeatureProblem` at a θ with many zeros, which factorises only the subspaces in use.

    Under REML an idle subspace costs one triangular solve. That gives its gradient and its own
    curvature. The Hessian lacks what it shares with others, which only matters in the one step by
    which it leaves zero.
    """

    def __init__(self, problem: FeatureProblem, theta: Array) -> None:
        self._problem, self._is_active, reduced = problem, theta > 0, problem.reduced
        self._used = used = self._is_active.repeat(reduced.ranks)
        self._active = FeatureFactorisation(problem.only(self._is_active), theta[self._is_active])
        found, coefficients = self._active.solution, np.zeros(len(used))
        coefficients[used] = found.coefficients
        self.scores = problem.b - matmul(reduced.G, coefficients)
        self.scores[used] = self._active.scores
        self.solution = Solution(theta, found.d, coefficients, found.rss, self.cross_products(self))

    @property
    def log_determinant(self) -> float:
        return self._active.log_determinant

    def cross_products(self, other: "ActiveFactorisation") -> Array:
        return self._problem.reduced.by_subspace(self.scores * other.scores)

    def ray(self, direction: Array) -> Ray:
        kept = self._is_active | (direction > 0)
        factor = FeatureFactorisation(self._problem.only(kept), self.solution.theta[kept])
        return factor.ray(direction[kept])

    def _of_idle(self) -> Array:
        """Return tr PQ_i, tr PQ_iPQ_i and c'Q_iPQ_i c for each idle subspace, as three rows."""
        reduced, used, found = self._problem.reduced, self._used, []
        W = self._active.whitened(reduced.G.T[~used].compress(used, axis=1).T)
        ranks, ends = reduced.ranks[~self._is_active], reduced.ranks.cumsum()[~self._is_active]
        by_subspace = np.split(W, ranks.cumsum()[:-1], axis=1)
        for rank, end, explained in zip(ranks, ends, by_subspace, strict=True):
            block = np.s_[end - rank : end]
            left, scores = reduced.G[block, block] - gram(explained), self.scores[block]
            found.append([left.trace(), np.sum(left * left), matmul(matmul(left, scores), scores)])
        return np.maximum(found, 0).T

    def evaluate(self, method: str) -> Evaluation:
        solution, is_active = self.solution, self._is_active
        if method != "reml":
            return FeatureFactorisation(self._problem, solution.theta).evaluate(method)
        traces, squares, quadratics = self._of_idle()
        found = self._active.evaluate(method)

        def merged(active: Array, idle: Array | float) -> Array:
            values = np.empty(len(is_active))
            values[is_active], values[~is_active] = active, idle
            return values

        def jet(active: Jet, gradient: Array, curvature: Array) -> Jet:
            hessian = np.diag(merged(active.hessian.diagonal(), curvature))
            hessian[np.ix_(is_active, is_active)] = active.hessian
            return Jet(active.value, merged(active.gradient, gradient), hessian)

        return replace(
            found,
            solution=solution,
            trace_PQ=merged(found.trace_PQ, traces),
            misfit=jet(found.misfit, -solution.cQc[~is_active], 2 * quadratics),
            complexity=jet(found.complexity, traces, -squares),
        )
