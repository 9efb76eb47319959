"""A start for the fit of a family: Gu's (1992) performance-oriented iteration.

Each round chooses θ for the working rows as if they were Gaussian data, and then takes one step of
the mode finder. That does not minimise the true criterion, but it comes close in far fewer passes.
Two things keep it steady. Its weights are `Curvature.CAUTIOUS`, so no row promises a vast gain. And
its scale is estimated wherever that is above the known one, so no misfit passes for signal.
Without that, a family's fits take a fifth longer.
"""

from dataclasses import dataclass, replace
from functools import partial

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._engines.protocol import WorkingModel
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.likelihood import Curvature, Likelihood
from ssanova._linalg import Array
from ssanova._objectives.mode import IRLSState, Posed, typical_level
from ssanova._objectives.nuisance import Nuisance
from ssanova._optimize.criteria import Criterion
from ssanova._optimize.multistart import MultiStart
from ssanova._optimize.problem import Problem
from ssanova._optimize.search import Search
from ssanova._optimize.smoothing import SmoothingObjective

_ROUNDS = 12  # at most; a sound fit takes three or four
_SETTLED = 0.5  # the change in the deviance, per degree of freedom, that is too small to go on for
_TOLERANCE = 0.2  # a deviance: that of each round, whose last step is left to the next


@dataclass(frozen=True)
class WorkingSearch(Search):
    """A rough search for working rows. A scale that is not given is at least ``least_scale``."""

    least_scale: float = 0.0

    @classmethod
    def of(cls, search: Search, scale: float | None, least_scale: float) -> "WorkingSearch":
        """Return the search by REML that keeps any θ that another has fixed."""
        return cls(
            "reml", search.fixed, search.start, scale=scale, tol=_TOLERANCE, least_scale=least_scale
        )

    def criterion(self, problem: Problem) -> Criterion:
        return replace(super().criterion(problem), least_scale=self.least_scale)


def _first_guess(rows: Rows, family: Family, typical: float) -> Rows:
    return rows.at(family.link.of(family.first_mean(rows.y, rows.weights, typical)))


def first_state(data: Dataset, likelihood: Likelihood) -> IRLSState:
    """Return the state at any η that the rows carry, or else at their responses or at a level."""
    family = likelihood.family
    if data.summary.sample.eta is not None:
        return IRLSState.of(likelihood, data, data, Curvature.CAUTIOUS)
    if family.is_rate:
        return IRLSState.level(likelihood, data, Curvature.CAUTIOUS)
    guess = partial(_first_guess, family=family, typical=typical_level(data, family)[0])
    return IRLSState.of(likelihood, data, data.map(guess), Curvature.CAUTIOUS)


def approach(
    state: IRLSState, model: WorkingModel, search: Search, starts: list[Array]
) -> tuple[MultiStart, Posed]:
    """Alternate Gaussian fits and steps, from a state and its model, until the deviance settles.

    Each round also revises the family's own parameters, at the mean that it has reached. The model
    that is returned is that of the last round, and so a step behind the state.
    """
    family = state.likelihood.family
    known = search.scale or family.scale
    held = known if family.is_rate else None  # whose working residuals have no variance to speak of
    for done in range(_ROUNDS):
        if done:
            model = model.reweighted(state.quadratic)
        working = WorkingSearch.of(search, held, known or family.least_scale(state.data))
        found = MultiStart(SmoothingObjective(model.problem, working)).run(starts)
        fit, starts, before = found.best.evaluation, [found.descent.minimum], state.deviance
        scale = known or fit.solution.rss / model.problem.n
        # One outlier can make an estimated scale vast, and the mean deviance then bounds it.
        typical = known or min(scale, before / model.problem.n)
        # Other features need not hold the old function exactly, hence the leeway.
        state = state.stepped(model, fit.solution, typical, leeway=typical * fit.trace)
        is_settled = abs(state.deviance - before) < _SETTLED * typical * fit.trace * state.share
        if not state.share or (is_settled and done):  # the last revision had much the same mean
            break
        nuisance = Nuisance(state.likelihood, scale, estimates_family=True)
        revised = nuisance.given_mean(state, fit, is_rough=True)
        state = state.under(revised.likelihood, Curvature.CAUTIOUS)
        if is_settled:
            break
    return found, Posed(state.likelihood, model, state)
