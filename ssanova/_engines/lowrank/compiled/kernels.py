"""The loops that numba compiles. They release the interpreter's lock, so threads run them at once.

``values`` are (rows, ·) and row-major, in whole runs of `RUN` numbers. Indices are not checked.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from ssanova._engines.lowrank.compiled.terms import RUN
from ssanova._linalg import Array


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    options: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable, so each process must compile
        return numba.njit(**options)(function)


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


@_compiled
def bsplines(u: Array, breaks: Array, guide: Array, pieces: Array, cells: Array) -> Array:
    """Return the values of B-splines at u in [0, 1], and put their intervals in ``cells``.

    ``guide`` has the first interval of each of some equal bins. ``pieces`` is (intervals, powers,
    splines).
    """
    _, order, width = pieces.shape
    values, last = np.zeros((len(u), width)), len(breaks) - 2
    for row in range(len(u)):
        cell = guide[int(u[row] * (len(guide) - 1))]
        while cell < last and u[row] >= breaks[cell + 1]:
            cell += 1
        t, power = (u[row] - breaks[cell]) / (breaks[cell + 1] - breaks[cell]), 1.0
        for r in range(order):
            for j in range(0, width, RUN):
                _add_run(values, row * width + j, power, pieces, (cell * order + r) * width + j)
            power *= t
        cells[row] = cell
    return values


@_compiled
def outer(A: Array, used: int, B: Array) -> Array:
    """Return the products of each of the first ``used`` columns of A with every column of B."""
    width = B.shape[1]
    values = np.zeros((len(A), used * width))
    for row in range(len(A)):
        for i in range(used):
            for j in range(0, width, RUN):
                _add_run(values, (row * used + i) * width + j, A[row, i], B, row * width + j)
    return values


@_compiled
def combined(X: Array, T: Array) -> Array:
    """Return X'T, for X of shape (·, rows)."""
    width = T.shape[1]
    values = np.zeros((X.shape[1], width))
    for row in range(X.shape[1]):
        for i in range(len(X)):
            x = X[i, row]
            if x != 0:
                for j in range(0, width, RUN):
                    _add_run(values, row * width + j, x, T, i * width + j)
    return values


@_compiled
def scatter(
    total: Array, cells: Array, steps: Array, A: Array, at_A: Array, B: Array, at_B: Array, w: Array
) -> None:
    """Add w a b' for each row to ``total``.

    ``steps`` is (2, ·): some rows of ``cells``, and their strides. A row's products lie that far on
    from ``at_A`` + ``at_B``. ``at_A`` is (2, ·), some columns of A and their places, and ``at_B``
    has the place of each run of B.
    """
    for row in range(len(A)):
        base, start = 0, row * B.shape[1]
        for k in range(steps.shape[1]):
            base += cells[steps[0, k], row] * steps[1, k]
        for i in range(at_A.shape[1]):
            a = w[row] * A[row, at_A[0, i]]
            if a != 0:
                place = base + at_A[1, i]
                for j in range(len(at_B)):
                    _add_run(total, place + at_B[j], a, B, start + RUN * j)


@_compiled
def gather(
    C: Array, cells: Array, steps: Array, A: Array, at_A: Array, B: Array, at_B: Array, out: Array
) -> None:
    """Add a'Cb to ``out`` for each row, where C is laid out as the ``total`` of `scatter` is."""
    half = np.zeros(B.shape[1])
    for row in range(len(A)):
        base, found = 0, 0.0
        for k in range(steps.shape[1]):
            base += cells[steps[0, k], row] * steps[1, k]
        for i in range(at_A.shape[1]):
            a, place = A[row, at_A[0, i]], base + at_A[1, i]
            for j in range(len(at_B)):
                _add_run(half, RUN * j, a, C, place + at_B[j])
        for j in range(len(half)):
            found += half[j] * B[row, j]
            half[j] = 0
        out[row] += found


@_compiled
def sparse_product(entries: Array, rows: Array, columns: Array, T: Array, total: Array) -> None:
    """Add GT to ``total``, where G has some ``entries`` at these rows and columns."""
    width = T.shape[1]
    for k in range(len(entries)):
        entry = entries[k]
        if entry != 0:
            for j in range(0, width, RUN):
                _add_run(total, rows[k] * width + j, entry, T, columns[k] * width + j)


@numba.njit(inline="always")
def _dot(a: Array, b: Array) -> float:
    even = odd = third = fourth = 0.0
    for j in range(0, len(a), RUN):
        even, odd = even + a[j] * b[j], odd + a[j + 1] * b[j + 1]
        third, fourth = third + a[j + 2] * b[j + 2], fourth + a[j + 3] * b[j + 3]
    return even + odd + third + fourth


@_compiled
def sampled_product(U: Array, T: Array, rows: Array, columns: Array, total: Array) -> None:
    """Add to ``total`` the entries of UT' at these rows and columns."""
    for k in range(len(total)):
        total[k] += _dot(U[rows[k]], T[columns[k]])
