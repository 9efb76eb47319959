"""Penalised iteratively reweighted least squares, with step halving."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._engines.posterior import linear_predictor, with_eta
from ssanova._engines.protocol import Posterior, WorkingModel
from ssanova._likelihoods.likelihood import Likelihood, Quadratic
from ssanova._linalg import Array
from ssanova._optimize.problem import Solution

_HALVINGS = 30  # of a step, since a poor first guess can overshoot by a factor of 1e8
_STEEPEST_RISE = 4.0  # a factor in the deviance; a step that overshoots raises it by thousands
_KEPT_ROWS = 2**21  # past which the working rows of every state at hand would take too much memory


def loss_tolerance(n: int) -> float:
    """Return the gain in the criterion that is not worth more passes over n rows."""
    return float(np.clip(1e-5 * (n / 2_000) ** 2, 1e-5, 2e-2))


def _working_rss(working: Rows) -> float:
    return working.total((working.y - working.eta) ** 2)


def _sums(rows: Rows, likelihood: Likelihood, observed: bool) -> Array:
    """Return the deviance, and the working sum of squares, at each row's linear predictor."""
    if np.isinf(deviance := likelihood.deviance(rows)):
        return np.full(2, np.inf)
    return np.array([deviance, _working_rss(likelihood.working(rows, observed))])


def _part_way(rows: Rows, posterior: Posterior, fraction: float) -> Rows:
    return rows.at(rows.eta + fraction * (linear_predictor(posterior, rows) - rows.eta))


@dataclass(frozen=True)
class IRLSState:
    """A linear predictor on every row, with the deviance and the working sum of squares there.

    Attributes
    ----------
    rows, data : the observations, without and with that predictor.
    angles : those of the principal axes that the ``norms`` are along.
    observed : whether the weights are the observed information, and not the expected.
    norms : each ‖f_i‖², or an upper bound after a shortened step. It is infinite for a first
        guess, which is no function in the model.
    is_blocked : whether the last full step took some mean outside the family's range.
    halvings : how often the last step was halved, each time at the cost of a pass.
    kept : the `quadratic` if its rows are few and in memory, since the sums have needed it.
    """

    likelihood: Likelihood
    rows: Dataset
    data: Dataset
    observed: bool
    norms: Array | float = np.inf
    deviance: float = np.nan
    working_rss: float = np.nan
    is_blocked: bool = False
    halvings: int = 0
    angles: tuple[float, ...] = ()
    kept: Quadratic | None = None

    def summed(self) -> "IRLSState":
        """Return the state with its two sums, from a pass over the rows."""
        data, likelihood, kept, rss = self.data, self.likelihood, None, np.inf
        if data.n > _KEPT_ROWS or not isinstance(data.source, Rows):
            summarise = partial(_sums, likelihood=likelihood, observed=self.observed)
            deviance, rss = data.sum(summarise, "deviance")
        elif (deviance := data.sum(likelihood.deviance, "deviance")) < np.inf:
            kept = likelihood.quadratic(data, self.observed)
            rss = kept.data.sum(_working_rss, "deviance")
        return replace(self, deviance=float(deviance), working_rss=float(rss), kept=kept)

    def under(self, likelihood: Likelihood, observed: bool) -> "IRLSState":
        """Return the same predictor under another likelihood, or with the other information."""
        same_weights = observed == self.observed or likelihood.family.has_one_information
        state = replace(self, likelihood=likelihood, observed=observed)
        return state if same_weights and likelihood == self.likelihood else state.summed()

    @property
    def quadratic(self) -> Quadratic:
        return self.kept or self.likelihood.quadratic(self.data, self.observed)

    def penalty(self, solution: Solution) -> float:
        """Return the penalty of this predictor under the prior of a solution, or a bound on it."""
        theta, is_turned = solution.theta, tuple(solution.angles) != self.angles
        is_zero = theta == 0
        if is_turned or np.isinf(self.norms).any() or (is_zero & (self.norms > 0)).any():
            return np.inf
        return float((self.norms / (theta + is_zero)).sum())

    def part_way(self, posterior: Posterior, fraction: float) -> "IRLSState":
        """Return the state with its predictor moved by a fraction of the way to a posterior's."""
        nearer = self.data.map(partial(_part_way, posterior=posterior, fraction=fraction))
        return replace(self, data=nearer).summed()

    def stepped(self, model: WorkingModel, solution: Solution, leeway: float = 0.0) -> "IRLSState":
        """Move to a solution, halving the step until the penalised deviance rises by < leeway.

        Under a new θ the old penalty may be vast or infinite, so the deviance is bounded too: with
        leeway by what it was, and otherwise also by what the working model expects of it.
        """
        theta, posterior = solution.theta, model.posterior(solution)
        norms, ceiling = theta**2 * solution.cQc, self.deviance + self.penalty(solution) + leeway
        data, angles = with_eta(self.rows, posterior), tuple(solution.angles)
        moved = replace(self, data=data, norms=norms, angles=angles).summed()
        is_blocked = bool(np.isinf(moved.deviance))
        is_bounded = (leeway > 0 or ceiling == np.inf) and np.isfinite(self.norms).all()
        rise = leeway or abs(solution.rss - self.working_rss)
        most = _STEEPEST_RISE * (self.deviance + rise) if is_bounded else np.inf
        for halvings in range(_HALVINGS - 1):
            penalty = moved.penalty(solution) if ceiling < np.inf else 0
            if moved.deviance + penalty < ceiling and moved.deviance < most:
                return replace(moved, is_blocked=is_blocked, halvings=halvings)
            fraction = 0.5 ** (halvings + 1)
            bound = fraction * norms + (1 - fraction) * self.norms
            moved = replace(self.part_way(posterior, fraction), norms=bound)
        return replace(self, is_blocked=is_blocked, halvings=_HALVINGS)


class NoModeError(np.linalg.LinAlgError):
    """Reweighting broke down, at the ``state`` that is its one argument."""

    def __str__(self) -> str:
        return "reweighting found no mode"

    @property
    def state(self) -> IRLSState:
        return self.args[0]


def reweight(
    state: IRLSState,
    model: WorkingModel,
    step: Callable[[IRLSState, WorkingModel], tuple[IRLSState, bool]],
    most: int,
) -> tuple[IRLSState, WorkingModel]:
    """Take up to ``most`` steps, posing the working model anew before each after the first.

    ``step`` is given a state and the model that is posed at it. It returns the next state, and
    whether to stop. The last state and the last model are returned.
    """
    try:
        for left in reversed(range(most)):
            moved, is_settled = step(state, model)
            if is_settled or not left or moved.data is state.data:
                break
            state, model = moved, model.reweighted(moved.quadratic)
    except np.linalg.LinAlgError as error:
        raise NoModeError(state) from error
    return moved, model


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
