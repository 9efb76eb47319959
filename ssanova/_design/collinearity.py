"""Check that the unpenalised columns can be told apart, and find a well-conditioned basis."""

from dataclasses import replace
from functools import partial
from itertools import product
from math import prod
from operator import or_

import numpy as np

from ssanova._data.rows import Rows, Source, equal_rows, take
from ssanova._data.schema import ONES
from ssanova._data.summary import DataSummary
from ssanova._design.design import Design
from ssanova._formula.names import to_text
from ssanova._linalg import Array, qr_triangle, slices, solve_lower
from ssanova._messages import SSANOVAError, listing

# Of a column's length. An intercept and x + 1.7e9 are still well clear of it.
_COLLINEAR = 3e-14
_WORTH_CELLS = 20  # columns of factors, whose decomposition then takes longer than sorting the rows


def _beside_null(design: Design, rows: Rows, y: Array) -> Array:
    return np.vstack([rows.observe(design.null).T, y]).T


def null_and_response(design: Design, rows: Rows) -> Array:
    """Return rows whose cross-products are [S, y]'W[S, y], where y has lost any offset.

    The columns of factors are constant within each cell of their levels. If those are many, the
    rows give way to the mean of each cell, and to the triangle of what varies about the means.
    """
    y, factors = design.less_offset(rows), design.wide_factors if rows.is_direct else ()
    if sum(len(part.columns) for part in factors) < _WORTH_CELLS:
        return _beside_null(design, rows, y) * np.sqrt(rows.weights)[:, None]
    names = {part.name for part in factors}
    first, cell = equal_rows(*(rows.columns[key] for key in design.keys(names)))
    rest = replace(design, fixed=tuple(part for part in design.fixed if part not in factors))
    varying, totals = _beside_null(rest, rows, y), np.bincount(cell, rows.weights)
    means = np.column_stack([np.bincount(cell, rows.weights * x) / totals for x in varying.T])
    within = qr_triangle((varying - means[cell]) * np.sqrt(rows.weights)[:, None])
    found = np.pad(design.null(take(rows.columns, first), names), ((0, len(within)), (0, 1)))
    varies = [part in rest.fixed for part in design.fixed for _ in part.columns]
    found[:, [*varies, True]] = np.vstack([means, within])
    found[: len(first)] *= np.sqrt(totals)[:, None]
    return found


def _stack(A: Array, B: Array) -> Array:
    """Return the R of a QR decomposition of A stacked on B."""
    return qr_triangle(np.hstack([A.T, B.T]).T)


def _triangle(rows: Rows, design: Design) -> Array:
    """Return the upper triangular R with R'R = S'WS over these rows."""
    M = len(design.column_names)
    R = np.zeros((M, M))
    for block in slices(len(rows), 2**22 // max(M, 1)):
        R = _stack(R, null_and_response(design, rows.take(block))[:, :-1])
    return R


def whole_triangle(design: Design, source: Source) -> Array:
    """Return the upper triangular R with R'R = S'WS, from a pass over the rows."""
    return source.fold(partial(_triangle, design=design), _stack, "unpenalised columns")


def first_dependent(R: Array) -> int | None:
    """Return the first column that those before it span, given the R of a QR decomposition."""
    R = R / np.maximum(np.linalg.norm(R, axis=0), 1e-300)
    tiny = np.flatnonzero(np.abs(R.diagonal()) <= _COLLINEAR)
    usable = int(tiny[0]) if len(tiny) else len(R)
    growth = np.abs(solve_lower(R[:usable, :usable].T, np.eye(usable))).max(axis=1, initial=0)
    weak = np.flatnonzero(~(growth < 1 / _COLLINEAR))
    return int(weak[0]) if len(weak) else usable if usable < R.shape[1] else None


def cells(rows: Rows, keys: list[str]) -> set[tuple[int, ...]]:
    """Return the combinations of levels of some factors that have rows."""
    codes = np.unique(np.column_stack([rows.columns[key] for key in keys]), axis=0)
    return set(map(tuple, codes.tolist()))


def _require_full_cells(design: Design, source: Source, label: str) -> None:
    """Refuse an unpenalised interaction of factors if a combination of their levels has no rows."""
    variables = design.schema.variables
    parts = {part.name for part in design.fixed if part.term == label}
    keys = [key for key in design.keys(parts) if key != ONES and variables[key].is_factor]
    if len(keys) < 2:
        return
    factors = [variables[key] for key in keys]
    present = source.fold(partial(cells, keys=keys), or_, "cells")
    sizes = [len(factor.levels) for factor in factors]
    if cell := next((c for c in product(*map(range, sizes)) if c not in present), None):
        where = " and ".join(
            f"{f.label} = {f.levels[i]!r}" for f, i in zip(factors, cell, strict=True)
        )
        others = prod(sizes) - len(present) - 1
        more = f" (and {others:,} more)" if others else ""
        random = ":".join(f"re({to_text(factor.expression)})" for factor in factors)
        raise SSANOVAError(
            f"{label} has an empty cell{more}: no usable row has {where}, so the interaction "
            "cannot be estimated there. Join the factors into one column, pool levels or, in a "
            f"regression, make the interaction random with {random}."
        )


def null_triangle(design: Design, source: Source, summary: DataSummary) -> Array:
    """Return an upper triangular R such that S R⁻¹ is well conditioned, or refuse collinear S."""
    R = _triangle(summary.sample, design)
    if first_dependent(R) is not None and not summary.is_whole:  # the sample may miss a rare level
        R = whole_triangle(design, source)
    if (j := first_dependent(R)) is None:
        return R
    lengths = np.linalg.norm(R, axis=0)
    name, term = design.column_names[j], design.column_terms[j]
    _require_full_cells(design, source, term)
    if not lengths[j]:
        remedy = "Start the terms with '0 +'" if term == "Intercept" else f"Simplify {term}"
        raise SSANOVAError(f"The column {name} is zero in every usable row. {remedy}.")
    shares = np.abs(np.linalg.solve(R[:j, :j], R[:j, j])) * lengths[:j]
    others = list(dict.fromkeys(design.column_terms[:j][shares > 1e-6 * shares.max()]))
    if others == ["Intercept"]:
        raise SSANOVAError(f"{name} is constant, so collinear with the intercept. Remove {term}.")
    smooth = {t.label for t in design.schema.formula.terms if t.is_smooth} & {term, *others}
    note = " Note that s(x) and tp(x, z) already include a line in x." if smooth else ""
    if "by=" in term and smooth - {term}:
        note = " Beside s(x), write s(x, m=2) + s(x, by=g, m=1), whose curves have no such line."
    elif "by=" in term:
        note = " A level's curve needs two distinct inputs, so pool a rarer level, or write m=1."
    raise SSANOVAError(
        f"{name} is collinear with {listing(others)}, so their effects cannot be told apart. "
        f"Remove one of these terms.{note}"
    )
