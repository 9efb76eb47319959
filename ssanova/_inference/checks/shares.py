"""Whether a fitted quantile has its share of the responses below it, and enough beyond it."""

import numpy as np
from scipy import special

from ssanova._data.rows import Rows
from ssanova._inference.checks.check import LEVEL, Check, binned
from ssanova._inference.estimates.hyperparameters import random_terms
from ssanova._inference.fitted import FittedModel
from ssanova._likelihoods.families.quantile import Pinball
from ssanova._likelihoods.likelihood import Curvature

# Cases beyond the quantile, for each degree of freedom. With fewer, bands cover under 90%.
_FEWEST_BEYOND = 0.75
_FEWEST_EXPECTED = 5  # in a bin, for a chi-squared test


def cases_beyond(fitted: FittedModel, family: Pinball) -> Check:
    """Return how many cases should lie beyond the quantile, for each degree of freedom."""
    cases = fitted.observed("check()").data.summary.extent.weight
    of_groups = fitted.edf[[*random_terms(fitted.design)]].sum()  # which their prior holds in
    beyond, trace = cases * min(family.q, 1 - family.q), max(fitted.estimate.trace - of_groups, 1.0)
    advice = (
        f"Only about {beyond:.3g} rows lie beyond this quantile, for {trace:.3g} degrees of "
        "freedom. The fit may fall short of it, and its bands are too narrow. Fit the whole "
        "distribution, as with family='shash', and take the quantile from ppf()."
    )
    is_few = bool(beyond < _FEWEST_BEYOND * trace)
    return Check(beyond / trace, advice=advice * is_few, is_serious=is_few)


def share_below(fitted: FittedModel, family: Pinball, rows: Rows) -> Check:
    """Return the share of the responses below the fit, and test it in bins of each input.

    Responses that are tied with the quantile may lie on either side of the fit, so the test uses
    the smoothed score.
    """
    score, information = fitted.estimate.likelihood.derivatives(rows, Curvature.EXPECTED)
    fewest, tests = _FEWEST_EXPECTED / min(family.q, 1 - family.q), []
    for term, groups in binned(fitted, rows, fewest):
        statistic = sum(score[some].sum() ** 2 / information[some].sum() for some in groups)
        tests.append((special.chdtrc(len(groups), statistic), term))
    share = float(np.average(rows.y < rows.eta, weights=rows.weights))
    if not tests:
        return Check(share)
    pvalue, term = min(len(tests) * min(tests)[0], 1.0), min(tests)[1]
    advice = f"The share of the responses below the fit changes. Add {term} to the formula."
    return Check(share, pvalue, advice * bool(pvalue < LEVEL))
