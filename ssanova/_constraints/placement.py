"""Place the caller's constraints on a design and its data, as regions."""

from collections.abc import Iterator, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse

from ssanova._constraints.axes import Axis
from ssanova._constraints.inequalities import difference_matrix
from ssanova._constraints.kinds import (
    Bounds,
    Concave,
    Constraint,
    LinearConstraint,
    Monotone,
    Shape,
)
from ssanova._constraints.regions import Box, Listed, Region, bound_values, inequalities_at
from ssanova._data.tables import labels
from ssanova._data.tables.dtypes import as_floats, from_floats, kind_of
from ssanova._data.tables.frames import as_frame, incomplete, select
from ssanova._design.design import Design
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, suggestion


class _Resolution(NamedTuple):
    """The cells along each axis of a box, and the violations allowed, over the response's range."""

    cells: int
    bound_tolerance: float
    shape_tolerance: float


# The more curves a box holds, the more inequalities each cell and each digit costs.
_ONE_CURVE = _Resolution(512, 1e-7, 1e-6)
_CURVES = _Resolution(128, 1e-6, 1e-5)
_SURFACE = _Resolution(64, 1e-5, 1e-3)


def place(
    constraints: Sequence[Constraint], design: Design, data: pd.DataFrame
) -> tuple[Region, ...]:
    """Return the regions of each constraint. ``data`` gives the inputs' ranges and levels."""
    regions: list[Region] = []
    pinned: list[pd.DataFrame] = []
    for owner, constraint in enumerate(constraints):
        try:
            if not isinstance(constraint, Bounds | LinearConstraint):
                regions += _shape(constraint, owner, design, data)
            elif constraint.at is None and isinstance(constraint, Bounds):
                regions += _bounded_boxes(constraint, owner, design, data)
            else:
                pinned.append(_points(constraint.at, design.schema.columns()))
                regions += _listed_bounds(constraint, owner, design, pinned[-1])
        except SSANOVAError as error:
            raise SSANOVAError(f"In {constraint!r}: {error}") from error
    # Left inside a cell, a point could be reached by a spike that the shape's nodes do not see.
    for frame in pinned:
        regions = [r.through(frame) if isinstance(r, Box) else r for r in regions]
    return tuple(regions)


def _sides(constraint: Bounds | LinearConstraint) -> list[tuple[float, Any]]:
    """Return each bound that is given, with the sign 1 for a lower one and -1 for an upper."""
    pairs = [(1.0, constraint.lower), (-1.0, constraint.upper)]
    return [(sign, bound) for sign, bound in pairs if bound is not None]


