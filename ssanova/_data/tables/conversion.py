"""Convert the named columns of a table that is not pandas', and look at no others.

Integers keep all their digits beside a null. A categorical keeps an order that was declared. Any
other order follows the rows, so its levels are sorted.
"""

import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype, is_list_like, is_object_dtype


def _is_instance(value: Any, library: str, *classes: str) -> bool:
    """Test a type without importing its library."""
    module = sys.modules.get(library)
    return module is not None and isinstance(value, tuple(getattr(module, c) for c in classes))


def is_dask(data: Any) -> bool:
    return _is_instance(data, "dask.dataframe", "DataFrame")


def is_arrow(data: Any) -> bool:
    return _is_instance(data, "pyarrow", "Table", "RecordBatch")


def is_polars(data: Any) -> bool:
    return _is_instance(data, "polars", "DataFrame")


def _sorted_unless_ordered(values: pd.Categorical) -> pd.Categorical:
    return values if values.ordered else values.reorder_categories(values.categories.sort_values())


def _with_clean_dictionary(chunk: Any) -> Any:
    """Return an Arrow dictionary array whose entries are distinct and present, as pandas needs."""
    import pyarrow.compute as pc

    present = pc.invert(pc.is_null(chunk.dictionary, nan_is_null=True))
    entries = chunk.dictionary.filter(present).unique()
    codes = pc.index_in(chunk.dictionary, entries).take(chunk.indices)
    return type(chunk).from_arrays(codes, entries, ordered=chunk.type.ordered)


def _from_arrow_column(column: Any) -> Any:
    """Return a chunked array as a pandas array."""
    import pyarrow as pa

    if pa.types.is_dictionary(column.type) and column.num_chunks:
        column = pa.chunked_array([*map(_with_clean_dictionary, column.chunks)])
    return column.to_pandas().array  # only Arrow's own conversion knows pandas' periods


def _from_narwhals(column: Any, declared: bool = False) -> Any:
    """Return a pandas array. With ``declared``, the order of an Arrow dictionary is kept."""
    import narwhals.stable.v2 as nw

    if column.dtype in (nw.Int128, nw.UInt128):
        return np.array(column.to_list(), dtype=object)
    if column.dtype.is_integer() and column.null_count():
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if column.implementation.is_pyarrow():
        values = _from_arrow_column(column.to_native())
        is_loose = isinstance(values, pd.Categorical) and not declared
        return _sorted_unless_ordered(values) if is_loose else values
    if column.dtype == nw.Enum:
        return pd.Categorical(column.to_list(), list(column.dtype.categories), ordered=True)
    if column.dtype == nw.Categorical:
        return pd.Categorical(_from_narwhals(column.cast(nw.String)))
    try:
        return column.to_pandas().array
    except ImportError:  # polars needs pyarrow for that
        return pd.Series(column.to_list()).array


def as_column(values: Any) -> Any:
    """Return a list, an array or any library's column in a form that pandas takes without loss."""
    if _is_encoded_arrow(getattr(values, "dtype", None)):
        converted = as_column(pd.array(values).__arrow_array__())
        return pd.Series(converted, values.index) if isinstance(values, pd.Series) else converted
    if _is_instance(values, "pyarrow", "Array"):
        values = sys.modules["pyarrow"].chunked_array([values])
    if _is_instance(values, "pyarrow", "ChunkedArray") or _is_instance(values, "polars", "Series"):
        import narwhals.stable.v2 as nw

        return _from_narwhals(nw.from_native(values, series_only=True))
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "iu" and values.ndim == 1:
        native = values.data.astype(values.dtype.name)  # in this machine's byte order
        return pd.arrays.IntegerArray(native, np.ma.getmaskarray(values))
    if isinstance(values, list | tuple) and infer_dtype(values, skipna=False) != "integer":
        objects = pd.Series(values, dtype=object)
        if infer_dtype(objects.dropna()) == "integer":
            return objects.to_numpy()
    return values


def _is_encoded_arrow(dtype: Any) -> bool:
    """Whether a pandas column has an Arrow type that pandas can hold but not compute with."""
    encodings = ("dictionary", "extension", "run_end_encoded", "string_view", "binary_view")
    return isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith(encodings)


def may_need_conversion(dtype: Any) -> bool:
    """Whether `usable_column` can change a pandas column of this dtype."""
    return _is_encoded_arrow(dtype) or (isinstance(dtype, np.dtype) and dtype.kind == "O")


def usable_column(column: pd.Series) -> pd.Series:
    """Decode Arrow's types, and restore booleans that a missing value has turned into objects."""
    column = as_column(column)
    is_boolean = is_object_dtype(column.dtype) and infer_dtype(column) == "boolean"
    return column.astype("boolean") if is_boolean else column


def from_mapping(data: Mapping[Any, Any], names: Sequence[Any]) -> pd.DataFrame:
    """Convert columns of a dict. Single values are repeated, if need be to another's length."""
    columns = {name: as_column(data[name]) for name in names}
    if any(map(is_list_like, columns.values())):
        return pd.DataFrame(columns)
    other = next(filter(is_list_like, data.values()), [0])
    index = other.index if isinstance(other, pd.Series) else pd.RangeIndex(len(other))
    return pd.DataFrame(columns, index)


def from_polars(data: Any, names: Sequence[str]) -> pd.DataFrame:
    import narwhals.stable.v2 as nw

    frame = nw.from_native(data, eager_only=True)
    columns = {name: _from_narwhals(frame.get_column(name)) for name in names}
    return pd.DataFrame(columns, pd.RangeIndex(len(frame)))


def from_arrow(data: Any, names: Sequence[str]) -> pd.DataFrame:
    """Convert columns of an Arrow table. One made from pandas has its index and its categories."""
    import narwhals.stable.v2 as nw
    import pyarrow as pa

    data = data if isinstance(data, pa.Table) else pa.Table.from_batches([data])
    origin = data.schema.pandas_metadata or {}
    declared = {c["name"] for c in origin.get("columns", ()) if c["pandas_type"] == "categorical"}
    index = pd.RangeIndex(len(data))
    if labels := origin.get("index_columns"):
        with suppress(KeyError):  # the index was left out of a selection
            found = data.select([n for n in labels if isinstance(n, str)]).to_pandas().index
            index = found if len(found) == len(data) else index
    frame = nw.from_native(data.select(list(names)), eager_only=True)
    columns = {name: _from_narwhals(frame.get_column(name), name in declared) for name in names}
    return pd.DataFrame(columns, pd.RangeIndex(len(data))).set_axis(index)
