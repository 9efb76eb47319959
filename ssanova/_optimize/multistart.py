"""The default search for θ: a Newton descent, which descents from other starts then challenge."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ssanova._linalg import Array
from ssanova._optimize.newton import Descent, Iterate, Observer, descend, objective_of
from ssanova._optimize.problem import Problem
from ssanova._optimize.search import Search, start_values

_RESTART_FLOPS = 2e9  # spent on further starts; large problems seldom have rival minima
_CALL_FLOPS = 2e7  # what the interpreter's share of one evaluation is worth
_EVALUATIONS_PER_START = 6
_PERSISTENCE = 2  # the multiple of that budget, once a rival minimum has come close
_CLOSE = 4.0  # as a deviance


def rival_starts(problem: Problem) -> int:
    """Return how many further starts the size of the problem affords."""
    budget = _RESTART_FLOPS * min(1, 400 / problem.n)
    least = 3 if problem.n <= 700 and problem.cost < 2e9 else 0
    return max(int(budget / _EVALUATIONS_PER_START / (problem.cost + _CALL_FLOPS)), least)


def _neighbours(best: Iterate, free: Array) -> Iterator[Array]:
    """Yield starts with one subspace switched on, made rougher, or replaced by the unused ones."""
    edf, exposure = best.solution.edf, np.maximum(best.solution.exposure, 1e-280)
    yield 3 / exposure
    for i in np.flatnonzero(free)[np.argsort(edf[free].round(6), kind="stable")]:
        theta = best.theta.copy()
        theta[i] = 30 / exposure[i] if edf[i] < 1 else 300 * theta[i]
        yield theta
    for i in np.flatnonzero(free & (best.theta > 0)):
        theta = np.where(best.theta > 0, best.theta, 0.5 / exposure)
        theta[i] = 0
        yield theta


class Contest:
    """The best descent so far, and the minima that others have reached."""

    def __init__(
        self, problem: Problem, search: Search, start: Array, observe: Observer | None
    ) -> None:
        self.problem, self.search, self.observe = problem, search, observe
        self.descent = self._run(start, observe=observe)
        self.minima = [self.descent.best]
        self.contested = False

    def _run(self, start: Array, **hooks: Any) -> Descent:
        problem, search = self.problem, self.search
        objective = objective_of(problem, search.criterion(problem))
        start, free = search.completed(problem, start), search.free(problem)
        hooks["secant"] = not problem.exact_hessian
        return descend(objective, start, free, problem.ceiling, search.tol, search.maxiter, **hooks)

    def _is_known(self, at: Iterate) -> bool:
        known = np.sqrt([minimum.solution.edf for minimum in self.minima])
        return bool(np.abs(known - np.sqrt(at.solution.edf)).max(axis=1).min() < 0.25)

    def _interpolates(self, at: Iterate) -> bool:
        """GCV and ML often fall again at interpolation, which is no fit to prefer."""
        return self.search.method in ("gcv", "ml") and at.solution.trace > 0.95 * self.problem.n

    def _leads_nowhere(self, at: Iterate, gain: float) -> bool:
        """Whether a descent has come close to a known minimum, or has settled above the lowest."""
        excess = at.loss.value - self.descent.best.loss.value
        settled = excess >= 0 and (self._is_known(at) or gain < 1e-3 * excess)
        return settled or self._interpolates(at)

    def challenge(self, start: Array) -> bool:
        """Descend from another start. A lower minimum joins the path as a single step."""
        try:
            rival = self._run(start, abandon=self._leads_nowhere)
        except np.linalg.LinAlgError:
            return False
        if self._interpolates(rival.best):
            return False
        excess = rival.best.loss.value - self.descent.best.loss.value
        self.contested |= excess < _CLOSE and not self._is_known(rival.best)
        self.minima.append(rival.best)
        if excess > -max(10 * self.search.tol, 100 * rival.best.error, 1e-4):
            return False
        self.descent = Descent((*self.descent.path, rival.best), rival.converged)
        if self.observe:
            self.observe(rival.best)
        return True

    def explore(self) -> None:
        """Challenge from neighbours of the best minimum, in turn with seeded scattered starts."""
        problem, free = self.problem, self.search.free(self.problem)
        rng, budget = np.random.default_rng(0), rival_starts(problem)
        neighbours = _neighbours(self.descent.best, free)
        for turn in range(_PERSISTENCE * budget):
            if turn >= budget and not self.contested:
                break
            # The likelihoods have few minima, and those lie near each other.
            start = next(neighbours, None) if turn % 3 != 1 else None
            if start is None and self.search.method in ("reml", "ml") and turn % 3 != 1:
                break
            if start is None:
                start = 10 ** rng.uniform(0, 7, len(free)) / np.maximum(problem.sizes, 1e-280)
            if self.challenge(start):
                neighbours = _neighbours(self.descent.best, free)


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

    contest = Contest(problem, search, filled(starts[0] if starts else search.start), observe)
    for start in starts[1:]:
        contest.challenge(filled(start))
    if thorough and contest.descent.converged and not search.has_start and free.sum() > 1:
        contest.explore()
    return contest.descent
