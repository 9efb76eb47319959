"""The one mode finder: Newton's method on the penalised deviance, with a line search.

A likelihood gives a score and a signed curvature at each row, and its quadratic has positive
weights in their place. So the working model's solution always lies downhill, and some share of the
way to it lowers the penalised deviance. Where that is bounded below, the steps can only converge.
Where it is not, the information about some unpenalised coefficient drains away, and
`SeparatedError` says so.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ssanova._data.rows import Columns, Rows
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design
from ssanova._engines.posterior import linear_predictor, with_eta
from ssanova._engines.protocol import Posterior, WorkingModel
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.likelihood import Curvature, Likelihood, Quadratic
from ssanova._linalg import Array, log_determinant
from ssanova._optimize.problem import Factorisation, Solution

_STEPS = 100  # at most, for one mode; from a nearby one, two or three suffice
_HALVINGS = 30  # of a step, since a poor first guess can overshoot by a factor of 1e8
_ROUNDING = 1e-13  # of a sum of squares, as a share of it

# A step that chases a separated response gains next to nothing, and divides the information about a
# coefficient by e. A far input does the same for about the logarithm of its distance, so this many
# such steps in a row tell the two apart for inputs up to a million standard deviations away.
_IDLE_GAIN, _DRAIN, _DRAINING_STEPS = 0.1, 0.5, 10


def loss_tolerance(n: int) -> float:
    """Return the gain in the criterion that is not worth more passes over n rows."""
    return float(np.clip(1e-5 * (n / 2_000) ** 2, 1e-5, 2e-2))


class NoModeError(np.linalg.LinAlgError):
    """The steps ended at a ``state`` that is no mode."""

    def __init__(self, state: "IRLSState") -> None:
        super().__init__("reweighting found no mode")
        self.state = state


class SeparatedError(NoModeError):
    """The likelihood has no finite maximum."""


def _moments(rows: Rows, design: Design) -> Array:
    offset = rows.observe(design.offset)
    return np.array([rows.weights.sum(), *map(rows.total, (rows.y, np.abs(rows.y), offset))])


def typical_level(data: Dataset, family: Family) -> tuple[float, float]:
    """Return a mean of the response that is inside the family's range, and the mean offset."""
    weight, *sums = data.sum(partial(_moments, design=data.design), "mean")
    mean, size, offset = np.array(sums) / weight
    if family.is_discrete:
        low, high = family.mean_range
        half_event = 0.5 * family.unit / (data.n + 1)
        return float(np.clip(mean, low + half_event, high - half_event)), float(offset)
    return float(mean if mean > 0 or family.link.name == "identity" else size or 1.0), float(offset)


def typical_intercept(data: Dataset, family: Family) -> float:
    """Return the constant f that gives a row with the mean offset the `typical_level`."""
    mean, offset = typical_level(data, family)
    return float(family.link.of(np.array([mean]))[0]) - offset


def _level_with_offset(columns: Columns, design: Design, level: float) -> Array:
    return level + design.offset(columns)


def _at_level(rows: Rows, design: Design, level: float) -> Rows:
    return rows.at(rows.observe(partial(_level_with_offset, design=design, level=level)))


def _part_way(rows: Rows, posterior: Posterior, share: float) -> Rows:
    return rows.at(rows.eta + share * (linear_predictor(posterior, rows) - rows.eta))


def _working_sums(working: Rows) -> Array:
    return np.array([working.total((working.y - working.eta) ** 2), working.weights.sum()])


