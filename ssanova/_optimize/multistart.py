"""The search for a minimum: one Newton descent, which descents from other starts may replace."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ssanova._linalg import Array
from ssanova._optimize.gu_wahba import minimize_as_published
from ssanova._optimize.newton import descend
from ssanova._optimize.objective import Descent, Iterate, Objective, Observer

_CLOSE = 4.0  # a deviance by which a second minimum is near enough to suggest that there are more
_SAME_BASIN = 0.25  # in the root of each edf and in every other parameter
_HOPELESS = 1e-3  # the share of its excess loss that a descent's next step must promise to remove
_SHORT_STEP = 1.7  # in u; a longer one can leap from five degrees of freedom over a minimum to none
_NEAR_ENOUGH = 0.01  # a deviance, for a minimum that is only another search's start
_LEAST_GAIN = 1e-4  # a deviance, below which another minimum is not worth a change of fit


def _position(at: Iterate) -> Array:
    """Return coordinates in which fits that look alike lie close together."""
    return np.append(np.sqrt(at.evaluation.edf), at.x[len(at.theta) :])


def rougher_minimum(minimum: Iterate, objective: Objective, start: Array) -> Array | None:
    """Return where a descent ends, unless it comes back to a minimum's degrees of freedom."""

    def is_back(at: Iterate, *_: Any) -> bool:
        excess = np.sqrt(at.evaluation.edf) - np.sqrt(minimum.evaluation.edf)
        return bool(excess.max() < _SAME_BASIN)

    first, search = objective(objective.completed(start)), objective.search
    found = descend(
        objective, objective.parameters, first, max(search.tol, _NEAR_ENOUGH), search.maxiter,
        abandon=is_back, longest=_SHORT_STEP,
    )  # fmt: skip
    return None if is_back(found.best) else found.minimum


class MultiStart:
    """The best descent so far, and the minima that the others have reached."""

    def __init__(self, objective: Objective, observe: Observer | None = None) -> None:
        self.objective, self._observe = objective, observe
        self.descent = Descent((), converged=False)
        self.is_contested = False
        self._minima: list[Array] = []

    @property
    def best(self) -> Iterate:
        return self.descent.best

    def run(self, starts: Sequence[Array]) -> "MultiStart":
        """Descend from the first start, and then restart from each of the others."""
        if self.objective.search.algorithm == "gu-wahba":
            self.descent = minimize_as_published(self.objective, starts[0], self._observe)
            return self
        self.descent = self._descend(starts[0], None, observe=self._observe)
        self._minima.append(_position(self.best))
        for start in starts[1:]:
            self._restart_from(start)
        return self

    def explore(self) -> bool:
        """Try the objective's restarts, unless the caller chose the way. Say if any won."""
        before = self.descent
        if before.converged and not self.objective.search.is_prescribed:
            for start in self.objective.restarts(self):
                self._restart_from(start)
        return self.descent is not before

    def _descend(self, start: Array, near: Iterate | None, **hooks: Any) -> Descent:
        objective, search = self.objective, self.objective.search
        return descend(
            objective, objective.parameters, objective(objective.completed(start), near),
            search.tol, search.maxiter, secant=not objective.exact_hessian, **hooks,
        )  # fmt: skip

    def _is_known(self, at: Iterate) -> bool:
        distances = np.abs(np.array(self._minima) - _position(at)).max(axis=1, initial=0)
        return bool(distances.min() < _SAME_BASIN)

    def _leads_nowhere(self, at: Iterate, step: Array, gain: float) -> bool:
        """Whether a descent has come close to a known minimum, or has settled above the lowest."""
        excess = at.loss.value - self.best.loss.value
        settled = excess >= 0 and (self._is_known(at) or gain < _HOPELESS * excess)
        return settled or self.objective.is_degenerate(at)

    def _restart_from(self, start: Array) -> None:
        """Descend from another start. A lower minimum joins the path as a single step."""
        try:
            other = self._descend(start, self.best, abandon=self._leads_nowhere)
        except np.linalg.LinAlgError:
            return
        if self.objective.is_degenerate(other.best):
            return
        excess = other.best.loss.value - self.best.loss.value
        self.is_contested |= excess < _CLOSE and not self._is_known(other.best)
        self._minima.append(_position(other.best))
        if excess < -max(10 * self.objective.search.tol, 100 * other.best.error, _LEAST_GAIN):
            path = (*self.descent.path[:-1], replace(self.best, state=None), other.best)
            self.descent = replace(other, path=path)
            if self._observe:
                self._observe(other.best)
