"""The likelihood that a fit by REML or ML maximised, with the constants that its score omits."""

from functools import partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.collinearity import whole_triangle
from ssanova._design.dataset import Dataset
from ssanova._engines.posterior import with_eta
from ssanova._fitting.estimate import Estimate
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.joint import Profile
from ssanova._likelihoods.latent.likelihood import Latent
from ssanova._likelihoods.partial import Partial
from ssanova._linalg import log_determinant
from ssanova._optimize.search import Search


def _omitted_constants(rows: Rows, family: Family, scale: float, has_normaliser: bool) -> float:
    """Return the part of -2 log likelihood that is the same for every f, and that scores omit."""
    total = -2 * family.saturated(rows.y, rows.weights, scale)
    return float(np.sum(total - family.normaliser(rows.y, rows.weights, scale) * has_normaliser))


def maximum(estimate: Estimate, data: Dataset, search: Search) -> float:
    """Return the marginal log likelihood at an estimate.

    As in lme4, REML integrates over unpenalised coefficients in the data's units. With several
    predictors, only that of ML has all its constants.
    """
    likelihood, score, scale = estimate.likelihood, float(estimate.scores[-1]), estimate.scale
    if isinstance(likelihood, Profile):
        return -data.n * score / 2
    is_known, is_gaussian = search.scale or estimate.family.scale, likelihood.is_quadratic
    M = data.n_fixed if search.method == "reml" else 0
    has_normaliser = isinstance(likelihood, Latent) or not (is_known or is_gaussian)
    constants = partial(
        _omitted_constants, family=estimate.family, scale=scale, has_normaliser=has_normaliser
    )
    if is_gaussian and not is_known:  # the score is the misfit times a root of a determinant
        n = data.n - M
        total = n * (1 + np.log(data.n * score / (n * scale)))
    else:
        total = data.n * score
    if isinstance(likelihood, Partial):
        rest = likelihood.normaliser(with_eta(data, estimate.posterior).rows, scale)
    else:
        rest = data.sum(constants, "likelihood")
    total += rest - M * np.log(2 * np.pi * scale) * (not has_normaliser)
    if M:
        total -= 2 * np.linalg.slogdet(data.design.units)[1]
        if is_gaussian:
            total += log_determinant(whole_triangle(data.design, data.source))
    return float(-total / 2)
