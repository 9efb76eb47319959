"""A column as an expression sees it, which must be the same in the fit and in new data."""

from dataclasses import dataclass, field

import pandas as pd

from ssanova._data.dtypes import as_dates, as_durations, as_floats, kind_of, zone_of
from ssanova._data.labels import refuse_text
from ssanova._messages import SSANOVAError, listing


@dataclass(frozen=True)
class Operand:
    """What a column held in the fit: ``t.dt.hour`` needs its zone, and ``g > 'b'`` its order."""

    kind: str
    zone: str | None = None
    categories: pd.Index | None = field(default=None, compare=False)
    ordered: bool = False

    @classmethod
    def of(cls, column: pd.Series) -> "Operand":
        if isinstance(column.dtype, pd.CategoricalDtype):
            return cls("levels", None, column.cat.categories, bool(column.cat.ordered))
        kind = kind_of(column)
        return cls(kind, zone_of(column) if kind == "date" else None)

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
            new = values[~values.isin(self.categories)].unique()
            categories = self.categories.append(pd.Index(new)) if len(new) else self.categories
            return values.astype(pd.CategoricalDtype(categories, self.ordered))
        if self.kind in ("text", "levels"):
            return column.astype(object) if kind_of(column) == "levels" else column
        column = self.require(column, repr(column.name))
        if self.kind == "date":
            dates = as_dates(column)
            return dates if self.zone is None else dates.dt.tz_convert(self.zone)
        if self.kind == "duration":
            return as_durations(column)
        if column.dtype.kind in kept_kinds:
            return column
        return pd.Series(as_floats(column, self.kind), name=column.name)
