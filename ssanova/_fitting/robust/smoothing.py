"""Choose θ when the noise is not what the model says.

REML asks that each subspace's estimate be as large as its prior and the noise together make it. So
each θ_i is chosen by REML, at the scale that the units' scores show in that subspace. A curve in an
input of whole clusters then answers to the few clusters, and one within them to the many rows.
"""

from dataclasses import dataclass

import numpy as np

from ssanova._engines.lowrank.problem import FeatureProblem
from ssanova._fitting.robust.meat import Meat
from ssanova._linalg import Array
from ssanova._optimize.criteria import Criterion
from ssanova._optimize.ray import grid_minimum

_PRECISION = 0.1  # of the grid in log θ_i, after which a parabola has it to a hundredth
_SETTLED = 0.005  # a change in each edf, as a share of one more than it
_REGAINED = 1.2  # the growth of a shortened step that keeps its direction, as in Rprop


def _best(problem: FeatureProblem, theta: Array, i: int, scale: float, more: float) -> float:
    """Return the θ_i that REML chooses at a known scale, under the prior θ_i^(``more`` / 2)."""
    direction = np.eye(len(theta))[i]
    ray = problem.factor(theta * (1 - direction)).ray(direction)
    criterion = Criterion("reml", problem.n, problem.n_fixed, scale=scale)
    if not ray.eigenvalues.any():
        return 0.0
    limits = ray.limits(criterion, problem.ceiling[i])
    found = grid_minimum(lambda t: ray.loss(criterion, t) - more * np.log(t), *limits, _PRECISION)
    without, with_it = ray.loss(criterion, np.array([0.0, found]))
    return found if more or with_it < without else 0.0


def chosen(
    problem: FeatureProblem, theta: Array, free: Array, scales: Array, more: float = 0.0
) -> Array:
    """Return θ with each marked θ_i in turn at its best, or with about ``more`` edf than that."""
    theta = theta.copy()
    for i in np.flatnonzero(free).tolist():
        theta[i] = _best(problem, theta, i, scales[i], more)
    return theta


@dataclass
class RobustSmoothing:
    """Revises θ in turns, from the smooth end: a rough fit would hide the noise that it follows.

    A θ_i that turns back takes only half as much of each step, so that it cannot swing for ever.
    """

    turns: int = 0
    _last: Array | float = 0.0
    _share: Array | float = 1.0

    def revised(
        self, meat: Meat, problem: FeatureProblem, free: Array, scale: float
    ) -> Array | None:
        """Return the next θ, in which the marked ones have moved; None if they have settled."""
        now = meat.posterior.theta
        step = np.sqrt(chosen(problem, now, free, meat.scales(scale))) - np.sqrt(now)
        self._share = np.minimum(self._share * np.where(step * self._last < 0, 0.5, _REGAINED), 1)
        self.turns, self._last = self.turns + 1, step
        theta = np.where(free, (np.sqrt(now) + self._share * step) ** 2, now)
        before, after = (problem.factor(point).evaluate("reml").edf for point in (now, theta))
        return None if np.all(np.abs(after - before) <= _SETTLED * (1 + before)) else theta
