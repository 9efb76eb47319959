"""The values of the terms at some rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from ssanova._data.rows import Columns, Lag, count, take
from ssanova._design.design import Design, Selection
from ssanova._engines.lowrank.compiled.merging import merged
from ssanova._engines.lowrank.compiled.terms import (
    BandedAxis,
    BandedFactor,
    BandedTerm,
    in_runs,
    padded,
)
from ssanova._engines.lowrank.products import LARGEST_TABLE, Product
from ssanova._linalg import Array
from ssanova._spaces.bsplines import SplineBasis
from ssanova._spaces.gridded import MOST_AXES, GriddedBasis
from ssanova._spaces.levels import LevelBasis
from ssanova._spaces.space import Basis


def kernels() -> ModuleType:
    from ssanova._engines.lowrank.compiled import kernels

    return kernels


def can_compile() -> bool:
    """Whether numba's compiler is switched on."""
    from ssanova._jit import IS_DISABLED

    return not IS_DISABLED


def _evaluator(basis: Basis) -> Callable[[Array, Array], Array]:
    """Return a function that gives the band of raw functions, and writes where each band starts."""
    band, total = basis.band

    def plainly(x: Array, cells: Array) -> Array:
        cells[:], values = basis.raw(x)
        if cells.min() < 0 or len(values) != band:  # the kernels would go astray without a word
            raise IndexError("the inputs do not fit their basis")
        return padded(values.T)

    if not isinstance(basis, SplineBasis):
        return plainly
    breaks = np.array(basis.breaks)
    pieces = padded((basis.pieces / np.diff(breaks) ** np.c_[:band][:, None]).transpose(2, 0, 1))
    if len(pieces) + band - 1 != total:
        raise IndexError("the breaks do not fit their loadings")

    def quickly(x: Array, cells: Array) -> Array:
        u = basis.spline.unit(x)
        if not (u.min() >= 0 and u.max() <= 1):
            return plainly(x, cells)
        return kernels().bsplines(u, breaks, basis.guide, pieces, cells)

    return quickly


def _axis_bases(basis: Basis) -> tuple[Basis, ...]:
    return basis.grid if isinstance(basis, GriddedBasis) else (basis,)


def _term_of(product: Product, slots: Sequence[int]) -> BandedTerm:
    """Return a product with its widest band last, which is the one that fills the runs."""
    order = np.argsort([_axis_bases(basis)[0].band[0] for basis in product.bases], kind="stable")
    factors = []
    for slot, basis in ((slots[v], product.bases[v]) for v in order):
        axes = tuple(BandedAxis(slot + i, *one.band) for i, one in enumerate(_axis_bases(basis)))
        loadings = basis.on_grid if isinstance(basis, GriddedBasis) else basis.loadings
        has_constant = isinstance(basis, SplineBasis) or _is_coding(basis)
        factors.append(BandedFactor(axes, loadings, has_constant))
    return BandedTerm(tuple(factors), product.choices[order], product.features)


def _is_coding(basis: Basis) -> bool:
    """Whether a basis combines the indicators of a factor, one of which every row has."""
    return isinstance(basis, LevelBasis) and basis.loadings is not None


