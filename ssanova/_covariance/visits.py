"""Longitudinal data as visits in order, and the pairs of visits within each subject."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssanova import _limits
from ssanova._data.intake import no_usable_rows
from ssanova._data.tables.dtypes import from_floats
from ssanova._data.tables.frames import incomplete, select
from ssanova._data.tables.labels import factorize, refuse_text
from ssanova._data.variables.variable import Variable, column_variable
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, listing

_DIGITS = 10  # times that agree to this many digits of their range are the same time
# If successive visits are on average fewer than this many distinct times apart, the subjects are
# taken to share one schedule.
_FEW_SKIPPED = 1.15


@dataclass(frozen=True)
class Clock:
    """The caller's times, as positions from 0 at the first visit to 1 at the last."""

    variable: Variable
    origin: float
    length: float

    @property
    def name(self) -> str:
        return self.variable.columns[0]

    def positions(self, times: Any) -> Array:
        """Read times that must be distinct, and of the kind that the data had."""
        if np.ndim(times) > 1 or not np.size(times):
            raise SSANOVAError(f"times must be a vector, but has shape {np.shape(times)}.")
        _limits.require(np.size(times), _limits.JOINT_POINTS, "Times", "Ask for fewer.")
        column = pd.Series(times if np.ndim(times) else [times])
        frame = column.to_frame(self.name).reset_index(drop=True)
        if incomplete(frame).any():
            raise SSANOVAError("times has missing values. Remove them.")
        positions = (self.variable.encode(frame, {}) - self.origin) / self.length
        if (again := pd.Series(positions.round(_DIGITS)).duplicated().to_numpy()).any():
            raise SSANOVAError(f"times repeats {listing(column[again])}. Give each time once.")
        return positions

    def floats(self, positions: Array) -> Array:
        """Return times as numbers; dates and durations in days."""
        return self.origin + self.length * positions

    def times(self, positions: Array) -> Any:
        """Return times of the caller's kind, rounded so that 3 does not come back as 2.999…"""
        floats = self.floats(positions).round(13 - int(np.log10(self.length)))
        return from_floats(floats, self.variable.kind, self.variable.zone)


@dataclass(frozen=True)
class Visits:
    """Times (n,), sorted within subjects, with the number of the subject's visits before each."""

    time: Array
    before: Array

    @classmethod
    def of_one_subject(cls, time: Array) -> "Visits":
        return cls(time, np.arange(len(time)))

    @cached_property
    def later(self) -> Array:
        """The visits that have one before them."""
        return np.flatnonzero(self.before)

    @cached_property
    def gaps(self) -> Array:
        """The time since the previous visit, for each of `later`."""
        return self.time[self.later] - self.time[self.later - 1]

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The positions j and k of every pair of visits of one subject, with k before j."""
        j = np.repeat(np.arange(len(self.time)), self.before)
        starts = np.cumsum(self.before) - self.before
        return j, j - 1 - (np.arange(len(j)) - starts[j])

    def typical_schedule(self) -> Array:
        """Return times that cover the study, as close together as one subject's usually are.

        If subjects seldom skip any of the distinct times, it is those times.
        """
        distinct, rank = np.unique(self.time, return_inverse=True)
        step = np.mean(rank[self.later] - rank[self.later - 1])
        if step < _FEW_SKIPPED:
            return distinct
        count, margin = max(round(len(distinct) / step), 2), (step - 1) / 2
        ranks = np.linspace(margin, len(distinct) - 1 - margin, count)
        return np.interp(ranks, np.arange(len(distinct)), distinct)


def _measurement(frame: pd.DataFrame, name: str, kinds: list[str]) -> tuple[Variable, Array]:
    """Read a column that must vary and be of one of these kinds. Also return its floats."""
    variable, values = column_variable(name).learn(frame, {})
    if variable.kind == "text":
        refuse_text(variable.levels, repr(name))
    if variable.kind not in kinds:
        found = listing(frame[name].unique()[:3].tolist())
        raise SSANOVAError(f"{name!r} must hold {'s or '.join(kinds)}s, not {found}. Convert it.")
    if not np.ptp(values):
        raise SSANOVAError(f"{name!r} is constant, so there is no covariance to estimate.")
    return variable, values


def read_visits(
    data: Any, response: str, time: str, subject: str, missing: str
) -> tuple[Clock, Visits, Array]:
    """Return the clock, the visits and their responses, from a frame with a row for each visit."""
    names = [response, time, subject]
    if not all(isinstance(name, str) for name in names) or len(set(names)) < 3:
        raise SSANOVAError("response=, time= and subject= must name three different columns.")
    frame = select(data, names)
    if (absent := incomplete(frame, missing)).all():
        raise no_usable_rows(len(frame), [name for name in names if frame[name].isna().all()])
    frame = frame[~absent]
    _, y = _measurement(frame, response, ["number"])
    variable, t = _measurement(frame, time, ["number", "date", "duration"])
    clock = Clock(variable, t.min(), np.ptp(t))
    t = (t - clock.origin) / clock.length
    _, first, rank = np.unique(t.round(_DIGITS), return_index=True, return_inverse=True)
    who = factorize(frame[subject], subject)[0]

    order = np.lexsort((rank, who))
    y, rank, who = y[order], rank[order], who[order]
    visits = Visits(t[first][rank], np.arange(len(who)) - np.searchsorted(who, who))
    if len(again := visits.later[visits.gaps == 0]):
        row = frame.iloc[order[again[:1]]]
        raise SSANOVAError(
            f"{subject} {listing(row[subject])} has more than one row at {time} "
            f"{listing(row[time])} ({len(again):,} such rows in all). Average them, or check that "
            f"{subject!r} identifies a single series."
        )
    if (repeated := np.sum(visits.before == 1)) < 3:
        raise SSANOVAError(
            f"A covariance needs at least 3 subjects with two or more visits, but {subject!r} has "
            f"{repeated}. The data must have one row for each visit."
        )
    remedy = "Thin out the longest series."
    _limits.require(
        visits.before.sum(), _limits.VISIT_PAIRS, "Pairs of visits within subjects", remedy
    )

    by_time = pd.Series(y).groupby(rank).agg(["size", "nunique"])
    alike = (by_time["size"] >= max(repeated, 5)) & (by_time["nunique"] == 1)
    if alike.any():
        raise SSANOVAError(
            f"{response!r} is the same for every subject at {time} "
            f"{listing(frame[time].iloc[first[alike]])}, so its covariance is singular. Remove "
            "those rows."
        )
    return clock, visits, y
