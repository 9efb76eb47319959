"""Newton's method for all the predictors at once, with θ chosen anew for each step's quadratic.

Where the steps settle, the coefficients are at the mode, and θ solves the equations of Wood and
Fasiolo (2017). Those are the equations of REML, without the change of the curvature with θ. Leaving
that out spares third derivatives, and the criterion's false minima where a curvature vanishes.
"""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ssanova._data.rows import Rows, apply
from ssanova._design.dataset import Dataset
from ssanova._engines.lowrank.joint.model import JointModel
from ssanova._engines.lowrank.joint.passes import JointFeatures, Tilting
from ssanova._likelihoods.joint import JointLikelihood
from ssanova._linalg import Array, matmul
from ssanova._objectives.mode import loss_tolerance
from ssanova._optimize.given_edf import with_edf
from ssanova._optimize.multistart import MultiStart
from ssanova._optimize.search import Search
from ssanova._optimize.smoothing import SmoothingObjective

_HALVINGS = 20  # of a step, at most, which leave a millionth of it
_MODE_GAIN, _THETA_GAIN = 1e-4, 1e-2  # deviances, below which a step or a new θ is not worth a pass
_UNSEEN_GAIN = 0.05  # a deviance that rounding may hide from the line search
# The quadratic is a guide to θ only near the mode, and only near the θ of that mode. Further out a
# row with a score and hardly any curvature promises a vast gain, and the fit goes to interpolation.
_NEAR_MODE = 2.0  # the gain that is left, as a deviance for each degree of freedom
_MOST_RISE = 5.0  # the factor by which θ may grow at one step
# A step in a logit or a logarithm, for all but a tenth of the rows. A longer one may land where the
# likelihood is flat, such as at no extra zeros, though its maximum lies short of that.
_LONGEST_STEP = 1.5
_RETURNING = 0.1  # a step back from such a plain, whose gain is at first too small to see
_FADING = 4.0  # the factor by which the caution falls
_PROBED_ROWS = 2_000  # of the sample, which are enough for the quantiles of a step


@dataclass(frozen=True)
class State:
    """A model with its θ, and the score and the θ of each step that led to it."""

    model: JointModel
    theta: Array
    converged: bool = False
    path: tuple[tuple[float, Array], ...] = ()


class _Step(NamedTuple):
    """Newton's step at some θ, with the deviance that it promises, and tr A and the score there."""

    change: Array
    gain: float
    trace: float
    score: float

    @classmethod
    def of(cls, model: JointModel, method: str, theta: Array) -> "_Step":
        found = model.problem.factor(theta).evaluate(method)
        change, inverses = model.step(found.solution), 1 / np.where(theta > 0, theta, np.inf)
        precisions = model.features.per_feature(inverses, 0)
        gain = matmul(change, matmul(model.curvature, change)) + precisions @ change**2
        total = model.deviance + precisions @ model.coefficients**2 + found.complexity.value
        return cls(change, float(gain), found.trace, float(total) / model.n)


@dataclass
class _Smoothing:
    """Revises θ. A θ_i that turns back goes half as far from then on, so none swings for ever."""

    search: Search
    pace: Array
    slack: float
    wanted: Mapping[int, float]
    last: Array | float = 0.0

    def revised(self, model: JointModel, theta: Array) -> Array:
        """Return the same θ if another would gain too little."""
        if self.wanted:
            theta = with_edf(model.problem, theta, self.wanted)
            fixed = np.where(np.isin(range(len(theta)), [*self.wanted]), theta, self.search.fixed)
            self.search = replace(self.search, fixed=fixed)
        problem = copy(model.for_smoothing().problem)
        problem.ceiling = np.minimum(problem.ceiling, _MOST_RISE * (theta + 1 / problem.traces))
        objective = SmoothingObjective(problem, self.search)
        if not objective.parameters.free_theta.any():
            return theta
        found = MultiStart(objective).run([theta])
        change = found.best.theta - theta
        self.pace = np.where(change * self.last < 0, self.pace / 2, self.pace)
        moved = np.where(
            found.best.theta > 0, theta + self.pace * change, theta * (self.pace < 0.5)
        )
        gain = objective(theta).loss.value - objective(moved).loss.value
        if abs(gain) < max(_THETA_GAIN, loss_tolerance(model.n), self.slack):
            return theta
        self.last = np.where(change, change, self.last)
        return moved


