"""A column as an expression sees it, which must be the same in the fit and in new data."""

from dataclasses import dataclass, field

import pandas as pd
from pandas.api.types import infer_dtype

from ssanova._data.tables.dtypes import (
    as_dates,
    as_durations,
    as_floats,
    frequency_of,
    kind_of,
    zone_of,
)
from ssanova._data.tables.labels import plain, refuse_text
from ssanova._messages import SSANOVAError, listing


def _integers(column: pd.Series) -> pd.Series:
    """Return whole numbers of any dtype as integers, with all their digits."""
    if column.dtype.kind in "iu":
        return column
    numbers = column.astype(object).map(plain, na_action="ignore")
    return numbers.infer_objects()


@dataclass(frozen=True)
class Operand:
    """What a column held in the fit: ``t.dt.hour`` needs its zone, and ``g > 'b'`` its order.

    ``frequency`` is that of periods, whose quarters may be fiscal. ``whole`` marks integers that
    must not become floats.
    """

    kind: str
    zone: str | None = None
    categories: pd.Index | None = field(default=None, compare=False)
    ordered: bool = False
    frequency: str | None = None
    whole: bool = False

    @classmethod
    def of(cls, column: pd.Series, whole_from: float = float("inf")) -> "Operand":
        """Describe a complete column. Integers stay so if any is as large as ``whole_from``."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            return cls("levels", None, column.cat.categories, bool(column.cat.ordered))
        if (kind := kind_of(column)) == "date":
            return cls(kind, zone_of(column), frequency=frequency_of(column))
        integers = kind == "number" and infer_dtype(column) == "integer"
        whole = integers and max(int(column.max()), -int(column.min())) >= whole_from
        return cls(kind, whole=whole)

    def require(self, column: pd.Series, name: str) -> pd.Series:
        """Return numbers, dates or durations, refusing any that are not what the fit had."""
        column = column.astype(object) if kind_of(column) == "levels" else column
        if (kind := kind_of(column)) != self.kind:
            if kind == "text":
                refuse_text(column.unique(), name)
            raise SSANOVAError(
                f"{name} held {self.kind}s in the fit, but here it has "
                f"{listing(column.unique()[:3].tolist())}. Convert it."
            )
        if kind == "date" and (zone_of(column) is None) != (self.zone is None):
            raise SSANOVAError(
                f"The dates of {name} have a time zone in only one of the fit and the new data. "
                f"Use .dt.tz_localize({self.zone!r})."
            )
        return column

    def conform(self, column: pd.Series, kept_kinds: str) -> pd.Series:
        """Return the column in the fit's form. Numbers become float64, but for ``kept_kinds``."""
        if self.categories is not None:
            values = column.astype(object)
            new = values[~values.isin(self.categories)].dropna().unique()
            categories = self.categories.append(pd.Index(new)) if len(new) else self.categories
            return values.astype(pd.CategoricalDtype(categories, self.ordered))
        if self.kind in ("text", "levels"):
            return column.astype(object) if kind_of(column) == "levels" else column
        column = self.require(column, repr(column.name))
        if self.kind == "date":
            dates = as_dates(column)
            if self.frequency is not None:
                return dates.dt.to_period(self.frequency)
            return dates if self.zone is None else dates.dt.tz_convert(self.zone)
        if self.kind == "duration":
            return as_durations(column)
        if self.whole:
            return _integers(column)
        if column.dtype.kind in kept_kinds:
            return column
        return pd.Series(as_floats(column, self.kind), name=column.name)
