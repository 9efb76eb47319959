"""The loops that numba compiles. They release the interpreter's lock, so threads run them at once.

``values`` are (rows, ·) and row-major, in whole runs of `RUN` numbers. Indices are not checked.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from ssanova._engines.lowrank.compiled.terms import RUN
from ssanova._jit import compiled, inlined, reordered
from ssanova._linalg import Array

_ROWS = 128  # that meet every tile in turn, so that their cells stay in the first cache
_index: Any = np.uintp  # numba tests a signed index for being negative, which takes long


def _vector_addition(typing: Any, total: Any, i: Any, factor: Any, values: Any, j: Any) -> Any:
    """Add ``factor`` times a run of ``values`` from its flat index j to that of ``total`` from i.

    This is one vector instruction, where the compiler, fearing an overlap, would use four.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        run = ir.VectorType(ir.DoubleType(), RUN)

        def pointer(k: int) -> Any:
            array = context.make_array(signature.args[k])(context, builder, arguments[k])
            return builder.bitcast(builder.gep(array.data, [arguments[k + 1]]), run.as_pointer())

        factors, target = ir.Constant(run, None), pointer(0)
        for lane in range(RUN):
            factors = builder.insert_element(factors, arguments[2], ir.IntType(32)(lane))
        product = builder.fmul(factors, builder.load(pointer(3), align=8))
        builder.store(builder.fadd(builder.load(target, align=8), product), target, align=8)

    return numba.void(total, numba.intp, factor, values, numba.intp), generate


_add_run: Any = intrinsic(_vector_addition)


@compiled
def bsplines(u: Array, breaks: Array, guide: Array, pieces: Array, cells: Array) -> Array:
    """Return the values of B-splines at u in [0, 1], and put their intervals in ``cells``.

    ``guide`` has the first interval of each of some equal bins. ``pieces`` is (intervals, powers,
    splines), with powers of the distance into the interval.
    """
    _, order, width = pieces.shape
    values, last = np.zeros((len(u), width)), _index(len(breaks) - 2)
    for row in range(len(u)):
        cell = _index(guide[_index(u[row] * (len(guide) - 1))])
        while cell < last and u[row] >= breaks[cell + _index(1)]:
            cell += _index(1)
        t, cells[row] = u[row] - breaks[cell], cell
        if order == RUN:  # loops of a known length are unrolled
            for j in range(RUN):
                high = pieces[cell, 3, j] * t + pieces[cell, 2, j]
                values[row, j] = (high * t + pieces[cell, 1, j]) * t + pieces[cell, 0, j]
            continue
        for j in range(order):
            for r in range(order - 1, -1, -1):
                values[row, j] = values[row, j] * t + pieces[cell, r, j]
    return values


@compiled
def outer(A: Array, used: int, B: Array) -> Array:
    """Return the products of each of the first ``used`` columns of A with every column of B."""
    width = B.shape[1]
    values = np.zeros((len(A), used * width))
    for i in range(used):
        for j in range(0, width, RUN):
            for row in range(len(A)):
                _add_run(values, (row * used + i) * width + j, A[row, i], B, row * width + j)
    return values


@compiled
def combined(X: Array, T: Array) -> Array:
    """Return X'T, for X of shape (·, rows)."""
    width = T.shape[1]
    values = np.zeros((X.shape[1], width))
    for i in range(len(X)):
        for j in range(0, width, RUN):
            for row in range(X.shape[1] if T[i, j : j + RUN].any() else 0):
                _add_run(values, row * width + j, X[i, row], T, i * width + j)
    return values


@inlined
def _bases(cells: Array, steps: Array) -> Array:
    """Return where each row's products start in a pair's flat array."""
    bases = np.zeros(cells.shape[1], np.intp)
    for slot, step in steps:
        slot_cells = cells[slot]
        for row in range(len(bases)):
            bases[row] += slot_cells[row] * step
    return bases


