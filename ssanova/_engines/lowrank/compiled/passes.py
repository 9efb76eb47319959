"""Sums of cross-products over the rows, and quadratic forms at each row.

The rows are cut into fixed *lanes*, whose sums are added in order, so the result does not depend on
the number of threads. A pair of terms whose cross-products would not fit the cache has tasks of its
own, each for the rows in some cells of its leading axis.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from ssanova._data.rows import pick
from ssanova._engines.lowrank.compiled.rows import Terms, kernels
from ssanova._engines.lowrank.compiled.terms import RUN, Axis, Factor, Pair, Term, padded
from ssanova._linalg import Array, slices
from ssanova._messages import advance
from ssanova._threads import in_threads

_CHUNK_ROWS = 32_768  # evaluated together: enough to hide the interpreter, and few for the cache
_CHUNK_DOUBLES = 2**21  # of their values, which bounds the chunk of a wide model
_LANES, _LANE_DOUBLES = 16, 2**21  # the most lanes, and what they may have to add up in all
_LARGE = 2**20  # doubles, from which a pair is cut into slabs of about this size
_FEWEST_CELLS = 4  # in a slab, which also holds the rest of the last cell's band
# What a multiplication costs in the scatter and in a sparse product, and what touching memory does.
_SCATTER, _SPARSE, _TOUCH = 4.0, 8.0, 300.0


class Task(NamedTuple):
    """Some pairs at some rows. Their leading axes start at ``start``."""

    pairs: list[Pair]
    rows: slice | Array
    start: int = 0


def pairs_of(terms: list[Term]) -> list[Pair]:
    return [Pair(a, b, a.axes[0].total) for a, b in combinations_with_replacement(terms, 2)]


def _is_large(pair: Pair) -> bool:
    return pair.size > _LARGE and pair.first.axes[0].band < pair.length


def _lanes(pairs: list[Pair], size: int) -> list[Task]:
    lanes = np.clip(_LANE_DOUBLES // (1 + sum(pair.size for pair in pairs)), 2, _LANES) // 2 * 2
    return [Task(pairs, rows) for rows in slices(size, max(-(-size // lanes), _CHUNK_ROWS))]


def _slabs(pair: Pair, terms: Terms) -> Iterator[Task]:
    """Yield a task for the rows in each range of cells of a large pair's leading axis."""
    axis = pair.first.axes[0]
    step = max(_LARGE * axis.total // pair.size, min(_FEWEST_CELLS, axis.band))
    slab = (terms.cells(axis.slot) // step).astype(np.int16 if axis.total < 2**15 else np.intp)
    order, counts = np.argsort(slab, kind="stable"), np.bincount(slab)
    for i, rows in enumerate(np.split(order, np.cumsum(counts)[:-1])):
        length = min(step + axis.band - 1, axis.total - i * step)
        if len(rows):
            yield Task([Pair(pair.first, pair.second, length)], rows, i * step)


def _visit(
    terms: Terms, task: Task, act: Callable[..., None], arrays: list[Array], last: Callable
) -> None:
    """Call a kernel for each pair of a task with its array, on one chunk of the rows at a time."""
    wanted = {own for pair in task.pairs for own in (pair.first, pair.second)}
    rows = range(len(terms))[task.rows] if isinstance(task.rows, slice) else task.rows
    size = int(
        np.clip(_CHUNK_DOUBLES // sum((own.band + RUN for own in wanted), 1), 512, _CHUNK_ROWS)
    )
    for chunk in slices(len(rows), size):
        some: Any = rows[chunk]
        some = slice(some.start, some.stop) if isinstance(some, range) else some
        (cells, values), own = terms.at(some, wanted), last(some, chunk)
        for pair, array in zip(task.pairs, arrays, strict=True):
            steps, tiles, rise = pair.places
            tiles = tiles - [0, 0, task.start * steps[0, 1], 0] if task.start else tiles
            act(array, cells, steps, tiles, rise, values[pair.first], values[pair.second], own)


def _half_contracted(pair: Pair, start: int, sums: Array) -> Array:
    """Return GT, where G is a pair's cross-products and T the loadings of its second term."""
    second, sums = pair.second, sums[: pair.size]
    if not pair.is_banded:
        return second.contracted(sums.reshape(-1, second.size).T).T
    (rows, columns), parts = pair.indices(start), []
    for some in slices(len(second.features), second.columns_at_once):
        T = second.loadings(some)
        kernels().sparse_product(
            sums, rows, columns, T, part := np.zeros((rows[-1] + 1, T.shape[1]))
        )
        parts.append(part[:, : some.stop - some.start])
    return np.hstack(parts) if parts[1:] else parts[0]


def gram(terms: Terms, weights: Array, width: int, only_dense: bool = False) -> Array:
    """Return the weighted cross-products of all the features; or only those with the dense ones."""
    G = np.zeros((width, width))

    def summed(task: Task) -> list[Array]:
        sums = [np.zeros(pair.size + RUN) for pair in task.pairs]
        _visit(terms, task, kernels().scatter, sums, lambda rows, _: np.array(pick(weights, rows)))
        return sums

    def slab(task: Task) -> tuple[int, Array]:
        return task.start, _half_contracted(task.pairs[0], task.start, summed(task)[0])

    def add(pair: Pair, half: Array) -> None:
        block, a, b = pair.first.contracted(half), pair.first.features, pair.second.features
        G[a[:, None], b] += block
        if pair.first is not pair.second:
            G[b[:, None], a] += block.T

    pairs = [own for own in pairs_of(terms.all) if not only_dense or own.second is terms.dense]
    small, totals = [pair for pair in pairs if not _is_large(pair)], None
    for sums in in_threads(summed, _lanes(small, len(terms))):
        advance("Gram matrix")
        totals = (
            [np.add(a, b, out=a) for a, b in zip(totals, sums, strict=True)] if totals else sums
        )
    for pair, total in zip(small, totals or (), strict=True):
        add(pair, _half_contracted(pair, 0, total))
    for pair in (own for own in pairs if _is_large(own)):
        half = np.zeros((pair.first.size, len(pair.second.features)))
        for start, part in in_threads(slab, _slabs(pair, terms)):
            advance("Gram matrix")
            half[start * len(half) // pair.length :][: len(part)] += part
        add(pair, half)
    return (G + G.T) / 2


def _half_expanded(pair: Pair, start: int, half: Array) -> Array:
    """Return the entries of UT' that a pair holds, where U is ``half`` from the pair's start."""
    second, per_cell = pair.second, len(half) // pair.first.axes[0].total
    U, C = half[start * per_cell : (start + pair.length) * per_cell], np.zeros(pair.size + RUN)
    if not pair.is_banded:
        C[: pair.size] = second.expanded(U.T).T.ravel()
        return C
    rows, columns = pair.indices(start)
    for some in slices(len(second.features), second.columns_at_once):
        kernels().sampled_product(
            padded(U[:, some]), second.loadings(some), rows, columns, C[: pair.size]
        )
    return C


def _gathered(terms: Terms, task: Task, arrays: list[Array]) -> tuple[slice | Array, Array]:
    rows = range(len(terms))[task.rows] if isinstance(task.rows, slice) else task.rows
    found = np.zeros(len(rows))
    _visit(terms, task, kernels().gather, arrays, lambda _, chunk: found[chunk])
    return task.rows, found


def _at_all_rows(terms: Terms, pairs: list[Pair], arrays: list[Array], stage: str) -> Array:
    """Return the sum of a'Cb over the pairs at each row, given each pair's array C."""
    found = np.empty(len(terms))
    tasks = (
        Task(pairs, rows) for rows in slices(len(terms), max(len(terms) // _LANES + 1, _CHUNK_ROWS))
    )
    for rows, values in in_threads(lambda task: _gathered(terms, task, arrays), tasks):
        advance(stage)
        found[rows] = values
    return found


def quadratic_form(terms: Terms, V: Array) -> Array:
    """Return z'Vz for the features z of each row."""

    def half(pair: Pair) -> Array:
        block = V[np.ix_(pair.first.features, pair.second.features)]
        return pair.first.expanded(block if pair.first is pair.second else 2 * block)

    pairs = pairs_of(terms.all)
    small = [pair for pair in pairs if not _is_large(pair)]
    arrays = [_half_expanded(pair, 0, half(pair)) for pair in small]
    found = _at_all_rows(terms, small, arrays, "standard errors")
    for pair in (own for own in pairs if _is_large(own)):

        def slab(task: Task, U: Array = half(pair)) -> tuple[slice | Array, Array]:  # noqa: B008
            return _gathered(terms, task, [_half_expanded(task.pairs[0], task.start, U)])

        for rows, values in in_threads(slab, _slabs(pair, terms)):
            found[rows] += values
    return found


def weighted_squares(terms: Terms, weights: Array) -> Array:
    """Return Σ weights_j z_j² over the features z of each row that are not dense."""
    pairs, arrays = [Pair(own, own, own.axes[0].total) for own in terms.all], []
    for pair in pairs:
        if len((term := pair.first).axes) > len(term.factors):  # a grid's loadings do not separate
            arrays.append(_half_expanded(pair, 0, term.expanded(np.diag(weights[term.features]))))
            continue
        squares = replace(term, factors=tuple(map(_squared, term.axes, term.factors)))
        shape = [size for axis in term.axes for size in (axis.total, 2 * axis.band - 1)]
        C = squares.expanded(weights[term.features, None]).reshape(shape)
        order = [*range(0, len(shape), 2), *range(1, len(shape), 2)]
        arrays.append(np.append(C.transpose(order), np.zeros(RUN)))
    return _at_all_rows(terms, pairs, arrays, "standard errors")


def _squared(axis: Axis, factor: Factor) -> Factor:
    """Return the factor whose features are the squares, on the products of two raw functions."""
    if (L := factor.loadings) is None and axis.band == 1:
        return factor
    L = np.eye(axis.total) if L is None else L
    near = np.clip(np.c_[: axis.total] + np.arange(1 - axis.band, axis.band), 0, axis.total - 1)
    return Factor(near.size, (L[:, None] * L[near]).reshape(near.size, -1))


def linear_form(terms: Terms, coefficients: Array) -> Array:
    """Return z'coefficients for the features z of each row."""
    pairs = [Pair(terms.one, own, 1) for own in terms.all]
    tables = (own.expanded(coefficients[own.features, None]) for own in terms.all)
    return _at_all_rows(
        terms, pairs, [np.append(own, np.zeros(RUN)) for own in tables], "predictions"
    )


def work(terms: Terms) -> float:
    """Return the time of `gram`, as the multiplications that BLAS would do in it."""
    total = 0.0
    for pair in pairs_of(terms.all):
        factors = pair.second.factors
        each = len(pair.second.features) * _SPARSE if pair.is_banded else factors[0].total + _TOUCH
        total += (
            _SCATTER * len(terms) * pair.first.band * (pair.second.band + RUN) + pair.size * each
        )
    return total
