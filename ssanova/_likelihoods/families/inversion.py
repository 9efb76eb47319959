"""Quantiles of a positive distribution of which only the tails can be computed."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from ssanova._linalg import Array

_STEPS = 60  # at most, in which bisection alone would finish
_TOLERANCE = 1e-7  # of a normal deviate, or of the logarithm of the quantile
_LEAST_TAIL = 1e-300  # which keeps a normal deviate finite
_LONGEST_REACH = 200.0  # in the logarithm, from the mean


def positive_quantile(
    tails: Callable[[Array, Array], tuple[Array, Array]],
    p: Array,
    mean: Array,
    spread: Array,
    at_zero: Array | float = 0.0,
) -> Array:
    """Return the least y with P(Y ≤ y) ≥ p, where ``at_zero`` is P(Y = 0).

    ``tails(y, rows)`` is P(Y < y) and P(Y > y) in the rows with those numbers, and ``spread`` is
    the standard deviation over the mean. The normal deviate is nearly linear in log y, so the
    secant method needs few steps. One that would leave the known bracket halves it instead.
    """
    size, wanted = np.sqrt(np.log1p(spread**2)), ndtri(p)
    x, slope = size * (wanted - size / 2), 1 / size
    low, high = np.full((2, len(x)), [[-_LONGEST_REACH], [_LONGEST_REACH]])

    def excess(rows: Array) -> Array:
        both = tails(mean[rows] * np.exp(x[rows]), rows)
        nearer = ndtri(np.maximum(np.minimum(*both), _LEAST_TAIL))
        return np.where(both[0] < both[1], nearer, -nearer) - wanted[rows]

    error = excess(rows := np.flatnonzero(p > at_zero))
    for _ in range(_STEPS):
        low[rows], high[rows] = np.where(error < 0, [x[rows], high[rows]], [low[rows], x[rows]])
        is_open = np.minimum(np.abs(error), high[rows] - low[rows]) > _TOLERANCE
        rows, before, error = rows[is_open], x[rows[is_open]], error[is_open]
        if not len(rows):
            break
        step = before - error / slope[rows]
        is_inside = (low[rows] < step) & (step < high[rows])
        x[rows] = np.where(is_inside, step, (low[rows] + high[rows]) / 2)
        error, previous = excess(rows), error
        slope[rows] = np.maximum((error - previous) / (x[rows] - before), _TOLERANCE)
    return np.where(p > at_zero, mean * np.exp(x), 0.0)
