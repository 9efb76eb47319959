"""Where a constraint must hold, and the search for the places at which a fit violates it.

A constraint over a continuum is infinitely many inequalities. The engine solves with a few, asks
each region for the worst violations that remain, and repeats: an exchange method.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from math import prod
from typing import Any, Protocol

import numpy as np
import pandas as pd
import scipy.sparse

from ssanova._constraints.axes import Axis
from ssanova._constraints.inequalities import Function, Inequalities, difference_matrix
from ssanova._design.design import Design
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError

# These three are shares of the response's range.
_POINT_TOLERANCE = 1e-10  # the violation allowed at points that the caller gave
_COARSE_TOLERANCE = 1e-3  # the violation allowed while λ is being chosen
_NEAR = 0.05  # the margin at a seed below which f may violate the constraint beside it

# More points find narrower violations, and cost an evaluation of f each in every round.
_LATTICE_POINTS = 5_000  # the most seeds in a lattice
_SCATTERED_POINTS = 1_000  # random seeds, for a box with too many axes for a lattice
_FEWEST_NODES = 9  # along a continuous axis of a lattice
_COARSE_NODES = 129  # the most along an axis while λ is being chosen
_SPLIT = 8  # the parts into which a cell is cut, to look inside it
_HALVINGS = 5  # of the step, in the climb from a seed to a peak
_SWEPT = 30  # peaks kept from a search along whole axes
_BATCH = 300  # inequalities that a region adds at once


class Region(Protocol):
    """One side of a constraint."""

    @property
    def label(self) -> str: ...

    @property
    def owner(self) -> int:
        """The position of the constraint in the caller's list."""

    @property
    def curved_column(self) -> str | None:
        """Any column in which it bounds the second derivative everywhere."""

    def violated(self, f: Function, unit: float, slack: float, thorough: bool) -> Inequalities:
        """Return the worst inequalities that f misses by more than their tolerance.

        ``unit`` is the response's range, and ``slack`` a shortfall that is put down to rounding.
        A search that is not ``thorough`` may have a looser tolerance.
        """


def inequalities_at(
    design: Design,
    frame: pd.DataFrame,
    matrix: scipy.sparse.csr_array,
    floor: Array,
    owner: int,
    tolerance: float = _POINT_TOLERANCE,
) -> Inequalities:
    """Encode matrix @ f(frame) ≥ floor, where f includes the offset."""
    points, complete = design.schema.encode(frame, design.keys(design.everything))
    if not complete.all():
        raise SSANOVAError("at= has missing values. Drop those rows.")
    floor = floor - matrix @ design.offset(points)
    return Inequalities(
        points, matrix, floor, np.full(len(floor), tolerance), np.full(len(floor), owner)
    )


def bound_values(bound: Any, frame: pd.DataFrame, size: int) -> Array:
    """Return a bound for each of ``size`` rows, from a constant, an array or a function."""
    try:
        given = bound(frame.copy()) if callable(bound) else bound
    except (KeyError, AttributeError) as error:
        raise SSANOVAError(
            f"A bound's function failed ({error!r}) on a frame with the columns {list(frame)}. To "
            "use columns that are not in the formula, pass at=."
        ) from error
    try:
        values = np.broadcast_to(np.asarray(given, dtype=float), size)
    except (TypeError, ValueError):
        raise SSANOVAError(
            f"A bound must be a number, or a number for each of the {size:,} rows, not "
            f"{repr(given)[:60]}."
        ) from None
    if np.isnan(values).any():
        raise SSANOVAError("A bound is NaN. Where there is no bound, give an infinite one.")
    return values


def _worst(shortfall: Array, eligible: Array) -> Array:
    """Return the positions of the eligible rows with the largest shortfalls, up to one batch."""
    rows = np.flatnonzero(eligible)
    return rows[np.argsort(-shortfall[rows], kind="stable")[:_BATCH]]


@dataclass(frozen=True)
class Listed:
    """Inequalities at the caller's own points."""

    label: str
    owner: int
    rows: Inequalities

    curved_column = None

    def violated(self, f: Function, unit: float, slack: float, thorough: bool) -> Inequalities:
        shortfall = self.rows.shortfall(f)
        # Neighbouring rows tend to fail together, and to be mended by mending the worst.
        peaks = _peaks(shortfall, [0]) if len(shortfall) > _BATCH else True
        allowed = _POINT_TOLERANCE * unit + slack
        return self.rows.take(_worst(shortfall, peaks & (shortfall > allowed)))


def _peaks(values: Array, axes: Sequence[int]) -> Array:
    """Mark the entries that no neighbour along these axes exceeds, or equals from before."""
    marked = np.ones(values.shape, dtype=bool)
    for axis in axes:
        along, mark = np.moveaxis(values, axis, 0), np.moveaxis(marked, axis, 0)
        mark[1:] &= along[1:] > along[:-1]
        mark[:-1] &= along[:-1] >= along[1:]
    return marked


