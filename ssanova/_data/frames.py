"""The boundary with the caller's table: which columns, and which rows, are used."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ssanova._formula.headers import no_column
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError

_CONVERSIONS = {
    "LazyFrame": "Pass data.collect().",
    "Series": "Pass data[['x']] for one column, or data.iloc[[0]] for one row.",
    "ndarray": "Name its columns, as in {'x': values}.",
    "str": "Read the file first, as with pd.read_csv.",
}


def is_dask(data: Any) -> bool:
    module = sys.modules.get("dask.dataframe")
    return module is not None and isinstance(data, module.DataFrame)


def as_frame(data: Any) -> pd.DataFrame:
    """Convert a dict of arrays, a polars frame or an Arrow table to pandas."""
    if isinstance(data, pd.DataFrame):
        return data
    if is_dask(data):
        raise SSANOVAError("Only fitting and predict() take a Dask frame. Pass data.compute().")
    try:
        if isinstance(data, Mapping):
            scalars = all(np.ndim(value) == 0 for value in data.values())
            return pd.DataFrame(dict(data), index=[0] if scalars else None)
        if hasattr(data, "to_pandas"):
            try:
                return data.to_pandas()
            except ImportError:  # polars needs pyarrow for that
                return pd.DataFrame(data.to_dict(as_series=False))
        if isinstance(data, np.ndarray) and data.dtype.names:
            return pd.DataFrame(data)
    except (ValueError, TypeError) as error:
        raise SSANOVAError(f"Cannot make a table of the data: {error}.") from error
    raise SSANOVAError(
        "The data must be a pandas, polars or Dask frame, an Arrow table or a dict of arrays, not "
        f"{type(data).__name__}. {_CONVERSIONS.get(type(data).__name__, 'Use pd.DataFrame.')}"
    )


def select(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Return the named columns, each of which must be there exactly once."""
    header = list(frame.columns)
    for name in names:
        if name not in header:
            raise no_column(name, header)
        if header.count(name) > 1:
            raise SSANOVAError(f"The data have duplicate columns named {name!r}. Rename them.")
    # FITS and netCDF files give big-endian arrays, which pandas cannot index.
    swapped = {
        name: dtype.newbyteorder("=")
        for name in names
        if isinstance(dtype := frame[name].dtype, np.dtype) and not dtype.isnative
    }
    return (frame.astype(swapped) if swapped else frame)[list(names)]


def missing_in(column: pd.Series) -> Array:
    """Mark None, NaT, NA and NaN, which Arrow and nullable floats do not all count as missing."""
    if column.dtype.kind == "f":
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    return column.isna().to_numpy(dtype=bool)


def incomplete(frame: pd.DataFrame, missing: str = "drop") -> Array:
    """Mark the rows that have a missing value, or refuse them if ``missing`` is "raise"."""
    marked = np.zeros(len(frame), dtype=bool)
    for name, column in frame.items():
        here = missing_in(column)
        if missing == "raise" and here.any():
            raise SSANOVAError(
                f"{name!r} is missing in {here.sum():,} rows, first at position {here.argmax()}. "
                "Fill them in, or pass missing='drop'."
            )
        marked |= here
    return marked


def per_row(values: Any, what: str, length: int, index: pd.Index | None = None) -> pd.Series:
    """Return an argument that has one value for each row, by position."""
    if isinstance(values, str):
        raise SSANOVAError(f"{what} takes values and not a name. Pass data[{values!r}].")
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
