"""What a search for θ is asked to do, and Gu and Wahba's values to start it from."""

from dataclasses import dataclass, replace

import numpy as np

from ssanova._linalg import Array
from ssanova._optimize.criteria import Criterion
from ssanova._optimize.problem import Problem

_START_PRECISION = 0.1  # in log λ, of a start that Newton's method will refine
_LONE_PRECISION = 2e-3  # in log λ, of a single θ, for which the search over λ is the whole one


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
        """Mark the θ_i that are neither fixed nor without anything to explain."""
        return np.isnan(self.fixed) & (problem.kernel_traces > 0)

    def completed(self, problem: Problem, theta: Array) -> Array:
        """Return θ within bounds, with its fixed values put in and a start for any NaN.

        Any angles after θ stay as they are.
        """
        free = self.free(problem)
        theta, angles = theta[: len(free)], theta[len(free) :]
        angles = angles if len(angles) else np.array([angle.value for angle in problem.parameters])
        if np.isnan(theta[free]).any():
            default = problem.start_values(self.criterion(problem), free)
            theta = np.where(np.isnan(theta), default, theta)
        chosen = np.where(free, np.minimum(theta, problem.ceiling), 0.0)
        return np.append(np.where(np.isnan(self.fixed), chosen, self.fixed), angles)

    def by_likelihood(self, method: str, scale: float | None) -> "Search":
        """Return the search by "reml" or "ml", for a family with this scale if it fixes one."""
        scale = self.scale or scale
        return replace(self, method=method, alpha=1.0, scale=scale, algorithm="newton")

    @property
    def is_likelihood(self) -> bool:
        return self.method in ("reml", "ml")

    @property
    def has_start(self) -> bool:
        """Whether the caller gave values to start from."""
        return bool(np.isfinite(self.start).any())

    @property
    def is_prescribed(self) -> bool:
        """Whether the caller chose the start or the algorithm, and so which minimum to find."""
        return self.has_start or self.subsample or self.algorithm != "newton"


def best_multiple(
    problem: Problem, criterion: Criterion, direction: Array, precision: float
) -> Array:
    """Return the multiple of a direction in θ with the lowest loss."""
    used = direction > 0
    # A ray is projected off S, so it knows only the determinant of REML.
    if criterion.method == "ml":
        criterion = replace(criterion, method="reml")
    if not used.any():
        return direction
    # A tridiagonal form holds small eigenvalues only to the precision of the largest.
    highest = np.minimum(problem.ceiling[used], 1e14 / problem.kernel_traces[used])
    ray = problem.ray(direction)
    limits = ray.limits(criterion, (highest / direction[used]).min())
    return direction * ray.minimize(criterion, *limits, precision)


def start_values(
    problem: Problem, criterion: Criterion, free: Array, precision: float = _START_PRECISION
) -> Array:
    """Return the start values of Gu and Wahba's (1988) Algorithm 2.

    They are proportional to the squared norms of the components under θ_i ∝ 1 / tr Q_i.
    """
    traces = problem.kernel_traces
    direction = np.divide(1, traces, out=np.zeros(len(free)), where=free)
    if free.sum() < 2:
        return best_multiple(problem, criterion, direction, min(precision, _LONE_PRECISION))
    even = best_multiple(problem, criterion, direction, precision)
    norms = even**2 * problem.factor(even).solution.cQc
    if not norms.any():
        return even
    return best_multiple(problem, criterion, norms / (norms @ traces), precision)
