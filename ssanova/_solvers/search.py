"""The search for θ: start values, Newton descent, and further starts against local minima."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssanova._linalg import Array
from ssanova._solvers.criteria import Criterion
from ssanova._solvers.newton import Descent, Iterate, Observer, descend, objective_of
from ssanova._solvers.problem import Problem

_RESTART_FLOPS = 2e9  # spent on further starts; large problems seldom have rival minima
_CALL_FLOPS = 2e7  # what the interpreter's share of one evaluation is worth
_EVALUATIONS_PER_START = 6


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


def rival_starts(problem: Problem) -> int:
    """Return how many further starts the size of the problem affords."""
    budget = _RESTART_FLOPS * min(1, 400 / problem.n)
    return int(budget / _EVALUATIONS_PER_START / (problem.cost + _CALL_FLOPS))


def _rivals(best: Iterate, free: Array) -> Iterator[Array]:
    """Yield starts in the basins where a lower minimum than ``best`` usually lies.

    Such a minimum explains the same signal with a different set of subspaces, or follows a
    rougher signal in one of them.
    """
    edf, exposure = best.solution.edf, np.maximum(best.solution.exposure, 1e-280)
    if free.sum() < 2:
        return
    yield 3 / exposure
    for i in np.flatnonzero(free)[np.argsort(edf[free].round(6), kind="stable")]:
        theta = best.theta.copy()
        theta[i] = 30 / exposure[i] if edf[i] < 1 else 300 * theta[i]
        yield theta
    for i in np.flatnonzero(free & (best.theta > 0)):
        theta = np.where(best.theta > 0, best.theta, 0.5 / exposure)
        theta[i] = 0
        yield theta


class _Contest:
    """The best descent so far, which descents from other starts may improve on."""

    def __init__(
        self, problem: Problem, search: Search, start: Array, observe: Observer | None
    ) -> None:
        self.problem, self.search, self.observe = problem, search, observe
        self.descent = self._run(start, observe=observe)
        self.minima = [self.descent.best]

    def _run(self, start: Array, **hooks: Any) -> Descent:
        problem, search = self.problem, self.search
        objective = objective_of(problem, search.criterion(problem))
        start, free = search.completed(problem, start), search.free(problem)
        return descend(objective, start, free, problem.ceiling, search.tol, search.maxiter, **hooks)

    def _leads_nowhere(self, at: Iterate, gain: float) -> bool:
        """Whether a descent has come close to a known minimum, or has settled above the lowest."""
        excess = at.loss.value - self.descent.best.loss.value
        known = np.sqrt([minimum.solution.edf for minimum in self.minima])
        distance = np.abs(known - np.sqrt(at.solution.edf)).max(axis=1).min()
        return excess >= 0 and (distance < 0.15 or gain < 1e-3 * excess)

    def challenge(self, start: Array) -> bool:
        """Descend from another start. A lower minimum joins the path as a single step."""
        try:
            rival = self._run(start, abandon=self._leads_nowhere)
        except np.linalg.LinAlgError:
            return False
        self.minima.append(rival.best)
        if self.search.method == "gcv" and rival.best.solution.trace > 0.9 * self.problem.n:
            return False  # V often dips again at interpolation, which is no fit to prefer
        margin = max(100 * self.search.tol, 100 * rival.best.error, 1e-4)
        if rival.best.loss.value > self.descent.best.loss.value - margin:
            return False
        self.descent = Descent((*self.descent.path, rival.best), rival.converged)
        if self.observe:
            self.observe(rival.best)
        return True


def minimize(
    problem: Problem,
    search: Search,
    observe: Observer | None = None,
    starts: Sequence[Array] = (),
    thorough: bool = True,
) -> Descent:
    """Choose θ by the default algorithm.

    The descent begins at the first of ``starts``, or else at the caller's, and the other ``starts``
    challenge its result. NaN stands for the paper's start value. Unless the caller chose the start,
    a thorough search then tries as many rival starts as the size of the problem affords.
    """
    free = search.free(problem)

    def filled(start: Array) -> Array:
        if not np.isnan(start[free]).any():
            return start
        return np.where(
            np.isnan(start), start_values(problem, search.criterion(problem), free), start
        )

    contest = _Contest(problem, search, filled(starts[0] if starts else search.start), observe)
    for start in starts[1:]:
        contest.challenge(filled(start))
    if thorough and contest.descent.converged and not search.has_start:
        rivals = _rivals(contest.descent.best, free)
        for _ in range(rival_starts(problem)):
            if (rival := next(rivals, None)) is None:
                break
            if contest.challenge(rival):
                rivals = _rivals(contest.descent.best, free)
    return contest.descent
