"""Where each feature, and each of their cross-products, lies.

The features of a `FeatureMap` here are those of one level of each random effect. In the whole model
they come in this order: block after block, the crossed groupings level after level, S, and the
population's. The last three make up the *corner*, after which comes the response.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssanova._data.rows import Columns, count
from ssanova._design.design import Design, Selection
from ssanova._engines.blocks.order import EliminationOrder
from ssanova._engines.lowrank.feature_map import FeatureMap
from ssanova._linalg import Array, slices

_PADDING = 1.3  # the ratio between the sizes to which blocks are padded, so that few shapes occur
_SLAB_DOUBLES = 2**19  # 4 MiB: enough blocks at once to hide the interpreter


class Grouping(NamedTuple):
    """The random effects of one factor.

    Attributes
    ----------
    features : (r,) which of the map's features one level has.
    first : (levels,) the place of each level's first feature among those of the whole model.
    """

    marginal: int
    features: Array
    first: Array
    is_eliminated: bool

    def places(self, codes: Array) -> Array:
        """Return the places in the whole model of all the features of some levels, (levels, r)."""
        return self.first[codes][:, None] + np.arange(len(self.features))


class Slab(NamedTuple):
    """Blocks of one shape, which lie side by side. Padding is features that are zero.

    ``owners`` has the subspace of each feature of a block. ``rows`` are the places of the slab's
    features, and ``entries`` those of its cross-products.
    """

    size: int
    owners: Array
    rows: slice
    entries: slice


class Arrow(NamedTuple):
    """A symmetric matrix: diagonal blocks, their border, and the corner with the response."""

    blocks: Array
    border: Array
    corner: Array

    def of(self, slab: Slab) -> tuple[Array, Array]:
        """Return a slab's blocks (size, q, q) and their border (size, q, ·), as views."""
        shape = slab.size, len(slab.owners), -1
        return self.blocks[slab.entries].reshape(shape), self.border[slab.rows].reshape(shape)


def _padded(counts: Array) -> Array:
    """Round counts up to the whole part of a power of the padding."""
    powers = np.ceil(np.log(counts) / np.log(_PADDING))
    return np.maximum((_PADDING**powers).astype(int), counts)


