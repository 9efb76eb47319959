"""A variable: an expression of the formula, with what was learned about it from the data."""

import zlib
from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ssanova._design import labels
from ssanova._design.dtypes import as_dates, as_floats, from_floats, kind_of, zone_of
from ssanova._design.frames import missing_in
from ssanova._formula.expressions import evaluate, is_name, split_factor
from ssanova._formula.names import to_text
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, listing, suggestion

Context = Mapping[str, Any]


@dataclass(frozen=True)
class Variable:
    """An expression and its encoding as floats or as codes of levels.

    Attributes
    ----------
    source : the expression. A tuple of expressions stands for the combinations of their levels.
    columns : the data's columns that it reads.
    grouping : whether it names the groups of a random effect, and so admits new levels.
    kind : "number", "date", "duration", "text" (levels, by default) or "levels" (by declaration).
    names : a name for each column, if it gives several.
    state : what transforms such as ``center`` have learned.
    rowwise : whether each row's value comes from that row alone, so that new data can be encoded.
    column_zones : the time zone, or None, of each column of dates that an expression reads.
    """

    source: str
    columns: tuple[str, ...]
    grouping: bool = False
    kind: str = "number"
    levels: tuple[Any, ...] = ()
    ordered: bool = False
    zone: str | None = None
    names: tuple[str, ...] = ()
    state: dict[str, Any] = field(default_factory=dict)
    rowwise: bool = True
    column_zones: dict[str, str | None] = field(default_factory=dict)

    @property
    def label(self) -> str:
        return to_text(self.source)

    @property
    def is_factor(self) -> bool:
        return self.kind in ("text", "levels")

    @property
    def expression(self) -> str:
        """The source, less any ``C()`` around it."""
        return (split_factor(self.source) or (self.source,))[0]

    @property
    def _is_column(self) -> bool:
        return is_name(self.expression)

    def _values(self, frame: pd.DataFrame, context: Context, state: dict[str, Any]) -> Any:
        """Return a Series, a tuple of them for combined levels, or a frame of several columns."""
        if self._is_column:
            return frame[self.columns[0]]
        columns = {name: _operand(frame[name], self.grouping) for name in self.columns}
        for name, zone in self.column_zones.items():
            _require_like(columns[name], repr(name), "date", zone)
            # The hour and the day of a moment depend on its zone.
            columns[name] = columns[name] if zone is None else columns[name].dt.tz_convert(zone)
        try:
            value = evaluate(self.expression, columns, context, state)
        except SSANOVAError:
            for name in self.columns:
                if kind_of(frame[name]) == "text":
                    refuse_text(frame[name].unique(), repr(name))
            raise
        if self.grouping and isinstance(value, tuple):
            return tuple(self._shaped(part, len(frame)) for part in value)
        return self._shaped(value, len(frame))

    def _shaped(self, value: Any, length: int) -> Any:
        if isinstance(value, dict):
            value = pd.DataFrame({str(key): np.asarray(column) for key, column in value.items()})
        if np.ndim(value) not in (1, 2) or len(value) != length:
            raise SSANOVAError(f"{self.label} must give one value for each row of the data.")
        if np.ndim(value) == 2:
            return pd.DataFrame(value)
        column = pd.Series(value, name=self.label)
        if (absent := missing_in(column)).any():
            raise self._not_finite(absent, "not a number")
        return column

    def _not_finite(self, bad: Array, what: str) -> SSANOVAError:
        rows = bad.reshape(len(bad), -1).any(axis=1).sum()
        return SSANOVAError(
            f"{self.label} is {what} in {rows:,} of the rows, and must be finite. Remove "
            f"those rows, or set {listing(self.columns)} to NaN there."
        )

    def learn(self, frame: pd.DataFrame, context: Context) -> tuple["Variable", Array]:
        """Return the variable as these complete rows show it to be, and their encoding."""
        state: dict[str, Any] = {}
        values = self._values(frame, context, state)
        declared = split_factor(self.source)
        rowwise = self._is_rowwise(frame, context, state, values)
        dates = [name for name in self.columns if not self._is_column and _has_dates(frame[name])]
        zones = {name: zone_of(frame[name]) for name in dates}
        learned = replace(self, state=state, rowwise=rowwise, column_zones=zones)
        if isinstance(values, pd.DataFrame):
            learned = replace(learned, names=tuple(map(str, values.columns)))
            return learned, learned._floats(values)
        kind = "levels" if declared or self.grouping else kind_of(values)
        if kind not in ("text", "levels"):
            learned = replace(learned, kind=kind, zone=zone_of(values) if kind == "date" else None)
            return learned, learned._floats(values)
        codes, found = labels.factorize(values, self.label)
        levels = found
        if declared and "levels" in declared[1]:
            given = [labels.plain(level) for level in evaluate(declared[1]["levels"], {}, context)]
            present = set(map(labels.label, found))
            levels = [level for level in given if labels.label(level) in present]
        ordered = bool(getattr(getattr(values, "dtype", None), "ordered", False))
        learned = replace(learned, kind=kind, levels=tuple(levels), ordered=ordered)
        return learned, codes if levels is found else learned._recode(found)[codes]

    def _is_rowwise(
        self, frame: pd.DataFrame, context: Context, state: dict[str, Any], values: Any
    ) -> bool:
        """Catch the likes of ``x - x.mean()``, by evaluating a few rows on their own."""
        if self._is_column or isinstance(values, tuple):
            return True
        rows = np.unique([len(frame) // 3, len(frame) // 2, len(frame) - 1])
        try:
            alone = np.asarray(self._values(frame.iloc[rows], context, deepcopy(state)))
        except SSANOVAError:
            return False
        together = np.asarray(values.iloc[rows])
        if alone.dtype.kind == together.dtype.kind == "f" and alone.shape == together.shape:
            return bool(
                np.allclose(alone, together, rtol=1e-9, atol=1e-12 * np.abs(together).max())
            )
        return bool(np.array_equal(alone, together))

    def encode(self, frame: pd.DataFrame, context: Context) -> Array:
        """Encode complete rows of new data."""
        if not self.rowwise:
            raise SSANOVAError(
                f"{self.label} depends on the other rows, so it would mean something else on new "
                "data. Make it a column before fitting, or use center() or scale()."
            )
        values = self._values(frame, context, deepcopy(self.state))
        if self.is_factor:
            codes, found = labels.factorize(values, self.label)
            return self._recode(found)[codes]
        if isinstance(values, pd.Series):
            if kind_of(values) == "levels":
                values = values.astype(object)
            _require_like(values, self.label, self.kind, self.zone)
        return self._floats(values)

    def _floats(self, values: pd.Series | pd.DataFrame) -> Array:
        if isinstance(values, pd.Series):
            floats = as_floats(values, self.kind)
        elif all(kind_of(column) == "number" for _, column in values.items()):
            floats = values.to_numpy(dtype=float)
        else:
            raise SSANOVAError(f"{self.label} gives several columns, which must all be numbers.")
        if not np.isfinite(floats).all():
            raise self._not_finite(np.isinf(floats) | np.isnan(floats), "infinite")
        if floats.size and max(floats.max(), -floats.min()) > 1e60:
            raise SSANOVAError(f"{self.label} has values beyond 1e60. Check them, or rescale it.")
        return floats

    def _recode(self, found: list[Any]) -> Array:
        """Return the code of each level. A new group gets one of its own, past the known ones."""
        known = {labels.label(level): code for code, level in enumerate(self.levels)}
        known = {str(level): code for code, level in enumerate(self.levels)} | known
        texts = [str(level) if str(level) in known else labels.label(level) for level in found]
        unseen = [level for level, text in zip(found, texts, strict=True) if text not in known]
        if unseen and not self.grouping:
            raise SSANOVAError(
                f"{self.label} has levels that the fit has not seen: {listing(unseen)}. "
                f"{suggestion(unseen[0], self.levels)}"
            )
        codes = [known.get(text, len(self.levels) + zlib.crc32(text.encode())) for text in texts]
        return np.array(codes, dtype=np.int64)

    def decode(self, values: Array) -> Any:
        """Return encoded values as the numbers, dates, durations or levels that they stand for."""
        if self.is_factor:
            return pd.Categorical.from_codes(values, pd.Index(self.levels), ordered=self.ordered)
        return from_floats(values, self.kind, self.zone)

    def merged(self, other: "Variable") -> "Variable":
        """Combine what two parts of the data have shown."""
        if (self.kind, self.names) != (other.kind, other.names):
            raise SSANOVAError(f"{self.label} has different types in different partitions.")
        known = set(self.levels)
        extra = [level for level in other.levels if level not in known]
        return replace(self, levels=(*self.levels, *extra), rowwise=self.rowwise and other.rowwise)


def _has_dates(column: pd.Series) -> bool:
    return kind_of(column) == "date"


def _require_like(column: pd.Series, name: str, kind: str, zone: str | None) -> None:
    """Refuse new values that are not of the kind that the fit had."""
    if (found := kind_of(column)) != kind:
        if found == "text":
            refuse_text(column.unique(), name)
        raise SSANOVAError(
            f"{name} held {kind}s in the fit, but here it has "
            f"{listing(column.unique()[:3].tolist())}. Convert it."
        )
    if kind == "date" and (zone_of(column) is None) != (zone is None):
        raise SSANOVAError(
            f"The dates of {name} have a time zone in only one of the fit and the new data. Use "
            f".dt.tz_localize({zone!r})."
        )


def _operand(column: pd.Series, keep_integers: bool) -> pd.Series:
    """Return a column as expressions should see it: numbers as float64, dates as pandas' own."""
    kind = kind_of(column)
    if kind == "number" and not (keep_integers and column.dtype.kind in "iu"):
        return pd.Series(as_floats(column, kind), name=column.name)
    return (as_dates(column) if kind == "date" else column).reset_index(drop=True)


def refuse_text(values: Any, name: str, or_factor: bool = False) -> None:
    """Raise an error if these distinct values are numbers or dates left as text."""
    if remedy := labels.text_remedy(values[:2000]):
        factor = f" If it is a factor, write C({name}) or make it categorical." if or_factor else ""
        raise SSANOVAError(f"{name} holds {remedy}.{factor}")
