"""The gradient in θ of a function that moves with the mode of a likelihood.

Suppose that a change dη in the linear predictor changes the function by Σ_j w_j u_j dη_j. Fit u as
if it were a response, with the working weights w, and call that fit the *adjoint*. If c_u are its
coefficients and c those of the mode, the gradient in θ_i is c_u'Q_i c. So one more response gives
all k terms. The mode moves as the true curvature says, so where that is not the working weight, the
adjoint is refined by fitting the difference too.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design
from ssanova._engines.protocol import Posterior, WorkingModel
from ssanova._likelihoods.likelihood import Curvature, Likelihood, Quadratic
from ssanova._linalg import Array
from ssanova._optimize.problem import Factorisation

# Given rows with their linear predictor, and the working rows there, returns u.
Response: TypeAlias = Callable[[Rows, Rows], Array]

_REFINEMENTS = 12  # at most; each takes a pass over the rows
_ENOUGH = 1e-4  # the relative change in the gradient that ends them


def through_deviance(rows: Rows, working: Rows) -> Array:
    """Return u for the deviance."""
    return 2 * (rows.eta - working.y)


def is_newtons(data: Dataset, likelihood: Likelihood) -> bool:
    """Whether the working weights are the true curvature, as far as the sample shows."""
    if likelihood.couples_rows:
        return True
    sample = data.summary.sample
    weights = likelihood.working(sample, Curvature.OBSERVED).weights
    return bool((np.abs(likelihood.curvature(sample) - weights) <= 1e-9 * weights).all())


def _responding(
    rows: Rows, likelihood: Likelihood, design: Design, u: Response, last: Posterior | None
) -> Rows:
    """Return the working rows with the response u, refined by the ``last`` adjoint."""
    working = likelihood.working(rows, Curvature.OBSERVED)
    y = u(rows, working) + rows.observe(design.offset)
    if last is not None:
        fit = rows.observe(partial(last.mean, selection=design.everything))
        y = y + (1 - likelihood.curvature(rows) / working.weights) * fit
    return replace(working, y=y)


def adjoint_of(
    u: Response, data: Dataset, likelihood: Likelihood, model: WorkingModel, factor: Factorisation
) -> tuple[Posterior, Array]:
    """Return the adjoint and the gradient, for rows at the mode of a model that is posed there."""
    respond = partial(_responding, likelihood=likelihood, design=data.design, u=u)
    adjoint, gradient, x = None, np.zeros(()), factor.solution.x
    is_exact = is_newtons(data, likelihood)
    for _ in range(_REFINEMENTS):
        posed = model.responding(Quadratic(data.map(partial(respond, last=adjoint))))
        other, before = posed.problem.factor(x), gradient
        adjoint, gradient = posed.posterior(other.solution), factor.cross_products(other)
        if is_exact or np.allclose(gradient, before, rtol=_ENOUGH, atol=0):
            break
    assert adjoint is not None
    return adjoint, gradient
