"""The terms that the search may choose, with their features tabulated on the inputs' bins."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import product
from math import prod
from operator import imul
from typing import NamedTuple, Self

import numpy as np

from ssanova._design.dataset import Dataset
from ssanova._design.marginals import marginal_of
from ssanova._engines.lowrank.products import marginal_features
from ssanova._fitting.auto.inputs import Input
from ssanova._formula.terms import PLAIN, ROUGH, STEP, WARPED, Factor, Term
from ssanova._linalg import Array, eigh, gram, matmul
from ssanova._spaces.products import leading_products

# The most features of a rough curve and of a pair, as multiples of the root of the rows and in all.
# A term that uses them all gets `FINER` times as many.
_CURVE_WIDTH, _PAIR_WIDTH, FINER = (0.6, 60), (1.5, 120), 3
_MOST_CELLS = 250  # of a pair with a factor, counting two for a number
_LEAST_RANK = 3  # of a subspace, so that one whose θ is zero still has features to come back with
_TRIAL_WIDTH = 24  # the features on which a pair is tried, before it may join with all of them
_EDGE = 0.06  # the leverage below which a feature is left out
_BEND = 0.25  # as for the first two features of a rough curve
_LEVERAGES = np.geomspace(1e-2, 1e9, 45)  # of the first feature, among which θ is roughly chosen


def best_theta(scores: Array, information: Array) -> tuple[Array, Array]:
    """Return the θ of independent features that gains the most, and that gain as a deviance.

    Features lie along the last axis, with their squared ``scores`` in units of σ².
    """
    theta = _LEVERAGES / np.maximum(information.max(axis=-1), 1e-300)[..., None]
    leverages = theta[..., None] * information[..., None, :]
    explained = theta[..., None] * scores[..., None, :] / (1 + leverages)
    gains = (explained - np.log1p(leverages)).sum(axis=-1)
    best = np.take_along_axis(theta, gains.argmax(axis=-1)[..., None], -1)[..., 0]
    return best, np.maximum(gains.max(axis=-1), 0)


class Margin(NamedTuple):
    """A marginal space of an input. Its ``table`` (features, bins) has any straight line first.

    The rest are all kept, unless they ``decay``.
    """

    input: Input
    factor: Factor
    table: Array
    has_line: bool
    decay: float

    @classmethod
    def of(cls, data: Dataset, input: Input, variant: str, detail: int) -> "Margin":
        factor = Factor("s", (input.key,), variant)
        space = marginal_of(factor, data.design.schema, data.summary).space
        if not space.penalised:  # as a factor of two levels is not
            return cls(input, factor, space.null(input.values).T, False, 0.0)
        most = min(_CURVE_WIDTH[0] * np.sqrt(data.n), _CURVE_WIDTH[1]) * 2 / max(space.decay, 2)
        rank = min(detail * max(int(most), 8), len(input.values)) if space.decay else space.count
        basis, has_line = space.basis(input.values, input.shares, rank), bool(space.null_names)
        table = marginal_features(basis, input.values, np.s_[: has_line + rank])
        return cls(input, factor, table, has_line, space.decay)


class Subspace(NamedTuple):
    """The rows of each margin's table that multiply, (margins, ranks, copies).

    ``sizes`` has the mean square of the features of each rank, were the inputs independent.
    """

    choices: Array
    sizes: Array

    @classmethod
    def of(cls, margins: Sequence[Margin], lines: Sequence[bool], width: int) -> "Subspace":
        """Multiply the line of some margins by the leading features of the rest."""
        rows = [
            np.arange(1) if is_line else np.arange(margin.has_line, len(margin.table))
            for margin, is_line in zip(margins, lines, strict=True)
        ]
        curves = [i for i, margin in enumerate(margins) if margin.decay and not lines[i]]
        whole = [i for i in range(len(margins)) if i not in curves]
        most = max(width // prod(len(rows[i]) for i in whole), 2)
        decays = tuple(margins[i].decay for i in curves)
        limits = tuple(len(rows[i]) for i in curves)
        leading = leading_products(decays, limits, most)[0]
        ranks, *levels = np.indices([leading.shape[1], *(len(rows[i]) for i in whole)])
        places = dict(zip([*curves, *whole], [*leading[:, ranks], *levels], strict=True))
        choices = np.array([row[places[i]].reshape(len(ranks), -1) for i, row in enumerate(rows)])
        squares = (matmul(margin.table**2, margin.input.shares) for margin in margins)
        sizes = np.prod([size[row] for size, row in zip(squares, choices, strict=True)], axis=0)
        return cls(choices, sizes.mean(axis=1))

    def rank(self, leverage: float) -> int:
        """Return the rank that is needed, given θ times the total weight of the rows."""
        needed = 1 + np.flatnonzero(leverage * self.sizes > _EDGE).max(initial=0)
        return int(min(max(needed, _LEAST_RANK), len(self.sizes)))


@dataclass(frozen=True, eq=False)
class Shape:
    """A term, with its subspaces in the order that a design has them."""

    margins: tuple[Margin, ...]
    subspaces: tuple[Subspace, ...]
    detail: int

    @classmethod
    def of(cls, margins: Sequence[Margin], rows: int, detail: int) -> Self:
        width = detail * int(min(_PAIR_WIDTH[0] * np.sqrt(rows), _PAIR_WIDTH[1]))
        width = width if len(margins) > 1 else len(margins[0].table)
        lines = product(*([True, False] if margin.has_line else [False] for margin in margins))
        return cls(
            tuple(margins), tuple(Subspace.of(margins, each, width) for each in lines), detail
        )

    @cached_property
    def term(self) -> Term:
        return Term(tuple(margin.factor for margin in self.margins))

    @property
    def variants(self) -> tuple[str, ...]:
        return tuple(margin.factor.variant for margin in self.margins)

    @cached_property
    def inputs(self) -> tuple[Input, ...]:
        return tuple(margin.input for margin in self.margins)

    def ranks(self, theta: Array, weight: float) -> tuple[int, ...]:
        """Return the ranks that rows of this total weight need at some θ."""
        return tuple(map(Subspace.rank, self.subspaces, theta * weight))

    def is_saturated(self, theta: Array, weight: float) -> bool:
        """Whether even its last features would be mostly in use."""
        last = self.subspaces[-1].sizes
        return len(last) > _LEAST_RANK and bool(theta[-1] * weight * last[-3:].mean() > 1)

    def widths(self, ranks: Sequence[int]) -> list[int]:
        """Return the number of features in each subspace."""
        return [s.choices[0, :rank].size for s, rank in zip(self.subspaces, ranks, strict=True)]

    def tables(self, ranks: Sequence[int]) -> list[Array]:
        """Return each margin's factor of the features, (features, bins)."""
        pairs = zip(self.subspaces, ranks, strict=True)
        choices = np.hstack(
            [s.choices[:, :rank].reshape(len(self.margins), -1) for s, rank in pairs]
        )
        return [margin.table[row] for margin, row in zip(self.margins, choices, strict=True)]

    @cached_property
    def _usual_theta(self) -> Array:
        """A direction for θ in which a first bend has `_BEND` times the variance of its line."""
        bends = np.array([0, 1, 1, 2][: len(self.subspaces)])
        return _BEND**bends / [max(subspace.sizes[0], 1e-100) for subspace in self.subspaces]

    def with_lines(self, theta: Array) -> Array:
        """Give the line at least its usual variance beside any bends.

        Without it a curve must end where it began, and would turn back in a tail with few rows.
        """
        least = self._usual_theta[0] * np.max(theta / self._usual_theta)
        return np.append(least, theta[1:])

    def for_trial(self, rows: Array) -> tuple[Array, dict[int, Array]]:
        """Return a pair's first features at some rows, and the θ that the first so many stand for.

        With all of them that is the `_usual_theta`. With fewer, nothing bends.
        """
        each = max(_TRIAL_WIDTH // self.subspaces[0].choices.shape[2] // len(self.subspaces), 2)
        ranks, theta = [each] * len(self.subspaces), self._usual_theta
        widths = self.widths(ranks)
        Z = np.sqrt(theta).repeat(widths)[:, None] * self.features(ranks, rows, is_centred=True)
        return Z, {widths[0]: theta * (np.arange(len(theta)) == 0), len(Z): theta}

    def features(self, ranks: Sequence[int], rows: Array, is_centred: bool = False) -> Array:
        """Return the features at some rows, (features, rows). Centred ones hold no main effect."""
        pairs = [*zip(self.tables(ranks), self.inputs, strict=True)]
        if is_centred:
            pairs = [(table - matmul(table, each.shares)[:, None], each) for table, each in pairs]
        return reduce(imul, (table.take(input.codes[rows], axis=1) for table, input in pairs))


def variants_of(input: Input) -> tuple[str, ...]:
    """Return the variants of ``s()`` that an input may have, from the simplest."""
    if input.variable.is_factor:
        return (PLAIN,)
    return (PLAIN, WARPED, ROUGH) if len(input.values) > 2 else (STEP,)


def variants_of_pair(inputs: Sequence[Input]) -> list[tuple[str, ...]]:
    """Return the variants of a smooth pair and of a rough one, or none if it has too many cells.

    A skewed input is warped in both, since a product of two long tails is wild where they meet.
    """
    sizes = [len(each.values) - 1 if each.variable.is_factor else 2 for each in inputs]
    smooth = tuple(variants_of(each)[each.is_skewed] for each in inputs)
    rough = tuple(variants_of(each)[-1] for each in inputs)
    return [*dict.fromkeys([smooth, rough])] * (prod(sizes) <= _MOST_CELLS)


@dataclass(frozen=True)
class Alone:
    """A main effect by itself, under the weights of its bins. The constant is projected out.

    The rows of ``axes`` are the line and then the principal axes of the rest, less that line.
    """

    shape: Shape
    axes: Array
    information: Array

    @classmethod
    def of(cls, shape: Shape, weights: Array) -> Self:
        F = (margin := shape.margins[0]).table
        F = F - matmul(F, weights / weights.sum())[:, None]
        line, rest = np.split(F, [int(margin.has_line)])
        size = matmul(line**2, weights)
        rest = rest - matmul(matmul(rest, (line * weights).T) / np.maximum(size, 1e-300), line)
        values, vectors = eigh(gram((rest * np.sqrt(weights)).T))
        axes = np.vstack([line, matmul(vectors.T, rest)])
        return cls(shape, axes, np.append(size, np.maximum(values, 0)))

    def fit(self, totals: Array, scale: float) -> tuple[Array, float]:
        """Return the θ of its subspaces and their gain, given the total score in each bin."""
        ends = [1] * self.shape.margins[0].has_line
        squares = np.split(matmul(self.axes, totals) ** 2 / scale, ends)
        theta, gains = zip(*map(best_theta, squares, np.split(self.information, ends)), strict=True)
        return np.array(theta), float(sum(gains))
