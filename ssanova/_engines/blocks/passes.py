"""The pass over the rows that sums an `Arrow` of cross-products."""

from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ssanova._data.rows import Rows
from ssanova._engines.blocks.layout import Arrow, Grouping, Layout
from ssanova._engines.lowrank.passes import Sums
from ssanova._linalg import Array, gram, matmul, slices
from ssanova._messages import advance

CHUNK_DOUBLES = 2**19  # of the features of the rows that are taken at once, 4 MiB
FEWEST_ROWS = 2_000  # in a chunk, so that its work hides the interpreter's
_DENSE_PRODUCT = 20_000  # multiplications for one level, which repay a call of BLAS for it alone


class Slot(NamedTuple):
    """The level of one grouping that each row touches, and that level's features (rows, r)."""

    grouping: Grouping
    codes: Array
    values: Array


def slots_of(layout: Layout, rows: Rows, scales: Array | float) -> tuple[Array, list[Slot]]:
    """Return [S, Z] of the population (·, rows) and the slots of the random effects, scaled.

    A decorrelated row has a second slot wherever its predecessor may be at another level.
    """
    everything, M = layout.design.everything, len(layout.features.null_triangle)
    X, earlier, lag = layout.evaluate(rows.columns, everything) * scales, None, rows.lag
    if lag is not None and lag.carry is not None:
        earlier = layout.evaluate(lag.columns, everything) * -(scales * lag.carry)
    total, slots = X if earlier is None else X + earlier, []
    for grouping in layout.groupings:
        codes, features = layout.codes(grouping, rows.columns), M + grouping.features
        before = codes if lag is None else layout.codes(grouping, lag.columns)
        if earlier is None or np.array_equal(codes, before):
            slots.append(Slot(grouping, codes, total[features].T.copy()))
        else:
            slots.append(Slot(grouping, codes, X[features].T.copy()))
            slots.append(Slot(grouping, before, earlier[features].T.copy()))
    return total[np.append(np.arange(M), M + layout.population_features)], slots


def scattered(values: Array, places: Array, size: int) -> scipy.sparse.csr_array:
    """Return the (rows, size) matrix with some values in each row, at these places."""
    starts = np.arange(0, values.size + 1, values.shape[1])
    return scipy.sparse.csr_array((values.ravel(), places.ravel(), starts), (len(values), size))


def _sums_by(keys: Array, A: Array, B: Array) -> tuple[Array, Array]:
    """Return the distinct keys, and the sum of a b' over the rows with each, (keys, a, b)."""
    distinct, which = np.unique(keys, return_inverse=True)
    r = A.shape[1]
    if r > 1 and A.size * B.shape[1] > _DENSE_PRODUCT * len(distinct):
        members = np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])
        return distinct, np.array([matmul(A[rows].T, B[rows]) for rows in members])
    spread = scattered(A, r * which[:, None] + np.arange(r), r * len(distinct))
    return distinct, (spread.T @ B).reshape(len(distinct), r, -1)


def _add_pair(total: Arrow, layout: Layout, a: Slot, b: Slot) -> None:
    """Add the cross-products of two slots, of which any eliminated one is the first."""
    levels, start = len(b.grouping.first), layout.n_eliminated
    keys, sums = _sums_by(a.codes * levels + b.codes, a.values, b.values)
    i, j = a.grouping.places(keys // levels)[:, :, None], b.grouping.places(keys % levels)[:, None]
    if a.grouping.is_eliminated and not b.grouping.is_eliminated:
        total.border[i, j - start] += sums
        return
    for row, column in [(i, j)] if a is b else [(i, j), (j, i)]:
        if b.grouping.is_eliminated:
            starts, places = layout.within_blocks
            total.blocks[starts[row] + places[column]] += sums
        else:
            total.corner[row - start, column - start] += sums


def _add(total: Arrow, layout: Layout, rows: Rows, ols: Array, only_response: bool) -> None:
    """Add the cross-products of some rows to the total."""
    root = np.sqrt(rows.weights)
    X, slots = slots_of(layout, rows, root)
    X = np.vstack([X, root * layout.design.less_offset(rows) - matmul(ols, X[: len(ols)])])
    B = X[-1:].T if only_response else np.ascontiguousarray(X.T)
    last = np.s_[-B.shape[1] :]
    total.corner[-len(X) :, last] += matmul(X, B) if only_response else gram(B)
    for grouping, codes, values in slots:
        levels, sums = _sums_by(codes, values, B)
        if grouping.is_eliminated:
            total.border[grouping.places(levels), last] += sums
        else:
            total.corner[grouping.places(levels) - layout.n_eliminated, last] += sums
    if not only_response:
        for a, b in combinations_with_replacement(slots, 2):
            _add_pair(total, layout, a, b)


def cross_products(rows: Rows, layout: Layout, ols: Array, only_response: bool = False) -> Sums:
    """Return the flat `Arrow` of the features and of y less S @ ols; or only its last column."""
    total = layout.arrow(flat := np.zeros(layout.size))
    first = layout.groupings[0]  # sorting by it leaves few levels in a chunk
    order = np.argsort(first.first[layout.codes(first, rows.columns)], kind="stable")
    for chunk in slices(len(rows), max(CHUNK_DOUBLES // layout.features.width, FEWEST_ROWS)):
        advance("Gram matrix")
        _add(total, layout, rows.take(order[chunk]), ols, only_response)
    crossed = len(layout.crossed_owners)
    total.corner[crossed:, :crossed] = total.corner[:crossed, crossed:].T
    total.corner[-1] = total.corner[:, -1]
    return Sums(flat, rows.total(rows.y**2))
