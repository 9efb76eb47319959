"""The posterior of a model whose random effects are eliminated.

The population's coefficients have the low-rank posterior of the cross-products that are left. Given
those and the crossed effects, the blocks are independent. So their covariance is like a kernel that
is zero between blocks, and it is counted with the ``prior``.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ssanova._data.rows import Columns, Rows, apply, take
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design, Selection
from ssanova._design.effects import Averages, Effect
from ssanova._design.principal_axes import PrincipalAxes, turned
from ssanova._engines.blocks.elimination import Elimination, times
from ssanova._engines.blocks.layout import Layout
from ssanova._engines.blocks.order import EliminationOrder
from ssanova._engines.blocks.passes import CHUNK_DOUBLES, FEWEST_ROWS, Slot, scattered, slots_of
from ssanova._engines.blocks.problem import corner_owners
from ssanova._engines.blocks.processes import BlockEffect, BlockSum
from ssanova._engines.lowrank.feature_map import FeatureMap
from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._engines.lowrank.reduced import Reduced
from ssanova._engines.protocol import Process
from ssanova._linalg import Array, matmul, slices, solve_lower
from ssanova._messages import advance

_WASTED = 4  # the multiple of the blocks' own size that padding them all to the largest may take


@dataclass(frozen=True)
class BlockPosterior:
    """A `Posterior` of the low-rank engine.

    Attributes
    ----------
    products : the flat `Arrow` of cross-products.
    beta : the coefficients of the features, in the order of the layout and along principal axes.
    """

    layout: Layout
    products: Array
    theta: Array
    angles: Array
    d: Array
    beta: Array

    engine = "lowrank"

    @classmethod
    def restored(
        cls, features: FeatureMap, elimination: EliminationOrder, **fields: Array
    ) -> "BlockPosterior":
        return cls(Layout(features, elimination), **fields)

    @property
    def features(self) -> FeatureMap:
        return self.layout.features

    @property
    def elimination(self) -> EliminationOrder:
        return self.layout.elimination

    @property
    def design(self) -> Design:
        return self.layout.design

    @property
    def ranks(self) -> Array:
        return self.layout.ranks

    def has_eigenvalues(self, subspaces: Array) -> bool:
        return not self.layout.is_random[subspaces].any()

    @cached_property
    def turns(self) -> list[tuple[tuple[int, ...], Array]]:
        return PrincipalAxes.of(self.design).turns(self.angles)

    @cached_property
    def _elimination(self) -> Elimination:
        layout, owners = self.layout, corner_owners(self.layout, len(self.d))
        return Elimination(layout, layout.arrow(self.products), owners, self.theta, self.turns)

    def _population(self, reduced: Any) -> LowRankPosterior:
        layout, start = self.layout, len(self.beta) - len(self.layout.population_features)
        theta = self.theta[~layout.is_random]
        return LowRankPosterior(layout.population, theta, self.d, self.beta[start:], reduced)

    @cached_property
    def population(self) -> LowRankPosterior:
        """The posterior of S and the terms that are not random."""
        products = self._elimination.crossed[2][:-1, :-1]
        return self._population(Reduced.of(products, self.layout.population.ranks))

    @cached_property
    def population_mean(self) -> LowRankPosterior:
        """The `population` posterior without its covariance, which takes an elimination."""
        return self._population(None)

    def slots(self, columns: Columns, selection: Selection) -> list[Slot]:
        """Return the selected random effects along their axes, with zeros at unseen levels."""
        layout, parts = self.layout, self.design.subspaces
        chosen = selection & {parts[i].name for i in np.flatnonzero(layout.is_random)}
        if not chosen:
            return []
        Z, slots = layout.evaluate(columns, chosen)[len(self.d) :], []
        for grouping in layout.groupings:
            if any(parts[i].name in chosen for i in set(layout.map_owners[grouping.features])):
                slot = Slot(grouping, layout.codes(grouping, columns), Z[grouping.features].T)
                slots.append(self._on_axes(slot))
        return slots

    def _on_axes(self, slot: Slot) -> Slot:
        """Turn a slot's features to the principal axes, and zero those of unseen levels."""
        grouping, codes, values = slot
        values = turned(values, self.layout.map_owners[grouping.features], self.turns, 1)
        is_seen = codes < len(grouping.first)
        if is_seen.all():
            return Slot(grouping, codes, values)
        return Slot(grouping, codes * is_seen, values * is_seen[:, None])

    def mean(self, columns: Columns, selection: Selection) -> Array:
        values = self.population_mean.mean(columns, selection)
        for block in slices(len(values), max(CHUNK_DOUBLES // self.features.width, FEWEST_ROWS)):
            advance("predictions")
            for grouping, codes, Z in self.slots(take(columns, block), selection):
                values[block] += np.einsum("ij,ij->i", Z, self.beta[grouping.places(codes)])
        return values

    @cached_property
    def _given_corner(self) -> tuple[Any, Array]:
        """A root of each block's covariance given the corner, and its regression on the corner."""
        layout = self.layout
        roots = np.empty(layout.n_entries)
        slopes = np.empty((layout.n_eliminated, layout.width - 1))
        for slab, _, inverse, border in self._elimination.slabs:
            root = np.sqrt(self.theta[slab.owners])[:, None] * inverse.swapaxes(1, 2)
            roots[slab.entries] = root.ravel()
            slopes[slab.rows] = times(root, border[..., :-1]).reshape(-1, layout.width - 1)
        starts = np.append(layout.within_blocks[0], len(roots))
        places = np.arange(len(roots)) - np.repeat(starts[:-1], np.diff(starts))
        stacked = scipy.sparse.csr_array((roots, places, starts))
        is_even = np.prod(stacked.shape) <= _WASTED * len(roots)
        return stacked.toarray() if is_even else stacked, slopes

    def _matrix(self, slots: list[Slot]) -> scipy.sparse.csr_array | None:
        """Return the eliminated features, (points, features), or None if there are none."""
        eliminated = [slot for slot in slots if slot.grouping.is_eliminated]
        if not eliminated:
            return None
        places = np.hstack([slot.grouping.places(slot.codes) for slot in eliminated])
        values = np.hstack([slot.values for slot in eliminated])
        return scattered(values, places, self.layout.n_eliminated)

    def block_roots(self, slots: list[Slot]) -> Array:
        """Return W, (·, points): given the corner, points in one block have the covariance W'W."""
        W = self._matrix(slots) @ self._given_corner[0]
        return (W.toarray() if scipy.sparse.issparse(W) else W).T

    def plus(self, X: Array, slots: list[Slot]) -> Array:
        """Return ``plus`` for the population's columns X (·, points) and some random effects."""
        layout, (L, border, _), points = self.layout, self._elimination.crossed, X.shape[1]
        crossed = np.zeros((len(L), points))
        for grouping, codes, values in (slot for slot in slots if not slot.grouping.is_eliminated):
            places = grouping.places(codes) - layout.n_eliminated
            crossed[places, np.arange(points)[:, None]] += values
        if (U := self._matrix(slots)) is not None:
            explained = (U @ self._given_corner[1]).T
            crossed, X = crossed - explained[: len(L)], X - explained[len(L) :]
        if slots:
            crossed = solve_lower(L, np.sqrt(self.theta[layout.crossed_owners])[:, None] * crossed)
            X = X - matmul(border[:, :-1].T, crossed)
        return np.vstack([self.population.plus(X[: len(self.d)], X[len(self.d) :]), crossed])

    def sum_of(self, selection: Selection) -> Process:
        return BlockSum(self, selection)

    def fixed_root(self) -> Array:
        return np.pad(self.population.fixed_root(), ((0, len(self.layout.crossed_owners)), (0, 0)))

    def at(self, x: Array) -> "BlockPosterior":
        return replace(self, theta=x[: len(self.theta)], angles=x[len(self.theta) :])

    def averages(self, data: Dataset) -> Averages:
        return self.population_mean.averages(data)

    def effect(self, effect: Effect, averages: Averages) -> Process:
        return BlockEffect(self, replace(effect, design=self.layout.population.design), averages)

    def leverage(self, rows: Rows, given_d: bool = False) -> Array:
        """Return `Posterior.leverage`, for rows that each combine points of one block."""
        result, M = np.empty(len(rows)), len(self.d)
        B = np.linalg.qr(self.fixed_root())[0][:, : M * given_d]  # the span of d's own errors
        for chunk in slices(len(rows), max(CHUNK_DOUBLES // self.layout.width, FEWEST_ROWS // 4)):
            some = rows.take(chunk).with_operator()
            X, slots = slots_of(self.layout, some, 1.0)
            slots = [*map(self._on_axes, slots)]
            plus = apply(some.operator, self.plus(X, slots).T)
            result[chunk] = np.sum(plus**2, axis=1) - np.sum(matmul(plus, B) ** 2, axis=1)
            if self.layout.slabs:
                roots = apply(some.operator, self.block_roots(slots).T)
                result[chunk] += np.sum(roots**2, axis=1)
        return rows.weights * result
