"""Whether ``weights=`` holds what the family takes it for, or sampling weights instead."""

import numpy as np
from scipy import special

from ssanova._data.rows import STOP, Rows
from ssanova._inference.checks.check import (
    LEVEL,
    MOST_ROWS,
    SERIOUS_LEVEL,
    Check,
    caveat,
    is_noisy,
    sampled_rows,
    spread_rows,
    whitened,
)
from ssanova._inference.fitted import FittedModel
from ssanova._likelihoods.families.quantile import Pinball
from ssanova._likelihoods.families.rates import Cox
from ssanova._linalg import Array, matmul, squared_norm

_UNDERSTATED = 1.5  # the true variance over the stated, at which standard errors are a fifth short
_NOTICED = 1.1  # the same for weights that cannot be counts, where no sound fit is at risk
# The copies of a typical row, past which rows of measured values cannot be so many cases. The
# weights of a bootstrap give 2.
_MANY_COPIES = 5.0
_DISTINCT = 0.9  # the share of the rows that have a value of their own, in a measured variable
_FEWEST_ROWS = 20  # for a large-sample p-value

_REMEDY = (
    "If these are survey weights, inverse probabilities or class weights, pass them as "
    "SSANOVA's sampling_weights= in place of weights=."
)
_AS_EXPOSURES = (
    "The responses are whole counts, but a weight is the exposure of a rate, so alpha is wrong if "
    "these weights say how often each count was seen. Repeat the rows instead, with "
    f"data.loc[data.index.repeat(weights)]. {_REMEDY}"
)


def _are_whole(values: Array) -> bool:
    return bool(np.allclose(values, values.round(), rtol=1e-9, atol=0))


def _is_measured(x: Array) -> bool:
    """Whether nearly all the values differ, and do not lie on a lattice as those of a table do."""
    gaps = np.diff(np.unique(x))
    return len(gaps) > max(_DISTINCT * len(x), _FEWEST_ROWS) and gaps.min() < np.median(gaps) / 10


def _differ_by_class(rows: Rows) -> bool:
    """Whether binary responses have one weight for each class, and those differ materially."""
    by_class = [rows.weights[rows.y == y] for y in (0, 1)]
    if min(map(len, by_class)) < 2 or any(np.ptp(w) > 1e-9 * w[0] for w in by_class):
        return False
    return bool(abs(np.log(by_class[0][0] / by_class[1][0])) > np.log(_UNDERSTATED))


def _of_single_cases(fitted: FittedModel, rows: Rows) -> Check:
    """Check the weights of rows that are each one outcome, so that a weight can only repeat it.

    The statistic is Σ w² / Σ w, by which sampling weights would raise every variance.
    """
    family, weights = fitted.estimate.family, rows.weights
    ratio = float(np.average(weights, weights=weights))
    keys = [*fitted.design.schema.variables, STOP]
    measured = (x for key in keys if (x := rows.columns.get(key)) is not None and x.ndim == 1)
    is_off = isinstance(family, Cox) or abs(np.log(ratio)) > np.log(_NOTICED)
    if family.has_trials and _differ_by_class(rows):
        found = "The weights are one number for each class"
    elif is_off and not _are_whole(weights):
        found = "The weights are not whole numbers"
    elif ratio > _MANY_COPIES and any(map(_is_measured, measured)):
        found = "The weights are large, though hardly two rows are alike"
    elif "alpha" in family.constants:
        return Check(ratio, advice=_AS_EXPOSURES, is_serious=True)
    else:
        return Check(ratio)
    advice = (
        f"{found}, but the fit counts each row as that many observations. If it is one, the "
        f"variances are about {max(ratio, 1 / ratio):.3g} times too "
        f"{'small, and the fit may follow noise' if ratio >= 1 else 'large'}. {_REMEDY}"
    ) + caveat(fitted, "sampling")
    return Check(ratio, advice=advice, is_serious=True)


def _of_precisions(fitted: FittedModel) -> Check | None:
    """Check that the weights of a continuous response are precisions.

    The Pearson residuals r are then of one size at every weight w. The statistic is
    Σ w r² / (w̄ Σ r²): the variance that they show for a weighted mean, over the one that the fit
    states. The p-value is that of the correlation of |r| with log w, which no few rows can sway.
    """
    if len(rows := sampled_rows(fitted)) < _FEWEST_ROWS or not is_noisy(fitted, rows):
        return None
    size, log_weights = np.abs(whitened(fitted, rows)), np.log(rows.weights)
    ratio = float(np.average(size**2, weights=rows.weights) / np.mean(size**2))
    x, y = log_weights - log_weights.mean(), size - size.mean()
    pvalue = special.ndtr(-matmul(x, y) / (squared_norm(x) ** 0.5 * y.std() or 1.0))
    advice = (
        "The weights are not precisions: rows with more weight are not as much closer to the fit. "
        f"So its variances are about {ratio:.2g} times too small, and it may follow the noise of "
        f"the heavy rows. {_REMEDY}"
    )
    is_large = ratio > _UNDERSTATED
    advice = advice if is_large and pvalue < LEVEL else ""
    return Check(ratio, pvalue, advice, bool(is_large and pvalue < SERIOUS_LEVEL))


def imprecise_weights(fitted: FittedModel) -> Check | None:
    """Check any weights, unless the fit does not take their word for the noise."""
    family, summary = fitted.estimate.family, fitted.observed("check()").cases.summary
    if fitted.variance or fitted.settings.is_robust:
        return None
    rows = spread_rows(summary, MOST_ROWS) if summary.sample.operator is None else summary.sample
    is_even = np.ptp(rows.weights) < 1e-9 * rows.weights.max()
    if fitted.joint or isinstance(family, Pinball):
        repeats = fitted.joint.distribution.weight_is_cases if fitted.joint else True
        return _of_single_cases(fitted, rows) if repeats and np.any(rows.weights != 1) else None
    if not (family.is_discrete or family.is_rate):
        return None if is_even else _of_precisions(fitted)
    is_single = family.is_rate or family.moves_mean or _are_whole(rows.y)
    if not is_single or (is_even and (family.scale is None or np.isclose(rows.weights[0], 1))):
        return None
    return _of_single_cases(fitted, rows)
