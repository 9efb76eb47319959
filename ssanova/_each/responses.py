"""The caller's table of responses, which is made dense only a few columns at a time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from ssanova._data.tables.conversion import is_dask
from ssanova._data.tables.frames import header_of, select
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, listing, suggestion


def _as_table(given: Any) -> Any:
    """Return a pandas frame, a compressed matrix of columns or an array."""
    if isinstance(given, pd.DataFrame | pd.Series):
        return pd.DataFrame(given).copy(deep=False)
    if scipy.sparse.issparse(given):
        return scipy.sparse.csc_array(given) if given.ndim == 2 else given
    if isinstance(given, np.ma.MaskedArray):
        return np.ma.filled(given.astype(float), np.nan)
    if isinstance(given, np.ndarray):
        return np.asarray(given)
    try:
        if not is_dask(given):
            return select(given, header_of(given))
    except SSANOVAError:
        if isinstance(given, dict):
            raise
    raise SSANOVAError(
        "responses= must be a frame in memory, a dict of columns, an array or a sparse matrix, not "
        f"{type(given).__name__}. For some columns of the data, pass data[names]."
    )


@dataclass(frozen=True)
class Responses:
    """A table with a column for each response, and a row for each row of the data.

    Its rows are matched by position. The caller's ``indexes`` of them must confirm that.
    """

    table: Any
    names: pd.Index
    indexes: tuple[pd.Index, ...] = ()

    @classmethod
    def of(cls, given: Any) -> "Responses":
        table = _as_table(given)
        if table.ndim != 2 or not table.shape[1]:
            raise SSANOVAError(
                f"responses= must have a column for each response, but has shape {table.shape}."
            )
        is_frame = isinstance(table, pd.DataFrame)
        if not is_frame and table.dtype.kind not in "biuf":
            raise SSANOVAError(f"responses= must hold real numbers, not {table.dtype}.")
        names = table.columns.to_flat_index() if is_frame else pd.RangeIndex(table.shape[1])
        if names.has_duplicates:
            repeated = listing(names[names.duplicated()].unique())
            raise SSANOVAError(f"responses= has duplicate columns named {repeated}. Rename them.")
        parts = given.values() if isinstance(given, Mapping) else [given]
        indexes = (part.index for part in parts if isinstance(part, pd.DataFrame | pd.Series))
        return cls(table, names.rename("response"), tuple(indexes))

    def __len__(self) -> int:
        return self.table.shape[0]

    def require_rows_of(self, data: Any) -> None:
        """Refuse responses whose rows are not those of the data."""
        first = data if isinstance(data, pd.DataFrame) else select(data, header_of(data)[:1])
        if len(self) != len(first):
            hint = " Transpose it, with .T." * (len(self.names) == len(first))
            raise SSANOVAError(
                f"responses= must have a row for each of the {len(first):,} rows of the data, but "
                f"has shape {self.table.shape}.{hint}"
            )
        if first is data and not all(map(data.index.equals, self.indexes)):
            raise SSANOVAError(
                "responses= has an index that is not the data's. Reindex it, or pass "
                ".set_axis(data.index) to match the rows by position."
            )

    def position(self, name: Any) -> int:
        if not pd.api.types.is_hashable(name) or name not in self.names:
            raise SSANOVAError(f"There is no response {name!r}. {suggestion(name, self.names)}")
        return self.names.get_loc(name)

    def only(self, span: slice) -> "Responses":
        is_frame = isinstance(self.table, pd.DataFrame)
        return Responses((self.table.iloc if is_frame else self.table)[:, span], self.names[span])

    def column(self, position: int) -> Any:
        """Return one response, with any labels that it has."""
        if isinstance(self.table, pd.DataFrame):
            column = self.table.iloc[:, position].array
            return column.to_dense() if isinstance(column, pd.arrays.SparseArray) else column
        return self.dense(np.array([position]))[0]

    @property
    def are_numbers(self) -> Array:
        """Mark the responses that `dense` can give."""
        if not isinstance(self.table, pd.DataFrame):
            return np.ones(len(self.names), dtype=bool)
        return np.array([dtype.kind in "biuf" for dtype in self.table.dtypes])

    def dense(self, positions: Array) -> Array:
        """Return some responses as floats, (responses, rows)."""
        if isinstance(self.table, pd.DataFrame):
            values = self.table.iloc[:, positions].to_numpy(dtype=float, na_value=np.nan)
        else:
            values = self.table[:, positions]
        values = values.toarray() if scipy.sparse.issparse(values) else values
        return np.ascontiguousarray(values.T, dtype=float)


def fault_of(values: Array, namesake: pd.Series | None) -> str:
    """Say why a response has no fit, given it and any input of its name at the usable rows."""
    if absent := np.count_nonzero(pd.isna(values)):
        return f"It is missing in {absent:,} of the rows."
    if namesake is not None and np.array_equal(values, namesake):
        return "It is one of the formula's inputs."
    if not np.all(values == values[0]):
        return ""
    return "It is all zeros." if values[0] == 0 else "It is constant."
