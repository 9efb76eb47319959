"""Data that a model can predict perfectly, so that their likelihood has no finite maximum."""

from dataclasses import replace
from functools import partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._engines.posterior import linear_predictor
from ssanova._engines.protocol import Posterior, WorkingModel
from ssanova._fitting.irls import IRLSState
from ssanova._fitting.warm_up import typical_mean
from ssanova._likelihoods.anchored import Anchored
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.likelihood import Likelihood
from ssanova._likelihoods.partial import Partial
from ssanova._linalg import Array, solve_lower
from ssanova._optimize.objective import Iterate

# A step in η. That of a mean which heads for 0 or 1 is 1 for a logit, and 1/η for a probit.
_RUNNING = 0.1
_PERFECT = 0.05  # the most that is left of the residual of such a row, when its search stops
_VAST = 30.0  # the variance of a whitened coefficient, where that of a sound one is near one
# The mean variance of η that a rate's coefficients make, where a single event would give about one.
_VAST_IN_RATES = 100.0
_WIDEST_RATE = 200.0  # the range of a log hazard, beyond any that data could show
_LEAST_EVENTS = 1e-6  # n over that variance is about the number of events that inform it
_CONFIRMING_STEPS = 4  # in which Newton's method would finish, if there were a maximum
# The standard deviation of the prior that keeps a separated fit finite, in logits or logarithms,
# for the root mean square of f over the rows. It leaves a level without events about 0.005 of one.
_PRIOR_SPREAD = 30.0

ADVICE = (
    "The data are separated: the model can predict some responses perfectly, as it can those of a "
    "level with no events, so the likelihood has no finite maximum. A very weak prior keeps the "
    "fit finite. The coefficients that would be infinite have no meaning, nor have their standard "
    "errors and tests. Pool such levels, or write re(g) for their factor."
)


class SeparatedError(Exception):
    """The likelihood has no finite maximum."""


def _can_separate(family: Family) -> bool:
    return family.reaches_range and not family.link.has_units


def _is_near(rows: Rows, family: Family) -> Array:
    """Mark the rows whose fitted mean is within a small part of one event of the response."""
    return np.abs(rows.y - family.link.mean(rows.eta)) < _PERFECT * family.unit


def _is_perfect(rows: Rows, family: Family) -> Array:
    """Mark the rows that lie at an end of the range of the mean, and are fitted there."""
    return _is_near(rows, family) & np.isin(rows.y, family.mean_range)


def fits_all_perfectly(rows: Rows, family: Family) -> bool:
    """Whether a fit has all but reached every response, even some that no finite η can give."""
    return bool(
        _can_separate(family) and _is_near(rows, family).all() and _is_perfect(rows, family).any()
    )


def _count_perfect(rows: Rows, family: Family) -> int:
    return int(np.sum(_is_perfect(rows, family)))


def fits_some_perfectly(state: IRLSState) -> bool:
    """Whether some fitted means have all but reached responses that no finite η can give."""
    perfect = partial(_count_perfect, family=(family := state.likelihood.family))
    return family.is_rate or (_can_separate(family) and bool(state.data.sum(perfect, "separation")))


def _count_clipped(rows: Rows, family: Family) -> int:
    return int(np.sum(family.link.clipped(rows.eta) != rows.eta))


def is_saturated(state: IRLSState) -> bool:
    """Whether some fitted means are at an end of their range, to rounding."""
    clipped = partial(_count_clipped, family=state.likelihood.family)
    return bool(state.data.sum(clipped, "separation"))


def _count_running(rows: Rows, posterior: Posterior, family: Family) -> int:
    moves = np.abs(linear_predictor(posterior, rows) - rows.eta) > _RUNNING
    return int(np.sum(moves & _is_perfect(rows, family)))


def _is_rate_unbounded(state: IRLSState, model: WorkingModel) -> bool:
    """Whether some of a rate has come to next to nothing, and is then hardly known at all."""
    data, design = state.data, state.data.design
    variables, is_density = design.schema.variables, state.likelihood.family.name == "density"
    # The tails of a density are rightly next to nothing, so only its factors can tell.
    tells = [
        not is_density or all(variables[key].is_factor for key in design.keys({part.name}))
        for part in design.fixed
        for _ in part.columns
    ]
    sample = data.survey.sample
    S = design.null(sample.columns) * tells
    spread = solve_lower(model.null_triangle().T, (S - S.mean(axis=0)).T)
    is_wide = not is_density and np.ptp(sample.eta - sample.observe(design.offset)) > _WIDEST_RATE
    return bool(is_wide or np.sum(spread**2) > _VAST_IN_RATES * len(sample))


def is_unbounded(at: Iterate) -> bool:
    """Whether Newton's steps keep moving η at a mode, although they have nothing left to gain."""
    state, model, solution = at.state.irls, at.state.model, at.solution
    if (family := state.likelihood.family).is_rate:
        return _is_rate_unbounded(state, model)
    # Only unpenalised coefficients can run off, and then their variance is vast.
    spread = solve_lower(model.null_triangle().T, state.data.null_triangle.T)
    if not _can_separate(family) or (variance := np.sum(spread**2)) <= _VAST * len(spread):
        return False
    if variance * _LEAST_EVENTS > state.data.n:  # and rounding would hide the steps
        return fits_some_perfectly(state)
    for left in reversed(range(_CONFIRMING_STEPS)):
        running = partial(_count_running, posterior=model.posterior(solution), family=family)
        if not state.data.sum(running, "separation"):
            return False
        if left:
            state = state.stepped(model, solution)
            try:
                model = model.reweighted(state.quadratic)
                solution = model.problem.factor(at.solution.x).solution
            except np.linalg.LinAlgError:  # the weights of those rows have vanished
                break
    return True


def require_bounded(at: Iterate) -> None:
    if is_unbounded(at):
        raise SeparatedError


def _count_errors(rows: Rows, family: Family) -> int:
    return int(np.sum(~family.is_classified(rows.y, rows.eta)))


def classifies_perfectly(state: IRLSState) -> bool:
    """Whether binary responses or ratings all lie on their own side of each cut point."""
    errors = partial(_count_errors, family=(family := state.likelihood.family))
    return (family.has_trials or family.moves_mean) and not state.data.sum(errors, "separation")


def anchored(data: Dataset, likelihood: Likelihood) -> Likelihood:
    """Return the family's likelihood with a prior about the level of a typical response."""
    family, precision = likelihood.family, 1 / (data.n * _PRIOR_SPREAD**2)
    if isinstance(likelihood, Partial):
        return replace(likelihood, precision=precision)
    sample, design = data.survey.sample, data.design
    guess = family.link.of(family.first_mean(sample.y, sample.weights, typical_mean(data, family)))
    centre = float(np.median(guess - sample.observe(design.offset)))
    return Anchored(family, design, centre, precision)
