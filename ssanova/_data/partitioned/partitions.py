"""A Dask frame as a source of rows. Each pass is a tree reduction over its partitions."""

import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, TypeVar

import dask
import numpy as np
import pandas as pd
from dask.dataframe.dispatch import concat

from ssanova._data.intake import no_usable_rows
from ssanova._data.partitioned.kept import kept_partitions
from ssanova._data.partitioned.series import Predecessors, Stretch, first_key
from ssanova._data.responses.outcome import Outcome
from ssanova._data.rows import Rows
from ssanova._data.schema import Schema
from ssanova._data.tables import labels
from ssanova._data.tables.conversion import may_need_conversion
from ssanova._data.tables.frames import missing_in, select
from ssanova._data.variables.variable import extreme_rows
from ssanova._messages import SSANOVAError, advance, filters_restored

T = TypeVar("T")

_FAN_IN = 4  # the summaries that one task combines


class Opaque:
    """A function that Dask neither takes apart nor hashes."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.token = function, uuid.uuid4().hex

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __dask_tokenize__(self) -> str:
        return self.token


def _call(function: Opaque, partition: pd.DataFrame) -> Any:
    return function(partition)


def _combine(combine: Opaque, *summaries: Any) -> Any:
    """Combine the summaries that are not None, in order."""
    result = None
    for summary in summaries:
        if summary is not None:
            result = summary if result is None else combine(result, summary)
    return result


def fold_partitions(
    parts: list[Any], summarise: Callable[[pd.DataFrame], T | None], combine: Callable[[T, T], T]
) -> T:
    """Summarise each delayed partition where it lives, and combine the results but for None."""
    # As a node of the graph, each function is sent to a worker once and not with every task.
    first, join = (dask.delayed(Opaque(f), traverse=False) for f in (summarise, combine))
    level = [dask.delayed(_call)(first, partition) for partition in parts]
    while len(level) > 1:
        groups = (level[start : start + _FAN_IN] for start in range(0, len(level), _FAN_IN))
        level = [dask.delayed(_combine)(join, *group) for group in groups]
    with filters_restored():
        return level[0].compute()


@dataclass(frozen=True)
class Reader:
    """What a worker needs to turn a partition into rows."""

    schema: Schema
    outcome: Outcome
    predecessors: Predecessors = field(default_factory=dict)

    def usable(self, partition: pd.DataFrame) -> pd.DataFrame:
        keep = self.outcome.usable(partition, self.schema)[0]
        return partition if keep.all() else partition[keep]

    def rows(self, usable: pd.DataFrame) -> Rows:
        """Encode the usable rows of a partition."""
        if (series := self.outcome.series) is None:
            return self._encoded(usable)
        if (key := first_key(series, usable)) not in self.predecessors:
            raise SSANOVAError(
                "The partitions of the Dask frame changed between two passes over it, so "
                "errors=AR1() cannot follow its series. Pass data.persist()."
            )
        before = self.predecessors[key]
        frame = usable if before is None else _stacked(before, usable)
        rows = series.lagged(self._encoded(frame), series.neighbours(frame))
        return rows if before is None else rows.take(np.s_[1:])

    def _encoded(self, frame: pd.DataFrame) -> Rows:
        columns = self.schema.encode(frame, self.schema.variables)[0]
        columns |= self.outcome.more_columns(frame, self.schema)
        return Rows(columns, *self.outcome.read(frame, self.schema))


def _summarise_rows(
    partition: pd.DataFrame,
    reader: Reader,
    changes: tuple[Callable[[Rows], Rows], ...],
    summarise: Callable[[Rows], T],
    combine: Callable[[T, T], T],
) -> T | None:
    """Encode a partition, change its rows and summarise them. It is None if none is usable."""
    if not len(usable := reader.usable(partition)):
        return None
    rows = reader.rows(usable)
    for change in changes:
        rows = change(rows)
    return rows.fold(summarise, combine, "")


@dataclass(frozen=True)
class Partitions:
    """The usable rows of a Dask frame, encoded anew on every pass and then changed in turn.

    A pass reads the partitions in the ``cache`` while there are any, and otherwise the frame.
    """

    frame: Any
    reader: Reader
    changes: tuple[Callable[[Rows], Rows], ...] = ()
    cache: list[Any] = field(default_factory=list)

    def fold(self, summarise: Callable[[Rows], T], combine: Callable[[T, T], T], stage: str) -> T:
        advance(stage)
        read = partial(
            _summarise_rows,
            reader=self.reader,
            changes=self.changes,
            summarise=summarise,
            combine=combine,
        )
        if self.cache:
            try:
                return fold_partitions(self.cache, read, combine)
            except FileNotFoundError:  # as for a worker that has since joined from another machine
                self.cache.clear()
        return fold_partitions(self.frame.to_delayed(), read, combine)

    @contextmanager
    def kept(self, size: int) -> Iterator["Partitions"]:
        with kept_partitions(self.frame, size) as cache:
            yield replace(self, cache=cache)

    def map(self, change: Callable[[Rows], Rows]) -> "Partitions":
        return replace(self, changes=(*self.changes, change))


@dataclass(frozen=True)
class RowCounts:
    """Counts of rows, a few usable rows among which every level occurs, and any series.

    ``missing`` counts the rows that lack each column, under ``missing="raise"``.
    """

    total: int
    absent: int
    usable: int
    level_examples: pd.DataFrame
    series: Stretch | None
    missing: Counter[str]


def _level_examples(usable: pd.DataFrame, reader: Reader) -> pd.DataFrame:
    """Return a few of the rows, among which every level of every factor occurs.

    They include the extremes of each column in an expression. So when the examples of partitions
    are joined, a function that reads other rows shows it, even if no one partition could.
    """
    chosen, schema = [np.arange(min(len(usable), 3))], reader.schema
    for variable in (*schema.variables.values(), *reader.outcome.response) if len(usable) else ():
        learned, codes = variable.learn(usable, schema.context)
        reads_others = learned.state or not learned.rowwise
        if reads_others or variable.reads_whole_column(usable, schema.context):
            raise SSANOVAError(
                f"{variable.label} learns from all the rows at once, which Dask data do not "
                "support. Compute it as a column first."
            )
        if not variable.is_column:
            chosen.append(np.array(extreme_rows(usable[name] for name in variable.columns), int))
        if learned.is_factor:
            labels.require_few(learned.levels, variable.label, variable.grouping)
            chosen.append(np.unique(codes, return_index=True)[1])
    return usable.iloc[np.unique(np.concatenate(chosen))]


def _count_rows(partition: pd.DataFrame, reader: Reader) -> RowCounts:
    """Count the rows of one partition, and collect its examples of levels and its series."""
    keep, absent = replace(reader.outcome, missing="drop").usable(partition, reader.schema)
    refused = partition.items() if absent and reader.outcome.missing == "raise" else ()
    missing = Counter({name: int(missing_in(column).sum()) for name, column in refused})
    usable = partition if keep.all() else partition[keep]
    series = reader.outcome.series
    stretch = Stretch.of(series, usable) if series and len(usable) else None
    examples = _level_examples(usable, reader)
    return RowCounts(len(partition), absent, len(usable), examples, stretch, +missing)


def _common_categories(a: pd.Series, b: pd.Series) -> pd.CategoricalDtype:
    """Return one dtype for a categorical of which each partition may have its own categories.

    An order counts as declared if the partitions share it, or if it is marked as ordered.
    """
    first, second = a.cat.categories, b.cat.categories
    if first.equals(second):
        return a.dtype
    union = pd.Index(labels.sort_levels(list(first.union(second, sort=False))))
    if not a.cat.ordered:
        return pd.CategoricalDtype(union)
    for order in (first, second, union):
        if all(order[order.isin(categories)].equals(categories) for categories in (first, second)):
            return pd.CategoricalDtype(order, ordered=True)
    raise SSANOVAError(
        f"The partitions give {a.name!r} different ordered categories. Declare them all, with "
        ".astype(pd.CategoricalDtype([...], ordered=True))."
    )


def _stacked(a: pd.DataFrame, b: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of a and then those of b, with common categories in each categorical."""
    a, b = a.copy(), b.copy()
    for name in a:
        if all(isinstance(frame[name].dtype, pd.CategoricalDtype) for frame in (a, b)):
            common = _common_categories(a[name], b[name])
            for frame in (a, b):  # astype would ignore the order of unordered categories
                frame[name] = frame[name].cat.set_categories(common.categories, common.ordered)
    return concat([a, b], ignore_index=True)


