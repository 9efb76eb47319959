"""Whether neighbouring errors are alike.

A spline in time takes much of such errors for signal, so the residuals of the fit look fine. But
smoothing independent errors leaves neighbouring residuals *unlike*, by an amount that follows from
the degrees of freedom. So the correlation is measured against that, and against how little it
varies once the smoothing has been chosen. That is the score test of ρ = 0. It understates a strong
correlation in one short series, which a likelihood ratio from the series' spectrum then confirms.
Neither needs a second fit.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
from scipy import special

from ssanova._data.responses.censored import Censored
from ssanova._data.rows import Rows
from ssanova._data.schema import ONES, ones
from ssanova._inference.checks.check import (
    LEVEL,
    SERIOUS_LEVEL,
    Check,
    caveat,
    is_noisy,
    whitened,
    with_fit,
)
from ssanova._inference.checks.orderings import (
    Ordering,
    in_row_order,
    in_series,
    may_follow_response,
    orderings,
)
from ssanova._inference.checks.spectrum import ResidualSpectrum, curves_along, whittle_test
from ssanova._inference.checks.windows import FIRST_ROWS, Windows
from ssanova._inference.distribution.mixture import Steps
from ssanova._inference.fitted import FittedModel
from ssanova._inference.residuals import row_measures
from ssanova._likelihoods.distributions.multinomial import Multinomial
from ssanova._likelihoods.families.ordinal import Ordinal
from ssanova._likelihoods.families.quantile import Pinball
from ssanova._linalg import EPS, Array, squared_norm

# tests/benchmarks/trust.py measures how often these warn, of sound and of correlated data.
_ALTERNATING = 4.0  # standard deviations past which it warns of a negative correlation
_UNNAMED = 0.8  # the weight of the evidence from the order of the rows, against that from a time
_SERIOUS_RHO = 0.15  # below which standard errors are at most a sixth too small
# The p-value at which the likelihood ratio has its say in any other family. Its noise hides most of
# a process from the neighbours, and the usual level would miss a quarter of those that matter.
_BENEATH_NOISE = 0.05


def _lag_sums(residuals: Array, later: Array, earlier: Array) -> Array:
    """Return three sums over pairs of neighbouring residuals (a, b).

    They are Σ ab, Σ (a² + b²) / 2 and Σ (ab)². The first over the second is the correlation, and
    the third estimates the variance of the first.
    """
    products = (a := residuals[later]) * (b := residuals[earlier])
    squares = (squared_norm(a) + squared_norm(b)) / 2
    return np.array([products.sum(), squares, squared_norm(products)])


class _Evidence(NamedTuple):
    """The evidence for ρ in one ordering of some rows, in standard deviations; and its estimate."""

    rows: Rows
    ordering: Ordering
    rho: Callable[[], float]
    z: float


def _expected_products(fitted: FittedModel, rows: Rows, ordering: Ordering) -> float:
    """Return the mean of Σ r_i r_j over neighbours for independent errors, which is -Σ A_ij."""
    estimate = fitted.estimate
    weights = (rows if estimate.family.is_linear else estimate.likelihood.working(rows)).weights
    roots = scipy.sparse.diags_array(np.sqrt(weights), format="csr")
    later, earlier, unit = roots[ordering.later], roots[ordering.earlier], ones(len(ordering.later))
    # u'Cv = ((u + v)'C(u + v) - (u - v)'C(u - v)) / 4, and each of those is a leverage.
    above, below = (
        estimate.leverage(Rows(rows.columns, unit, unit, operator)).sum()
        for operator in (later + earlier, later - earlier)
    )
    return float(below - above) / 4


def _score_test(fitted: FittedModel, rows: Rows, residuals: Array, ordering: Ordering) -> _Evidence:
    """Compare the correlation of neighbouring residuals with that of independent errors.

    Uneven variances make it vary more than the model says, and the residuals show by how much. The
    model's figure is the floor, since rows without one rare event show next to no variance.
    """
    estimate = fitted.estimate
    spectrum, used = ResidualSpectrum.of(estimate, ordering), np.zeros(len(rows), dtype=bool)
    used[ordering.later] = used[ordering.earlier] = True
    residuals = residuals - residuals[used].mean()  # which in some rows need not be near zero
    products, _, spread = _lag_sums(residuals, ordering.later, ordering.earlier)
    squares = np.sum(residuals[used] ** 2) + EPS
    mean_square = max(spread / len(ordering.later), (1 - estimate.trace / estimate.n) ** 2)
    is_chosen = bool(np.isnan(fitted.settings.search.fixed).all())
    variance = spectrum.null_variance(is_chosen) * used.sum() * mean_square + EPS
    z = (products - spectrum.null_correlation * squares) / np.sqrt(variance)
    # The spectrum is rough for short series with slopes of their own, so the hat matrix must agree.
    if ordering.by and not fitted.joint and special.ndtr(-z) < LEVEL:
        z = min(z, (products - _expected_products(fitted, rows, ordering)) / np.sqrt(variance))
    return _Evidence(rows, ordering, partial(spectrum.rho, products / squares), float(z))


def _has_mean_model(fitted: FittedModel) -> bool:
    """Whether its residuals are Pearson's, to which a curve can be added back."""
    return not (fitted.joint or isinstance(fitted.estimate.family, Pinball))


