"""Series that run across the partitions of a Dask frame.

The rows must be sorted by group and time. Then only the first usable row of a partition can have
its predecessor elsewhere, and one pass collects those predecessors.
"""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ssanova._data.series.neighbours import Series
from ssanova._data.series.spacing import GapCounts
from ssanova._messages import SSANOVAError

# By the group and time of each partition's first row, the row before it as a frame, if it has one.
Predecessors: TypeAlias = dict[tuple[Any, ...], pd.DataFrame | None]


def first_key(series: Series, usable: pd.DataFrame) -> tuple[Any, ...]:
    """Return the time and the group of a partition's first usable row."""
    return tuple(usable[name].iloc[0] for name in series.columns)


def _unsorted(series: Series) -> SSANOVAError:
    return SSANOVAError(
        "With errors=AR1(), the rows of a Dask frame must be sorted by group and time. Pass "
        f"data.sort_values({[*series.groups, series.errors.time]!r})."
    )


@dataclass(frozen=True)
class Stretch:
    """A summary of consecutive partitions: their first and last rows, groups and gaps.

    Adding two summaries joins a series that runs from the one into the other.
    """

    series: Series
    first: pd.DataFrame
    last: pd.DataFrame
    groups: list[tuple[Any, ...]]
    gaps: GapCounts
    predecessors: Predecessors

    @classmethod
    def of(cls, series: Series, usable: pd.DataFrame) -> "Stretch":
        """Summarise the usable rows of one partition, which must be sorted."""
        neighbours = series.neighbours(usable)
        follows = np.isfinite(neighbours.gaps)
        if np.any(neighbours.previous != np.arange(len(usable)) - follows):
            raise _unsorted(series)
        heads = usable[~follows]
        groups = list(zip(*(heads[name] for name in series.groups), strict=True)) or [()]
        ends = usable.iloc[:1].copy(), usable.iloc[-1:].copy()
        return cls(series, *ends, groups, neighbours.counts, {first_key(series, usable): None})

    def __add__(self, later: "Stretch") -> "Stretch":
        series, gaps = self.series, self.gaps + later.gaps
        predecessors = self.predecessors | later.predecessors
        if continues := self.groups[-1] == later.groups[0]:
            gaps += Stretch.of(series, pd.concat([self.last, later.first])).gaps
            predecessors[first_key(series, later.first)] = self.last
        groups = self.groups + later.groups[continues:]
        if len(set(groups)) < len(groups):
            raise _unsorted(series)
        return Stretch(series, self.first, later.last, groups, gaps, predecessors)
