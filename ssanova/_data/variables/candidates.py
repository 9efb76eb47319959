"""The variables that ``auto()`` makes of a table's columns, whatever those hold."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ssanova._data.tables import labels
from ssanova._data.tables.dtypes import as_dates, as_floats, kind_of, zone_of
from ssanova._data.tables.frames import missing_in
from ssanova._data.variables.operands import Operand
from ssanova._data.variables.variable import LARGEST_VALUE, Context, Variable
from ssanova._formula.names import identifier
from ssanova._linalg import Array

MOST_LEVELS = 250  # that are each a feature; any rarer ones share the level `OTHER`
MISSING, OTHER = "(missing)", "(other)"
_FLAG = "isna()"
# A curve goes on beyond the data by this share of their range, over the root of the rows. Few rows
# fall well short of the next ones; beyond many, there are mostly errors and codes.
_REACH = 2.0
# The parts of a date, each with the days that the dates must span for it to differ from a trend.
_CYCLES = {"day_of_year": 730, "day_of_week": 14, "hour": 2}
PARTS = ("", _FLAG, *_CYCLES)


@dataclass(frozen=True)
class Candidate(Variable):
    """A column or a ``part`` of one, which takes missing values, new levels and any number.

    Attributes
    ----------
    part : nothing, a part of a date, or the flag of a missing value.
    held : the least value allowed, the median and the greatest. Others are moved into that range,
        and a missing one is the median. For a factor, the middle one codes an unknown level.
    """

    part: str = ""
    held: tuple[float, ...] = ()

    is_optional = True

    @classmethod
    def of(cls, column: str, part: str = "", grouping: bool = False) -> Self:
        suffix = part and (f".{part}" if part == _FLAG else f".dt.{part}")
        return cls(identifier(column) + suffix, (column,), grouping, part=part)

    def values(self, frame: pd.DataFrame, context: Context, state: dict[str, Any]) -> Any:
        column = frame[self.columns[0]]
        if self.part == _FLAG:
            return pd.Series(1.0 * missing_in(column), column.index)
        return getattr(as_dates(column).dt, self.part) if self.part else column

    def reads_whole_column(self, frame: pd.DataFrame, context: Context) -> bool:
        return False

    def _found(self, values: pd.Series) -> tuple[Array, list[Any]]:
        """Return codes and levels, the last of which is `MISSING` if any value is."""
        is_present = ~missing_in(values)
        codes, found = labels.factorize(values[is_present], self.label)
        if MISSING not in found and not is_present.all():
            found = [*found, MISSING]
        every = np.full(len(values), found.index(MISSING) if MISSING in found else 0)
        every[is_present] = codes
        return every, found

    def _as_factor(self, values: pd.Series, kind: str) -> Self:
        codes, found = self._found(values)
        counts = np.bincount(codes, minlength=len(found))
        unknown, is_ordered = len(found), bool(getattr(values.dtype, "ordered", False))
        if len(found) > MOST_LEVELS and not self.grouping:
            common = np.sort(np.argsort(-counts, kind="stable")[: MOST_LEVELS - 1])
            found = [*(found[code] for code in common if found[code] != OTHER), OTHER]
            unknown, is_ordered = len(found) - 1, False
        is_ordered &= MISSING not in found
        if (is_ordered or len(found) == 2) and not self.grouping:  # whose spaces have no new levels
            unknown = int(counts.argmax())
        held = 0.0, float(unknown), float(len(found))
        return replace(self, kind=kind, levels=tuple(found), ordered=is_ordered, held=held)

    def learn(self, frame: pd.DataFrame, context: Context) -> tuple[Variable, Array]:
        values = self.values(frame, context, {})
        if (kind := "levels" if self.grouping else kind_of(values)) in ("text", "levels"):
            learned = self._as_factor(values, kind)
        else:
            x = as_floats(values, kind)
            x = x[np.abs(x) < LARGEST_VALUE]
            held = np.quantile(x if len(x) else 0.0, [0, 0.5, 1], method="lower")
            held += np.ptp(held) * _REACH / np.sqrt(len(x) + 1) * np.array([-1, 0, 1])
            zone = zone_of(values) if kind == "date" else None
            learned = replace(self, kind=kind, zone=zone, held=tuple(held.tolist()))
        return learned, learned.encode(frame, context)

    def encode(self, frame: pd.DataFrame, context: Context) -> Array:
        values = self.values(frame, context, {})
        low, middle, high = self.held
        if self.is_factor:
            codes, found = self._found(values)
            known = labels.match(found, self.levels)
            return np.array([middle if code is None else code for code in known], np.int64)[codes]
        if missing_in(values).all():  # which has no kind of its own
            return np.full(len(values), middle)
        x = as_floats(Operand(self.kind, self.zone).require(values, self.label), self.kind)
        return np.where(np.isnan(x), middle, x).clip(low, high)


def _of_column(name: str, column: pd.Series) -> Iterator[Candidate]:
    yield Candidate.of(name)
    if (kind := kind_of(column)) in ("text", "levels") or missing_in(column).all():
        return
    if missing_in(column).any():
        yield Candidate.of(name, _FLAG)
    if kind == "date":
        dates = as_dates(column)
        days = (dates.max() - dates.min()) / pd.Timedelta(days=1)
        for part, least in _CYCLES.items():
            if days >= least and getattr(dates.dt, part).nunique() > 1:
                yield Candidate.of(name, part)


def candidates_of(frame: pd.DataFrame) -> dict[str, Variable]:
    """Return the variables of all the columns by key, before they have learned from the rows."""
    return {each.source: each for name in frame for each in _of_column(name, frame[name])}


def largest_factor(frame: pd.DataFrame, columns: Sequence[str]) -> str | None:
    """Return the column with the most levels, if it has over `MOST_LEVELS` and they recur."""
    factors = (name for name in columns if kind_of(frame[name]) in ("text", "levels"))
    counts = {name: len(labels.factorize(frame[name].dropna(), repr(name))[1]) for name in factors}
    large = {name: count for name, count in counts.items() if MOST_LEVELS < count <= len(frame) / 2}
    return max(large, key=large.__getitem__, default=None)
