"""Pose the problem of a finished fit again, for what the results compute only when asked."""

from dataclasses import replace

import numpy as np

from ssanova._design.dataset import Dataset
from ssanova._engines.posers import pose_like
from ssanova._engines.protocol import WorkingModel
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._fitting.steering.attempt import ModelObjective
from ssanova._fitting.steering.plan import Plan
from ssanova._fitting.steering.route import ONLY_EXACT, choose_route
from ssanova._likelihoods.families.table import as_family
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.latent.likelihood import Latent
from ssanova._likelihoods.likelihood import Curvature, Quadratic
from ssanova._linalg import Array
from ssanova._messages import advance
from ssanova._objectives.gaussian import GaussianObjective
from ssanova._objectives.laplace import LaplaceObjective
from ssanova._objectives.latent import LatentObjective, poser_at
from ssanova._objectives.mode import IRLSState, Posed
from ssanova._optimize.newton import descend
from ssanova._optimize.search import Search

_TOLERANCE = 1e-3  # as a deviance; finer than a picture can show


def as_fitted(estimate: Estimate, quadratic: Quadratic) -> WorkingModel:
    """Pose the fit's quadratic with the same engine and the same features."""
    # A family's matrices have the weights of the step before its last.
    return pose_like(estimate.posterior, quadratic, estimate.likelihood.is_quadratic)


def is_cheapest(estimate: Estimate) -> bool:
    """Whether no other form is cheaper than that of the fit."""
    return estimate.ranks is not None or estimate.n <= ONLY_EXACT


def cheapest(estimate: Estimate, quadratic: Quadratic) -> WorkingModel:
    """Pose the fit's quadratic in the cheapest form that is accurate at its θ."""
    if is_cheapest(estimate):
        return as_fitted(estimate, quadratic)
    data, automatic = quadratic.independent, np.full(len(estimate.edf), np.nan)
    search = Search("reml", fixed=estimate.posterior.theta, start=automatic)
    gaussian = Independent(as_family("gaussian"))
    route = choose_route(data, Settings(gaussian, search, "auto", automatic), is_for_tests=True)
    fit = Plan(route, gaussian, search).run("its tests are quicker on features")
    return fit.posed.model.reweighted(quadratic) if quadratic.correlation else fit.posed.model


def objective_at(
    estimate: Estimate,
    data: Dataset,
    with_eta: Dataset | None,
    model: WorkingModel,
    search: Search,
    precise: bool = False,
) -> ModelObjective:
    """Return an objective that starts at the estimate, on a model that was posed there.

    ``with_eta`` is the data with the fit's linear predictor, which only a family needs.
    """
    likelihood = estimate.likelihood
    if with_eta is None:
        return GaussianObjective(likelihood, model, search, precise)
    state = IRLSState.of(likelihood, data, with_eta, Curvature.OBSERVED)
    if isinstance(likelihood, Latent):
        poser = poser_at(Posed(likelihood, model, state), search)
        return LatentObjective(poser, likelihood, search)
    near = model.problem.factor(estimate.x).evaluate("reml")
    if not likelihood.family.has_one_information:
        model = model.reweighted(state.quadratic)
    return LaplaceObjective(Posed(likelihood, model, state), search, near, precise=precise)


def scores_at(
    estimate: Estimate,
    data: Dataset,
    with_eta: Dataset | None,
    model: WorkingModel,
    search: Search,
    thetas: Array,
) -> Array:
    """Return the score at each row of ``thetas``, with any other parameters at their best there.

    It is NaN where there is no fit. The other arguments are those of `objective_at`.
    """
    theta = estimate.posterior.theta
    objective = objective_at(estimate, data, with_eta, model, replace(search, fixed=theta))
    parameters, losses = objective.parameters, np.full(len(thetas), np.nan)
    fit = objective(parameters.vector(estimate.x))
    for i, other in enumerate(thetas):
        advance("scores")
        try:
            start = objective(parameters.vector(np.append(other, estimate.posterior.angles)), fit)
        except np.linalg.LinAlgError:
            continue
        descent = descend(objective, parameters, start, _TOLERANCE, search.maxiter)
        losses[i] = descent.best.loss.value
    return objective.scores(losses, fit)
