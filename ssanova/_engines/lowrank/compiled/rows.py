"""The values of the terms at some rows, and the threads that work on them."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

from ssanova._data.rows import Columns, Lag, count, take
from ssanova._design.design import Design, Selection
from ssanova._engines.lowrank.compiled.terms import Axis, Term, padded
from ssanova._engines.lowrank.products import LARGEST_TABLE, Product
from ssanova._linalg import Array
from ssanova._spaces.bsplines import SplineBasis
from ssanova._spaces.space import Basis

T = TypeVar("T")
R = TypeVar("R")

_BINS = 4096  # of the guide to a spline's intervals


def kernels() -> ModuleType:
    from ssanova._engines.lowrank.compiled import kernels

    return kernels


def thread_count() -> int:
    """Return the cores that this process may use, within any limit such as joblib's workers get."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = (os.environ.get(name, "") for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"))
    return max(min([cores or 1, *(int(own) for own in limits if own.isdecimal())]), 1)


def in_threads(work: Callable[[T], R], tasks: Iterable[T]) -> Iterator[R]:
    """Yield the results in the order of the tasks, with few of them held at any time."""
    if (threads := thread_count()) == 1:
        yield from map(work, tasks)
        return
    with ThreadPoolExecutor(threads) as pool:
        waiting = deque[Future[R]]()
        for task in tasks:
            waiting.append(pool.submit(work, task))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        yield from (own.result() for own in waiting)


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
    guide = np.searchsorted(basis.breaks[1:-1], np.arange(_BINS + 1) / _BINS, side="right")
    pieces, breaks = padded(basis.pieces.transpose(2, 0, 1)), np.array(basis.breaks)
    if len(pieces) + band - 1 != total:
        raise IndexError("the breaks do not fit their loadings")

    def quickly(x: Array, cells: Array) -> Array:
        u = basis.spline.unit(x)
        if not (u.min() >= 0 and u.max() <= 1):
            return plainly(x, cells)
        return kernels().bsplines(u, breaks, guide, pieces, cells)

    return quickly


def term_of(product: Product, shift: int = 0) -> Term:
    """Return a product with its widest band last, which is the one that fills the runs."""
    order = np.argsort([basis.band[0] for basis in product.bases], kind="stable")
    pairs = ((product.marginals[v], product.bases[v]) for v in order)
    axes = tuple(Axis(shift + i, own.band[0], own.band[1], own.loadings) for i, own in pairs)
    return Term(axes, product.choices[order], product.features)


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
        return all(own.size <= LARGEST_TABLE for own in self.all)

    @property
    def _shift(self) -> int:
        """The slot of the dense columns, after which come those of the predecessors."""
        return len(self.design.marginals)

    @cached_property
    def dense(self) -> Term:
        width = len(self.dense_features)
        return Term(
            (Axis(self._shift, width, width, None),), np.arange(width)[None], self.dense_features
        )

    @cached_property
    def one(self) -> Term:
        """The constant, which is not among `all`. As a pair's first, it makes a form linear."""
        return Term((Axis(self._shift, 1, 1, None),), np.zeros((1, 1), int), np.zeros(1, int))

    @cached_property
    def _sides(self) -> list[list[Term]]:
        shifts = [0] if self.lag is None else [0, self._shift + 1]
        return [[term_of(product, shift) for product in self.products] for shift in shifts]

    @cached_property
    def all(self) -> list[Term]:
        """The terms, from that with the most features, and then the dense one."""
        terms = sorted(
            (own for side in self._sides for own in side), key=lambda own: -len(own.features)
        )
        return terms + [self.dense] * bool(len(self.dense_features))

    @cached_property
    def _evaluators(self) -> dict[int, Callable[[Array, Array], Array]]:
        bases = {
            i: basis
            for own in self.products
            for i, basis in zip(own.marginals, own.bases, strict=True)
        }
        return {index: _evaluator(basis) for index, basis in bases.items()}

    def cells(self, slot: int) -> Array:
        """Return where the band of one slot starts, at every point."""
        index, columns = slot % (self._shift + 1), self.columns
        columns = self.lag.columns if self.lag and slot > self._shift else columns
        basis = next(
            p.bases[p.marginals.index(index)] for p in self.products if index in p.marginals
        )
        return basis.first(self.design.marginals[index].values(columns))

    def at(self, rows: Any, wanted: set[Term]) -> tuple[Array, dict[Term, Array]]:
        """Return the cells (slots, rows) and the values of the ``wanted`` terms, at some rows."""
        points = [take(self.columns, rows), *([take(self.lag.columns, rows)] if self.lag else [])]
        cells = np.zeros((len(points) * (self._shift + 1), count(points[0])), dtype=np.intp)
        raw: dict[int, Array] = {}

        def axis_values(slot: int) -> Array:
            if slot not in raw:
                side, index = divmod(slot, self._shift + 1)
                x = self.design.marginals[index].values(points[side])
                raw[slot] = self._evaluators[index](x, cells[slot])
            return raw[slot]

        def term_values(term: Term) -> Array:
            values = axis_values(term.axes[-1].slot)
            for axis in term.axes[-2::-1]:
                values = kernels().outer(axis_values(axis.slot), axis.band, values)
            return values

        carry = None if self.lag is None or self.lag.carry is None else self.lag.carry[rows]
        found = (
            {self.dense: self._dense_values(rows, points, carry)} if self.dense in wanted else {}
        )
        found[self.one] = np.ones((cells.shape[1], 1))
        for terms in (own for own in zip(*self._sides, strict=True) if wanted.intersection(own)):
            values = [*map(term_values, terms)]
            if carry is not None:
                slots = ([axis.slot for axis in term.axes] for term in terms)
                is_same = np.equal(*(cells[own] for own in slots)).all(axis=0)
                values = [
                    values[0] - (carry * is_same)[:, None] * values[1],
                    (carry * (is_same - 1.0))[:, None] * values[1],
                ]
            found |= zip(terms, values, strict=True)
        return cells, found

    def _dense_values(self, rows: Any, points: list[Columns], carry: Array | None) -> Array:
        X = self.design.null(points[0], self.selection).T
        if carry is not None:
            X -= carry * self.design.null(points[1], self.selection).T
        X = X if self.y is None else np.vstack([X, self.y[rows]])
        return kernels().combined(X, self._padded_transform)

    @cached_property
    def _padded_transform(self) -> Array:
        return padded(self.transform)
