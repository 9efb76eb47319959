"""What the working weights add to the gradient of the complexity, as they move with the mode.

A change dη in the linear predictor changes the complexity by Σ_j w_j u_j dη_j, where

    u_j = (∂ complexity / ∂ log w_j) (d log w_j / dη_j) / w_j.

The first factor is the leverage A_jj for a log determinant, under ML with d taken as known. For
tr A it is the slope of A_jj in the logarithm of all of θ. That slope, and the second factor, are
found by central differences. A partial likelihood gives w_j u_j whole, from its risk sets.
`adjoint.py` turns u into the gradient's k terms.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._engines.protocol import Posterior
from ssanova._likelihoods.likelihood import Curvature, Likelihood
from ssanova._likelihoods.partial import Partial
from ssanova._linalg import Array, matmul, thin_qr
from ssanova._objectives.adjoint import adjoint_of
from ssanova._objectives.mode import Posed
from ssanova._optimize.problem import Factorisation
from ssanova._optimize.search import Search

_THETA_STEP = 0.01  # in log θ
_ETA_STEP = 1e-5  # of a logit or a logarithm, or as a share of an η that has units


def _with_leverage(
    rows: Rows, likelihood: Likelihood, posteriors: list[Posterior], given_d: bool
) -> Rows:
    """Attach the leverage under one posterior, or its slope in log θ between two."""
    working = likelihood.working(rows, Curvature.OBSERVED)
    found = [posterior.leverage(working, given_d) for posterior in posteriors]
    slope = found[0] if len(found) == 1 else (found[1] - found[0]) / (2 * _THETA_STEP)
    return replace(rows, leverage=slope)


def _through_weights(rows: Rows, working: Rows, likelihood: Likelihood) -> Array:
    """Return u for a function whose slope in each log w_j is the row's ``leverage``."""
    step = _ETA_STEP * (np.abs(rows.eta) + 1e-200 if likelihood.family.link.has_units else 1.0)
    above, below = (
        likelihood.working(rows.at(rows.eta + h), Curvature.OBSERVED).weights for h in (step, -step)
    )
    return rows.leverage * ((above - below) / (2 * step * working.weights)) / working.weights


def _with_slopes(
    data: Dataset, likelihood: Partial, posterior: Posterior, given_d: bool
) -> Dataset:
    """Attach the slope of the complexity in each η, in the place of a leverage."""
    Z = posterior.sum_of(data.design.everything).covariance_roots(data.rows.columns, False)[0]
    if given_d and data.n_fixed:
        along = thin_qr(posterior.fixed_root())[0]
        Z -= matmul(along, matmul(along.T, Z))
    rows = replace(data.rows, leverage=likelihood.profile(data.rows).determinant_slopes(Z))
    return replace(data, source=rows, summary=replace(data.summary, sample=rows))


def _through_risk_sets(rows: Rows, working: Rows) -> Array:
    """Return u for a function whose slope in each η_j is the row's ``leverage``."""
    return rows.leverage / working.weights


def complexity_adjoint(
    mode: Posed, factor: Factorisation, search: Search
) -> tuple[Dataset, Posterior, Array]:
    """Return the rows with their leverages, the adjoint, and the gradient that it gives."""
    assert mode.irls is not None
    model, solution, likelihood = mode.model, factor.solution, mode.likelihood
    steps = [0.0] if search.is_likelihood else [-_THETA_STEP, _THETA_STEP]
    posteriors = [
        model.posterior(replace(solution, theta=np.exp(h) * solution.theta)) for h in steps
    ]
    given_d = search.method == "ml"
    if isinstance(likelihood, Partial):
        data = _with_slopes(mode.irls.data, likelihood, posteriors[0], given_d)
        return data, *adjoint_of(_through_risk_sets, data, likelihood, model, factor)
    data = mode.irls.data.map(
        partial(_with_leverage, likelihood=likelihood, posteriors=posteriors, given_d=given_d)
    )
    u = partial(_through_weights, likelihood=likelihood)
    return data, *adjoint_of(u, data, likelihood, model, factor)
