"""The criterion of a finished fit at other smoothing parameters."""

from dataclasses import replace

import numpy as np

from ssanova._design.dataset import Dataset
from ssanova._engines.protocol import WorkingModel
from ssanova._fitting.estimate import Estimate
from ssanova._fitting.repose import objective_at
from ssanova._linalg import Array
from ssanova._messages import advance
from ssanova._optimize.newton import descend
from ssanova._optimize.search import Search

_TOLERANCE = 1e-3  # as a deviance; finer than a picture can show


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
        losses[i] = descend(
            objective, parameters, start, _TOLERANCE, search.maxiter
        ).best.loss.value
    return objective.scores(losses, fit)