def _join(a: RowCounts, b: RowCounts, reader: Reader) -> RowCounts:
    """Combine the counts of two consecutive runs of partitions."""
    both = [counts.level_examples for counts in (a, b) if counts.usable] or [a.level_examples]
    examples = _level_examples(reduce(_stacked, both), reader)
    series = a.series + b.series if a.series and b.series else a.series or b.series
    totals = a.total + b.total, a.absent + b.absent, a.usable + b.usable
    return RowCounts(*totals, examples, series, a.missing + b.missing)


def read_partitions(frame: Any, schema: Schema, outcome: Outcome) -> tuple[Partitions, RowCounts]:
    """Learn the kinds and levels of the variables, in one pass."""
    names = list(dict.fromkeys(outcome.columns + schema.columns()))
    meta = select(frame._meta, names)
    frame, reader = frame[names], Reader(schema, outcome)
    if any(map(may_need_conversion, frame.dtypes)):
        frame = frame.map_partitions(Opaque(partial(select, names=names)), meta=meta)
    advance("levels")
    counts = fold_partitions(
        frame.to_delayed(), partial(_count_rows, reader=reader), partial(_join, reader=reader)
    )
    if name := next((name for name in names if counts.missing[name]), None):
        raise SSANOVAError(
            f"{name!r} is missing in {counts.missing[name]:,} rows. Fill them in, or pass "
            "missing='drop'."
        )
    if not counts.usable:
        raise no_usable_rows(counts.total, [])
    outcome = outcome.learn(counts.level_examples, schema)
    outcome.check()
    schema = schema.learn(counts.level_examples)[0]
    schema.check()
    if (stretch := counts.series) is None:
        return Partitions(frame, Reader(schema, outcome)), counts
    outcome = replace(outcome, series=stretch.series.learn(stretch.gaps, stretch.first))
    return Partitions(frame, Reader(schema, outcome, stretch.predecessors)), counts