@compiled
def scatter(
    total: Array, cells: Array, steps: Array, tiles: Array, rise: int, A: Array, B: Array, w: Array
) -> None:
    """Add w a b' for each row to ``total``, which is laid out as `Pair.places` says."""
    bases = _bases(cells, steps)
    for turn in range(len(tiles) * (len(A) // _ROWS + 1)):
        k, first = turn % len(tiles), _index(turn // len(tiles) * _ROWS)
        stop = _index(min(first + _index(_ROWS), len(A)))
        i, j, place, times = _index(tiles[k, 0]), tiles[k, 1], tiles[k, 2], float(tiles[k, 3])
        for row in range(first, stop if rise else first):
            start, weight, run = bases[row] + place, times * w[row], np.intp(row) * B.shape[1] + j
            for r in range(RUN):
                _add_run(total, start + r * rise, weight * A[row, i + _index(r)], B, run)
        for row in range(first, first if rise else stop):
            _add_run(
                total, bases[row] + place, w[row] * A[row, i], B, np.intp(row) * B.shape[1] + j
            )


@inlined
def _along(C: Array, start: int, B: Array, row: int, j: int) -> float:
    found = 0.0
    for r in range(RUN):
        found += C[_index(start + r)] * B[row, _index(j + r)]
    return found


@compiled
def gather(
    C: Array, cells: Array, steps: Array, tiles: Array, rise: int, A: Array, B: Array, out: Array
) -> None:
    """Add a'Cb to ``out`` for each row, where C is laid out as the ``total`` of `scatter` is."""
    bases = _bases(cells, steps)
    for turn in range(len(tiles) * (len(A) // _ROWS + 1)):
        k, first = turn % len(tiles), _index(turn // len(tiles) * _ROWS)
        stop = _index(min(first + _index(_ROWS), len(A)))
        i, j, place, times = _index(tiles[k, 0]), tiles[k, 1], tiles[k, 2], float(tiles[k, 3])
        for row in range(first, stop if rise else first):
            found = 0.0
            for r in range(RUN):
                found += A[row, i + _index(r)] * _along(C, bases[row] + place + r * rise, B, row, j)
            out[row] += times * found
        for row in range(first, first if rise else stop):
            out[row] += A[row, i] * _along(C, bases[row] + place, B, row, j)


@compiled
def banded_product(Y: Array, offsets: Array, R: Array) -> Array:
    """Return U[i, c, r] = Σ_k Y[i, k, r] R[i + offsets[k], c], over the rows that R has."""
    (total, _, rest), width = Y.shape, R.shape[1]
    U = np.zeros((total, width, rest))
    flat = U.reshape(total, width * rest)
    for i in range(total):
        for k in range(len(offsets)):
            j = _index(i + offsets[k])
            if j >= _index(len(R)):
                continue
            if rest == 1:  # the innermost loop must be a long one
                entry = Y[i, k, 0]
                for c in range(width if entry else 0):
                    flat[i, c] += entry * R[j, c]
                continue
            for c in range(width):
                loading = R[j, c]
                for r in range(rest if loading else 0):
                    U[i, c, r] += loading * Y[i, k, r]
    return U


@reordered
def _dot(A: Array, i: int, B: Array, j: int) -> float:
    found = 0.0
    for c in range(A.shape[1]):
        found += A[i, c] * B[j, c]
    return found


@compiled
def add_transposed_product(Y: Array, offsets: Array, R: Array, U: Array) -> None:
    """Add Σ_c U[i, c, r] R[i + offsets[k], c] to Y[i, k, r], which transposes `banded_product`."""
    total, width, rest = U.shape
    flat = U.reshape(total, width * rest)
    for i in range(total):
        for k in range(len(offsets)):
            j = _index(i + offsets[k])
            if j >= _index(len(R)):
                continue
            if rest == 1:
                Y[i, k, 0] += _dot(flat, i, R, j)
                continue
            for c in range(width):
                loading = R[j, c]
                for r in range(rest if loading else 0):
                    Y[i, k, r] += loading * U[i, c, r]


@compiled
def picked_product(Y: Array, places: Array, L: Array) -> Array:
    """Return U[r, j] = Σ_i Y[i, r, places[j]] L[i, j]."""
    U = np.zeros((Y.shape[1], len(places)))
    for r in range(len(U)):
        for i in range(len(Y)):
            for j in range(len(places)):
                U[r, j] += Y[i, r, _index(places[j])] * L[i, j]
    return U
