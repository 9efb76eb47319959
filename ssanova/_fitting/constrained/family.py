"""Constraints on the linear predictor of a family, by sequential quadratic programming.

Each step imposes them on the working model at the last fit. θ is chosen by that model's criterion
at its constrained solution: once from the unconstrained fit, and again from the constrained one.
Only the last steps search for violations thoroughly, which on a surface takes seconds.
"""

from dataclasses import replace
from itertools import count

import numpy as np

from ssanova._constraints.fit import ConstrainedFit, fit_constrained, solve_again
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._fitting.pearson import fletcher_scale
from ssanova._fitting.steering.attempt import Fit
from ssanova._likelihoods.likelihood import Curvature
from ssanova._linalg import log_determinant
from ssanova._objectives.coupling import correction
from ssanova._objectives.mode import IRLSState, Posed
from ssanova._objectives.nuisance import Nuisance
from ssanova._optimize.options import not_converged
from ssanova._optimize.search import Search

_SEARCHES = 2  # for θ, as described above
_STEPS = 40  # at most, for one mode; a sound fit takes under ten
# These amounts of `Exchange.work` take seconds, and come only with hundreds of active inequalities.
_WORK = 1e10  # after which no step begins
_COSTLY = 2e9  # a search past this keeps to the coarse grids, and is not repeated
_COSTLY_STEPS = 2  # the thorough steps that may follow such a search
_SETTLED = 1e-3  # a change in the penalised deviance: a move of 0.03 standard errors


def _mode(
    state: IRLSState, found: ConstrainedFit, settings: Settings, thorough: bool, steps: int
) -> tuple[IRLSState, ConstrainedFit, bool]:
    """Find the constrained mode at one θ, with the family's parameters. Say if that converged."""
    search, penalty, last, work = settings.search, np.inf, np.inf, 0.0
    for step in count():
        # Both ends of a step meet the constraints, and so does all that is between them.
        state = state.towards((best := found.best).posterior, best.penalty - penalty, _SETTLED)
        share = state.share
        penalty = best.penalty if share == 1 else share * best.penalty + (1 - share) * penalty
        value = state.deviance + penalty
        if abs(last - value) < _SETTLED * (search.scale or best.rss / state.data.n):
            return state, found, penalty == best.penalty
        if step == steps or work > _WORK:
            break
        nuisance = Nuisance(state.likelihood, search.scale or 1.0, estimates_family=True)
        revised = nuisance.given_mean(state, best.unconstrained).likelihood
        state = state.under(revised, state.curvature)
        last, model = state.deviance + penalty, found.model.reweighted(state.quadratic)
        found = solve_again(found, model, search, settings.constraints, thorough)
        work += found.work
    return state, found, False


def constrained_family(estimate: Estimate, fit: Fit, settings: Settings) -> Estimate | None:
    """Return the constrained fit as one more step of the search; None if it would be the same."""
    assert fit.posed.irls is not None
    search, regions, rounds = settings.search, settings.constraints, []
    state = fit.posed.irls.under(fit.posed.likelihood, Curvature.EXPECTED)
    model = fit.posed.model.reweighted(state.quadratic)
    free = model.problem.factor(estimate.x).evaluate(search.method)
    unit = max(float(np.ptp(state.data.summary.sample.eta)), not estimate.family.link.has_units)
    for _ in range(1 if np.isfinite(search.fixed).all() else _SEARCHES):
        found = fit_constrained(fit.roomier, model, free, search, regions, unit, _COSTLY)
        if found is None:
            break
        is_costly = found.work > _COSTLY
        state, found, _ = _mode(state, found, settings, False, _STEPS)
        model, free = found.model, found.best.unconstrained
        rounds.append((state, found))
        if is_costly:
            break
    if not rounds:
        return None
    state, found = _best(rounds, search)
    steps = _COSTLY_STEPS if is_costly else _STEPS
    found = solve_again(found, found.model, search, regions, thorough=True)
    state, found, converged = _mode(state, found, settings, True, steps)
    scale, score = _scale(state, found, search), _score(state, found, search)
    shortcoming = found.shortcoming or ("" if converged else not_converged(None))
    moved = estimate.after_constraints(replace(found, shortcoming=shortcoming), scale, score)
    mode = Posed(state.likelihood, found.model, state)
    if state.likelihood.family.moves_mean:  # whose slopes need the weights of the last step too
        mode = replace(mode, model=found.model.reweighted(state.quadratic))
    wider = correction(mode, moved.x, found.best.unconstrained.trace)
    return replace(moved, likelihood=state.likelihood, correction=wider)


def _best(
    rounds: list[tuple[IRLSState, ConstrainedFit]], search: Search
) -> tuple[IRLSState, ConstrainedFit]:
    """Return the round with the lowest criterion. The later may have had misleading weights.

    A score leaves out the normaliser, in which a family's own parameters make the rounds differ.
    """

    has_parameters = bool(rounds[0][0].likelihood.parameters)
    if has_parameters and not search.is_likelihood:
        return rounds[-1]

    def loss(state: IRLSState, found: ConstrainedFit) -> float:
        nuisance = Nuisance(state.likelihood, search.scale or 1.0)
        normaliser = nuisance.terms(state.data, 0.0, found.best.trace, Curvature.EXPECTED)[1]
        return _score(state, found, search) + has_parameters * normaliser / state.data.n

    return min(rounds, key=lambda pair: loss(*pair))


def _scale(state: IRLSState, found: ConstrainedFit, search: Search) -> float:
    family = state.likelihood.family
    return search.scale or family.scale or fletcher_scale(state.data, family, found.best.trace)


def _score(state: IRLSState, found: ConstrainedFit, search: Search) -> float:
    """Return the criterion at the constrained mode, on the scale of the unconstrained search."""
    best, problem, scale = found.best, found.model.problem, _scale(state, found, search)
    criterion = search.criterion(problem)
    if not search.is_likelihood:
        return float(criterion.score(criterion.loss(state.deviance, best.trace)))
    loss = (state.deviance + best.penalty) / scale + best.unconstrained.complexity.value
    if is_restricted := search.method == "reml":
        loss += log_determinant(found.model.null_triangle())
    if search.scale is None:
        nuisance = Nuisance(
            state.likelihood, scale, estimates_scale=True, is_restricted=is_restricted
        )
        loss += nuisance.terms(state.data, 0.0, best.trace, Curvature.EXPECTED)[1]
    return float(loss / problem.n)
