"""Values of the caller's that a file could only hold as something else, such as an enum as text."""

from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
import scipy.sparse

from ssanova._data.schema import Schema
from ssanova._data.tables import labels
from ssanova._messages import SSANOVAError
from ssanova._storage.codec import Encoder, UnstorableError

_PLAIN = {
    type(None), bool, int, float, str, bytes, tuple, list, set, frozenset, dict, OrderedDict, range,
    Decimal, UUID, date, datetime, time, timedelta, np.ndarray, scipy.sparse.csr_array,
    type(pd.NA), type(pd.NaT), pd.Timestamp, pd.Timedelta, pd.Period, pd.Interval, pd.Series,
    pd.DataFrame,
}  # fmt: skip


def _is_plain(cls: type) -> bool:
    """Whether a class is one that a file restores, and no subclass with behaviour of its own."""
    if issubclass(cls, np.generic | pd.Index | pd.api.extensions.ExtensionArray):
        return cls.__module__.partition(".")[0] in ("numpy", "pandas")
    return cls in _PLAIN


class ExactEncoder(Encoder):
    """Refuses what `Encoder` would write as its base class, however deep in a value it lies."""

    def encode(self, value: Any) -> Any:
        if not _is_plain(type(value)):
            raise UnstorableError(f"A file cannot hold a {type(value).__name__} as it is.")
        return super().encode(value)


def _as_base(value: Any) -> Any:
    """Return a subclass of text or of tuple as that, and anything else as its level."""
    if isinstance(value, str):
        return str.__str__(value)
    return tuple(map(_as_base, value)) if isinstance(value, tuple) else labels.plain(value)


def _has_custom_class(value: Any) -> bool:
    return (
        any(map(_has_custom_class, value)) if type(value) is tuple else not _is_plain(type(value))
    )


def _converted(column: pd.Series, convert: Callable[[Any], Any]) -> Any:
    """Convert each value that is not plain data, and keep the order of any categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = _converted(pd.Series(column.cat.categories, dtype=object), convert)
        return column.cat.rename_categories(pd.Index(categories, tupleize_cols=False))
    values = [convert(value) if _has_custom_class(value) else value for value in column]
    return pd.Series(values, column.index, dtype=object)


def _reads_alike(schema: Schema, name: str, frame: pd.DataFrame, other: pd.DataFrame) -> bool:
    """Whether every variable that reads a column has the same values in both frames."""
    readers = (replace(v, rowwise=True) for v in schema.variables.values() if name in v.columns)
    return all(
        np.array_equal(reader.encode(frame, schema.context), reader.encode(other, schema.context))
        for reader in readers
    )


def plain_frame(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Return the rows of a fit as plain data that its formula reads as it did the caller's.

    Enums, named tuples and the like become the labels of their levels. If an expression such as
    ``g == 'a'`` can tell those from the values, they become their base class.
    """
    for name, column in frame.items():
        values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
        holds_objects = values.dtype == object or getattr(values.dtype, "storage", "") == "python"
        if not holds_objects or not any(map(_has_custom_class, values)):
            continue
        for convert in (labels.plain, _as_base):
            with suppress(SSANOVAError, ValueError):
                plain = frame.copy(deep=False)
                plain[name] = _converted(column, convert)
                if _reads_alike(schema, name, frame, plain):
                    frame = plain
                    break
        else:
            kind = type(next(filter(_has_custom_class, values))).__name__
            raise UnstorableError(
                f"Cannot save the rows, because the formula computes with the {kind} objects in "
                f"{name!r}. Compute its expression as a column and fit again, or pass rows=False."
            )
    return frame
