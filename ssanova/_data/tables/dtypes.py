"""What a column holds, whatever its dtype: numbers, dates, durations, text or levels.

Dates and durations are counted in days, dates from 1970 in UTC.
"""

from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ssanova._data.tables.zones import zone_name
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError

WHOLE_FLOATS = 2**53  # float64 holds every integer up to this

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
    if isinstance(column.dtype, pd.ArrowDtype):
        dates = column.array.__arrow_array__().to_pandas(date_as_object=False)
        return pd.Series(dates.array, column.index, name=column.name)
    values = column.astype(object)
    present = values.dropna()
    if len(present) and isinstance(present.iloc[0], pd.Period):
        return pd.to_datetime(values.map(lambda period: period.start_time, na_action="ignore"))
    zones = {str(getattr(value, "tzinfo", None)) for value in present}
    if len(zones) > 1 and "None" in zones:
        raise SSANOVAError(
            f"{column.name!r} mixes dates that have a time zone with dates that have none. Give "
            "them all one."
        )
    try:
        return pd.to_datetime(values, utc=len(zones) > 1)
    except (ValueError, TypeError) as error:
        raise SSANOVAError(f"Cannot read the dates of {column.name!r}: {error}.") from error


def as_durations(column: pd.Series) -> pd.Series:
    """Return durations in pandas' own dtype."""
    return pd.to_timedelta(column if isinstance(column.dtype, np.dtype) else column.astype(object))


def zone_of(column: pd.Series) -> str | None:
    """Return the name of the dates' time zone, if they have one."""
    zone = as_dates(column).dt.tz
    return None if zone is None else zone_name(zone)


def frequency_of(column: pd.Series) -> str | None:
    """Return the frequency of a column of periods, such as "Q-MAR"; None for any other column."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.array.freqstr
    return column.dropna().iloc[0].freqstr if infer_dtype(column) == "period" else None


def as_floats(column: pd.Series, kind: str) -> Array:
    """Return numbers, dates or durations as float64."""
    if kind == "number":
        try:
            return column.to_numpy(dtype=float, na_value=np.nan)
        except OverflowError:
            raise SSANOVAError(f"{column.name!r} has values beyond 1e308. Rescale it.") from None
    if kind == "date":
        dates = as_dates(column)
        spans = (dates if dates.dt.tz is None else dates.dt.tz_convert(None)).to_numpy()
        spans = spans - np.datetime64(0, "s")
    else:
        spans = as_durations(column).to_numpy()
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