def _plain_term(slot: int, features: Array, width: int) -> BandedTerm:
    """Return the term whose raw functions are its features, and are all in one band."""
    factor = BandedFactor((BandedAxis(slot, width, width),))
    return BandedTerm((factor,), np.arange(len(features))[None], features)


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of some products at some points, and one more of dense columns.

    The dense columns are [S, y] @ ``transform``, with S for the ``selection``, and they are the
    features ``dense_features``. With a ``lag`` that has a carry, each product has a second term,
    for the predecessors. Where both lie in one cell the first has their difference, whose digits
    would otherwise cancel.
    """

    design: Design
    products: list[Product]
    columns: Columns
    selection: Selection
    transform: Array
    dense_features: Array
    y: Array | None = None
    lag: Lag | None = None

    def __len__(self) -> int:
        return count(self.columns)

    @property
    def is_tabular(self) -> bool:
        """Whether each term's coefficients on its raw products fit in memory."""
        return all(term.size <= LARGEST_TABLE for term in self.all)

    @property
    def _shift(self) -> int:
        """The dense columns' slot. Each marginal has some before it, and after for a lag."""
        return MOST_AXES * len(self.design.marginals)

    @cached_property
    def dense(self) -> BandedTerm:
        return _plain_term(self._shift, self.dense_features, in_runs(len(self.dense_features)))

    @cached_property
    def one(self) -> BandedTerm:
        """The constant, which is not among `all`. As a pair's first, it makes a form linear."""
        return _plain_term(self._shift, np.zeros(1, int), 1)

    @cached_property
    def _slots(self) -> list[Array]:
        """The slots of each product's marginals. All the codings of one factor share a slot."""
        known, found = dict[Any, int](), []
        for product in self.products:
            keys = (
                self.design.marginals[i].keys if _is_coding(basis) else i
                for i, basis in zip(product.marginals, product.bases, strict=True)
            )
            found.append(MOST_AXES * np.array([*map(known.setdefault, keys, product.marginals)]))
        return found

    @cached_property
    def _sides(self) -> list[list[BandedTerm]]:
        """The merged terms at the rows and, with a lag, at their predecessors.

        With a lag, no term is widened: one that lay within one cell beside its predecessor might
        not in a wider one.
        """
        shifts = [0] if self.lag is None else [0, self._shift + 1]
        pairs = list(zip(self.products, self._slots, strict=True))
        sides = (
            [_term_of(product, (slots + by).tolist()) for product, slots in pairs] for by in shifts
        )
        return [merged(side, widens=self.lag is None) for side in sides]

    @cached_property
    def all(self) -> list[BandedTerm]:
        """The terms, from that with the most features, and then the dense one."""
        terms = sorted(
            (term for side in self._sides for term in side), key=lambda term: -len(term.features)
        )
        return terms + [self.dense] * bool(len(self.dense_features))

    @cached_property
    def _bases(self) -> dict[int, Basis]:
        """The basis of each slot of the first side."""
        return {
            slot + j: one
            for product, slots in zip(self.products, self._slots, strict=True)
            for slot, basis in zip(slots.tolist(), product.bases, strict=True)
            for j, one in enumerate(_axis_bases(basis))
        }

    @cached_property
    def _evaluators(self) -> dict[int, Callable[[Array, Array], Array]]:
        return {slot: _evaluator(basis) for slot, basis in self._bases.items()}

    def _input(self, slot: int, columns: Columns) -> Array:
        marginal, axis = self.design.marginals[slot // MOST_AXES], slot % MOST_AXES
        return columns[marginal.keys[axis]] if marginal.stacked else marginal.values(columns)

    def cells(self, slot: int) -> Array:
        """Return where the band of one slot starts, at every point."""
        side, index = divmod(slot, self._shift + 1)
        columns = self.lag.columns if self.lag and side else self.columns
        return self._bases[index].first(self._input(index, columns))

    def at(self, rows: Any, wanted: set[BandedTerm]) -> tuple[Array, dict[BandedTerm, Array]]:
        """Return the cells (slots, rows) and the values of the ``wanted`` terms, at some rows."""
        points = [take(self.columns, rows), *([take(self.lag.columns, rows)] if self.lag else [])]
        cells = np.zeros((len(points) * (self._shift + 1), count(points[0])), dtype=np.intp)
        raw: dict[int, Array] = {}

        def axis_values(slot: int) -> Array:
            if slot not in raw:
                side, index = divmod(slot, self._shift + 1)
                raw[slot] = self._evaluators[index](self._input(index, points[side]), cells[slot])
            return raw[slot]

        def term_values(term: BandedTerm) -> Array:
            values = axis_values(term.axes[-1].slot)
            for axis in term.axes[-2::-1]:
                values = kernels().outer(axis_values(axis.slot), axis.band, values)
            return values

        carry = None if self.lag is None or self.lag.carry is None else self.lag.carry[rows]
        found = {self.one: np.ones((cells.shape[1], 1))}
        if self.dense in wanted:
            found[self.dense] = self._dense_values(rows, points, carry)
        for terms in zip(*self._sides, strict=True):
            if wanted.isdisjoint(terms):
                continue
            values = [*map(term_values, terms)]
            if carry is not None:
                slots = ([axis.slot for axis in term.axes] for term in terms)
                is_same = np.equal(*(cells[of_side] for of_side in slots)).all(axis=0)
                values = [
                    values[0] - (carry * is_same)[:, None] * values[1],
                    (carry * (is_same - 1.0))[:, None] * values[1],
                ]
            found |= zip(terms, values, strict=True)
        return cells, found

    def _dense_values(self, rows: Any, points: list[Columns], carry: Array | None) -> Array:
        """Return the dense columns at some rows, less any carry from their predecessors."""
        X = self.design.null(points[0], self.selection).T
        if carry is not None:
            X -= carry * self.design.null(points[1], self.selection).T
        X = X if self.y is None else np.vstack([X, self.y[rows]])
        return kernels().combined(X, self._padded_transform)

    @cached_property
    def _padded_transform(self) -> Array:
        return padded(self.transform)