@dataclass(frozen=True)
class Layout:
    """The places of the features of one map under one order of elimination."""

    features: FeatureMap
    elimination: EliminationOrder

    @property
    def design(self) -> Design:
        return self.features.design

    @cached_property
    def map_owners(self) -> Array:
        """The subspace of each penalised feature of the map."""
        return np.repeat(np.arange(len(self.features.ranks)), self.features.ranks)

    @cached_property
    def _grouping_of(self) -> Array:
        """The marginal of each subspace's grouping, or -1."""
        found = map(self.design.grouping_of, self.design.subspaces)
        return np.array([-1 if marginal is None else marginal for marginal in found])

    @property
    def is_random(self) -> Array:
        return self._grouping_of >= 0

    @cached_property
    def population(self) -> FeatureMap:
        """The map of the features that are not random, on a design that has only their parts."""
        features, kept = self.features, np.flatnonzero(~self.is_random)
        subspaces = tuple(self.design.subspaces[i] for i in kept)
        return replace(
            features,
            design=replace(self.design, subspaces=subspaces, correlated=()),
            choices=tuple(features.choices[i] for i in kept),
            wider_choices=tuple(features.wider_choices[i] for i in kept),
        )

    def _features_of(self, marginal: int) -> Array:
        return np.flatnonzero(self._grouping_of[self.map_owners] == marginal)

    @cached_property
    def _blocks(self) -> tuple[list[Grouping], list[Slab]]:
        """Place the blocks, grouped by their padded shape, and then each level within its block."""
        elimination, slabs, row, entry = self.elimination, [], 0, 0
        if not elimination.groupings:
            return [], []
        per_level = [self._features_of(marginal) for marginal in elimination.groupings]
        widths = np.array([len(features) for features in per_level])
        counts = np.column_stack([np.bincount(blocks) for blocks in elimination.blocks])
        padded = _padded(counts)
        kinds = np.ravel_multi_index(padded.T, padded.max(axis=0) + 1)
        _, examples, which = np.unique(kinds, return_index=True, return_inverse=True)
        starts, beside = np.empty(len(counts), dtype=int), self.population.width
        for kind, shape in enumerate(padded[examples]):
            owners = np.concatenate(
                [np.tile(self.map_owners[f], n) for f, n in zip(per_level, shape, strict=True)]
            )
            members, q = np.flatnonzero(which == kind), len(owners)
            starts[members] = row + q * np.arange(len(members))
            for some in slices(len(members), _SLAB_DOUBLES // (q * (q + beside))):
                size = some.stop - some.start
                rows, entries = np.s_[row : row + size * q], np.s_[entry : entry + size * q * q]
                slabs.append(Slab(size, owners, rows, entries))
                row, entry = rows.stop, entries.stop
        before, groupings = np.cumsum(padded * widths, axis=1) - padded * widths, []
        for j, marginal in enumerate(elimination.groupings):
            blocks, earlier_levels = elimination.blocks[j], np.cumsum(counts[:, j]) - counts[:, j]
            order, slot = np.argsort(blocks, kind="stable"), np.empty(len(blocks), dtype=int)
            slot[order] = np.arange(len(blocks)) - earlier_levels[blocks[order]]
            first = starts[blocks] + before[blocks, j] + slot * widths[j]
            groupings.append(Grouping(marginal, per_level[j], first, is_eliminated=True))
        return groupings, slabs

    @property
    def slabs(self) -> list[Slab]:
        return self._blocks[1]

    @property
    def n_eliminated(self) -> int:
        return int(self.slabs[-1].rows.stop) if self.slabs else 0

    @cached_property
    def groupings(self) -> list[Grouping]:
        """The eliminated groupings, and then the crossed ones."""
        found, start = list(self._blocks[0]), self.n_eliminated
        for marginal in dict.fromkeys(self._grouping_of[self.is_random].tolist()):
            if marginal not in self.elimination.groupings:
                features = self._features_of(marginal)
                levels = self.design.marginals[marginal].space.count
                first = start + len(features) * np.arange(levels)
                found.append(Grouping(marginal, features, first, is_eliminated=False))
                start += len(features) * levels
        return found

    @cached_property
    def crossed_owners(self) -> Array:
        """The subspace of each crossed feature."""
        crossed = (grouping for grouping in self.groupings if not grouping.is_eliminated)
        tiles = [
            np.tile(self.map_owners[grouping.features], len(grouping.first)) for grouping in crossed
        ]
        return np.concatenate([np.empty(0, dtype=int), *tiles])

    @cached_property
    def owners(self) -> Array:
        """The subspace of every feature of the whole model."""
        in_blocks = [np.tile(slab.owners, slab.size) for slab in self.slabs]
        return np.concatenate(
            [*in_blocks, self.crossed_owners, self.map_owners[self.population_features]]
        )

    @cached_property
    def population_features(self) -> Array:
        """Which of the map's penalised features are the population's."""
        return self._features_of(-1)

    @cached_property
    def ranks(self) -> Array:
        """The features of each subspace, over all its levels."""
        levels = [
            1 if marginal < 0 else self.design.marginals[marginal].space.count
            for marginal in self._grouping_of
        ]
        return self.features.ranks * levels

    @property
    def width(self) -> int:
        """The columns of the corner, with S and the response."""
        return len(self.crossed_owners) + self.population.width + 1

    @property
    def n_entries(self) -> int:
        return int(self.slabs[-1].entries.stop) if self.slabs else 0

    @property
    def size(self) -> int:
        """The doubles of an `Arrow`."""
        return self.n_entries + (self.n_eliminated + self.width) * self.width

    def arrow(self, flat: Array) -> Arrow:
        """View one array as the parts of a matrix."""
        rest = flat[self.n_entries :].reshape(-1, self.width)
        return Arrow(flat[: self.n_entries], rest[: self.n_eliminated], rest[self.n_eliminated :])

    @cached_property
    def within_blocks(self) -> tuple[Array, Array]:
        """For each eliminated feature: where its row of its block starts, and its place in that."""
        starts, places = np.empty((2, self.n_eliminated), dtype=np.intp)
        for slab in self.slabs:
            q = len(slab.owners)
            starts[slab.rows] = np.arange(slab.entries.start, slab.entries.stop, q)
            places[slab.rows] = np.tile(np.arange(q), slab.size)
        return starts, places

    def codes(self, grouping: Grouping, columns: Columns) -> Array:
        return self.design.marginals[grouping.marginal].values(columns)

    def evaluate(self, columns: Columns, selection: Selection, wider: bool = False) -> Array:
        """Return the map's columns of S and its features (·, points); zero if not selected."""
        features = self.features.wider if wider else self.features
        keys = (self.design.marginals[grouping.marginal].keys[0] for grouping in self.groupings)
        at_one_level = columns | dict.fromkeys(keys, np.zeros(count(columns), dtype=int))
        X = features.matrix(at_one_level, selection)
        Z = X[len(features.null_triangle) :]
        for group in self.design.correlated:
            rows = (np.cumsum(features.ranks) - 1)[list(group.subspaces)]
            Z[rows] = group.whitener.T @ Z[rows]
        return X
