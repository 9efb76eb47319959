"""Choose the grouping whose levels are the blocks, and find the groupings nested in it."""

from dataclasses import dataclass
from functools import partial
from itertools import permutations

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design
from ssanova._linalg import Array

_FEWEST_FEATURES = 150  # of random effects, up to which one dense matrix is as quick
_WORTHWHILE = 0.5  # the share of the dense flops that blocks may take
# Past so many rows the dense matrix has a compiled pass. What each row then costs the blocks more
# is spread over the evaluations of a fit and its tests.
_MANY_ROWS, _ROW_FLOPS = 50_000, 3e3


@dataclass(frozen=True)
class EliminationOrder:
    """The marginals of the ``groupings`` to eliminate, with the block of each of their levels."""

    groupings: tuple[int, ...] = ()
    blocks: tuple[Array, ...] = ()

    def sizes(self, widths: dict[int, int]) -> Array:
        """Return the features in each block, given those of one level of each grouping."""
        pairs = zip(self.groupings, self.blocks, strict=True)
        by_grouping = (widths[grouping] * np.bincount(blocks) for grouping, blocks in pairs)
        return sum(by_grouping, np.zeros(1, int))


def level_widths(design: Design, ranks: Array) -> dict[int, int]:
    """Sum the features of one level over the subspaces of each grouping."""
    widths: dict[int, int] = {}
    for part, rank in zip(design.subspaces, ranks, strict=True):
        if (grouping := design.grouping_of(part)) is not None:
            widths[grouping] = widths.get(grouping, 0) + int(rank)
    return widths


def dense_width(design: Design, elimination: EliminationOrder, ranks: Array) -> int:
    """Return the features outside the blocks, for ranks that count one level of any grouping."""
    widths = level_widths(design, ranks)
    crossed = sum(
        width * design.marginals[grouping].space.count
        for grouping, width in widths.items()
        if grouping not in elimination.groupings
    )
    return int(ranks.sum()) - sum(widths.values()) + crossed


def _partners(rows: Rows, design: Design, groupings: list[int]) -> dict[tuple[int, int], Array]:
    """Return, for each level of one grouping, the greatest code of another and minus its least.

    A row meets its own levels and, if errors are correlated, those of its predecessor.
    """
    sides = [rows.columns] if rows.lag is None else [rows.columns, rows.lag.columns]
    found = {}
    for inner, outer in [*permutations(groupings, 2), *zip(groupings, groupings, strict=True)]:
        levels, others = design.marginals[inner], design.marginals[outer]
        found[inner, outer] = ends = np.full((2, levels.space.count), np.iinfo(np.intp).min)
        for columns in sides:
            np.maximum.at(ends[0], levels.values(rows.columns), others.values(columns))
            np.maximum.at(ends[1], levels.values(rows.columns), -others.values(columns))
    return found


def _joined(a: dict, b: dict) -> dict:
    return {pair: np.maximum(ends, b[pair]) for pair, ends in a.items()}


def choose_elimination(data: Dataset, ranks: Array) -> EliminationOrder | None:
    """Return the cheapest elimination, or None if one dense matrix of all the features serves.

    ``ranks`` counts the features of one level of each random effect.
    """
    design, none = data.design, EliminationOrder()
    widths, whole = level_widths(design, ranks), dense_width(design, none, ranks)
    fallback = none if design.correlated else None
    if whole - ranks.sum() < _FEWEST_FEATURES or data.summary.sample.operator is not None:
        return fallback
    summarise = partial(_partners, design=design, groupings=list(widths))
    partners = data.source.fold(summarise, _joined, "groups")
    options = []
    for outer in widths:
        nested = {}
        for inner in widths:
            greatest, minus_least = partners[inner, outer]
            if np.array_equal(greatest, -minus_least):
                nested[inner] = greatest
        if outer in nested:
            options.append(EliminationOrder(tuple(nested), tuple(nested.values())))

    def flops(elimination: EliminationOrder) -> float:
        q = elimination.sizes(widths).astype(float)
        p = data.n_fixed + dense_width(design, elimination, ranks)
        return float(np.sum(2 * q**3 + 2 * q**2 * p + 1.5 * q * p**2) + float(p) ** 3)

    best = min(options, key=flops, default=none)
    slower_pass = _ROW_FLOPS * max(data.n - _MANY_ROWS, 0)
    return best if flops(best) + slower_pass < _WORTHWHILE * flops(none) else fallback
