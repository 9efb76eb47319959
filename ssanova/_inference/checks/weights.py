"""Whether the weights mean what the family takes them for."""

import numpy as np
from scipy import special

from ssanova._design.dataset import Dataset
from ssanova._inference.checks.check import (
    LEVEL,
    SERIOUS_LEVEL,
    Check,
    is_noisy,
    sampled_rows,
    whitened,
)
from ssanova._inference.checks.dispersion import is_binary
from ssanova._inference.fitted import FittedModel
from ssanova._likelihoods.families.family import Family
from ssanova._linalg import matmul, squared_norm

_UNDERSTATED = 1.5  # the true variance over the stated, at which standard errors are a fifth short
_FEWEST_ROWS = 20  # for a large-sample p-value
_BY_CLASS = (
    "The weights are one number for each class, but a binomial weight counts trials. So "
    "the rarer class seems to have far more data than it has, and the fit follows its "
    "noise. Leave out weights=, and move the threshold on the probabilities, or use "
    "SSANOVAClassifier(priors=...)."
)


def has_class_weights(data: Dataset, family: Family) -> bool:
    """Whether binary responses have one weight for each class, and those differ materially."""
    rows, counts = data.summary.sample, data.summary.counts
    if not is_binary(rows, family) or rows.operator is not None:
        return False
    by_class = [(rows.weights / counts)[rows.y == y] for y in (0, 1)]
    if min(map(len, by_class)) < 2 or any(np.ptp(w) > 1e-9 * w[0] for w in by_class):
        return False
    return bool(abs(np.log(by_class[0][0] / by_class[1][0])) > np.log(_UNDERSTATED))


def imprecise_weights(fitted: FittedModel) -> Check | None:
    """Check that the weights of a continuous response are precisions, if they differ.

    The Pearson residuals r are then of one size at every weight w. The statistic is
    Σ w r² / (w̄ Σ r²): the variance that they show for a weighted mean, over the one that the fit
    states. The p-value is that of the correlation of |r| with log w, which no few rows can sway.
    """
    summary = (data := fitted.observed("check()").data).summary
    if fitted.estimate.family.is_rate:
        return None
    if has_class_weights(data, fitted.estimate.family):
        weights = summary.sample.weights / summary.counts
        return Check(float(weights.max() / weights.min()), advice=_BY_CLASS, is_serious=True)
    if fitted.estimate.family.is_discrete or fitted.variance:  # whose weights mean something else
        return None
    given = summary.sample.weights / (summary.counts if summary.sample.operator is None else 1)
    if len(given) < _FEWEST_ROWS or np.ptp(given) < 1e-9 * given.max():
        return None
    rows = sampled_rows(fitted)
    if not is_noisy(fitted, rows):
        return None
    size, log_weights = np.abs(whitened(fitted, rows)), np.log(rows.weights)
    ratio = float(np.average(size**2, weights=rows.weights) / np.mean(size**2))
    x, y = log_weights - log_weights.mean(), size - size.mean()
    pvalue = special.ndtr(-matmul(x, y) / (squared_norm(x) ** 0.5 * y.std() or 1.0))
    advice = (
        "The weights are not precisions: rows with more weight are not as much closer to the fit. "
        f"So its variances are about {ratio:.2g} times too small, and it may follow the noise of "
        "the heavy rows. If these are survey or other sampling weights, leave out weights= and add "
        "the variables that determine them to the formula."
    )
    is_large = ratio > _UNDERSTATED
    advice = advice if is_large and pvalue < LEVEL else ""
    return Check(ratio, pvalue, advice, bool(is_large and pvalue < SERIOUS_LEVEL))
