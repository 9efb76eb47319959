"""The records of plain data: Python's containers, dates, and pandas' columns and frames."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
import scipy.sparse

from ssanova._data.tables.zones import zone_name
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError
from ssanova._storage import trust
from ssanova._storage.codec import Encoder, UnstorableError
from ssanova._storage.plain_data import ExactEncoder
from ssanova._storage.record import Fields, Record


@dataclass(frozen=True)
class Absent:
    """An object that the file could not hold, and that ``context=`` did not supply."""

    name: str

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise SSANOVAError(
            f"This needs the function {self.name}, which a saved model cannot hold. Pass "
            f"context={{{self.name!r}: ...}} to ssanova.load."
        )


def or_absent(name: str, value: Any, exact: bool = True) -> Any:
    """Return the value if it is plain data, and otherwise a placeholder with this name.

    Unless ``exact``, a subclass such as a named tuple passes, and is stored as its base class.
    """
    try:
        (ExactEncoder if exact else Encoder)(VALUES).encode(value)
    except UnstorableError:
        return Absent(name)
    return value


def _column(labelled: pd.Series | pd.Index) -> Any:
    return labelled.to_numpy() if isinstance(labelled.dtype, np.dtype) else labelled.array


def _items(values: Any) -> Fields:
    return {"items": tuple(values)}


def _objects(items: tuple[Any, ...], shape: tuple[int, ...]) -> Array:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _write_instant(value: Any) -> Fields:
    instant = pd.Timestamp(value)
    return {"utc": str(instant.asm8), "zone": instant.tz and zone_name(instant.tz)}


def _write_zoned(dates: pd.arrays.DatetimeArray) -> Fields:
    return {"utc": dates.tz_convert(None).to_numpy(), "zone": zone_name(dates.tz)}


def _zoned(utc: Any, zone: str | None) -> Any:
    return utc if zone is None else utc.tz_localize("UTC").tz_convert(zone)


def _write_duration(value: Any) -> Fields:
    duration = pd.Timedelta(value)
    return {"count": duration.asm8.astype(np.int64), "unit": duration.unit}


def _write_typed(column: Any) -> Fields:
    """Store numbers as an array, and anything else as its distinct values and their codes."""
    native = getattr(column.dtype, "numpy_dtype", np.dtype(object))
    if native.kind in "biuf" and not column.isna().any():
        return {"values": column.to_numpy(native), "codes": None, "dtype": str(column.dtype)}
    codes, distinct = column.factorize()
    return {
        "values": np.asarray(distinct, dtype=object),
        "codes": codes,
        "dtype": str(column.dtype),
    }


def _typed(values: Array, codes: Array | None, dtype: str) -> Any:
    """Undo `_write_typed`. If the dtype is not available here, return a plain array."""
    values = values if codes is None else np.append(values, np.nan)[codes]  # -1 is missing
    with suppress(ImportError, NotImplementedError, TypeError, ValueError):  # as without pyarrow
        if isinstance(typed := pd.api.types.pandas_dtype(dtype), pd.api.extensions.ExtensionDtype):
            return pd.array(values, dtype=typed)
    return values


def _write_index(index: pd.Index) -> Fields:
    frequency = None if isinstance(index, pd.PeriodIndex) else getattr(index, "freqstr", None)
    return {"values": _column(index), "frequency": frequency}


def _index(values: Any, name: Any, frequency: str | None) -> pd.Index:
    """Undo `_write_index`."""
    index = pd.Index(values, dtype=values.dtype, name=name, tupleize_cols=False)
    if frequency is not None:
        with suppress(ValueError):  # a custom calendar is more than its name
            index = type(index)(index, freq=frequency)
    return index


def _multi_index(levels: tuple[pd.Index, ...], codes: tuple[Array, ...]) -> pd.MultiIndex:
    return pd.MultiIndex(levels, codes, names=[level.name for level in levels])


def _write_frame(frame: pd.DataFrame) -> Fields:
    columns = tuple(_column(column) for _, column in frame.items())
    return {"columns": columns, "header": frame.columns}


def _frame(columns: tuple[Any, ...], header: pd.Index, index: pd.Index) -> pd.DataFrame:
    series = {i: pd.Series(column, dtype=column.dtype) for i, column in enumerate(columns)}
    return pd.DataFrame(series, range(len(index))).set_axis(header, axis=1).set_axis(index)


def _sparse(values: Array, columns: Array, starts: Array, shape: tuple[int, int]) -> Any:
    matrix = scipy.sparse.csr_array((values, columns, starts), shape)
    matrix.check_format(full_check=True)  # scipy's loops do not check their indices
    return matrix


def _write_text(value: Any) -> Fields:
    return {"text": str(value)}


def _write_sparse(W: scipy.sparse.csr_array) -> Fields:
    return {"values": W.data, "columns": W.indices, "starts": W.indptr}


# A value is written as the first record that holds it, so a class comes before its base class.
_SINGLE = (
    Record("list", list, "items", write=_items, read=lambda items: list(items)),
    Record("set", set | frozenset, "items", write=_items, read=lambda items: frozenset(items)),
    Record("mapping", dict, "items",
           write=lambda mapping: _items(mapping.items()), read=lambda items: dict(items),
           vet=trust.vet_keys),
    Record("range", range, "start stop step",
           read=lambda start, stop, step: range(start, stop, step)),
    Record("decimal", Decimal, "text", write=_write_text, read=lambda text: Decimal(text)),
    Record("uuid", UUID, "text", write=_write_text, read=lambda text: UUID(text)),
    Record("bytes", bytes, "hex",
           write=lambda content: {"hex": content.hex()}, read=lambda hex: bytes.fromhex(hex)),
    Record("missing", type(pd.NA), read=lambda: pd.NA),
    Record("missing-time", type(pd.NaT), read=lambda: pd.NaT),
    Record("instant", datetime | np.datetime64, "utc zone",
           write=_write_instant,
           read=lambda utc, zone: _zoned(pd.Timestamp(np.datetime64(utc)), zone)),
    Record("day", date, "text", write=_write_text, read=lambda text: date.fromisoformat(text)),
    Record("time-of-day", time, "text",
           write=_write_text, read=lambda text: time.fromisoformat(text)),
    Record("duration", timedelta | np.timedelta64, "count unit",
           write=_write_duration,
           read=lambda count, unit: pd.Timedelta(np.timedelta64(count, unit))),
    Record("period", pd.Period, "ordinal frequency",
           write=lambda period: {"frequency": period.freqstr},
           read=lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency)),
    Record("interval", pd.Interval, "left right closed"),
)  # fmt: skip

_COLUMNS = (
    Record("objects", np.ndarray, "items shape", write=lambda a: _items(a.flat), read=_objects),
    Record("sparse", scipy.sparse.csr_array, "values columns starts shape",
           write=_write_sparse, read=_sparse),
    Record("categorical", pd.Categorical, "codes categories ordered",
           read=pd.Categorical.from_codes, as_long_as="codes"),
    Record("zoned-dates", pd.arrays.DatetimeArray, "utc zone",
           write=_write_zoned, read=lambda utc, zone: _zoned(pd.DatetimeIndex(utc), zone).array,
           as_long_as="utc"),
    Record("periods", pd.arrays.PeriodArray, "ordinals frequency",
           attributes={"ordinals": "asi8", "frequency": "freqstr"},
           read=lambda asi8, freqstr: pd.PeriodIndex.from_ordinals(asi8, freq=freqstr).array,
           as_long_as="ordinals"),
    Record("intervals", pd.arrays.IntervalArray, "left right closed",
           read=pd.arrays.IntervalArray.from_arrays, as_long_as="left"),
    Record("typed-column", pd.api.extensions.ExtensionArray, "values codes dtype",
           write=_write_typed, read=_typed, as_long_as="codes values"),
)  # fmt: skip

_TABLES = (
    Record("range-index", pd.RangeIndex, "range name",
           write=lambda index: {"range": range(index.start, index.stop, index.step)},
           read=lambda range, name: pd.RangeIndex.from_range(range, name), as_long_as="range"),
    Record("multi-index", pd.MultiIndex, "levels codes",
           write=lambda index: {"levels": tuple(index.levels), "codes": tuple(index.codes)},
           read=_multi_index),
    Record("index", pd.Index, "values name frequency",
           write=_write_index, read=_index, as_long_as="values"),
    Record("series", pd.Series, "values[rows] index[rows] name",
           write=lambda series: {"values": _column(series)},
           read=lambda values, index, name: pd.Series(values, index, values.dtype, name),
           vet=trust.vet_axes),
    Record("frame", pd.DataFrame, "columns[* rows] header index[rows]",
           write=_write_frame, read=_frame, vet=trust.vet_axes, as_long_as="index"),
)  # fmt: skip

VALUES = (*_SINGLE, *_COLUMNS, *_TABLES)
ABSENT = Record("absent", Absent, "name")
