"""The boundary with the caller's table: which columns, and which rows, are used."""

from collections.abc import Container, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ssanova._data.tables import conversion
from ssanova._formula.headers import no_column
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, listing

_CONVERSIONS = {
    "LazyFrame": "Pass data.collect().",
    "Series": "Pass data[['x']] for one column, or data.iloc[[0]] for one row.",
    "ndarray": "Name its columns, as in {'x': values}.",
    "str": "Read the file first, as with pd.read_csv.",
}


@dataclass(frozen=True)
class PartlyRead:
    """A table that is not pandas', with the columns read so far. Others are read on demand."""

    data: Any
    read: pd.DataFrame

    @property
    def columns(self) -> list[Any]:
        return header_of(self.data)

    @property
    def index(self) -> pd.Index:
        return self.read.index

    def __len__(self) -> int:
        return len(self.read)

    def __getitem__(self, name: str) -> pd.Series:
        return select(self, [name])[name]


def as_table(data: Any) -> Any:
    """Return the data as a table whose columns can be read one by one, or refuse them."""
    if isinstance(data, pd.DataFrame | Mapping | PartlyRead) or conversion.is_dask(data):
        return data
    if conversion.is_arrow(data) or conversion.is_polars(data):
        return data
    if isinstance(data, np.ndarray) and data.dtype.names:
        return {name: data[name] for name in data.dtype.names}
    if hasattr(data, "to_pandas") and isinstance(frame := data.to_pandas(), pd.DataFrame):
        return frame
    raise SSANOVAError(
        "The data must be a pandas, polars or Dask frame, an Arrow table or a dict of arrays, not "
        f"{type(data).__name__}. {_CONVERSIONS.get(type(data).__name__, 'Use pd.DataFrame.')}"
    )


def header_of(data: Any) -> list[Any]:
    """Return the names of a table's columns."""
    if isinstance(data := as_table(data), Mapping):
        return list(data)
    return list(data.column_names if conversion.is_arrow(data) else data.columns)


def _converted(data: Any, names: Sequence[str]) -> pd.DataFrame:
    """Return the named columns of a dict, an Arrow table or a polars frame as a pandas frame."""
    try:
        if isinstance(data, Mapping):
            return conversion.from_mapping(data, names)
        convert = conversion.from_arrow if conversion.is_arrow(data) else conversion.from_polars
        return convert(data, names)
    except (ValueError, TypeError, OverflowError, NotImplementedError) as error:
        raise SSANOVAError(f"Cannot make a table of {listing(names)}: {error}.") from error


def select(data: Any, names: Sequence[str]) -> pd.DataFrame:
    """Return the named columns of any table in memory. Each must be there exactly once."""
    if conversion.is_dask(data := as_table(data)):
        raise SSANOVAError("Only fitting and predict() take a Dask frame. Pass data.compute().")
    if isinstance(data, PartlyRead):
        more = [name for name in names if name not in data.read]
        return (select(data.data, [*data.read, *more]) if more else data.read)[list(names)]
    header = header_of(data)
    for name in names:
        if name not in header:
            raise no_column(name, header)
        if header.count(name) > 1:
            raise SSANOVAError(f"The data have duplicate columns named {name!r}. Rename them.")
    frame = data if isinstance(data, pd.DataFrame) else _converted(data, names)
    dtypes = dict(zip(frame.columns.tolist(), frame.dtypes.tolist(), strict=True))
    # FITS and netCDF files give big-endian arrays, which pandas cannot index.
    swapped = {
        name: dtype.newbyteorder("=")
        for name in names
        if isinstance(dtype := dtypes[name], np.dtype) and not dtype.isnative
    }
    frame = columns_named(frame.astype(swapped) if swapped else frame, names)
    for name in (name for name in names if conversion.may_need_conversion(dtypes[name])):
        frame = frame.copy(deep=False)
        frame[name] = conversion.usable_column(frame[name])
    return frame


def columns_named(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Return ``frame[names]``, in a quarter of the time that pandas takes to look them up."""
    return frame.take([frame.columns.get_loc(name) for name in names], axis=1)


def partly_read(data: Any, names: Sequence[str]) -> pd.DataFrame | PartlyRead:
    """Return a table with these columns at hand, and its others still within reach."""
    if isinstance(data := as_table(data), pd.DataFrame):
        return data.copy(deep=False)
    return data if isinstance(data, PartlyRead) else PartlyRead(data, select(data, names))


def as_frame(data: Any) -> pd.DataFrame:
    """Return every column that pandas can hold, where it is not known which will be read."""
    if isinstance(data := as_table(data), pd.DataFrame):
        return data
    readable = []
    for name in header_of(data):
        with suppress(SSANOVAError):
            readable += list(select(data, [name]))
    return select(data, readable)


def missing_in(column: pd.Series) -> Array:
    """Mark None, NaT, NA and NaN, which Arrow and nullable floats do not all count as missing."""
    if column.dtype.kind == "f":
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    return column.isna().to_numpy(dtype=bool)


def incomplete(frame: pd.DataFrame, missing: str = "drop", but: Container[Any] = ()) -> Array:
    """Mark the rows that lack a value in any column ``but`` some, or "raise" an error for them."""
    marked = np.zeros(len(frame), dtype=bool)
    for name, column in frame.items():
        if name in but:
            continue
        here = missing_in(column)
        if missing == "raise" and here.any():
            raise SSANOVAError(
                f"{name!r} is missing in {here.sum():,} rows, first at position {here.argmax()}. "
                "Fill them in, or pass missing='drop'."
            )
        marked |= here
    return marked


def describe_row(frame: pd.DataFrame, position: int, names: Sequence[str]) -> str:
    """Return text such as "t = 3 and g = a". Reading by column keeps integers from being floats."""
    return " and ".join(f"{name} = {frame[name].iloc[position]}" for name in names)


def per_row(values: Any, what: str, length: int, index: pd.Index | None = None) -> pd.Series:
    """Return an argument that has one value for each row, by position."""
    if isinstance(values, str):
        raise SSANOVAError(f"{what} takes values and not a name. Pass data[{values!r}].")
    values = conversion.as_column(values)
    shape = values.shape if hasattr(values, "shape") else np.array(values, dtype=object).shape
    if shape != (length,):
        raise SSANOVAError(
            f"{what} must have one value for each of the {length:,} rows, but has shape {shape}."
        )
    if isinstance(values, pd.Series) and index is not None and not values.index.equals(index):
        raise SSANOVAError(
            f"{what} is a Series whose index is not the data's. Reindex it, or pass "
            ".to_numpy() to match the rows by position."
        )
    return pd.Series(values).reset_index(drop=True)
