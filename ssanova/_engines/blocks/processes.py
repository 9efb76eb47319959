"""The functions that a `BlockPosterior` describes: effects, and sums of parts."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssanova._data.rows import Columns, count
from ssanova._design.design import Prepared, Selection
from ssanova._design.effects import Averages, Effect
from ssanova._design.principal_axes import turned
from ssanova._engines.protocol import Process
from ssanova._linalg import Array


@dataclass(frozen=True)
class BlockEffect:
    """The `Process` of an effect, which is one of the population."""

    posterior: Any
    effect: Effect
    averages: Averages

    @cached_property
    def _population(self) -> Process:
        return self.posterior.population.effect(self.effect, self.averages)

    def mean(self, columns: Columns) -> Array:
        return self.posterior.population_mean.effect(self.effect, self.averages).mean(columns)

    def covariance_roots(self, columns: Columns, tail: bool) -> tuple[Array, Array]:
        plus, minus = self._population.covariance_roots(columns, tail)
        return np.pad(plus, ((0, len(self.posterior.layout.crossed_owners)), (0, 0))), minus

    def prepare(self, columns: Columns, tail: bool) -> Any:
        return self._population.prepare(columns, tail)

    def prior(self, a: Any, b: Any, tail: bool) -> Array | float:
        return self._population.prior(a, b, tail)

    def quick_variance(self, columns: Columns) -> None:
        return None

    def under(self, posterior: Any) -> "BlockEffect":
        return replace(self, posterior=posterior)


@dataclass(frozen=True)
class _Points:
    """Points as the ``prior`` reads them: for the kernels, and in some sections.

    A section is ids (points,) with two sets of vectors (·, points). It adds the product of one
    point's first and another's second, where their ids are equal.
    """

    kernels: Prepared
    sections: list[tuple[Array, Array, Array]]

    def __getitem__(self, index: Any) -> "_Points":
        index = index if isinstance(index, tuple) else (index,)
        sections = [(ids[index], u[:, *index], v[:, *index]) for ids, u, v in self.sections]
        return _Points(self.kernels[index], sections)


@dataclass(frozen=True)
class BlockSum:
    """The `Process` of a sum of parts."""

    posterior: Any
    selection: Selection

    def mean(self, columns: Columns) -> Array:
        return self.posterior.mean(columns, self.selection)

    def covariance_roots(self, columns: Columns, tail: bool) -> tuple[Array, Array]:
        posterior = self.posterior
        phi, z, minus = posterior.population.selected(columns, self.selection, tail)
        return posterior.plus(np.vstack([phi, z]), posterior.slots(columns, self.selection)), minus

    def _tails(self, tail: bool) -> list[int]:
        """Return the subspaces whose kernels count: those that do not correlate."""
        posterior, design = self.posterior, self.posterior.design
        is_random = posterior.layout.is_random
        population = np.flatnonzero(~is_random)[posterior.population.priors(self.selection, tail)]
        correlated = {i for group in design.correlated for i in group.subspaces}
        active = design.active(posterior.theta, self.selection) if tail else []
        return [*population, *(i for i in active if is_random[i] and i not in correlated)]

    def _unexplained(self, columns: Columns) -> list[tuple[Array, Array, Array]]:
        """Take from the kernels what seen levels' features hold, and add unseen correlated ones."""
        posterior, layout, design = self.posterior, self.posterior.layout, self.posterior.design
        owners = np.repeat(np.arange(len(posterior.theta)), layout.features.wider.ranks)
        Z = layout.evaluate(columns, self.selection, wider=True)[len(posterior.d) :]
        Z = turned(Z, owners, posterior.turns, 0) * np.sqrt(posterior.theta[owners])[:, None]
        is_correlated = np.isin(owners, [i for group in design.correlated for i in group.subspaces])
        sections = []
        for grouping in layout.groupings:
            in_grouping = np.isin(owners, layout.map_owners[grouping.features])
            if any(design.subspaces[i].name in self.selection for i in set(owners[in_grouping])):
                codes = layout.codes(grouping, columns)
                signs = 1.0 * is_correlated[in_grouping, None] - (codes < len(grouping.first))
                sections.append((codes, Z[in_grouping], signs * Z[in_grouping]))
        return sections

    def prepare(self, columns: Columns, tail: bool) -> _Points | None:
        posterior, layout = self.posterior, self.posterior.layout
        slots, tails = posterior.slots(columns, self.selection), self._tails(tail)
        sections = self._unexplained(columns) if tail and slots else []
        blocks = np.full(count(columns), -1)
        for grouping, codes, values in (slot for slot in slots if slot.grouping.is_eliminated):
            first = grouping.first[codes]
            blocks = np.where(values.any(axis=1), first - layout.within_blocks[1][first], blocks)
        if any(slot.grouping.is_eliminated for slot in slots):
            W = posterior.block_roots(slots)
            sections.append((blocks, W, W))
        if not (tails or sections):
            return None
        return _Points(posterior.design.prepare(columns, tails), sections)

    def prior(self, a: _Points, b: _Points, tail: bool) -> Array | float:
        posterior, tails = self.posterior, self._tails(tail)
        total: Array | float = 0.0
        if tails:
            total = posterior.design.combined_kernel(a.kernels, b.kernels, posterior.theta, tails)
        for (first, u, _), (second, _, v) in zip(a.sections, b.sections, strict=True):
            total = total + (first == second) * np.einsum("i...,i...->...", u, v)
        return total

    def quick_variance(self, columns: Columns) -> None:
        return None

    def under(self, posterior: Any) -> "BlockSum":
        return BlockSum(posterior, self.selection)