@dataclass(frozen=True)
class IRLSState:
    """A linear predictor on every row, with the deviance there.

    Attributes
    ----------
    rows, data : the observations, without and with that predictor.
    curvature : the kind that its quadratic has for weights.
    norms : each ‖f_i‖², or an upper bound after a shortened step. It is infinite for a predictor
        that is no function in the model.
    angles : those of the principal axes that the ``norms`` are along.
    share : how much of the last step was taken.
    is_blocked : whether all of that step would have taken some mean outside the family's range.
    information : log det S'WS, where that step began.
    draining : how many steps in a row have drained that information for no gain.
    """

    likelihood: Likelihood
    rows: Dataset
    data: Dataset
    curvature: Curvature
    deviance: float
    norms: Array | float = np.inf
    angles: tuple[float, ...] = ()
    share: float = 1.0
    is_blocked: bool = False
    information: float = np.nan
    draining: int = 0

    @classmethod
    def of(
        cls, likelihood: Likelihood, rows: Dataset, data: Dataset, curvature: Curvature
    ) -> "IRLSState":
        """Return the state at the linear predictor that ``data`` carries."""
        return cls(likelihood, rows, data, curvature, data.sum(likelihood.deviance, "deviance"))

    @classmethod
    def level(cls, likelihood: Likelihood, rows: Dataset, curvature: Curvature) -> "IRLSState":
        """Return the state at a constant plus the offset, which has no penalty under any θ."""
        design, has_intercept = rows.design, rows.design.schema.formula.intercept
        level = typical_intercept(rows, likelihood.family) if has_intercept else 0.0
        data = rows.map(partial(_at_level, design=design, level=level))
        return replace(cls.of(likelihood, rows, data, curvature), norms=0.0)

    @cached_property
    def quadratic(self) -> Quadratic:
        return self.likelihood.quadratic(self.data, self.curvature)

    @cached_property
    def working_sums(self) -> Array:
        """The quadratic's value at the linear predictor, and the sum of its weights."""
        if seen := self.quadratic.filter:
            return _working_sums(seen.innovations(self.quadratic.data.rows))
        return self.quadratic.data.sum(_working_sums, "deviance")

    def under(self, likelihood: Likelihood, curvature: Curvature) -> "IRLSState":
        """Return the same predictor under another likelihood, or with other weights."""
        if likelihood == self.likelihood:
            return self if curvature is self.curvature else replace(self, curvature=curvature)
        deviance = self.data.sum(likelihood.deviance, "deviance")
        return replace(self, likelihood=likelihood, curvature=curvature, deviance=deviance)

    def penalty(self, solution: Solution) -> float:
        """Return the penalty of this predictor under the prior of a solution, or a bound on it."""
        is_zero, is_used = solution.theta == 0, np.asarray(self.norms) > 0
        is_turned = tuple(solution.angles) != self.angles and is_used.any()
        if is_turned or np.isinf(self.norms).any() or (is_zero & is_used).any():
            return np.inf
        return float((self.norms / (solution.theta + is_zero)).sum())

    def towards(self, posterior: Posterior, rise: float, leeway: float) -> "IRLSState":
        """Move to a posterior's mean, halving the step until the penalised deviance falls.

        The penalty is convex, so a share of the step raises it by at most that share of the whole
        ``rise``. The penalised deviance may also rise by the ``leeway``.
        """
        data, is_blocked = with_eta(self.rows, posterior), False
        for share in 0.5 ** np.arange(_HALVINGS):
            if share < 1:
                data = self.data.map(partial(_part_way, posterior=posterior, share=share))
            deviance = data.sum(self.likelihood.deviance, "deviance")
            is_blocked = is_blocked or not np.isfinite(deviance)
            if deviance < self.deviance - share * rise + leeway:
                return replace(
                    self, data=data, deviance=deviance, share=share, is_blocked=is_blocked
                )
        return replace(self, share=0.0, is_blocked=is_blocked)

    def stepped(
        self, model: WorkingModel, solution: Solution, scale: float, leeway: float = 0.0
    ) -> "IRLSState":
        """Take Newton's step to a solution of the model that is posed at this state.

        Under a new θ the old penalty may be infinite, so that any step would count as downhill.
        One that ends higher than a level predictor therefore gives way to that predictor.
        """
        rise = solution.penalty - self.penalty(solution)
        moved = self.towards(model.posterior(solution), rise, leeway)
        if moved.deviance > 2 * self.deviance:
            level = IRLSState.level(self.likelihood, self.rows, self.curvature)
            if level.deviance < moved.deviance + solution.penalty:
                return level
        if not (share := moved.share):
            return moved
        norms, information = solution.theta**2 * solution.cQc, _information(model)
        if share < 1:
            norms = share * norms + (1 - share) * self.norms if np.isfinite(rise) else np.inf
        is_idle = abs(moved.deviance - self.deviance) < _IDLE_GAIN * scale
        draining = (self.draining + 1) * (is_idle and information < self.information - _DRAIN)
        angles = tuple(solution.angles)
        return replace(
            moved, norms=norms, angles=angles, information=information, draining=draining
        )


def _information(model: WorkingModel) -> float:
    return log_determinant(model.null_triangle())


@dataclass(frozen=True)
class Posed:
    """A likelihood with its working model: the state that an objective keeps at an iterate.

    For a likelihood that is not quadratic, ``irls`` holds the linear predictor, and at a mode
    ``shortfall`` is what one more step would gain.
    """

    likelihood: Likelihood
    model: WorkingModel
    irls: IRLSState | None = None
    shortfall: float = 0.0


def find_mode(
    state: IRLSState, model: WorkingModel, x: Array, scale: float, enough: float, precise: bool
) -> tuple[Posed, Factorisation, int]:
    """Descend at θ and any angles x, until a step would gain less than ``enough``.

    The ``model`` is posed at the ``state``. Gains are deviances over the ``scale``. Also return the
    factorisation at the mode, which is ``precise`` if asked, and the number of predictors tried.
    """
    tried, was_near = 1, False
    for left in reversed(range(_STEPS)):
        factor = (model.problem.with_exact_hessian() if precise else model.problem).factor(x)
        solution = factor.solution
        least = (solution.rss + solution.penalty) / scale
        shortfall = (state.working_sums[0] + state.penalty(solution)) / scale - least
        is_near = shortfall < enough + (rounding := _ROUNDING * least)
        # A gain far below rounding cannot be seen, but one more of Newton's steps makes sure of it.
        is_sure, was_near = is_near and (was_near or enough > rounding / 1000), is_near
        if not left or (is_sure and not _information(model) < state.information - _DRAIN):
            break
        moved = state.stepped(model, solution, scale, leeway=rounding * scale)
        tried += 1 - int(np.log2(moved.share)) if moved.share else _HALVINGS
        if moved.draining >= _DRAINING_STEPS and not state.likelihood.has_prior:
            raise SeparatedError(moved)
        if not moved.share:
            state = moved
            break
        state, model = moved, model.reweighted(moved.quadratic)
    if not shortfall < 1 + 1e-9 * least:
        raise NoModeError(state)
    return Posed(state.likelihood, model, state, max(shortfall, 0.0)), factor, tried
