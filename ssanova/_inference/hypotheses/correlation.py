"""Allow in tests for the estimation of the errors' correlation.

In a short series, a curve in time takes up some of the errors, and leaves ρ too small. Judged at
that ρ, the curve then looks like a signal.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssanova._design.dataset import Dataset
from ssanova._engines.posers import pose_like
from ssanova._fitting.estimate import Estimate
from ssanova._inference.estimates.uncertainty import STEP
from ssanova._inference.hypotheses.likelihood_ratio import LikelihoodRatio
from ssanova._inference.hypotheses.wald import Estimates, Functionals
from ssanova._likelihoods.autoregressive import Autoregressive
from ssanova._likelihoods.latent.likelihood import Latent
from ssanova._likelihoods.likelihood import Likelihood, Quadratic
from ssanova._linalg import Array
from ssanova._objectives.gaussian import correlation_term
from ssanova._objectives.information import Information
from ssanova._objectives.mode import Posed
from ssanova._objectives.nuisance import Nuisance

_SLIGHT = 0.1  # a deviance, which moves a p-value near 0.05 by a twentieth of itself
_AT_LEAST = 5  # edf, so that ρ counts as known only where a mean's variance has some 200 df
_PRECISION = 0.05  # in the coordinate of ρ, whose standard error in a short series is ten times it
_SIMPLEX = 0.5  # about one of those standard errors, in any coordinate of a latent process
_USUAL_SHARE = 0.3  # of the noise, in a process that is looked for where the fit has none


def is_uncertain(estimate: Estimate, edf: float) -> bool:
    """Whether so many degrees of freedom could move an estimated ρ enough to matter to a test.

    They lower it by about 2 edf / n, and its variance is (1 - ρ²) / n. Beneath noise, n is the
    number of rows that would give it the variance that it has.
    """
    errors = estimate.likelihood
    if not (isinstance(errors, Autoregressive) and errors.parameters) or estimate.sandwich:
        return False
    (rows,) = estimate.n * errors.errors.innovation(np.array([errors.spacing.median]))
    if isinstance(errors, Latent) and not errors.is_absent and estimate.information:
        rows = min(rows, 4 / estimate.information.of_others(len(estimate.edf))[0, 0])
    return bool((2 * (edf + _AT_LEAST)) ** 2 > _SLIGHT * rows)


def _minimise(loss: Callable[[Array], float], likelihood: Likelihood, n: int) -> None:
    """Try values of a likelihood's parameters, for a loss that keeps the best of them."""
    from scipy.optimize import minimize, minimize_scalar

    values, lower, upper = np.transpose(
        [(p.value, p.lower, p.upper) for p in likelihood.parameters]
    )
    if not isinstance(likelihood, Latent):
        bounds, options = (lower[0], upper[0]), {"xatol": _PRECISION}
        minimize_scalar(lambda value: loss(np.array([value])), bounds=bounds, options=options)
        return
    if likelihood.is_absent:  # as a curve may have taken all of it
        usual = likelihood.restarted(_USUAL_SHARE * likelihood.shift * np.sqrt(n))
        values = np.array([parameter.value for parameter in usual.parameters])
    inwards = np.where(values + _SIMPLEX < upper, _SIMPLEX, -_SIMPLEX)
    simplex = np.vstack([values, values + np.diag(inwards)])
    settings = {"initial_simplex": simplex, "xatol": np.inf, "fatol": _SLIGHT / 2}
    minimize(loss, values, method="Nelder-Mead", bounds=np.c_[lower, upper], options=settings)


def at_null_correlation(
    ratio: LikelihoodRatio, data: Dataset, posed: Callable[[Quadratic], LikelihoodRatio]
) -> LikelihoodRatio:
    """Return the same test at the errors that are best without the term, given a way to pose it.

    For a latent process, the ``data`` have the fit's linear predictor.
    """
    likelihood, restricted = ratio.estimate.likelihood, ratio.search.by_likelihood("reml", None)
    here = correlation_term(Posed(likelihood, ratio.model), restricted)
    best, least = ratio, ratio.held_loss

    def loss(values: Array) -> float:
        nonlocal best, least
        moved = likelihood.at(values)
        other = posed(moved.quadratic(data))
        shift = correlation_term(Posed(moved, other.model), restricted) - here
        other = replace(other, kept=ratio.kept, shift=shift)
        if (found := other.held_loss) < least:
            best, least = other, found
        return found

    _minimise(loss, likelihood, data.n)
    return best


def with_uncertain_correlation(
    found: list[Estimates],
    sets: list[Functionals],
    estimate: Estimate,
    data: Dataset,
    information: Information,
    has_scale: bool,
) -> list[Estimates]:
    """Return some estimates with the changes that errors in ρ and the like make in them."""
    nuisance = Nuisance(estimate.likelihood, estimate.scale, True, has_scale)

    def covariances(values: Array) -> list[Array]:
        moved, posterior = nuisance.at(values), estimate.posterior
        if (likelihood := moved.likelihood.with_scale(moved.scale)) != estimate.likelihood:
            model = pose_like(posterior, likelihood.quadratic(data), False)
            posterior = model.posterior(model.problem.factor(estimate.x).solution)
        return [moved.scale * functionals.roots(posterior).covariance for functionals in sets]

    steps = [STEP if p.value + STEP < p.upper else -STEP for p in nuisance.parameters]
    here = [estimate.scale * each.roots(estimate.posterior).covariance for each in sets]
    there = zip(*map(covariances, nuisance.values + np.diag(steps)), strict=True)
    root = np.linalg.cholesky(information.of_others(len(estimate.x))).T / steps
    return [
        replace(given, changes=np.tensordot(root, np.array(moved) - V, axes=1))
        for given, V, moved in zip(found, here, there, strict=True)
    ]
