"""Impose the constraints on a finished fit, as one more step of its search."""

from dataclasses import replace
from typing import Any

from ssanova._constraints.fit import fit_constrained
from ssanova._fitting.constrained.family import constrained_family
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._fitting.steering.attempt import Fit
from ssanova._objectives.gaussian import correlation_term


def constrained(estimate: Estimate, fit: Fit, settings: Settings) -> Estimate | None:
    """Return the constrained fit as one more step of the search; None if it would be the same."""
    if fit.posed.irls is not None:
        return constrained_family(estimate, fit, settings)
    model, search = fit.posed.model, settings.search
    found = fit_constrained(fit.roomier, model, fit.best.evaluation, search, settings.constraints)
    if found is None:
        return None
    best, criterion = found.best, search.criterion(model.problem)

    def scores(losses: Any) -> Any:
        return fit.objective.scores(losses + correlation_term(fit.posed, search), fit.best)

    scale = float(criterion.estimate_scale(best.rss, best.penalty, best.trace))
    moved = estimate.after_constraints(found, scale, scores(best.loss))
    return replace(moved, curve=found.curve and (found.curve[0], scores(found.curve[1])))
