"""The orders in which rows may be a series, each as its pairs of neighbours."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.design import Design
from ssanova._inference.checks.windows import WHOLE_GROUPS, Windows, numeric_inputs
from ssanova._linalg import Array, squared_norm

FEWEST_PAIRS = 12  # of neighbours, from which a correlation is estimated
_MOST_GROUPINGS = 6  # factors that are tried as the groups of a series
# Sorting by the response makes it rise far more often than it falls, or the reverse. An AR(1)
# series with errors as skewed as an exponential's comes to about this ratio by itself.
_LOPSIDED = 3
_SORTED = 2.5  # standard deviations of the evidence for sorting, which few true series reach
_MOST_TIES = 0.01  # the share of neighbours that may have the same time
_REGULAR = 0.15  # a time is regular if most gaps are within this share of their median


@dataclass(frozen=True)
class Ordering:
    """One way to read the rows as series.

    Attributes
    ----------
    time : the key of the variable that orders them, or None for the order that they came in.
    by : the keys of the factors whose groups are separate series.
    later, earlier : the positions of the two rows of each pair of neighbours.
    gaps : the time between the two, if there is one.
    lengths : the number of rows in each series, if there are groups.
    has_ties : whether rows were left out for having the same time as another in their series.
    """

    time: str | None
    by: tuple[str, ...]
    later: Array
    earlier: Array
    gaps: Array | None = None
    lengths: Array | None = None
    has_ties: bool = False

    @cached_property
    def is_regular(self) -> bool:
        """Whether most gaps in the time are equal."""
        if self.gaps is None:
            return False
        return bool(np.mean(np.abs(self.gaps / np.median(self.gaps) - 1) < _REGULAR) > 0.5)


def _groupings(design: Design) -> list[tuple[str, ...]]:
    """Return the sets of factors to try as groups: none, each from the coarsest, and all."""
    variables = design.schema.variables
    factors = sorted(
        (k for k in variables if variables[k].is_factor), key=lambda k: len(variables[k].levels)
    )
    return [
        (),
        *[(key,) for key in factors[-_MOST_GROUPINGS:]],
        *[tuple(factors)] * (len(factors) > 1),
    ]


def _same_as_next(rows: Rows, keys: Iterable[str]) -> Array:
    """Mark the rows that agree with the next row in all these variables."""
    same = np.ones(len(rows) - 1, dtype=bool)
    for key in keys:
        same &= ~np.diff(rows.columns[key].reshape(len(rows), -1), axis=0).any(axis=1)
    return same


def _is_cut(y: Array) -> bool:
    """Whether all the values before some place, away from the ends, are below all those after."""
    is_below = np.maximum.accumulate(y)[:-1] < np.minimum.accumulate(y[::-1])[::-1][1:]
    return bool(is_below[FEWEST_PAIRS:-FEWEST_PAIRS].any())


def may_follow_response(design: Design, rows: Rows, mean: Array) -> bool:
    """Whether the response may have had a part in the order of rows that have this fitted mean.

    Whatever their correlation, the errors of a series owe nothing to its inputs, and look the same
    backwards. So its responses are less alike than its errors, rise about as often as they fall in
    any group, and come back to their earlier values. Sorting by the response breaks one of these.
    """
    steps, fitted_steps = np.diff(rows.y), np.diff(mean)
    if np.count_nonzero(steps) <= 2 * FEWEST_PAIRS or _is_cut(rows.y) or _is_cut(-rows.y):
        return True
    closer = fitted_steps * (fitted_steps - 2 * steps)  # the errors' squared step less that of y
    if closer.sum() > _SORTED * squared_norm(closer) ** 0.5:
        return True
    # Over all rows, a step counts only if the errors moved further than the fit, lest the trend of
    # groups that the model lacks look sorted. In its own groups, a trend's input is tried by name.
    led_by_errors = steps * (steps - 2 * fitted_steps) > 0
    for keys in [*_groupings(design), *([key] for key in numeric_inputs(design)), rows.columns]:
        inside = steps[_same_as_next(rows, keys) if keys else led_by_errors]
        fewer, more = sorted([int(np.sum(inside > 0)), int(np.sum(inside < 0))])
        if more > _LOPSIDED * fewer and more - fewer >= _SORTED * np.sqrt(more + fewer):
            return True
    return False


def in_row_order(rows: Rows) -> Ordering:
    """Return the order that the rows came in."""
    return Ordering(None, (), np.arange(1, len(rows)), np.arange(len(rows) - 1))


def _in_time(rows: Rows, key: str, by: tuple[str, ...], by_time: Array) -> Ordering | None:
    """Return the order of an input within groups, given its order overall, unless many rows tie.

    Rows that tie are left out, since only the order that they came in could tell them apart.
    """
    x, groups = rows.columns[key], [rows.columns[name] for name in by]
    order = by_time[np.lexsort([group[by_time] for group in groups])] if by else by_time
    starts = np.zeros(len(x) - 1, dtype=bool)
    for group in groups:
        starts |= np.diff(group[order]) != 0
    ties = (np.diff(x[order]) == 0) & ~starts
    if ties.sum() > _MOST_TIES * np.sum(~starts):
        return None
    untied = ~(np.append(ties, False) | np.append(False, ties))
    order, together = order[untied], np.diff(np.append(0, starts.cumsum())[untied]) == 0
    if together.sum() < FEWEST_PAIRS:
        return None
    later, earlier = order[1:][together], order[:-1][together]
    lengths = np.bincount(np.append(0, np.cumsum(~together))) if by else None
    return Ordering(key, by, later, earlier, x[later] - x[earlier], lengths, bool(ties.any()))


def orderings(design: Design, windows: Windows) -> Iterator[tuple[Rows, Ordering]]:
    """Yield each input that could be a time, in the coarsest groups where it has few ties.

    Each comes with the rows that it orders. None depends on the order that the rows came in.
    """
    smooth = design.keys({part.name for part in design.subspaces if design.decays(part)})
    for key in numeric_inputs(design):
        for rows in (windows[name] for name in (key, WHOLE_GROUPS) if name in windows):
            by_time = np.argsort(rows.columns[key])
            tried = (_in_time(rows, key, by, by_time) for by in _groupings(design))
            found = next(filter(None, tried), None)
            # In a scattered input that is fitted by a line, likeness is curvature and not time.
            if found and (key in smooth or found.is_regular):
                yield rows, found


def in_series(rows: Rows) -> Ordering:
    """Return the order of rows that carry their predecessors: all the rows, or a sorted run."""
    assert rows.lag is not None
    later, position = np.flatnonzero(np.isfinite(rows.lag.steps)), rows.lag.position
    if position is None:
        later = later[later > 0]
    return Ordering(None, (), later, later - 1 if position is None else position[later])
