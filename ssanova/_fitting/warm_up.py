"""A start for the fit of a family: Gu's (1992) performance-oriented iteration.

Each round chooses θ for the working model as if it were Gaussian data. That does not minimise the
true criterion, but it comes close in far fewer passes, and settles the engine and its ranks.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._engines.posterior import with_eta
from ssanova._engines.protocol import Posterior, WorkingModel
from ssanova._fitting.irls import IRLSState, Posed, loss_tolerance, reweight
from ssanova._fitting.nuisance import Nuisance
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.likelihood import Likelihood
from ssanova._linalg import Array
from ssanova._optimize.multistart import MultiStart
from ssanova._optimize.problem import Problem, Solution
from ssanova._optimize.rivals import MODERATE
from ssanova._optimize.search import Search
from ssanova._optimize.smoothing import SmoothingObjective

_ROUNDS, _WILD_ROUNDS = 8, 40  # most of the second only reweight, at a θ that is held
_FAR = 0.03  # the share of the deviance that a step promises while it is far from the mode
_SETTLED = 0.5  # the change in the deviance, per degree of freedom, that is too small to go on for
_NEAR = 0.2  # a deviance: the tolerance of each round, whose last step is left to the next


def typical_mean(data: Dataset, family: Family) -> float:
    """Return a mean of the response that is well inside the family's range."""
    sample = data.survey.sample
    if not family.is_discrete:
        size = float(np.average(np.abs(sample.y), weights=sample.weights))
        return size or data.survey.extent.ranges[None][1]
    return float((sample.total(sample.y) / sample.weights.mean() + 0.5) / (len(sample) + 1))


def _first_guess(rows: Rows, family: Family, typical: float) -> Rows:
    return rows.at(family.link.of(family.first_mean(rows.y, rows.weights, typical)))


def first_state(data: Dataset, likelihood: Likelihood, posterior: Posterior | None) -> IRLSState:
    """Start from a fit to other rows, if its means are possible for these, or else from y."""
    if posterior is not None:
        state = IRLSState(likelihood, data, with_eta(data, posterior), observed=False).summed()
        if np.isfinite(state.deviance):
            return state
    family = likelihood.family
    guess = partial(_first_guess, family=family, typical=typical_mean(data, family))
    # A rate starts level, which is a function of the model, so that its first step can be halved.
    design = data.design
    is_level = family.is_rate and design.schema.formula.intercept and not design.offsets
    norms = 0.0 if is_level else np.inf
    return IRLSState(likelihood, data, data.map(guess), observed=False, norms=norms).summed()


def _is_far(state: IRLSState, solution: Solution) -> bool:
    return abs(state.working_rss - solution.rss) > _FAR * state.deviance


def _moderate(problem: Problem, search: Search) -> SmoothingObjective:
    """Return the objective with each free θ_i held where it gives a few degrees of freedom."""
    theta = MODERATE / np.maximum(problem.kernel_traces, 1e-280)
    fixed = np.where(search.free(problem), theta, search.fixed)
    return SmoothingObjective(problem, replace(search, fixed=fixed))


def rounds(
    state: IRLSState,
    model: WorkingModel,
    search: Search,
    starts: list[Array],
    wary: bool,
    is_wild: bool,
) -> tuple[MultiStart, Posed]:
    """Alternate Gaussian fits and reweighting, until the deviance nearly settles.

    Each round also revises the family's own parameters, at the mean that it has reached. If it is
    ``wary``, it estimates even a known scale, for as long as the estimate is the larger.

    Far from the mode, a rate has lone events where it expects next to none, and a Gaussian fit
    would interpolate their working responses. So would one of any response that ``is_wild``. These
    hold θ until they have come near.
    """
    found: MultiStart | None = None
    # A caller who asks for more than the default precision gets it here too.
    if is_rough := search.tol >= loss_tolerance(0):
        search = replace(search, tol=max(search.tol, _NEAR))
    least, trace, is_wild = search.scale or 0.0, 0.0, is_wild or state.likelihood.family.is_rate
    holds = is_wild and bool(np.isnan(starts[0]).any())

    def is_overdispersed(problem: Problem, solution: Solution, trace: float) -> bool:
        return solution.rss >= least * (problem.n - trace)

    def minimum(problem: Problem) -> MultiStart:
        nonlocal wary, starts
        if wary and least and trace:  # then the last round's θ is near enough to show a small scale
            wary = is_overdispersed(problem, problem.factor(starts[0]).solution, trace)
        if wary:
            free = MultiStart(SmoothingObjective(problem, search.with_free_scale())).run(starts)
            if wary := is_overdispersed(problem, free.best.solution, free.best.evaluation.trace):
                return free
            starts = [free.descent.minimum]
        return MultiStart(SmoothingObjective(problem, search)).run(starts)

    def step(state: IRLSState, model: WorkingModel) -> tuple[IRLSState, bool]:
        nonlocal found, starts, holds, trace
        if holds:
            found = found or MultiStart(_moderate(model.problem, search)).run(starts)
            solution = model.problem.factor(found.best.x).solution
            if _is_far(state, solution):
                return state.stepped(model, solution, leeway=1.0), False
        found = minimum(model.problem)
        fit, starts, likelihood = found.best.evaluation, [found.descent.minimum], state.likelihood
        is_first, trace = not trace, fit.trace
        scale = likelihood.family.scale or fit.solution.rss / model.problem.n
        # New features need not hold the old function exactly, hence the leeway. One outlier can
        # make an estimated scale vast, and the mean deviance then bounds it.
        typical = likelihood.family.scale or min(scale, state.deviance / model.problem.n)
        moved = state.stepped(model, fit.solution, leeway=typical * fit.trace)
        is_settled = abs(moved.deviance - state.deviance) < _SETTLED * typical * fit.trace
        holds = is_wild and _is_far(state, fit.solution)
        is_settled = is_settled and not holds
        if is_rough and is_settled and not is_first:  # the last revision had much the same mean
            return moved, True
        nuisance = Nuisance(likelihood, scale, estimates_family=True, estimates_scale=False)
        revised = nuisance.given_mean(moved, fit, is_rough)
        return moved.under(revised.likelihood, observed=False), is_settled

    state, model = reweight(state, model, step, _WILD_ROUNDS if is_wild else _ROUNDS)
    assert found is not None
    return found, Posed(state.likelihood, model, state)
