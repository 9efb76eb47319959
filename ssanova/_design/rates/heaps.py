"""Spread tied values over the intervals that they were rounded from, so that they make no spikes.

Rounded data are heaped: many rows share each value, and more share the round ones. The k-th row at
a value is taken to stand for an interval that reaches half way to the nearest other value with at
least k rows. Plain rounding is then undone over one step, and the excess at every fifth or tenth
step over five or ten. A heap at the least or the greatest value is a floor or a ceiling, such as
the zeros of an amount, and stays within one step of it.
"""

import numpy as np

from ssanova._linalg import Array

_LAYER = 1.03  # rows whose k are within this ratio are treated together, to save time
# The greatest half-width of an interval that passes other values, as a share of the interquartile
# range; and the same where no other value has so many rows.
_FURTHEST, _ALONE = 0.5, 0.125
_GOLDEN = (5**0.5 - 1) / 2  # whose multiples fill an interval more evenly than random numbers do
_PRIOR_COUNT = 3  # on each side of a value, which keeps a few neighbours from setting a slope


def _half_gaps(values: Array) -> Array:
    """Return half the distance from each of some sorted values to the nearest other."""
    gaps = np.diff(values, prepend=-np.inf, append=np.inf) / 2
    return np.minimum(gaps[1:], gaps[:-1])


def _half_widths(x: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return half the width of each row's interval, and its rank once ties are shuffled."""
    values, which, counts = np.unique(x, return_inverse=True, return_counts=True)
    ranks = np.argsort(np.lexsort([rng.random(len(x)), which]))
    heights = np.maximum(ranks - (np.cumsum(counts) - counts)[which], 1)
    layers = np.floor(np.log(heights) / np.log(_LAYER))

    spread, reach = np.subtract(*np.percentile(x, [75, 25])) or x.std(), np.empty(len(x))
    of_value, peers, order = _half_gaps(values), np.arange(len(values)), np.argsort(layers)
    for members in np.split(order, np.flatnonzero(np.diff(layers[order])) + 1):
        peers = peers[counts[peers] >= heights[members].min()]
        most = _FURTHEST if len(peers) > 1 else _ALONE
        wider = np.minimum(_half_gaps(values[peers]), most * spread)
        is_inner = (peers > 0) & (peers < len(values) - 1)
        of_value[peers] = np.maximum(of_value[peers], wider * is_inner)
        reach[members] = of_value[which[members]]
    return reach * (counts[which] > 1), ranks


def spread_ties(x: Array, rng: np.random.Generator) -> Array:
    """Return the values with each tie moved to some place in its interval.

    An even spread would make steps, and widen the density. So the place follows an exponential
    distribution, with the slope that such an even spread shows between the two sides.
    """
    reach, ranks = _half_widths(x, rng)
    if not reach.any():
        return x
    u = ranks * _GOLDEN % 1
    below = np.searchsorted(np.sort(x + reach * (2 * u - 1)), x + np.outer([-2, 0, 2], reach))
    left, right = np.diff(below, axis=0) + _PRIOR_COUNT
    tilt = np.log(right / left) + 1e-9
    return x + reach * (2 * np.log1p(u * np.expm1(tilt)) / tilt - 1)
