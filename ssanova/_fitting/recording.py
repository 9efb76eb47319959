"""Turn a plan's last fit into an `Estimate`."""

from dataclasses import replace
from functools import partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._engines.posterior import linear_predictor
from ssanova._engines.protocol import Posterior
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._fitting.pearson import fletcher_scale
from ssanova._fitting.steering.attempt import Fit
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.latent.likelihood import Latent
from ssanova._objectives import latent
from ssanova._objectives.coupling import correction
from ssanova._optimize.options import not_converged

_MODE_SHORTFALL = 0.05  # the most, as a deviance, that one more step of reweighting may still gain


def recorded(fit: Fit, settings: Settings) -> Estimate:
    """Return the record of a fit, with a family's posterior under the expected information."""
    objective = fit.objective
    best, path, posed, search = fit.best, fit.minimum.descent.path, fit.posed, settings.search
    found, posterior, family = best.evaluation, best.posterior, posed.likelihood.family
    n, likelihood, shared = posed.model.quadratic.data.n, best.state.likelihood, None
    if posed.irls is None:
        criterion, solution = search.criterion(posed.model.problem), found.solution
        scale = criterion.estimate_scale(solution.rss, solution.penalty, found.trace)
    elif isinstance(objective, latent.LatentObjective) and not likelihood.is_absent:
        scale, shared = likelihood.scale, latent.correction(best, objective)
    else:
        if not family.has_one_information:  # as in mgcv
            of_rows = likelihood.given if isinstance(likelihood, Latent) else likelihood
            model = posed.model.reweighted(of_rows.quadratic(posed.irls.data))
            found = model.problem.factor(best.solution.x).evaluate("reml")
            posterior = model.posterior(found.solution)
        scale = search.scale or family.scale or fletcher_scale(posed.irls.data, family, found.trace)
        shared = correction(posed, best.solution.x, found.trace)
    if isinstance(likelihood, Latent):
        likelihood = replace(likelihood, scale=float(scale), guess=None)
    shortcoming = _shortcoming(fit, posterior, search.maxiter)
    # With features a Hessian lacks only small terms, but without them it may rest on probes.
    is_sure = posed.model.problem.exact_hessian or posterior.ranks is not None
    accurate = search.is_likelihood and is_sure
    return Estimate(
        posterior=posterior,
        likelihood=likelihood,
        n=n,
        scale=float(scale),
        edf=found.edf,
        trace=found.trace,
        scores=objective.scores(np.array([at.loss.value for at in path]), best),
        thetas=np.array([at.theta for at in path]),
        converged=not shortcoming,
        warnings=(*fit.warnings, *filter(None, [shortcoming])),
        information=objective.information(best) if accurate else None,
        correction=shared,
    )


def _count_inadmissible(rows: Rows, posterior: Posterior, family: Family) -> int:
    return not family.admits(linear_predictor(posterior, rows))


def _shortcoming(fit: Fit, posterior: Posterior, maxiter: int) -> str:
    """Say why the fit has not converged, or nothing if it has."""
    descent, state = fit.minimum.descent, fit.posed.irls
    if state is not None and state.is_blocked:
        family = state.likelihood.family
        count = partial(_count_inadmissible, posterior=posterior, family=family)
        if state.rows.sum(count, "range"):
            return f"The fit did not converge. {family.range_advice}"
    if not descent.converged:
        return not_converged(None if descent.stalled else maxiter)
    return not_converged(None) if fit.posed.shortfall > _MODE_SHORTFALL else ""
