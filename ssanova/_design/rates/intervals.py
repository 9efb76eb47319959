"""Cut the follow-up into intervals of time, on each of which the hazard is taken as constant."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ssanova import _limits
from ssanova._data.intake import Table
from ssanova._data.rows import START, STOP, STRATUM, Columns, Rows, equal_rows, take
from ssanova._data.schema import Schema
from ssanova._data.tables.dtypes import from_floats, kind_of
from ssanova._linalg import Array

# A spline has about events^(1/5) degrees of freedom, and each needs several intervals.
_INTERVALS_PER_CUBE_ROOT, _FEWEST, _MOST = 4, 20, 100
_AMPLE_ROWS = 2_000_000  # past which there are fewer intervals
_RATIO = 1.4  # of an interval's ends, at which a power of time has its mean near its middle value
_BY_EVENTS = 0.7  # the share of the edges that follow the events; the rest are even


def at_times(
    schema: Schema, frame: pd.DataFrame, columns: Columns, time: str, rows: Array, times: Array
) -> Columns:
    """Return some rows of the encoded frame, each with another value in the column ``time``."""
    found = take({key: x for key, x in columns.items() if key not in (START, STOP, STRATUM)}, rows)
    readers = [
        key
        for key, variable in schema.variables.items()
        if time in variable.columns and key in found
    ]
    if not readers:
        return found
    values = from_floats(times, kind_of(frame[time]) if time in frame else "number", None)
    others = frame[[name for name in schema.columns(readers) if name != time]].iloc[rows]
    return found | schema.encode(others.assign(**{time: pd.Series(values).array}), readers)[0]


def spells(rows: Rows) -> tuple[Array, Array]:
    """Return each row's start and stop. A stop at zero is moved halfway to the next time."""
    stop = rows.columns[STOP]
    early = stop.min(where=stop > 0, initial=stop.max() or 1.0) / 2
    return rows.columns.get(START, np.zeros(len(rows))), np.where(stop > 0, stop, early)


def _edges(start: Array, stop: Array, events: Array, count: int) -> Array:
    """Return edges that are times in the data, so that rounded times fill the intervals evenly."""
    low, times = start.min(), np.unique(stop)
    reached = _BY_EVENTS * np.searchsorted(np.sort(stop[events]), times, "right") / events.sum()
    reached += (1 - _BY_EVENTS) * (times - low) / (times[-1] - low)
    chosen = np.searchsorted(reached, np.arange(1, count) / count)
    return np.unique([low, *times[chosen], times[-1]])


def _by_ratio(stop: Array) -> Array:
    """Return times in the data that rise by a constant factor."""
    times = np.unique(stop)
    count = min(int(np.log(times[-1] / times[0]) / np.log(_RATIO)) + 1, _MOST)
    return times[np.searchsorted(times, np.geomspace(times[0], times[-1], count, endpoint=False))]


def interval_rows(schema: Schema, table: Table, time: str) -> tuple[Rows, Array]:
    """Return the rate of events of each combination of inputs, in each interval that it reaches.

    Its weight is the time at risk there, and its time is the middle of the interval. Also return
    the intervals' edges.
    """
    rows, events = table.rows, table.rows.y > 0
    start, stop = spells(rows)
    keys = [key for key, variable in schema.variables.items() if variable.columns != (time,)]
    examples, pattern = equal_rows(np.zeros(len(rows)), *(rows.columns[key] for key in keys))
    count = min(_INTERVALS_PER_CUBE_ROOT * np.cbrt(events.sum()), _AMPLE_ROWS / len(examples))
    count = int(np.clip(count, _FEWEST, _MOST)) if time in schema.columns() else 1
    remedy = "Use family='cox', or round the inputs."
    _limits.require(len(examples) * count, _limits.NODES, "Intervals of follow-up", remedy)

    edges = _edges(start, stop, events, count)
    if any(time in v.columns and not v.is_column for v in schema.variables.values()):
        edges = np.union1d(edges, _by_ratio(stop))  # as the logarithm of time needs near zero
    shape = len(examples), len(edges) - 1

    def tabulated(interval: Array, values: Array) -> Array:
        places = np.ravel_multi_index((pattern, interval), shape)
        return np.bincount(places, values, np.prod(shape)).reshape(shape)

    # A row spends a part of its first interval at risk, a part of its last, and all of the others.
    first, last = np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop) - 1
    w, spans = rows.weights, last > first
    exposure = tabulated(first, w * (np.minimum(stop, edges[first + 1]) - start))
    exposure += tabulated(last, w * spans * (stop - edges[last]))
    inner = np.minimum(first + 1, last)
    present, whole = (
        np.cumsum(tabulated(inner, amounts) - tabulated(last, amounts), axis=1)
        for amounts in (spans, w * spans)
    )
    exposure += (present > 0) * np.maximum(whole, 0) * np.diff(edges)

    which, interval = np.nonzero(exposure)
    middles = (edges[1:] + edges[:-1])[interval] / 2
    columns = at_times(schema, table.frame, rows.columns, time, examples[which], middles)
    exposure, counts = exposure[which, interval], tabulated(last, w * rows.y)[which, interval]
    return replace(rows, columns=columns, y=counts / exposure, weights=exposure), edges
