"""The correlation of the errors about a constrained fit.

What such a fit may not follow stays in the residuals, and may be correlated in time. So ρ and the
fit are found in turns. With f and θ held still, the criterion is an upper bound on the constrained
one at every ρ, and touches it at the present ρ. Its minimum is therefore a step down.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._engines.posterior import linear_predictor
from ssanova._engines.protocol import Posterior, WorkingModel
from ssanova._fitting.constrained.fit import constrained
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._fitting.recording import recorded
from ssanova._fitting.steering.attempt import Fit
from ssanova._fitting.steering.plan import Plan
from ssanova._likelihoods.likelihood import Likelihood
from ssanova._objectives.gaussian import GaussianObjective
from ssanova._optimize.search import Search

_TURNS = 6  # at most, since each is a whole constrained search
_LEAST_GAIN = 1e-4  # the share of the score that a turn must gain
_PRECISION = 0.01  # in the coordinate of ρ


def _squares(rows: Rows, posterior: Posterior) -> float:
    return rows.total((rows.y - linear_predictor(posterior, rows)) ** 2)


def _given_fit(estimate: Estimate, model: WorkingModel, search: Search) -> Likelihood:
    """Return the likelihood whose ρ minimises the criterion with the estimate's f and θ held."""
    from scipy.optimize import minimize_scalar

    data, criterion = model.quadratic.data, search.criterion(model.problem)
    squares = partial(_squares, posterior=estimate.posterior)
    rss = estimate.likelihood.quadratic(data).independent.sum(squares, "residuals")
    # Under a known scale, the penalty only adds a constant.
    penalty = 0.0 if search.scale else max(estimate.scale * criterion.n_effective - rss, 0.0)

    def loss(value: float) -> float:
        likelihood = estimate.likelihood.at(np.array([value]))
        posed = model.reweighted(likelihood.quadratic(data))
        found = GaussianObjective(likelihood.held(), posed, search)(estimate.x).evaluation
        misfit = posed.quadratic.independent.sum(squares, "residuals") + penalty
        return float(criterion.loss(misfit, found.complexity.value))

    (rho,) = estimate.likelihood.parameters
    found = minimize_scalar(loss, bounds=(rho.lower, rho.upper), options={"xatol": _PRECISION})
    return estimate.likelihood.at(np.array([found.x]))


def with_correlation_again(best: Estimate, fit: Fit, settings: Settings) -> Estimate:
    """Estimate any ρ from a constrained fit, and constrain anew, for as long as the score falls."""
    if not (best.likelihood.correlation and best.likelihood.parameters):
        return best
    for _ in range(_TURNS):
        likelihood = _given_fit(best, fit.posed.model, settings.search)
        route = fit.attempt.route.from_ranks(fit.attempt.ranks)
        plan = Plan(route, likelihood.held(), settings.search)
        fit = plan.run("the correlation about the constrained fit is another")
        free = recorded(fit, settings)
        again = constrained(free, fit, settings) or free
        if again.scores[-1] > best.scores[-1] - _LEAST_GAIN * abs(best.scores[-1]):
            break
        best = replace(again, likelihood=likelihood, information=None)
    return best
