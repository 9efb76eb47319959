"""Find terms whose residuals hold detail that is finer than their features.

A signal of sixty oscillations is invisible to twenty features, so their θ falls to zero and their
leverage asks for no more. But its residuals are alike in neighbouring rows.
"""

import numpy as np

from ssanova._data.rows import Columns, count
from ssanova._design.design import Design
from ssanova._linalg import Array, matmul

_FEWEST_RUNS = 16  # with fewer, the statistic is too far from normal


def _neighbourly_order(sites: Array) -> Array:
    """Order distinct sorted sites (n, d) so that runs of them are compact.

    This is Morton's order of their ranks, whose key interleaves the bits of the coordinates.
    """
    size, dimensions = sites.shape
    spread = np.zeros(1, dtype=np.int64)  # each number with d - 1 zeros between its bits
    for bit in range(min(size.bit_length(), 62 // dimensions)):
        spread = np.append(spread, spread + (1 << bit * dimensions))
    ranks = (np.unique(x, return_inverse=True)[1] for x in sites.T)
    keys = [spread[own * len(spread) // (own.max() + 1)] << i for i, own in enumerate(ranks)]
    return np.argsort(np.sum(keys, axis=0))


def _in_pairs(values: Array) -> Array:
    """Return the sums of consecutive pairs, and then any odd value."""
    sums = values[::2].copy()
    sums[: len(values) // 2] += values[1::2]
    return sums


class ResidualScan:
    """Tests the residuals of a sample, over the inputs of one term."""

    def __init__(self, design: Design, marginals: list[int], columns: Columns) -> None:
        size = count(columns)
        self.multiplier, groups, coordinates = np.ones(size), np.zeros(size, dtype=int), []
        for marginal in (design.marginals[index] for index in marginals):
            x = marginal.values(columns)
            if marginal.space.decay:
                coordinates += list(marginal.space.position(x).reshape(size, -1).T)
            elif marginal.space.penalised:
                groups = groups * (x.max() + 1) + x
            else:
                self.multiplier = self.multiplier * marginal.space.null(x)[:, 0]
        keys = np.array([*coordinates, groups])
        order = np.argsort(keys[0])
        self.site = np.arange(size)
        if not np.diff(keys[0][order]).all():  # only ties need the far slower sort by all keys
            order = np.lexsort(keys[::-1])
            new = np.append(True, np.diff(keys[:, order]).any(axis=0))
            keys = keys[:, order[new]]
            self.site[order], order = np.cumsum(new) - 1, np.arange(keys.shape[1])
        if len(coordinates) > 1:
            order = order[_neighbourly_order(keys[:-1, order].T)]
        self.order = order[np.argsort(keys[-1, order], kind="stable")] if groups.any() else order

    def detail(self, residuals: Array, features: int) -> float:
        """Return a z statistic for correlation between neighbouring residuals.

        The residuals are summed over runs of 1, 2, 4, ... neighbouring sites, for as long as there
        are at least ``features`` runs. Each length of run gives a standardised autocovariance of
        the sums at lag one, and the largest is returned.
        """
        sums = np.bincount(self.site, residuals * self.multiplier)[self.order]
        if not self.multiplier.all():  # as at the other levels of by=, which would part neighbours
            sums = sums[sums != 0]
        sums = sums / (np.abs(sums).max(initial=0) or 1.0)
        squares, most = sums**2, 0.0
        while len(sums) >= max(features, _FEWEST_RUNS):
            spread = matmul(squares[1:], squares[:-1]) ** 0.5
            most = max(most, float(matmul(sums[1:], sums[:-1]) / (spread or 1.0)))
            sums, squares = _in_pairs(sums), _in_pairs(squares)
        return most
