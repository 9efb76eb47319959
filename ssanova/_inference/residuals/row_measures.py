"""What can be said of each row from that row alone, and so of any partition of a Dask frame."""

import zlib
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import special

from ssanova._data.rows import Rows
from ssanova._engines.posterior import linear_predictor
from ssanova._fitting.estimate import Estimate
from ssanova._likelihoods.families.ordinal import Ordinal
from ssanova._likelihoods.families.quantile import Pinball
from ssanova._likelihoods.latent.likelihood import Latent
from ssanova._likelihoods.likelihood import Curvature
from ssanova._linalg import Array

# The rows carry the fit's linear predictor.
RowMeasure: TypeAlias = Callable[[Estimate, Rows], Array]

_LEAST_TAIL = 1e-300  # which keeps a quantile residual within 37
_LOGISTIC = 1 / 3  # the information that a logistic variable has of its centre


def mean(estimate: Estimate, rows: Rows) -> Array:
    """Return the fitted mean of each row."""
    return estimate.family.link.mean(rows.eta)


def residual(estimate: Estimate, rows: Rows) -> Array:
    """Return each response less its fitted mean."""
    return rows.y - mean(estimate, rows)


def independent(estimate: Estimate, rows: Rows) -> Rows:
    """Return the rows, decorrelated if their errors are correlated, with their linear predictor."""
    if (correlation := estimate.likelihood.correlation) is None:
        return rows
    rows = correlation.decorrelate(rows)
    return rows.at(linear_predictor(estimate.posterior, rows))


def pearson_residual(estimate: Estimate, rows: Rows) -> Array:
    """Return (y - μ) √(w / V(μ)) for a variance function V, or a quantile's standardised score."""
    if isinstance(estimate.family, Pinball):
        score, information = estimate.likelihood.derivatives(rows.unsampled, Curvature.EXPECTED)
        return score / np.sqrt(information)
    weights = estimate.family.pearson_weights(mean(estimate, rows), rows.unsampled.weights)
    return residual(estimate, rows) * np.sqrt(weights)


def deviance_residual(estimate: Estimate, rows: Rows) -> Array:
    """Return the square root of each row's weighted deviance, with the sign of y - μ."""
    family = estimate.family
    deviance = family.own_scale * family.deviance_at(
        rows.y, family.link.clipped(rows.eta), rows.unsampled.weights
    )
    return np.sign(residual(estimate, rows)) * np.sqrt(np.maximum(deviance, 0))


def working_residual(estimate: Estimate, rows: Rows) -> Array:
    """Return the residual on the scale of the link, which is (y - μ) dη/dμ for most families.

    Without a link it is y - μ, also for a t or a quantile. That of a rating is its score over
    the information of the latent logistic variable, since an unlikely one has next to none itself.
    """
    if isinstance(family := estimate.family, Ordinal):
        return family.expansion(rows.y, rows.eta, np.ones(len(rows)), False)[0] / _LOGISTIC
    if family.link.name == "identity":
        return rows.y - rows.eta
    kind = Curvature.CAUTIOUS if family.link.has_units else Curvature.EXPECTED
    return estimate.likelihood.working(rows, kind).y - rows.eta


def whitened_residual(estimate: Estimate, rows: Rows) -> Array:
    """Return the Pearson residuals of the independent rows, or a process's innovations."""
    if isinstance(estimate.likelihood, Latent):
        found = estimate.likelihood.integral(rows)
        rows = found.filter.innovations(found.working)
        return (rows.y - rows.eta) * np.sqrt(rows.weights * estimate.family.own_scale)
    return pearson_residual(estimate, independent(estimate, rows))


def normal_scores(below: Array, mass: Array | float, above: Array, y: Array) -> Array:
    """Return the normal quantile of each response, given P(Y < y), P(Y = y) and P(Y > y).

    One that has a ``mass`` takes a random place within it. The responses give the seed, so that the
    draws repeat, and are not those from which the caller may have simulated the data.
    """
    place = np.random.default_rng(zlib.crc32(y.tobytes())).random(len(y))
    below, above = below + place * mass, above + (1 - place) * mass
    nearer = special.ndtri(np.maximum(np.minimum(below, above), _LEAST_TAIL))
    return np.where(below < above, nearer, -nearer)


def quantile_residual(estimate: Estimate, rows: Rows) -> Array:
    """Return the `normal_scores` of the independent responses (Dunn and Smyth, 1996)."""
    rows, family = independent(estimate, rows), estimate.family
    observed = rows.y, mean(estimate, rows), rows.unsampled.weights / estimate.scale
    below, above = family.tails(*observed)
    mass = family.mass(*observed) if family.reaches_range or family.is_rate else 0.0
    return normal_scores(below, mass, above, rows.y)
