"""The variance that tied responses hide, below which a fitted one would be an artefact."""

import numpy as np

from ssanova._linalg import Array

# Tied responses stand for an interval that reaches other responses, a quarter as many as they are.
# That is one step for rounded data. Its variance counts for at most a tenth of the pooled one,
# since a level that is constant may lie far from all the others.
_REACHED, MOST_ROUNDING = 0.25, 0.1


def rounding_variances(y: Array, repeats: Array) -> tuple[Array, Array]:
    """Return the distinct responses, and for any that are tied the variance of their interval."""
    values, which = np.unique(y, return_inverse=True)
    ends = np.append(0, np.cumsum(counts := np.bincount(which, repeats)))
    padded = np.concatenate([[-np.inf], values, [np.inf]])
    below = padded[np.searchsorted(ends, ends[:-1] - _REACHED * counts, side="right")]
    above = padded[np.searchsorted(ends, ends[1:] + _REACHED * counts)]
    return values, np.where(counts > 1, np.minimum(values - below, above - values) ** 2 / 12, 0)


def rounding_at(y: Array, values: Array, variances: Array) -> Array:
    """Return the variance of each response that is among the sorted ``values``, and else zero."""
    place = np.searchsorted(values[:-1], y)
    return np.where(values[place] == y, variances[place], 0)