@dataclass(frozen=True)
class Newton:
    """The steps on one data set. ``search`` spans the subspaces of all the predictors."""

    data: Dataset
    likelihood: JointLikelihood
    search: Search
    wanted: Mapping[int, float]  # the degrees of freedom of any subspaces with df=
    slack: float = 0.0  # a gain that will do, where the fit only starts another
    pose: Callable[..., JointModel | None] = JointModel.of

    def posed(
        self, features: JointFeatures, coefficients: Array, near: State | None = None
    ) -> JointModel | None:
        """Pose the model at some coefficients. Its tilt comes from a state that is near."""
        tilting = None
        if near and self.likelihood.distribution.has_dispersion:
            root = near.model.first_root(near.theta, self.search.method == "ml")
            chunks = features.in_chunks(self._probes, near.model.coefficients)
            typical = np.median(np.hstack([chunk.eta[1] for chunk in chunks]))
            tilting = Tilting(near.model.coefficients, root, float(typical))
        return self.pose(self.data, self.likelihood, features, coefficients, tilting)

    @cached_property
    def _probes(self) -> Rows:
        sample = self.data.summary.sample
        return sample.take(np.s_[:: -(-len(sample) // _PROBED_ROWS)])

    def _reach(self, model: JointModel, step: Array) -> tuple[float, float]:
        """Return how far a step moves a predictor without units, and how far back to its start."""
        features = model.features
        chunks = [*features.in_chunks(self._probes, model.coefficients)]
        longest = back = 0.0
        for k, span in enumerate(features.spans):
            if self.likelihood.is_unitless(k):
                move = np.concatenate([apply(chunk.X[k].T, step[span]) for chunk in chunks])
                away = np.concatenate([chunk.eta[k] for chunk in chunks]) - self.likelihood.start[k]
                longest = max(longest, float(np.quantile(np.abs(move), 0.9)))
                back = max(back, float(np.median(np.abs(away) - np.abs(away + move))))
        return longest, back

    def _searched(self, state: State, step: _Step, share: float) -> tuple[JointModel | None, float]:
        """Halve a step until the penalised deviance falls, which is to miss less than its gain.

        Also return the share of the step that is left.
        """
        model, change = state.model, step.change
        slope = matmul(model.score - model.tilt, change)
        bend = matmul(change, matmul(model.curvature, change))
        for part in share * 0.5 ** np.arange(_HALVINGS):
            moved = self.posed(model.features, model.coefficients + part * change, state)
            expected = model.deviance - 2 * part * slope + part**2 * bend
            if moved and moved.deviance - expected < part * (2 - part) * step.gain + _MODE_GAIN:
                return moved, part
        return None, 0.0

    def settle(self, state: State, moving: int) -> State:
        """Step until neither θ nor the first ``moving`` predictors have more to gain.

        Caution makes the steps safe but slow, so it fades as long as they are taken whole.
        """
        smoothing = _Smoothing(self.search, np.ones(len(state.theta)), self.slack, self.wanted)
        enough, caution = max(self.slack, self.search.tol, _MODE_GAIN), 1.0
        for done in range(self.search.maxiter):
            model = state.model
            step_at = partial(_Step.of, model.damped(caution, moving), self.search.method)
            step = step_at(theta := state.theta)
            if step.gain < _NEAR_MODE * step.trace:
                theta = smoothing.revised(model, theta)
            step = step if (is_chosen := theta is state.theta) else step_at(theta)
            state = State(model, theta, False, (*state.path, (step.score, theta)))
            longest, back = self._reach(model, step.change)
            if step.gain < enough and back < _RETURNING and is_chosen and done:  # which has a tilt
                last = step.change * (longest < _RETURNING)
                return replace(state, model=model.after(last), converged=True)
            moved, share = self._searched(state, step, _LONGEST_STEP / max(longest, _LONGEST_STEP))
            if moved is None:
                return replace(state, converged=step.gain < _UNSEEN_GAIN)
            state, caution = replace(state, model=moved), caution / _FADING if share == 1 else 1.0
        return state