def _likelihood_ratio_test(fitted: FittedModel, rows: Rows, ordering: Ordering) -> _Evidence:
    """Add the curve in time back to the residuals of one series, and split them anew.

    The curve is taken at even times, since at uneven ones it would look like a random walk.
    """
    design, estimate, time = fitted.design, fitted.estimate, str(ordering.time)
    order = np.append(ordering.earlier[0], ordering.later)
    times = np.linspace(rows.columns[time][order[0]], rows.columns[time][order[-1]], len(order))
    parts = frozenset(part.name for part in design.subspaces if design.keys({part.name}) == [time])
    curve = estimate.posterior.mean({ONES: ones(len(times)), time: times}, parts)
    family, mean = estimate.family, row_measures.mean(estimate, rows)
    precision = family.pearson_weights(mean, rows.weights) / estimate.error_scale
    slope = np.mean(family.link.slope(rows.eta) * np.sqrt(precision))  # of a residual, in η
    series = whitened(fitted, rows)[order] + slope * curve
    rho, ratio = whittle_test(series, curves_along(estimate, ordering)[1], not family.is_linear)
    return _Evidence(rows, ordering, lambda: rho, float(np.sqrt(ratio)))


def _advice(fitted: FittedModel, ordering: Ordering, rho: float) -> str:
    variables = fitted.design.schema.variables
    by = [column for key in ordering.by for column in variables[key].columns]
    groups = f", by={by[0] if len(by) == 1 else by!r}" if by else ""
    is_gaussian = fitted.family_name == "gaussian"
    is_exact = is_gaussian and fitted.estimate.family.link.name == "identity"
    is_exact &= not (ordering.has_ties or isinstance(fitted.outcome, Censored))
    groups += ", nugget=True" * (is_gaussian and not is_exact)
    if ordering.time is None:
        where, otherwise = "successive rows", "for groups of rows that need re()"
        remedy = "errors=AR1(time, by=series) with the columns that hold those"
    else:
        time = variables[ordering.time]
        where, remedy = f"neighbours in {time.label}", f"errors=AR1({time.columns[0]!r}{groups})"
        otherwise = f"for skew or far outliers in {time.label}"
    if isinstance(fitted.estimate.family, Pinball | Ordinal):
        remedy = "cov_type='cluster' to fit(), with groups= that are long stretches of the series"
    elif fitted.family_name == Multinomial.name:
        remedy = "a formula with a random effect for each short stretch of the series"
    part = "errors" if is_exact else "latent"
    return (
        f"The errors look autocorrelated: those of {where} correlate about {rho:.2f}. The fit "
        f"takes that for signal, and its bands and p-values are too small. Pass {remedy}."
        f"{caveat(fitted, part) * ('AR1' in remedy)} If the rows are no series, "
        f"look for a missing term, or {otherwise}."
    )


