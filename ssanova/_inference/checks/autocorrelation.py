"""Whether neighbouring errors are alike.

A spline in time takes much of such errors for signal, so the residuals of the fit look fine. But
smoothing independent errors leaves neighbouring residuals *unlike*, by an amount that follows from
the degrees of freedom. So the correlation is measured against that, and where it stands out and the
rows are few, the model is fitted with AR(1) errors to make sure. A fit with few degrees of freedom
for each row can hide little of it, so there a slight correlation needs no second fit.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from ssanova._data.rows import Rows
from ssanova._data.series import with_lag
from ssanova._data.spacing import GapCounts, Spacing
from ssanova._data.survey import survey
from ssanova._fitting.estimate import Settings
from ssanova._fitting.estimator import Estimator
from ssanova._inference.checks.check import LEVEL, Check, caveat, is_noisy, whitened, with_fit
from ssanova._inference.checks.orderings import FEWEST_PAIRS, Ordering, in_series, orderings
from ssanova._inference.checks.windows import Windows
from ssanova._inference.fitted import FittedModel
from ssanova._likelihoods.autoregressive import Autoregressive
from ssanova._linalg import Array
from ssanova._optimize.search import Search

# tests/benchmarks/trust.py measures how often these warn, of sound and of correlated data.
_WORTH_A_FIT = 2.3  # standard deviations of the correlation, past which AR(1) errors are fitted
_CONFIRMED = 12.0  # twice the log likelihood ratio of that fit, past which it warns
_SMOOTHER = 100.0  # that fit starts from θ over this, with a third of the edf of a cubic spline
_UNCONFIRMED = 5.0  # standard deviations past which it warns, where no fit can confirm it
_ALTERNATING = 4.0  # standard deviations past which it warns of a negative correlation
_UNNAMED = 0.8  # the weight of the evidence from the order of the rows, against that from a time
_SERIOUS_RHO = 0.15  # below which standard errors are at most a sixth too small


def _lag_sums(residuals: Array, later: Array, earlier: Array) -> Array:
    """Return three sums over pairs of neighbouring residuals (a, b).

    They are Σ ab, Σ (a² + b²) / 2 and Σ (ab)². The first over the second is the correlation, and
    the third estimates the variance of the first.
    """
    products = residuals[later] * residuals[earlier]
    squares = (np.sum(residuals[later] ** 2) + np.sum(residuals[earlier] ** 2)) / 2
    return np.array([products.sum(), squares, np.sum(products**2)])


def _smoothing_bias(fitted: FittedModel, ordering: Ordering) -> float:
    """Return the correlation that smoothing along the ordering leaves in independent errors.

    A smoother that takes the lowest share s of the frequencies leaves -sin(πs) / (π (1 - s)).
    """
    design, estimate = fitted.design, fitted.estimate
    along = {ordering.time, *ordering.by}
    own = [set(design.keys({part.name})) <= along for part in design.subspaces]
    share = min((1 + estimate.edf[np.array(own, dtype=bool)].sum()) / estimate.n, 0.9)
    return float(-np.sin(np.pi * share) / (np.pi * (1 - share)))


def _by_refitting(fitted: FittedModel, rows: Rows, ordering: Ordering) -> tuple[float, float]:
    """Return ρ between neighbours by REML, and twice its log likelihood ratio to independence."""
    data, estimate, asked = fitted.observed("check()").data, fitted.estimate, fitted.settings
    rows = replace(rows, eta=None)
    if has_copies := len(rows) < data.n:
        data = replace(data, source=rows, survey=survey(rows))
    previous, steps = np.arange(data.n), np.full(data.n, np.inf)
    previous[ordering.later], steps[ordering.later] = ordering.earlier, 1.0
    rows = with_lag(rows, previous, steps)
    series = replace(data, source=rows, survey=survey(rows))
    spacing = Spacing.of(GapCounts.of(steps[ordering.later], 0.0), 1.0)
    free = np.full(len(estimate.edf), np.nan)
    search = Search("reml", free, free, tol=0.01)
    settings = Settings(estimate.likelihood, search, "auto", asked.ranks)
    likelihood = Autoregressive.of(estimate.family, spacing, None)
    # One descent from a far smoother fit finds the minimum at which the errors take the wiggles.
    smoother = replace(settings.search, start=estimate.posterior.theta / _SMOOTHER)
    other = Estimator(series, replace(settings, likelihood=likelihood, search=smoother)).estimate()
    search = asked.search
    is_held = search.scale or asked.constraints or np.isfinite(search.fixed).any()
    is_same = search.method == "reml" and not (is_held or has_copies)
    plain = estimate if is_same else Estimator(data, settings).estimate()
    assert other.likelihood.correlation is not None
    ratio = (data.n - data.n_fixed) * np.log(plain.scores[-1] / other.scores[-1])
    return other.likelihood.correlation.rho, float(ratio)


def _advice(fitted: FittedModel, ordering: Ordering, rho: float) -> str:
    variables = fitted.design.schema.variables
    by = [column for key in ordering.by for column in variables[key].columns]
    groups = f", by={by[0] if len(by) == 1 else by!r}" if by else ""
    if ordering.time is None:
        where, otherwise = "successive rows", "for groups of rows that need re()"
        remedy = "errors=AR1(time, by=series) with the columns that hold those"
    else:
        time = variables[ordering.time]
        where, remedy = f"neighbours in {time.label}", f"errors=AR1({time.columns[0]!r}{groups})"
        otherwise = "an input to transform"
    if not fitted.estimate.family.is_linear:
        remedy = f"a transformed response with family='gaussian' and {remedy}"
    return (
        f"The errors look autocorrelated: those of {where} correlate about {rho:.2f}. The fit "
        f"takes that for signal, and its bands and p-values are too small. Pass {remedy}."
        f"{caveat(fitted, 'errors')} If the rows are no series, "
        f"look for a missing term, or {otherwise}."
    )


def _of_independent_fit(fitted: FittedModel, windows: Windows) -> Check | None:
    """Test a fit that assumes independent errors, in the ordering where they are most alike.

    The p-value has Bonferroni's correction for the number of orderings that were tried.
    """
    data, estimate = fitted.observed("check()").data, fitted.estimate
    can_refit = estimate.family.is_linear and data.survey.is_whole and isinstance(data.source, Rows)
    found = []
    for window, rows in windows.items():
        if len(rows) <= FEWEST_PAIRS or not is_noisy(fitted, rows):
            continue
        residuals = whitened(fitted, rows)
        for ordering in orderings(fitted.design, rows, window):
            products, squares, spread = _lag_sums(residuals, ordering.later, ordering.earlier)
            if spread > 0:
                excess = products / squares - can_refit * _smoothing_bias(fitted, ordering)
                found.append((excess * squares / np.sqrt(spread), excess, ordering))
    if not found:
        return None
    # A named time is better advice than the order of the rows, which often follows it.
    z, rho, ordering = max(found, key=lambda own: own[0] * (1 if own[2].time else _UNNAMED))
    pvalue = min(len(found) * special.ndtr(-z), 1.0)
    # Where the caller held the fit back, like residuals may be no more than its misfit.
    is_free = np.isnan(fitted.settings.search.fixed).all() and not estimate.active
    is_serious = bool(z > _UNCONFIRMED and is_free)
    could_be_serious = rho + estimate.trace / estimate.n > _SERIOUS_RHO / 3
    if can_refit and z > _WORTH_A_FIT and could_be_serious:
        rho, ratio = _by_refitting(fitted, windows[None], ordering)
        pvalue = min(len(found) * special.ndtr(-np.sign(rho) * np.sqrt(max(ratio, 0))), 1.0)
        is_serious = ratio > _CONFIRMED
    advice = _advice(fitted, ordering, rho) if pvalue < LEVEL or is_serious else ""
    return Check(rho, pvalue, advice, is_serious and rho > _SERIOUS_RHO)


def _series_sums(rows: Rows, fitted: FittedModel) -> Array:
    series = in_series(rows)
    return _lag_sums(whitened(fitted, rows), series.later, series.earlier)


def _of_whitened_residuals(fitted: FittedModel) -> Check | None:
    """Check that a fit with AR(1) errors has left none of their correlation."""
    data, bare = fitted.with_eta, replace(fitted, observations=None)
    summarise = partial(_series_sums, fitted=bare)
    sums = summarise(data.rows) if isinstance(data.source, Rows) else data.sum(summarise, "checks")
    products, squares, spread = sums
    if not spread > 0:
        return None
    rho, pvalue = products / squares, 2 * special.ndtr(-abs(products) / np.sqrt(spread))
    advice = (
        f"Successive whitened residuals still correlate {rho:.2f}, so the errors are not quite "
        "AR(1). Give any regular cycle a term such as s(t, period=...), and each series a curve of "
        "its own with re(g):s(t). If you gave rho=, leave it out."
    )
    return Check(rho, pvalue, advice if pvalue < LEVEL else "")


def autocorrelation(fitted: FittedModel, windows: Windows) -> Check | None:
    """Return the correlation of neighbouring errors in the likeliest time, if there is one."""
    return (
        _of_whitened_residuals(fitted)
        if fitted.is_correlated
        else _of_independent_fit(fitted, windows)
    )


def ruled_out_alternation(fitted: FittedModel) -> Check | None:
    """Check for negatively correlated errors, in a fit whose gaps and step forbid a negative ρ.

    The statistic is the correlation of the closest neighbours, in standard deviations.
    """
    series, rows = fitted.facts.series, fitted.observed("check()").data.survey.sample
    if not (series and series.spacing and rows.lag) or series.spacing.is_signed:
        return None
    closest = np.flatnonzero(rows.lag.steps < 1.5 * series.spacing.shortest)
    if not fitted.estimate.likelihood.parameters or not len(closest):
        return None
    now, lag = rows.take(closest), rows.lag.take(closest)
    sides = now, Rows(lag.columns, lag.y, now.weights)
    products = np.prod([side.y - with_fit(fitted, side).eta for side in sides], axis=0)
    z = products.sum() / (np.linalg.norm(products) or 1.0)
    advice = (
        "The closest errors are negatively correlated, but rho can be negative only if every gap "
        "is a whole number of steps, and some are odd. Give AR1 the shortest gap as its step=, or "
        "number the periods and use that as its time."
    )
    return Check(z, advice=advice, is_serious=z < -_ALTERNATING)
