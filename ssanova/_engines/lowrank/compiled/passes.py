"""Sums of cross-products over the rows, and quadratic forms at each row.

The rows are cut into fixed *lanes*, whose sums are added in order, so the result does not depend on
the number of threads. A pair of terms whose cross-products would not fit the cache has tasks of its
own, each for the rows in some cells of its leading axis.
"""

import operator
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np

from ssanova._data.rows import pick
from ssanova._engines.lowrank.compiled.contraction import contracted, expanded
from ssanova._engines.lowrank.compiled.rows import Terms, kernels
from ssanova._engines.lowrank.compiled.terms import RUN, BandedFactor, BandedTerm, Pair
from ssanova._linalg import Array, slices
from ssanova._messages import advance
from ssanova._threads import in_threads

_CHUNK_ROWS = 32_768  # evaluated together: enough to hide the interpreter, and few for the cache
_CHUNK_DOUBLES = 2**21  # of their values, which bounds the chunk of a wide model
_LANES, _LANE_DOUBLES = 16, 2**21  # the most lanes, and what they may have to add up in all
_LANE_ROWS = 32_768  # the fewest that repay a thread
_LARGE = 2**20  # doubles, from which a pair is cut into slabs
_SLAB, _FEWEST_SLABS = 2**22, 4  # its doubles, 32 MiB; each costs a contraction, so there are few
# What a multiplication costs in the scatter and in a banded product, and what touching memory does.
_SCATTER, _BANDED, _TOUCH = 4.0, 12.0, 300.0
_BOTH_SIDES = 3.5  # a multiplication by the other term's loadings, which follows a banded product
_PAIR = 4e6  # the interpreter's share of each pair, which is about a tenth of a millisecond


class Task(NamedTuple):
    """Some pairs at some rows."""

    pairs: list[Pair]
    rows: slice | Array


def pairs_of(terms: list[BandedTerm]) -> list[Pair]:
    return [Pair(a, b) for a, b in combinations_with_replacement(terms, 2)]


def _is_large(pair: Pair) -> bool:
    return pair.size > _LARGE and pair.first.axes[0].band < pair.first.axes[0].total


