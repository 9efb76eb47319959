"""The recursions along the series, which numba compiles.

The process is u_i = carry_i u_previous + a normal variable of the variance fresh_i. Each row sees
it with an error of the variance 1 / weight_i. ``order`` runs through one series after another, and
the carry of a series' first row is zero. No step subtracts one variance from another, so rows may
share a time, and either variance may be next to nothing.
"""

import numpy as np

from ssanova._jit import compiled
from ssanova._linalg import Array


@compiled
def in_order(previous: Array) -> Array:
    """Return the rows series by series, given each one's predecessor. A first row is its own."""
    n = len(previous)
    following, order, done = np.full(n, -1), np.zeros(n, dtype=np.int64), 0
    for i in range(n):
        if previous[i] != i:
            following[previous[i]] = i
    for first in range(n):
        i = first if previous[first] == first else -1
        while i >= 0:
            order[done], i, done = i, following[i], done + 1
    return order


@compiled
def smooth(order: Array, carry: Array, fresh: Array, weights: Array, y: Array) -> Array:
    """Return the five rows of a `Smoothed`, by Kalman's filter and de Jong's (1989) smoother."""
    found = np.empty((5, len(y)))
    before, spread, mean, variance, score = found[0], found[1], found[2], found[3], found[4]
    level = left = 0.0
    for i in order:
        before[i], spread[i] = carry[i] * level, carry[i] ** 2 * left + fresh[i]
        left = spread[i] / (1 + weights[i] * spread[i])
        level = before[i] + weights[i] * left * (y[i] - before[i])
    pull = information = 0.0  # of the later rows
    for i in order[::-1]:
        kept = 1 / (1 + weights[i] * spread[i])
        left = spread[i] * kept
        score[i] = weights[i] * kept * (y[i] - before[i] - spread[i] * pull)
        mean[i] = before[i] + spread[i] * (score[i] + pull)
        variance[i] = left * (1 - left * information)
        pull = carry[i] * (score[i] + pull)
        information = carry[i] ** 2 * kept * (weights[i] + kept * information)
    return found


@compiled
def whiten(carry: Array, spread: Array, weights: Array, X: Array, levels: Array) -> None:
    """Overwrite each row of X, which runs along the series, with its standardised innovations.

    ``levels`` has the filtered value of each before its first column, and is brought up to date.
    """
    kept = 1 / (1 + weights * spread)
    gain, decay, root = weights * spread * kept, carry * kept, np.sqrt(weights * kept)
    for j in range(len(X)):
        level = levels[j]
        for i in range(len(carry)):
            x = X[j, i]
            X[j, i] = root[i] * (x - carry[i] * level)
            level = decay[i] * level + gain[i] * x
        levels[j] = level
