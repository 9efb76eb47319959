"""Whether a Gaussian model is fitted to a kind of response that has a family of its own."""

import numpy as np

from ssanova._data.rows import Rows
from ssanova._inference.checks.check import Check, caveat
from ssanova._inference.fitted import FittedModel

_FEWEST_ROWS = 30
_MOST_RATINGS = 7  # whole numbers with more values than this are served well by a Gaussian fit
_IMPOSSIBLE = 0.02  # of the predicted responses, outside the range that real ones can have
_FEWEST_EXPECTED = 8  # such rows, so that seeing none is no accident


def impossible_responses(fitted: FittedModel, rows: Rows) -> Check | None:
    """Check whether a Gaussian fit predicts responses of a kind that the data never have.

    The statistic is the expected share below zero, for data that are never negative, plus that
    above one, for proportions. A response with a few whole values gets advice too.
    """
    estimate, y = fitted.estimate, rows.y
    if not estimate.family.is_linear or len(rows) < _FEWEST_ROWS:
        return None
    low, high = fitted.observed("check()").data.summary.extent.ranges[None]
    precision, values = rows.weights / estimate.scale, np.unique(y)
    share = float(estimate.family.tails(0 * y, rows.eta, precision)[0].mean()) * (low >= 0)
    if is_proportion := low >= 0 and high <= 1:
        share += float(estimate.family.tails(0 * y + 1, rows.eta, precision)[1].mean())
    is_whole, advice = not np.any(values % 1), ""
    if is_whole and 2 < len(values) <= _MOST_RATINGS:
        counts = ", and if they are counts, family='poisson'" if low >= 0 else ""
        advice = (
            f"The response has only {len(values)} values. If they are ratings, use "
            f"family='ordinal'{counts}."
        )
    elif share > max(_IMPOSSIBLE, _FEWEST_EXPECTED / len(rows)):
        if is_proportion:
            family = "binomial" if is_whole else "beta" if 0 < low < high < 1 else "quasibinomial"
        else:
            family = "negativebinomial" if is_whole else "tweedie" if low == 0 else "gamma"
        where = "outside [0, 1]" if is_proportion else "below zero"
        advice = (
            f"The fit puts {share:.0%} of the responses {where}, where the data have none. "
            f"Use family={family!r}."
        )
    return Check(share, advice=advice and advice + caveat(fitted, "family"))
