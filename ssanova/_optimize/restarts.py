"""Values of θ from which a descent may find a lower minimum, and how many a problem affords."""

from collections.abc import Iterator

import numpy as np

from ssanova._linalg import Array
from ssanova._optimize.objective import Iterate, Progress
from ssanova._optimize.problem import Problem
from ssanova._optimize.search import Search

# Other minima are common among a hundred rows and rare among a thousand, so the work that is spent
# on them falls past _SMALL_ROWS. It is counted and not timed, so every machine finds the same fit.
# tests/benchmarks/small_designs.py measures how often a lower minimum is still missed.
_SMALL_ROWS = 400
_BUDGET_FLOPS = 2e9
_CALL_FLOPS = 2e7  # what the interpreter's share of one evaluation is worth
_EVALUATIONS_PER_START = 6  # that a descent is taken to cost
_FEWEST, _FEWEST_UP_TO_ROWS = 3, 700  # the starts that so few rows get even past the budget
# Past these rows, a likelihood's lower minimum came from a later start in one design of 500.
_FEW_MINIMA_ROWS = 200
_PERSISTENCE = 2  # the multiple of the budget, once another minimum has come close

MODERATE = 1e3  # the θ_i tr Q_i that gives a cubic spline eight degrees of freedom
_TINY = 1e-280  # stands in for a trace of zero, whose θ_i is not free in any case


def affordable(problem: Problem) -> int:
    """Return how many further starts the size of the problem affords."""
    budget = _BUDGET_FLOPS * min(1, _SMALL_ROWS / problem.n)
    small = problem.n <= _FEWEST_UP_TO_ROWS and problem.cost < _BUDGET_FLOPS
    return max(int(budget / _EVALUATIONS_PER_START / (problem.cost + _CALL_FLOPS)), _FEWEST * small)


def _neighbours(best: Iterate, free: Array) -> Iterator[Array]:
    """Yield starts with one subspace switched on, made rougher, or replaced by the unused ones."""
    edf, one_edf = best.evaluation.edf, 1 / np.maximum(best.evaluation.trace_PQ, _TINY)
    yield 3 * one_edf
    for i in np.flatnonzero(free)[np.argsort(edf[free].round(6), kind="stable")]:
        theta = best.theta.copy()
        theta[i] = 30 * one_edf[i] if edf[i] < 1 else 300 * theta[i]
        yield theta
    for i in np.flatnonzero(free & (best.theta > 0)):
        theta = np.where(best.theta > 0, best.theta, one_edf / 2)
        theta[i] = 0
        yield theta


def neighbouring_and_scattered(
    problem: Problem, search: Search, progress: Progress
) -> Iterator[Array]:
    """Yield two neighbours of the best minimum so far, then one seeded random start, in turn."""
    free, rng, budget = search.free(problem), np.random.default_rng(0), affordable(problem)
    is_smooth = search.is_likelihood and problem.n > _FEW_MINIMA_ROWS
    uncontested = min(budget, _FEWEST) if is_smooth else budget
    centre, neighbours = progress.best, _neighbours(progress.best, free)
    for turn in range(_PERSISTENCE * budget):
        if turn >= uncontested and not progress.is_contested:
            return
        if progress.best is not centre:
            centre, neighbours = progress.best, _neighbours(progress.best, free)
        start = None if turn % 3 == 1 else next(neighbours, None)
        if start is None and turn % 3 != 1 and search.is_likelihood:
            return  # the likelihoods have few minima, and those lie near each other
        if start is None:
            start = 10 ** rng.uniform(0, 7, len(free)) / np.maximum(problem.kernel_traces, _TINY)
        yield start


def turned(problem: Problem, search: Search, best: Iterate) -> Iterator[Array]:
    """Yield a start with other angles, if two θ_i are zero: a variance may lie between two axes."""
    dropped, angles = search.free(problem) & (best.theta == 0), best.solution.angles
    if len(angles) and dropped.sum() > 1:
        one_edf = 1 / np.maximum(best.evaluation.trace_PQ, _TINY)
        theta = np.where(dropped, one_edf / np.cumsum(dropped).clip(1), best.theta)
        yield np.append(theta, angles + np.pi / 4)


def gently_curved(problem: Problem, search: Search, best: Iterate) -> Iterator[Array]:
    """Yield one start in which each nearly straight curve has some eight degrees of freedom."""
    straight = search.free(problem) & (best.evaluation.edf < 2)
    if straight.any() and affordable(problem):
        yield np.where(straight, MODERATE / np.maximum(problem.kernel_traces, _TINY), best.theta)
