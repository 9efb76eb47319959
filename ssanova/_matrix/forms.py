"""Several smoothing parameters: the caller's matrices in the forms that Newton's method takes.

Everything here has rows of unit weight.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse

from ssanova._engines.exact.problem import KernelFactor, KernelProblem, project_off
from ssanova._engines.lowrank.problem import FeatureProblem
from ssanova._engines.lowrank.reduced import Reduced
from ssanova._linalg import (
    EPS,
    Array,
    add_to_diagonal,
    cholesky,
    gram,
    invert_cholesky,
    matmul,
    mirror,
    slices,
    squared_norm,
)
from ssanova._matrix.inputs import Unpenalised, dense
from ssanova._messages import SSANOVAError
from ssanova._optimize.multistart import MultiStart
from ssanova._optimize.objective import Iterate
from ssanova._optimize.problem import Problem, Solution
from ssanova._optimize.search import Search
from ssanova._optimize.smoothing import SmoothingObjective, first_start

# Told the score, and how to get the residuals, at the start and after each accepted step.
Watcher: TypeAlias = Callable[[float, Callable[[], Array]], None]

_INDEFINITE = 1e-7  # of a kernel's norm; single precision's rounding passes
_NOISE_MARGIN = 25  # the multiple of a kernel's ``noise`` that its projection may leave


@dataclass(frozen=True)
class ResponseFit:
    """The fit of one response.

    Attributes
    ----------
    scores, thetas : (steps,) and (steps, k), from the start values to the optimum.
    edf : (k,) the degrees of freedom of each penalised part.
    d : (M,) the coefficients of S.
    coefficients : c in f_i = θ_i Q_i c, or the β_i of f_i = Z_i β_i, end to end.
    """

    scores: Array
    thetas: Array
    converged: bool
    scale: float
    edf: Array
    d: Array
    coefficients: Array
    resid: Array

    @property
    def theta(self) -> Array:
        return self.thetas[-1]


class Form(Protocol):
    """A design, made ready for any number of responses."""

    def fit(self, y: Array, search: Search, watch: Watcher) -> ResponseFit:
        """Choose θ for one response."""

    def leverage(self, theta: Array) -> Array:
        """Return the diagonal of the hat matrix."""


def times(A: Any, B: Any) -> Array:
    """Return A @ B as an array, for matrices that may be sparse."""
    both_dense = isinstance(A, np.ndarray) and isinstance(B, np.ndarray)
    return matmul(A, B) if both_dense else dense(A @ B)


def frobenius_norm(A: Array) -> float:
    return np.sqrt(squared_norm(A.ravel("K")))


def side_by_side(blocks: list[Any]) -> Any:
    """Join matrices by columns, sparsely if any is sparse."""
    if any(map(scipy.sparse.issparse, blocks)):
        return scipy.sparse.hstack([scipy.sparse.csr_array(B) for B in blocks], format="csr")
    return np.hstack(blocks)


def quadratic_forms(X: Any, C: Array) -> Array:
    """Return the diagonal of X C X', without making a sparse X dense."""
    parts = (X[block] for block in slices(X.shape[0], 2**21 // len(C)))
    return np.concatenate([np.ravel((part * times(part, C)).sum(axis=1)) for part in parts])


def _descend(
    problem: Problem,
    search: Search,
    watch: Watcher,
    residuals: Callable[[Solution], Array],
    fixed_coefficients: Callable[[Solution], Array],
) -> ResponseFit:
    """Minimise the criterion over θ by Newton's method, and gather the fit at the minimum.

    The last two arguments take a solution of the problem to the residuals and to d.
    """
    criterion = search.criterion(problem)

    def observe(at: Iterate) -> None:
        watch(float(criterion.score(at.loss.value)), lambda: residuals(at.solution))

    found = MultiStart(SmoothingObjective(problem, search), observe)
    found.run([first_start(problem, search)]).explore()
    descent, best, evaluation = found.descent, found.best.solution, found.best.evaluation
    return ResponseFit(
        scores=np.array([criterion.score(at.loss.value) for at in descent.path]),
        thetas=np.array([at.theta for at in descent.path]),
        converged=descent.converged,
        scale=criterion.estimate_scale(best.rss, best.penalty, evaluation.trace),
        edf=evaluation.edf,
        d=fixed_coefficients(best),
        coefficients=best.coefficients,
        resid=residuals(best),
    )


def _indefinite(i: int, method: str) -> SSANOVAError:
    if method == "ml":
        return SSANOVAError(
            f"Q[{i}] is not positive semi-definite, as method='ml' requires. If it is so off the "
            "columns of S, as a thin plate's is, use 'reml'."
        )
    return SSANOVAError(
        f"Q[{i}] is not positive semi-definite, even off the columns of S. Check its sign, and "
        "that S holds the functions that it leaves unpenalised."
    )


@dataclass(frozen=True)
class Kernels:
    """Positive semi-definite kernels, projected off S for every method but ML.

    The projection changes neither c nor the fit, and makes a kernel that is only conditionally
    definite, such as a thin plate's, an ordinary one.

    Attributes
    ----------
    Q : (k, n, n).
    along : (k, M, n) every F'Q_i before the projection.
    noise : (k,) the size of an eigenvalue that is only rounding.
    """

    fixed: Unpenalised
    Q: Array
    along: Array
    noise: Array

    @classmethod
    def of(cls, fixed: Unpenalised, kernels: Iterable[Array], k: int, project: bool) -> "Kernels":
        """Copy k kernels into one stack, and if asked replace each with (I - FF') Q (I - FF').

        A kernel of which the projection leaves only rounding error becomes zero.
        """
        n, M = fixed.F.shape
        stack, along, noise = np.empty((k, n, n)), np.empty((k, M, n)), np.empty(k)
        for i, kernel in enumerate(kernels):
            Q = stack[i]
            Q[:] = kernel
            along[i], noise[i] = matmul(fixed.F.T, Q), 4 * EPS * frobenius_norm(Q)
            if project and frobenius_norm(project_off(fixed.F, Q)) <= _NOISE_MARGIN * noise[i]:
                Q[:] = 0
        return cls(fixed, stack, along, noise)

    def require_definite(self, method: str) -> None:
        """Refuse a kernel that has no Cholesky factor even after a small shift of its diagonal."""
        for i, Q in enumerate(self.Q):
            if size := frobenius_norm(Q):
                shift = _INDEFINITE * size + _NOISE_MARGIN * self.noise[i]
                try:
                    cholesky(add_to_diagonal(Q.copy(), shift))
                except np.linalg.LinAlgError:
                    raise _indefinite(i, method) from None

    @cached_property
    def _template(self) -> KernelProblem:
        return KernelProblem(np.zeros(len(self.fixed.F)), self.fixed.F, self.Q)

    def fit(self, y: Array, search: Search, watch: Watcher) -> ResponseFit:
        """Choose θ and fit. The residuals are c, and Rd = F'(y - Σ θ_i Q_i c)."""

        def fixed_coefficients(at: Solution) -> Array:
            penalised = np.einsum("k,kmn,n->m", at.theta, self.along, at.coefficients)
            return self.fixed.solve(matmul(self.fixed.F.T, y) - penalised)

        problem = self._template.responding(y, 0.0)
        return _descend(problem, search, watch, lambda at: at.coefficients, fixed_coefficients)

    def leverage(self, theta: Array) -> Array:
        return KernelFactor.of(self._template.combine(theta), self.fixed.F).leverage()


@dataclass(frozen=True)
class Features:
    """The columns X = [F, Z_1, ..., Z_k], dense or sparse, with their reduced Gram matrix."""

    fixed: Unpenalised
    X: Any
    reduced: Reduced

    @classmethod
    def of(cls, fixed: Unpenalised, blocks: list[Any]) -> "Features":
        """Join the blocks to F and take their Gram matrix, which serves every response."""
        X = side_by_side([fixed.F, *blocks])
        products = gram(X) if isinstance(X, np.ndarray) else times(X.T, X)
        return cls(fixed, X, Reduced.of(products, np.array([Z.shape[1] for Z in blocks])))

    def fit(self, y: Array, search: Search, watch: Watcher) -> ResponseFit:
        """Choose θ and fit, from the products of X with the part of y outside S."""
        z = self.fixed.remove(y)
        products = np.append(times(self.X.T, z), squared_norm(z))
        return _descend(
            FeatureProblem(self.reduced, products, len(y), squared_norm(y)),
            search,
            watch,
            lambda at: z - times(self.X, np.append(at.d, at.coefficients)),
            lambda at: self.fixed.solve(matmul(self.fixed.F.T, y) + at.d),
        )

    def off_fixed(self, T: Array) -> Array:
        """Return the coefficients of X that give (I - FF') Z T."""
        return np.vstack([-matmul(self.reduced.C, T), T])

    def leverage(self, theta: Array) -> Array:
        """Return the diagonal of FF' + Z C Z'.

        Here Z is projected off S, and C is the posterior covariance of its coefficients over σ².
        """
        root, L = self.reduced.factor(theta)
        covariance = mirror(invert_cholesky(L)) * root * root[:, None]
        penalised = quadratic_forms(self.X, self.off_fixed(self.off_fixed(covariance).T))
        return np.einsum("ij,ij->i", self.fixed.F, self.fixed.F) + penalised