def _lanes(pairs: list[Pair], size: int) -> list[Task]:
    lanes = np.clip(_LANE_DOUBLES // (1 + sum(pair.size for pair in pairs)), 2, _LANES) // 2 * 2
    return [Task(pairs, rows) for rows in slices(size, max(-(-size // lanes), _LANE_ROWS))]


def _slabs(pair: Pair, terms: Terms) -> Iterator[Task]:
    """Yield a task for each range of cells of a large pair's leading axis, with its rows sorted."""
    axis = pair.first.axes[0]
    count, cells = axis.total - axis.band + 1, terms.cells(axis.slot)
    order = np.argsort(cells.astype(np.min_scalar_type(count)), kind="stable")
    ends = np.append(0, np.bincount(cells, minlength=count).cumsum())
    for span in slices(count, -(-count // max(pair.size // _SLAB, _FEWEST_SLABS))):
        if len(rows := order[ends[span.start] : ends[span.stop]]):
            yield Task([replace(pair, cut=range(span.start, span.stop + axis.band - 1))], rows)


def _visit(
    terms: Terms, task: Task, kernel: Callable[..., None], arrays: list[Array], last: Callable
) -> None:
    """Call a kernel for each pair of a task with its array, on one chunk of the rows at a time.

    ``last`` gives the kernel's last argument, from a chunk's rows and their slice of the task's.
    """
    wanted = {term for pair in task.pairs for term in (pair.first, pair.second)}
    rows = range(len(terms))[task.rows] if isinstance(task.rows, slice) else task.rows
    doubles_per_row = 1 + sum(term.band + RUN for term in wanted)
    size = int(np.clip(_CHUNK_DOUBLES // doubles_per_row, 512, _CHUNK_ROWS))
    for chunk in slices(len(rows), size):
        some: Any = rows[chunk]
        some = slice(some.start, some.stop) if isinstance(some, range) else some
        (cells, values), per_row = terms.at(some, wanted), last(some, chunk)
        for pair, array in zip(task.pairs, arrays, strict=True):
            kernel(array, cells, *pair.places, values[pair.first], values[pair.second], per_row)


def gram(terms: Terms, weights: Array, width: int, only_dense: bool = False) -> Array:
    """Return the weighted cross-products of all the features; or only those with the dense ones."""
    G = np.zeros((width, width))

    def summed(task: Task) -> tuple[list[Pair], list[Array]]:
        sums = [np.zeros(pair.size + RUN) for pair in task.pairs]
        _visit(terms, task, kernels().scatter, sums, lambda rows, _: np.array(pick(weights, rows)))
        return task.pairs, sums

    def add(pair: Pair, sums: Array) -> None:
        advance("Gram matrix")
        block = contracted(pair, sums[:-RUN]) * (0.5 if pair.first is pair.second else 1.0)
        G[pair.first.features[:, None], pair.second.features] += block

    pairs = [pair for pair in pairs_of(terms.all) if not only_dense or pair.second is terms.dense]
    small, totals = [pair for pair in pairs if not _is_large(pair)], None
    for _, sums in in_threads(summed, _lanes(small, len(terms))):
        advance("Gram matrix")
        totals = [*map(operator.iadd, totals, sums)] if totals else sums
    for pair, total in zip(small, totals or (), strict=True):
        add(pair, total)
    slabs = (task for pair in pairs if _is_large(pair) for task in _slabs(pair, terms))
    for (pair,), (total,) in in_threads(summed, slabs):
        add(pair, total)
    return G + G.T


def _run_on(C: Array) -> Array:
    """Return a pair's flat array, with room for the last run that a kernel reads."""
    return np.append(C, np.zeros(RUN))


def _gathered(terms: Terms, task: Task, arrays: list[Array]) -> tuple[slice | Array, Array]:
    rows = range(len(terms))[task.rows] if isinstance(task.rows, slice) else task.rows
    found = np.zeros(len(rows))
    _visit(terms, task, kernels().gather, arrays, lambda _, chunk: found[chunk])
    return task.rows, found


def _at_all_rows(terms: Terms, pairs: list[Pair], arrays: list[Array], stage: str) -> Array:
    """Return the sum of a'Cb over the pairs at each row, given each pair's array C."""
    found = np.empty(len(terms))
    lanes = slices(len(terms), max(len(terms) // _LANES + 1, _LANE_ROWS))
    tasks = (Task(pairs, rows) for rows in lanes)
    for rows, values in in_threads(lambda task: _gathered(terms, task, arrays), tasks):
        advance(stage)
        found[rows] = values
    return found


def quadratic_form(terms: Terms, V: Array) -> Array:
    """Return z'Vz for the features z of each row."""

    def table(pair: Pair) -> Array:
        block = V[np.ix_(pair.first.features, pair.second.features)]
        return _run_on(expanded(pair, block if pair.first is pair.second else 2 * block))

    pairs = pairs_of(terms.all)
    small = [pair for pair in pairs if not _is_large(pair)]
    found = _at_all_rows(terms, small, [*map(table, small)], "standard errors")
    slabs = (task for pair in pairs if _is_large(pair) for task in _slabs(pair, terms))
    tables = ((task, [*map(table, task.pairs)]) for task in slabs)
    for rows, values in in_threads(lambda job: _gathered(terms, *job), tables):
        advance("standard errors")
        found[rows] += values
    return found


def _coefficients(terms: Terms, term: BandedTerm, values: Array) -> Array:
    """Turn coefficients on the features, ``values``, into coefficients on a term's raw products."""
    return expanded(Pair(term, terms.one), values[term.features, None])


def weighted_squares(terms: Terms, weights: Array) -> Array:
    """Return Σ weights_j z_j² over the features z of each row that are not dense."""
    pairs, arrays = [Pair(term, term) for term in terms.all], []
    for pair in pairs:
        if len((term := pair.first).axes) > len(term.factors):  # a grid's loadings do not separate
            arrays.append(_run_on(expanded(pair, np.diag(weights[term.features]))))
            continue
        C = _coefficients(terms, replace(term, factors=tuple(map(_squared, term.factors))), weights)
        shape = [size for axis in term.axes for size in (axis.total, 2 * axis.band - 1)]
        order = [*range(0, len(shape), 2), *range(1, len(shape), 2)]
        arrays.append(_run_on(C.reshape(shape).transpose(order)))
    return _at_all_rows(terms, pairs, arrays, "standard errors")


def _squared(factor: BandedFactor) -> BandedFactor:
    """Return the factor whose features are the squares, on the products of two raw functions."""
    (axis,) = factor.axes
    if (L := factor.loadings) is None and axis.band == 1:
        return factor
    L = np.eye(axis.total) if L is None else L
    near = np.clip(np.c_[: axis.total] + np.arange(1 - axis.band, axis.band), 0, axis.total - 1)
    loadings = (L[:, None] * L[near]).reshape(near.size, -1)
    return BandedFactor((axis._replace(total=near.size),), loadings)


def linear_form(terms: Terms, coefficients: Array) -> Array:
    """Return z'coefficients for the features z of each row."""
    tables = [_run_on(_coefficients(terms, term, coefficients)) for term in terms.all]
    return _at_all_rows(terms, [Pair(terms.one, term) for term in terms.all], tables, "predictions")


def work(terms: Terms) -> float:
    """Return the time of `gram`, as the multiplications that BLAS would do in it."""
    total = 0.0
    for pair in pairs_of(terms.all):
        widest = max((*pair.first.factors, *pair.second.factors), key=lambda factor: factor.width)
        each = 1.0
        if pair.is_banded:
            each = max(_BANDED, _BOTH_SIDES * widest.width / len(widest.offsets))
        total += _PAIR + pair.size * (_TOUCH + widest.width * each)
        total += _SCATTER * len(terms) * pair.first.band * (pair.second.band + RUN)
    return total
