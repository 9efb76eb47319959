"""Find terms whose residuals hold detail that is finer than their features.

A signal of sixty oscillations is invisible to twenty features, so their θ falls to zero and their
leverage asks for no more. But its residuals are alike in neighbouring rows. `ResidualScan` sorts
a few thousand rows to see that. `detail_beyond_sample` sums many more over a grid, and so finds a
signal that is too weak to show in a sample.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from math import prod

import numpy as np

from ssanova._data.rows import Columns, Rows, count, take
from ssanova._data.survey import thinned
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design
from ssanova._linalg import Array, matmul, slices
from ssanova._threads import CACHED_ROWS, in_threads

_FEWEST_RUNS = 16  # with fewer, the statistic is too far from normal
_CELLS = 2**14  # of a term's grid: enough for 4,000 cycles, and their sums stay in the cache
# The share of the rows that is read, and the fewest. That costs about a tenth of a fit's time.
# The least amplitude that shows goes as one over the root of the share, so more would gain little.
_SHARE, _FEWEST_ROWS = 1 / 8, 2**16


def features_by_term(design: Design, ranks: Array) -> Array:
    """Return for each subspace the features of all those that have its marginals."""
    totals = Counter[tuple[int, ...]]()
    for part, rank in zip(design.subspaces, ranks, strict=True):
        totals[part.marginals] += rank
    return np.array([totals[part.marginals] for part in design.subspaces], dtype=int)


def _inputs(
    design: Design, marginals: Sequence[int], columns: Columns
) -> tuple[Array, Array, list]:
    """Return what multiplies a term at each point, its group there, and its smooth coordinates.

    The first two are single numbers if they are the same everywhere.
    """
    multiplier, groups, coordinates = np.ones(()), np.zeros((), dtype=int), []
    for marginal in (design.marginals[index] for index in marginals):
        x, space = marginal.values(columns), marginal.space
        if space.decay:
            coordinates += list(space.position(x).reshape(len(x), -1).T)
        elif space.penalised:
            groups = groups * space.count + x
        else:
            multiplier = multiplier * space.null(x)[:, 0]
    return multiplier, groups, coordinates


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


def _neighbourliness(sums: Array, features: int) -> float:
    """Return a z statistic for correlation between the residuals' sums at neighbouring sites.

    They are summed over runs of 1, 2, 4, ... sites, for as long as there are at least ``features``
    runs. Each length of run gives a standardised autocovariance of the sums at lag one, and the
    largest is returned.
    """
    sums = sums / (np.abs(sums).max(initial=0) or 1.0)
    squares, most = sums**2, 0.0
    while len(sums) >= max(features, _FEWEST_RUNS):
        spread = matmul(squares[1:], squares[:-1]) ** 0.5
        most = max(most, float(matmul(sums[1:], sums[:-1]) / (spread or 1.0)))
        sums, squares = _in_pairs(sums), _in_pairs(squares)
    return most


class ResidualScan:
    """Tests the residuals of a sample, over the inputs of one term."""

    def __init__(self, design: Design, marginals: list[int], columns: Columns) -> None:
        size = count(columns)
        self.multiplier, groups, coordinates = _inputs(design, marginals, columns)
        keys = np.array([*coordinates, np.broadcast_to(groups, size)])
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
        """Return a z statistic for detail in the residuals that is beyond so many features."""
        sums = np.bincount(self.site, residuals * self.multiplier)[self.order]
        if not self.multiplier.all():  # as at the other levels of by=, which would part neighbours
            sums = sums[sums != 0]
        return _neighbourliness(sums, features)


class _Grid:
    """Equal cells over the inputs of one term, as far as some points reach, for each group."""

    def __init__(self, design: Design, marginals: Sequence[int], points: Columns) -> None:
        self._design, self._marginals = design, marginals
        spaces = [design.marginals[index].space for index in marginals]
        groups = prod(own.count for own in spaces if own.penalised and not own.decay)
        coordinates = _inputs(design, marginals, points)[2]
        self._ranges = [(x.min(), np.ptp(x) or 1.0) for x in coordinates]
        self._bits = max(int(np.log2(_CELLS / groups)), 0) // len(coordinates)
        self.size = groups * 2 ** (self._bits * len(coordinates))

    def sums(self, columns: Columns, residuals: Array) -> Array:
        """Return the sum of the residuals in each cell. Those at the ends take what lies beyond."""
        multiplier, cells, coordinates = _inputs(self._design, self._marginals, columns)
        side = 2**self._bits
        for x, (low, width) in zip(coordinates, self._ranges, strict=True):
            cells = cells * side + ((x - low) * (side / width)).clip(0, side - 1).astype(int)
        return np.bincount(cells, residuals * multiplier, self.size)

    def detail(self, sums: Array, features: int) -> float:
        """Return the z statistic of the occupied cells, taken in Morton's order."""
        bits = 1 + np.arange(len(self._ranges) * self._bits).reshape(len(self._ranges), -1)
        sums = sums.reshape(-1, *[2] * bits.size).transpose(0, *bits.T.flat).ravel()
        return _neighbourliness(sums[sums != 0], features)


def detail_beyond_sample(
    data: Dataset, residuals: Callable[[Rows], Array], features: dict[tuple[int, ...], int]
) -> dict[tuple[int, ...], float]:
    """Return the statistic of `ResidualScan.detail` for some terms, from a pass over the rows.

    ``features`` gives the number that each term has, by its marginals. The result is empty if the
    sample has as much to show.
    """
    survey = data.survey
    if data.source is survey.sample or survey.counts.sum() >= data.n:
        return {}
    # Equal rows are all taken or all left, so they show no more than one would.
    share = max(_SHARE, _FEWEST_ROWS / data.n) * survey.counts.mean()
    grids = [_Grid(data.design, marginals, survey.points) for marginals in features]

    def summed(every: Rows) -> Array | float:
        rows = thinned(every, survey.extent, share)
        if not len(rows):
            return 0.0
        values = residuals(rows)

        def block(part: slice) -> Array:
            return np.concatenate(
                [own.sums(take(rows.columns, part), values[part]) for own in grids]
            )

        return sum(in_threads(block, slices(len(rows), CACHED_ROWS)))

    sums = np.split(data.sum(summed, "residuals"), np.cumsum([grid.size for grid in grids]))
    found = zip(features.items(), grids, sums, strict=False)
    return {term: grid.detail(own, size) for (term, size), grid, own in found}