@dataclass(frozen=True)
class _Seeds:
    """Positions in a box with their inequalities, and the shape of the lattice if they form one."""

    positions: Array
    rows: Inequalities
    counts: Array | None


@dataclass(frozen=True)
class Box:
    """The constraint sign × (a difference of f along the first axis) ≥ sign × bound, over a box.

    Violations are sought first at fixed positions, the seeds, and then by climbing from the worst
    of those. A position has an index among the nodes of each axis.

    Attributes
    ----------
    order : 0 for the value, 1 for the rise over a cell, 2 for the bend over two cells. The
        differences are scaled to the fall, or the sag, that they would add up to over the whole
        axis.
    rest : a value for each of the columns that cancel from the difference.
    """

    label: str
    owner: int
    design: Design
    axes: tuple[Axis, ...]
    rest: dict[str, Any]
    order: int
    sign: float
    bound: Any
    tolerance: float

    def through(self, frame: pd.DataFrame) -> "Box":
        """Return the box with nodes at the rows of a frame."""
        return replace(self, axes=tuple(axis.through(frame[axis.name]) for axis in self.axes))

    @property
    def curved_column(self) -> str | None:
        return self.axes[0].name if self.order == 2 else None

    @property
    def _continuous(self) -> list[int]:
        return [i for i, axis in enumerate(self.axes) if axis.is_continuous]

    @property
    def _magnification(self) -> float:
        """The factor from a difference over cells to what it would add up to over the axis."""
        return (self.axes[0].last / self.order) ** self.order if self.order else 1.0

    def _at(self, positions: Array) -> Inequalities:
        """Return the inequality at each position, (rows, axes)."""
        rows, size = len(positions), self.order + 1
        spread = np.repeat(positions, size, axis=0)
        if self.order:
            spread[:, 0] += np.tile(np.arange(size), rows)
        varied = {axis.name: axis.values(p) for axis, p in zip(self.axes, spread.T, strict=True)}
        frame = pd.DataFrame(self.rest | varied, index=range(len(spread)))
        x = self.axes[0].numbers(spread[:, 0]) if self.order == 2 else np.empty(len(spread))
        matrix = difference_matrix(x, np.arange(len(spread)).reshape(rows, size))
        matrix = self.sign * self._magnification * matrix
        floor = self.sign * bound_values(self.bound, frame, rows)
        return inequalities_at(self.design, frame, matrix, floor, self.owner, self.tolerance)

    @cached_property
    def _ends(self) -> Array:
        """The last position on each axis."""
        return np.array([axis.last - self.order * (i == 0) for i, axis in enumerate(self.axes)])

    def _lattice(self, most: int, per_axis: int) -> Array | None:
        """Return how many points a lattice has along each axis; None if there are too many axes.

        It aims for at most ``per_axis`` along each continuous axis, and at most ``most`` in all.
        """
        fine = np.array([axis.is_continuous for axis in self.axes], dtype=bool)
        counts = np.where(fine, np.minimum(self._ends + 1, per_axis), self._ends + 1)
        while prod(map(int, counts)) > most and (counts * fine).max() > _FEWEST_NODES:
            counts[np.argmax(counts * fine)] -= 1
        return counts if prod(map(int, counts)) <= _LATTICE_POINTS else None

    @cached_property
    def _seeds(self) -> _Seeds:
        """The positions from which every search starts: a lattice, or else a fixed scatter."""
        if (counts := self._lattice(_LATTICE_POINTS, _LATTICE_POINTS)) is None:
            draws = np.random.default_rng(0).uniform(size=(_SCATTERED_POINTS, len(self.axes)))
            positions = np.floor(draws * (self._ends + 1))
            return _Seeds(positions, self._at(positions), None)
        steps = np.indices(tuple(counts)).reshape(len(counts), prod(counts)).T
        positions = np.round(steps * self._ends / np.maximum(counts - 1, 1))
        return _Seeds(positions, Inequalities.joined([self._at(positions)]), counts)

    @cached_property
    def _coarse(self) -> "Box":
        """The box with fewer and wider cells, whose inequalities follow from its own."""
        if not self.order and len(self._continuous) > 2:
            # So few nodes on each axis would leave room for a sum of curves to pass between them.
            return _ScatteredBox(*(getattr(self, field.name) for field in fields(self)))
        if (counts := self._lattice(_LATTICE_POINTS // 8, _COARSE_NODES)) is None:
            return self
        if self.order:  # a difference reads that many nodes beyond its position
            counts[0] += self.order
        return replace(self, axes=tuple(map(Axis.thinned, self.axes, counts)))

    @cached_property
    def _within_cells(self) -> "Box":
        """The box with each cell of its first axis split, to look between the nodes."""
        first = self.axes[0]
        split = replace(first, nodes=first.numbers(np.arange(_SPLIT * first.last + 1) / _SPLIT))
        return _SplitBox(
            self.label, self.owner, self.design, (split, *self.axes[1:]), self.rest, self.order,
            self.sign, self.bound, 2 * self.tolerance,
        )  # fmt: skip

    def _along(
        self, f: Function, positions: Array, axis: int, values: Array
    ) -> tuple[Array, Array]:
        """Move each position to several values on one axis.

        Return the new positions, (positions, values, axes), and their shortfalls.
        """
        tried = np.repeat(positions[:, None, :], values.shape[-1], axis=1)
        tried[:, :, axis] = np.clip(values, 0, self._ends[axis])
        shortfall = self._at(tried.reshape(-1, len(self.axes))).shortfall(f)
        return tried, shortfall.reshape(tried.shape[:2])

    def _sweep(self, f: Function, positions: Array, passes: int) -> Array:
        """Search the whole of each axis in turn, which for a sum of curves finds the worst point.

        Return the highest peaks along the last pass's lines.
        """
        found, heights = [], []
        for axis in [*range(len(self.axes))] * passes:
            tried, shortfall = self._along(f, positions, axis, np.arange(self._ends[axis] + 1))
            positions = np.unique(tried[np.arange(len(tried)), shortfall.argmax(axis=1)], axis=0)
            peaks = _peaks(shortfall, [1] if self.axes[axis].is_continuous else [])
            found.append(tried[peaks])
            heights.append(shortfall[peaks])
        last = np.s_[-len(self.axes) :]
        distinct, first = np.unique(np.vstack(found[last]), axis=0, return_index=True)
        return distinct[np.argsort(-np.concatenate(heights[last])[first])[:_SWEPT]]

    def _polish(self, f: Function, positions: Array, gaps: Array) -> Array:
        """Climb to the nearest peaks of the shortfall, by halving steps from the seeds' gaps."""
        for stage in range(1, _HALVINGS + 1):
            for axis in self._continuous:
                step = 2.0 ** (np.ceil(np.log2(max(gaps[axis], 1))) - stage)
                if step >= 1 or axis or not self.order:  # a difference spans whole cells
                    values = positions[:, [axis]] + [0, -step, step]
                    tried, shortfall = self._along(f, positions, axis, values)
                    positions = tried[np.arange(len(tried)), shortfall.argmax(axis=1)]
        return np.unique(positions, axis=0)

    def violated(self, f: Function, unit: float, slack: float, thorough: bool) -> Inequalities:
        """Return the worst violations, as `Region` describes.

        If a thorough search of a shape finds none at the nodes, it also looks within the cells.
        """
        box = self if thorough else self._coarse
        found = box._violated(f, unit, slack, thorough)
        if thorough and self.order and self.axes[0].is_continuous:
            for _ in range(2 if len(self.axes) == 1 else 1):
                if len(found):
                    break
                box = box._within_cells
                found = box._violated(f, unit, slack, thorough)
        return found

    def _violated(self, f: Function, unit: float, slack: float, thorough: bool) -> Inequalities:
        """Return the worst violations at this box's own resolution."""
        seeds = self._seeds
        found, shortfall = seeds.rows, seeds.rows.shortfall(f)
        tolerance = self.tolerance if thorough else max(self.tolerance, _COARSE_TOLERANCE)
        allowed = tolerance * unit + slack
        peaks = np.isfinite(shortfall)
        if seeds.counts is None:
            starts = seeds.positions[_worst(shortfall, peaks)[: 8 if thorough else 2]]
            starts, gaps = self._sweep(f, starts, 1 + thorough), np.ones(len(self.axes))
        else:
            peaks &= _peaks(shortfall.reshape(seeds.counts), self._continuous).ravel()
            # Between the seeds, f can only fail near those at which it nearly does.
            near = peaks & (shortfall > -_NEAR * unit) & thorough
            starts = seeds.positions[_worst(shortfall, near)]
            gaps = self._ends / np.maximum(seeds.counts - 1, 1)
        # While gross violations remain, it does not matter exactly where they peak.
        polish = thorough and shortfall.max() < max(allowed, _COARSE_TOLERANCE * unit)
        if len(starts):
            found = self._at(self._polish(f, starts, gaps) if polish else starts)
            shortfall, peaks = found.shortfall(f), np.ones(len(found), dtype=bool)
        return found.take(_worst(shortfall, peaks & (shortfall > allowed)))


class _ScatteredBox(Box):
    """A box that is searched along whole axes from a scatter, however few its axes are."""

    def _lattice(self, most: int, per_axis: int) -> None:
        return None


class _SplitBox(Box):
    """A box with its cells split, to catch ripples, which add up over half a cell at most."""

    @property
    def _magnification(self) -> float:
        return (_SPLIT / 2) ** self.order
