"""The autocorrelation of the residuals at each lag, for a model that has a time."""

from typing import NamedTuple

import numpy as np

from ssanova._data.rows import Rows
from ssanova._inference.checks.check import whitened
from ssanova._inference.checks.orderings import FEWEST_PAIRS, Ordering, in_series, orderings
from ssanova._inference.checks.spectrum import ResidualSpectrum
from ssanova._inference.checks.windows import FIRST_ROWS, fitted_windows
from ssanova._inference.fitted import FittedModel
from ssanova._inference.residuals import row_measures
from ssanova._likelihoods.families.quantile import Pinball
from ssanova._linalg import Array

_LAGS = 30


class Correlogram(NamedTuple):
    """The name of the time and, from lag one, each correlation with its number of pairs.

    ``expected`` is what the fit would leave of independent errors.
    """

    time: str
    correlations: Array
    pairs: Array
    expected: Array | float = 0.0


def _residuals(fitted: FittedModel, rows: Rows) -> Array:
    if fitted.law or isinstance(fitted.estimate.family, Pinball):
        return whitened(fitted, rows)
    return row_measures.quantile_residual(fitted.estimate, rows)


def correlations_along(residuals: Array, ordering: Ordering, time: str) -> Correlogram:
    """Return the correlations of some residuals at each lag of one ordering."""
    residuals = (residuals - residuals.mean()) / (residuals.std() or 1.0)
    previous, found = np.full(len(residuals), -1), list[tuple[float, int]]()
    previous[ordering.later] = ordering.earlier
    later, earlier = ordering.later, ordering.earlier
    while len(found) < min(_LAGS, len(residuals) // 4) and len(later) >= FEWEST_PAIRS:
        found.append((np.mean(residuals[later] * residuals[earlier]), len(later)))
        goes_on = previous[earlier] >= 0
        later, earlier = later[goes_on], previous[earlier[goes_on]]
    return Correlogram(time, *np.reshape(found, (-1, 2)).T)


def _of_independent_fit(fitted: FittedModel, rows: Rows, ordering: Ordering) -> Correlogram:
    label = fitted.design.schema.variables[str(ordering.time)].label
    found = correlations_along(_residuals(fitted, rows), ordering, label)
    spectrum, lags = ResidualSpectrum.of(fitted.estimate, ordering), 1 + np.arange(len(found.pairs))
    return found._replace(expected=spectrum.null_correlations(lags))


def correlogram(fitted: FittedModel) -> Correlogram | None:
    """Return the correlogram along the time of ``errors=``, or else the likeliest input.

    An input counts as a time if it holds dates or durations, or moves in regular steps. Of those,
    the one in which neighbours are most alike is taken. Without any, the result is None.
    """
    variables, data = fitted.design.schema.variables, fitted.observed("plot_residuals()").data
    if (series := fitted.facts.series) is not None:
        is_in_memory = isinstance(data.source, Rows)
        rows = fitted.with_eta.rows if is_in_memory else fitted_windows(fitted)[FIRST_ROWS]
        found = [correlations_along(_residuals(fitted, rows), in_series(rows), series.errors.time)]
    else:
        found = [
            _of_independent_fit(fitted, rows, order)
            for rows, order in orderings(fitted.design, fitted_windows(fitted))
            if order.time and (order.is_regular or variables[order.time].kind != "number")
        ]
    usable = (candidate for candidate in found if len(candidate.correlations))
    return max(usable, key=lambda candidate: candidate.correlations[0], default=None)
