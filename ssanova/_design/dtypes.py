"""What a column holds, whatever its dtype: numbers, dates, durations, text or levels.

Dates and durations are counted in days, dates from 1970 in UTC.
"""

from datetime import timezone, tzinfo
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ssanova._linalg import Array
from ssanova._messages import SSANOVAError

_KINDS = {"b": "number", "i": "number", "u": "number", "f": "number", "M": "date", "m": "duration"}
_INFERRED = {
    **dict.fromkeys(["floating", "integer", "mixed-integer-float", "decimal", "boolean"], "number"),
    **dict.fromkeys(["date", "datetime", "datetime64", "period"], "date"),
    **dict.fromkeys(["timedelta", "timedelta64"], "duration"),
}


def kind_of(column: pd.Series) -> str:
    """Return "number", "date", "duration", "text" or "levels"."""
    if isinstance(column.dtype, pd.CategoricalDtype) or str(column.dtype).startswith("dictionary"):
        return "levels"
    if column.dtype.kind in _KINDS:
        return _KINDS[column.dtype.kind]
    if isinstance(column.dtype, pd.StringDtype):
        return "text"
    values = column.to_numpy(dtype=object)
    inferred = infer_dtype(values)
    if inferred == "complex":
        raise SSANOVAError(f"{column.name!r} holds complex numbers. Take their real part or size.")
    if inferred.startswith("mixed") and all(isinstance(value, Real | Decimal) for value in values):
        return "number"
    return _INFERRED.get(inferred, "text")


def as_dates(column: pd.Series) -> pd.Series:
    """Return dates in pandas' own dtype."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(column.dtype, np.dtype | pd.DatetimeTZDtype) and column.dtype.kind == "M":
        return column
    try:
        return pd.to_datetime(column.astype(object))
    except (ValueError, TypeError):  # several zones in one column
        return pd.to_datetime(column.astype(object), utc=True)


def zone_of(column: pd.Series) -> str | None:
    """Return the name of the dates' time zone, if they have one."""
    zone = as_dates(column).dt.tz
    return None if zone is None else zone_name(zone)


def zone_name(zone: tzinfo) -> str:
    """Return a name that pandas reads, for a zone from zoneinfo, pytz or dateutil."""
    if (offset := zone.utcoffset(None)) is not None:
        return str(timezone(offset))
    if file := getattr(zone, "_filename", None):  # dateutil keeps no other name
        return str(file).rpartition("zoneinfo/")[2]
    return "tzlocal()" if type(zone).__name__ == "tzlocal" else str(zone)


def as_floats(column: pd.Series, kind: str) -> Array:
    """Return numbers, dates or durations as float64."""
    if kind == "number":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if kind == "date":
        dates = as_dates(column)
        spans = (dates if dates.dt.tz is None else dates.dt.tz_convert(None)).to_numpy()
        spans = spans - np.datetime64(0, "s")
    else:
        native = isinstance(column.dtype, np.dtype)
        spans = pd.to_timedelta(column if native else column.astype(object)).to_numpy()
    return spans / np.timedelta64(1, "D")


def from_floats(values: Array, kind: str, zone: str | None = None) -> Any:
    """Undo ``as_floats``, to the microsecond."""
    if kind == "number":
        return values
    spans = np.round(np.asarray(values) * 86_400e6).astype("timedelta64[us]")
    if kind == "duration":
        return pd.TimedeltaIndex(spans)
    dates = pd.DatetimeIndex(np.datetime64(0, "us") + spans)
    return dates if zone is None else dates.tz_localize("UTC").tz_convert(zone)