def _of_independent_fit(fitted: FittedModel, windows: Windows) -> Check | None:
    """Test a fit that assumes independent errors, in the ordering where they are most alike.

    The p-value has Bonferroni's correction for the number of orderings that were tried.
    """
    estimate, tried = fitted.estimate, list(orderings(fitted.design, windows))
    if first := windows.get(FIRST_ROWS):
        given = in_row_order(first)
        is_new = not any(np.array_equal(order.later, given.later) for _, order in tried)
        mean = row_measures.mean(estimate, first)
        if is_new and not may_follow_response(fitted.design, first, mean):
            tried.append((first, given))
    sets = {id(rows): rows for rows, _ in tried}  # as small data have the same rows in each order
    noisy = {key: whitened(fitted, rows) for key, rows in sets.items() if is_noisy(fitted, rows)}
    found = [
        _score_test(fitted, rows, noisy[id(rows)], by) for rows, by in tried if id(rows) in noisy
    ]
    if not found:
        return None
    # A named time is better advice than the order of the rows, which often follows it.
    best = max(found, key=lambda each: each.z * (1 if each.ordering.time else _UNNAMED))
    # The ratio cannot stand alone: it takes a clean wave of many cycles for correlated errors.
    is_one_series = best.ordering.time and not best.ordering.by
    level = LEVEL if estimate.family.is_linear else _BENEATH_NOISE
    if is_one_series and _has_mean_model(fitted) and special.ndtr(-best.z) < level:
        confirmed = _likelihood_ratio_test(fitted, best.rows, best.ordering)
        best = max(best, confirmed, key=lambda each: each.z)
    rho, pvalue = best.rho(), min(len(found) * special.ndtr(-best.z), 1.0)
    # Where the caller held the fit back, like residuals may be no more than its misfit.
    is_free = np.isnan(fitted.settings.search.fixed).all() and not estimate.active
    is_serious = bool(is_free and pvalue < SERIOUS_LEVEL and rho > _SERIOUS_RHO)
    advice = _advice(fitted, best.ordering, rho) if pvalue < LEVEL else ""
    return Check(rho, pvalue, advice, is_serious)


def _series_sums(rows: Rows, fitted: FittedModel) -> Array:
    series = in_series(rows)
    return _lag_sums(whitened(fitted, rows), series.later, series.earlier)


def _of_whitened_residuals(fitted: FittedModel) -> Check | None:
    """Check that a fit with AR(1) errors has left none of their correlation."""
    data, bare = fitted.with_eta, replace(fitted, observations=None)
    summarise = partial(_series_sums, fitted=bare)
    sums = summarise(data.rows) if isinstance(data.source, Rows) else data.sum(summarise, "checks")
    return _of_innovations(fitted, *sums)


def left_by_process(fitted: FittedModel, steps: Steps) -> Check | None:
    """Check that a latent process has left none of the correlation."""
    return _of_innovations(fitted, *_lag_sums(steps.residuals, steps.later, steps.later - 1))


def _of_innovations(
    fitted: FittedModel, products: float, squares: float, spread: float
) -> Check | None:
    """Test the `_lag_sums` of innovations against zero.

    Each degree of freedom of the fit may leave one pair of them unlike, so that much is allowed.
    """
    if not spread > 0:
        return None
    trace = fitted.estimate.trace
    excess = max(products, -products - squares * trace / max(fitted.estimate.n - trace, 1), 0)
    rho, pvalue = products / squares, 2 * special.ndtr(-excess / np.sqrt(spread))
    advice = (
        f"Successive whitened residuals still correlate {rho:.2f}, so the errors are not quite "
        "AR(1). Give any regular cycle a term such as s(t, period=...), and each series a curve of "
        "its own with re(g):s(t). If you gave rho=, leave it out."
    )
    return Check(rho, pvalue, advice if pvalue < LEVEL else "")


def autocorrelation(fitted: FittedModel, windows: Windows) -> Check | None:
    """Return the correlation of neighbouring errors in the likeliest time, if there is one."""
    if fitted.is_correlated:
        return _of_whitened_residuals(fitted)
    return _of_independent_fit(fitted, windows)


def ruled_out_alternation(fitted: FittedModel) -> Check | None:
    """Check for negatively correlated errors, in a fit whose gaps and step forbid a negative ρ.

    The statistic is the correlation of the closest neighbours, in standard deviations.
    """
    series, rows = fitted.facts.series, fitted.observed("check()").data.summary.sample
    if not (series and series.spacing and rows.lag) or series.spacing.is_signed:
        return None
    closest = np.flatnonzero(rows.lag.steps < 1.5 * series.spacing.shortest)
    if not fitted.estimate.likelihood.parameters or not len(closest):
        return None
    now, lag = rows.take(closest), rows.lag.take(closest)
    sides = now, Rows(lag.columns, lag.y, now.weights)
    products = np.prod([side.y - with_fit(fitted, side).eta for side in sides], axis=0)
    z = products.sum() / (squared_norm(products) ** 0.5 or 1.0)
    advice = (
        "The closest errors are negatively correlated, but rho can be negative only if every gap "
        "is a whole number of steps, and some are odd. Give AR1 the shortest gap as its step=, or "
        "number the periods and use that as its time."
    )
    return Check(z, advice=advice, is_serious=z < -_ALTERNATING)
