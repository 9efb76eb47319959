"""What a search for θ is asked to do, and where it starts."""

from dataclasses import dataclass, replace

import numpy as np

from ssanova._linalg import Array
from ssanova._optimize.criteria import Criterion
from ssanova._optimize.problem import Problem


@dataclass(frozen=True)
class Search:
    """How to choose θ.

    ``fixed`` and ``start`` are (k,), with NaN where the caller gave no value.
    """

    method: str
    fixed: Array
    start: Array
    alpha: float = 1.0
    scale: float | None = None
    algorithm: str = "newton"
    subsample: bool = False
    tol: float = 1e-6
    maxiter: int = 100

    def criterion(self, problem: Problem) -> Criterion:
        return Criterion(self.method, problem.n, problem.n_fixed, self.alpha, self.scale)

    def free(self, problem: Problem) -> Array:
        return np.isnan(self.fixed) & (problem.sizes > 0)

    def completed(self, problem: Problem, theta: Array) -> Array:
        """Return θ with its fixed values put in and the rest within bounds."""
        chosen = np.where(self.free(problem), np.minimum(theta, problem.ceiling), 0.0)
        return np.where(np.isnan(self.fixed), chosen, self.fixed)

    @property
    def has_start(self) -> bool:
        """Whether the caller chose where to start, and so which minimum to find."""
        return bool(np.isfinite(self.start).any())


def best_multiple(
    problem: Problem, criterion: Criterion, direction: Array, precision: float = 0.1
) -> Array:
    """Return the multiple of a direction in θ with the lowest loss."""
    used = direction > 0
    # A ray is projected off S, so it knows only the determinant of REML.
    if criterion.method == "ml":
        criterion = replace(criterion, method="reml")
    if not used.any():
        return direction
    # A tridiagonal form holds small eigenvalues only to the precision of the largest.
    highest = np.minimum(problem.ceiling[used], 1e14 / problem.sizes[used]) / direction[used]
    return direction * problem.ray(direction).minimize(criterion, highest.min(), precision)


def start_values(
    problem: Problem, criterion: Criterion, free: Array, precision: float = 0.1
) -> Array:
    """Return the start values of Gu and Wahba's (1988) Algorithm 2.

    They are proportional to the squared norms of the components under θ_i ∝ 1 / tr Q_i.
    """
    direction = np.divide(1, problem.sizes, out=np.zeros(len(free)), where=free)
    if free.sum() < 2:  # then this search is the whole one
        return best_multiple(problem, criterion, direction, min(precision, 2e-3))
    even = best_multiple(problem, criterion, direction, precision)
    norms = even**2 * problem.evaluate(even, "reml").solution.energy
    if not norms.any():
        return even
    return best_multiple(problem, criterion, norms / (norms @ problem.sizes), precision)