def _require_ordered_bounds(
    constraint: Bounds | LinearConstraint, frame: pd.DataFrame, size: int
) -> None:
    lower = bound_values(-np.inf if constraint.lower is None else constraint.lower, frame, size)
    upper = bound_values(np.inf if constraint.upper is None else constraint.upper, frame, size)
    if np.any((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
        raise SSANOVAError("The bounds are infeasible, as lower exceeds upper.")


def _axes(
    names: list[str], design: Design, data: pd.DataFrame
) -> tuple[tuple[Axis, ...], _Resolution]:
    """Return the axes of a box over some columns, and the resolution that they have."""
    resolution = _SURFACE
    axes = [Axis.of(data[name], design.schema, resolution.cells) for name in names]
    if sum(axis.is_continuous for axis in axes) <= 1:
        curves = prod(len(axis.nodes) for axis in axes if not axis.is_continuous)
        resolution = _ONE_CURVE if curves == 1 else _CURVES
        axes = [Axis.of(data[name], design.schema, resolution.cells) for name in names]
    return tuple(axes), resolution


def _bounded_boxes(bounds: Bounds, owner: int, design: Design, data: pd.DataFrame) -> Iterator[Box]:
    """Yield a box over all the inputs for each side of some bounds."""
    some = data[design.schema.columns()].iloc[:1000]
    _require_ordered_bounds(bounds, some, len(some))
    axes, resolution = _axes(design.schema.columns(), design, data)
    for sign, bound in _sides(bounds):
        yield Box(repr(bounds), owner, design, axes, {}, 0, sign, bound, resolution.bound_tolerance)


def _points(at: Any, names: list[str]) -> pd.DataFrame:
    """Return ``at`` as a frame. Bare values will do where only one column can be meant."""
    if isinstance(at, list | tuple | range | pd.Series | pd.Index) or (
        isinstance(at, np.ndarray) and not at.dtype.names
    ):
        if len(names) != 1 or np.ndim(at) != 1:
            raise SSANOVAError(f"at= must be a frame with the columns {names}.")
        at = pd.DataFrame({names[0]: pd.Series(at).array})
    if not len(frame := as_frame(at)):
        raise SSANOVAError("at= has no rows.")
    if absent := [name for name in names if name not in frame.columns]:
        raise SSANOVAError(f"at= has no column {absent[0]!r}. It needs the columns {names}.")
    return frame.reset_index(drop=True)


def _matrix(given: Any, points: int) -> scipy.sparse.csr_array:
    try:
        dense = not scipy.sparse.issparse(given)
        matrix = scipy.sparse.csr_array(np.atleast_2d(given) if dense else given, dtype=float)
        if matrix.shape[1] == points and np.isfinite(matrix.data).all():
            return matrix
    except (TypeError, ValueError):
        pass
    raise SSANOVAError(
        f"matrix must hold finite numbers, in a column for each of {points:,} points."
    )


def _listed_bounds(
    constraint: Bounds | LinearConstraint, owner: int, design: Design, frame: pd.DataFrame
) -> Iterator[Listed]:
    """Yield the inequalities of each side at the caller's points.

    Each row is scaled so that its weights sum to one in size, and one tolerance then suits all.
    """
    given = getattr(constraint, "matrix", scipy.sparse.identity(len(frame)))
    matrix = _matrix(given, len(frame))
    _require_ordered_bounds(constraint, frame, matrix.shape[0])
    lengths = abs(matrix).sum(axis=1)
    for sign, bound in _sides(constraint):
        factors = sign / np.where(lengths > 0, lengths, 1)
        scaled = scipy.sparse.csr_array(matrix.multiply(factors[:, None]))
        floor = factors * bound_values(bound, frame, len(factors))
        yield Listed(repr(constraint), owner, inequalities_at(design, frame, scaled, floor, owner))


def _interacting_columns(design: Design, column: Any) -> list[str]:
    """Return the other columns of the terms that read this one. All the rest cancel."""
    schema = design.schema
    if column not in schema.columns():
        hint = suggestion(column, schema.columns())
        raise SSANOVAError(f"The formula has no column {column!r}. {hint}")
    read = [design.columns_read({part.name}) for part in design.parts]
    found = [name for names in read if column in names for name in names if name != column]
    return list(dict.fromkeys(found))


def _require_order(values: pd.Series, axis: Axis, order: int) -> None:
    ordered = getattr(values.dtype, "ordered", kind_of(values) != "text")
    if not axis.is_continuous and (order == 2 or not ordered):
        needed = "numbers or dates" if order == 2 else "numbers, dates or an ordered categorical"
        raise SSANOVAError(f"{axis.name!r} is a factor, and this shape needs {needed}.")


def _shape(shape: Shape, owner: int, design: Design, data: pd.DataFrame) -> Iterator[Region]:
    """Yield the region of a monotone, convex or concave shape: a box, or the caller's points."""
    order = 1 if isinstance(shape, Monotone) else 2
    falls = not shape.increasing if isinstance(shape, Monotone) else isinstance(shape, Concave)
    sign = -1.0 if falls else 1.0
    names = [shape.column, *_interacting_columns(design, shape.column)]
    rest = {name: data[name].iloc[0] for name in design.schema.columns() if name not in names}
    axes, resolution = _axes(names, design, data)
    _require_order(data[shape.column], axes[0], order)
    if shape.at is None:
        if axes[0].last >= order:
            tolerance = resolution.shape_tolerance
            yield Box(repr(shape), owner, design, axes, rest, order, sign, 0.0, tolerance)
        return
    given = select(_points(shape.at, names), names)
    if incomplete(given).any():
        raise SSANOVAError("at= has missing values. Drop those rows.")
    design.schema.encode(given.assign(**rest), design.keys(design.everything))
    frame, x, stencils = _lines(given, axes[0], order)
    matrix, floor = sign * difference_matrix(x, stencils), np.zeros(len(stencils))
    rows = inequalities_at(design, frame.assign(**rest), matrix, floor, owner)
    yield Listed(repr(shape), owner, rows)


def _lines(given: pd.DataFrame, axis: Axis, order: int) -> tuple[pd.DataFrame, Array, Array]:
    """Sort points into lines along an axis. Return them, their places on it, and the stencils.

    A point with too few others on its line is compared with a close neighbour instead.
    """
    others = [given[name] for name in given if name != axis.name]
    line: Any = given.groupby(others, observed=True).ngroup() if others else np.zeros(len(given))
    if axis.is_continuous:
        x = as_floats(given[axis.name], axis.kind)
    else:
        known = {labels.label(labels.plain(level)): i for i, level in enumerate(axis.nodes)}
        x = np.array([known[labels.label(labels.plain(level))] for level in given[axis.name]])
    pairs, rows = np.unique(np.column_stack([line, x]), axis=0, return_index=True)
    line, x = pairs[:, 0].astype(int), pairs[:, 1]
    stencils = np.flatnonzero(line[:-order] == line[order:])[:, None] + np.arange(order + 1)

    lone = np.flatnonzero(np.bincount(line)[line] <= order)
    if axis.is_continuous:
        step = np.interp(x[lone], axis.nodes, np.gradient(axis.nodes)) / 4
        low, high = np.minimum(x[lone], axis.nodes[0]), np.maximum(x[lone], axis.nodes[-1])
    else:
        step, low, high = np.ones(len(lone)), 0, axis.last
    first = np.clip(x[lone] - step * (order - 1), low, high - step * order)
    near = first[:, None] + step[:, None] * np.arange(order + 1)
    stencils = np.vstack([stencils, len(x) + np.arange(near.size).reshape(near.shape)])
    rows, x = np.append(rows, np.repeat(rows[lone], order + 1)), np.append(x, near)
    values = from_floats(x, axis.kind, axis.zone) if axis.is_continuous else axis.values(x)
    return given.iloc[rows].reset_index(drop=True).assign(**{axis.name: values}), x, stencils
