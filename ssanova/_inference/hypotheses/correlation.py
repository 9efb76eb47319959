"""Allow in tests for the estimation of the errors' correlation.

In a short series, a curve in time takes up some of the errors, and leaves ρ too small. Judged at
that ρ, the curve then looks like a signal.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ssanova._engines.posers import pose_like
from ssanova._engines.protocol import WorkingModel
from ssanova._fitting.estimate import Estimate
from ssanova._inference.estimates.uncertainty import STEP
from ssanova._inference.hypotheses.likelihood_ratio import LikelihoodRatio
from ssanova._inference.hypotheses.wald import Estimates, Functionals
from ssanova._likelihoods.autoregressive import Autoregressive
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._objectives.gaussian import correlation_term
from ssanova._objectives.information import Information
from ssanova._objectives.mode import Posed

_SLIGHT = 0.1  # a deviance, which moves a p-value near 0.05 by a twentieth of itself
_AT_LEAST = 5  # edf, so that ρ counts as known only where a mean's variance has some 200 df
_PRECISION = 0.05  # in the coordinate of ρ, whose standard error in a short series is ten times it
_LEAST_CURVATURE = 0.5  # of a flat likelihood, which leaves a variance one degree of freedom


def is_uncertain(estimate: Estimate, edf: float) -> bool:
    """Whether so many degrees of freedom could move an estimated ρ enough to matter to a test.

    They lower it by about 2 edf / n, and its variance is (1 - ρ²) / n.
    """
    errors = estimate.likelihood
    if not (isinstance(errors, Autoregressive) and errors.parameters) or estimate.sandwich:
        return False
    (spread,) = errors.correlation.innovation(np.array([errors.spacing.median]))
    return bool((2 * (edf + _AT_LEAST)) ** 2 > _SLIGHT * estimate.n * spread)


def at_null_correlation(
    ratio: LikelihoodRatio, posed: Callable[[WorkingModel], LikelihoodRatio]
) -> LikelihoodRatio:
    """Return the same test at the ρ that is best without the term, given a way to pose it."""
    from scipy.optimize import minimize_scalar

    likelihood, model = ratio.estimate.likelihood, ratio.model
    restricted = ratio.search.by_likelihood("reml", None)
    here = correlation_term(Posed(likelihood, model), restricted)
    best, least = ratio, ratio.held_loss

    def loss(value: float) -> float:
        nonlocal model, best, least
        moved = likelihood.at(np.array([value]))
        model = model.reweighted(moved.quadratic(model.quadratic.data))
        shift = correlation_term(Posed(moved, model), restricted) - here
        other = replace(posed(model), kept=ratio.kept, shift=shift)
        if (found := other.held_loss) < least:
            best, least = other, found
        return found

    (rho,) = likelihood.parameters
    minimize_scalar(loss, bounds=(rho.lower, rho.upper), options={"xatol": _PRECISION})
    return best


def with_uncertain_correlation(
    found: list[Estimates],
    sets: list[Functionals],
    estimate: Estimate,
    quadratic: Quadratic,
    information: Information,
    has_scale: bool,
) -> list[Estimates]:
    """Return some estimates with the changes that errors in ρ and the scale make in them."""
    (rho,), k = estimate.likelihood.parameters, len(estimate.x)
    step = STEP if rho.value + STEP < rho.upper else -STEP
    moved = estimate.likelihood.at(np.array([rho.value + step])).quadratic(quadratic.data)
    model = pose_like(estimate.posterior, moved, False)
    posterior = model.posterior(model.problem.factor(estimate.x).solution)
    covariance = information.covariance(np.zeros(len(estimate.edf)), _LEAST_CURVATURE)[k:, k:]
    root = np.linalg.cholesky(covariance).T

    def changed(functionals: Functionals, given: Estimates) -> Estimates:
        V = given.covariance
        slopes = [(estimate.scale * functionals.roots(posterior).covariance - V) / step, V]
        return replace(given, changes=np.tensordot(root, slopes[: 1 + has_scale], axes=1))

    return [*map(changed, sets, found)]
