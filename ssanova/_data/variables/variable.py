"""A variable: an expression of the formula, with what was learned about it from the data."""

import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ssanova._data.rows import SAMPLING
from ssanova._data.tables import labels
from ssanova._data.tables.dtypes import WHOLE_FLOATS, as_floats, from_floats, kind_of, zone_of
from ssanova._data.tables.frames import missing_in
from ssanova._data.variables.operands import Operand
from ssanova._formula.expressions import (
    bare_columns,
    evaluate,
    has_logic,
    is_name,
    names_in,
    split_factor,
)
from ssanova._formula.names import column_name, identifier, to_text
from ssanova._formula.whole_columns import whole_arguments
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, listing, suggestion

Context = Mapping[str, Any]

# Arrays given as arguments join the frame under these names.
RESPONSE, WEIGHTS = "(response)", "(weights)"
ARGUMENTS = {RESPONSE: "response=", WEIGHTS: "weights=", SAMPLING: "sampling_weights="}

LARGEST_VALUE = 1e60  # whose fourth power is still a float
_PROBED_ROWS = 500  # enough to catch the lag of a column that seldom changes, and quick to evaluate


def same_values(a: Any, b: Any, noise: float = 0.0) -> bool:
    """Whether two results of an expression agree, to rounding and in what is missing."""
    a, b = np.asarray(a), np.asarray(b)
    if a.shape != b.shape or not np.array_equal(absent := pd.isna(a), pd.isna(b)):
        return False
    if a.dtype.kind == b.dtype.kind == "f":
        noise = max(noise, _rounding(b))
        return np.allclose(a, b, rtol=1e-9, atol=noise, equal_nan=True)
    return np.array_equal(a[~absent], b[~absent])


def extreme_rows(columns: Iterable[Any]) -> list[int]:
    """Return where each column is least and greatest or, if it has no order, two unlike rows."""
    rows = set()
    for column in columns:
        with suppress(TypeError, NotImplementedError):  # lists can be neither ranked nor hashed
            ranks = column if column.dtype.kind in "biufmM" else pd.factorize(column)[0]
            rows |= {int(ranks.argmin()), int(ranks.argmax())}
    return sorted(rows)


def _parts(values: Any) -> tuple[Any, ...]:
    """Return the result of an expression as a tuple, which it already is for combined levels."""
    return values if isinstance(values, tuple) else (values,)


def _rounding(values: Array) -> float:
    return 1e-12 * np.abs(values[np.isfinite(values)]).max(initial=0)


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
    operands : what each column held, of those that it computes with.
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
    operands: dict[str, Operand] = field(default_factory=dict)

    is_optional = False  # whether a row may lack its value

    @property
    def label(self) -> str:
        return ARGUMENTS.get(column_name(self.source)) or to_text(self.source)

    @property
    def is_factor(self) -> bool:
        return self.kind in ("text", "levels")

    @property
    def expression(self) -> str:
        """The source, less any ``C()`` around it."""
        return (split_factor(self.source) or (self.source,))[0]

    @property
    def is_column(self) -> bool:
        return is_name(self.expression)

    @property
    def is_computed(self) -> bool:
        """Whether it is an expression, which could read other rows."""
        return not (self.is_column or self.is_optional)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names among which an explanation shares its effect."""
        return self.columns

    def values(self, frame: pd.DataFrame, context: Context, state: dict[str, Any]) -> Any:
        """Return a Series, a tuple of them for combined levels, or a frame of several columns."""
        if self.is_column:
            return frame[self.columns[0]]
        # Identifiers may be too long for float64, and & and ~ need booleans.
        kept = "iu" * self.grouping + "b" * has_logic(self.expression)
        columns = {name: frame[name].reset_index(drop=True) for name in self.columns}
        columns |= {name: was.conform(columns[name], kept) for name, was in self.operands.items()}
        try:
            value = evaluate(self.expression, columns, context, state)
        except SSANOVAError:
            for name in self.columns:
                if kind_of(frame[name]) == "text":
                    labels.refuse_text(frame[name].unique(), repr(name))
            raise
        if self.grouping and isinstance(value, tuple):
            parts = tuple(self._shaped(part, len(frame)) for part in value)
            if not parts or any(part.ndim > 1 for part in parts):
                raise SSANOVAError(f"In re(), each of {self.label} must give one column of groups.")
            return parts
        return self._shaped(value, len(frame))

    def _shaped(self, value: Any, length: int) -> Any:
        """Return the result of an expression as a Series or a frame with this many rows."""
        try:
            if isinstance(value, dict):
                value = pd.DataFrame({str(key): np.asarray(x) for key, x in value.items()})
            if np.ndim(value) in (1, 2) and len(value) == length and np.size(value):
                is_column = np.ndim(value) == 1
                return pd.Series(value, name=self.label) if is_column else pd.DataFrame(value)
        except (TypeError, ValueError):  # it is ragged, or no array at all
            pass
        raise SSANOVAError(f"{self.label} must give one value for each row of the data.")

    def _require_present(self, values: Any) -> None:
        """Refuse an expression that is missing where its columns are not."""
        for part in _parts(values):
            if isinstance(part, pd.Series) and (absent := missing_in(part)).any():
                raise self._not_finite(absent, "not a number")

    def _not_finite(self, bad: Array, what: str) -> SSANOVAError:
        """Return the error for values that are missing or infinite where ``bad`` marks them."""
        rows = bad.reshape(len(bad), -1).any(axis=1).sum()
        columns = listing(ARGUMENTS.get(c, c) for c in self.columns)
        remedy = (
            f"Remove those rows, or set {columns} to NaN there."
            if self.rowwise
            else "It depends on the other rows: compute it as a column first, with NaN in these."
        )
        return SSANOVAError(
            f"{self.label} is {what} in {rows:,} of the rows, and must be finite. {remedy}"
        )

    def evaluated(self, frame: pd.DataFrame, context: Context) -> tuple["Variable", Any]:
        """Evaluate the expression on complete rows, letting its transforms learn from them.

        Return the variable with its ``operands`` and ``state`` filled in, and the values.
        """
        # hashed() reads the digits of any integer; a factor's expression must not round long ones.
        is_factor = self.grouping or split_factor(self.source)
        hashes = "hashed" in names_in(self.expression)
        whole_from = 0 if hashes else WHOLE_FLOATS if is_factor else np.inf
        bare = bare_columns(self.expression)
        operands = {n: Operand.of(frame[n], whole_from) for n in self.columns if n not in bare}
        if any(operand.frequency for operand in operands.values()):
            with suppress(SSANOVAError):
                learned = replace(self, state={}, operands=operands)
                return learned, learned.values(frame, context, learned.state)
            # What periods cannot do, such as day_name(), is done with their first days.
            operands = {n: replace(operand, frequency=None) for n, operand in operands.items()}
        learned = replace(self, state={}, operands=operands)
        return learned, learned.values(frame, context, learned.state)

    def learn(self, frame: pd.DataFrame, context: Context) -> tuple["Variable", Array]:
        """Return the variable with the kind and levels of these complete rows, and encode them."""
        learned, values = self.evaluated(frame, context)
        learned = replace(learned, rowwise=learned.is_rowwise(frame, context, values))
        if not self.is_column:
            learned._require_present(values)
        declared = split_factor(self.source)
        if isinstance(values, pd.DataFrame):
            if declared:
                raise SSANOVAError(f"In {self.label}, C() needs one column but has several.")
            learned = replace(learned, names=tuple(map(str, values.columns)))
            return learned, learned._floats(values)
        kind = "levels" if declared or self.grouping else kind_of(values)
        if kind not in ("text", "levels"):
            learned = replace(learned, kind=kind, zone=zone_of(values) if kind == "date" else None)
            return learned, learned._floats(values)
        codes, found = labels.factorize(values, self.label)
        levels = found
        if declared and "levels" in declared[1]:
            listed = evaluate(declared[1]["levels"], {}, context)
            levels = labels.in_order(found, listed, self.label)
        ordered = bool(getattr(getattr(values, "dtype", None), "ordered", False))
        learned = replace(learned, kind=kind, levels=tuple(levels), ordered=ordered)
        return learned, codes if levels is found else learned._recode(found)[codes]

    def is_rowwise(self, frame: pd.DataFrame, context: Context, values: Any) -> bool:
        """Whether each row's value depends on that row alone, unlike that of ``x - x.mean()``.

        A few sets of rows are evaluated apart from the rest, and compared with ``values``.
        """
        if self.is_column:
            return True
        size, wholes = len(frame), [np.asarray(part) for part in _parts(values)]
        first = wholes[0].reshape(size, -1)[:, 0]
        spread = np.arange(size - 1, -1, -(size // _PROBED_ROWS + 2))
        ends = ([end] * 2 for end in extreme_rows([first, *(frame[n] for n in self.columns)]))
        for rows in map(np.array, [[size - 1, size // 3, size // 2], spread, *ends]):
            try:
                alone = self.values(frame.iloc[rows], context, deepcopy(self.state))
            except SSANOVAError:
                return False
            for part, whole in zip(_parts(alone), wholes, strict=False):
                noise = _rounding(whole) if whole.dtype.kind == "f" else 0.0
                if not same_values(part, whole[rows], noise):
                    return False
        return True

    def reads_whole_column(self, frame: pd.DataFrame, context: Context) -> bool:
        """Whether it calls something like ``max`` or ``shift`` on a column.

        Unlike `is_rowwise`, this does not depend on the values in these complete rows. But it
        cannot see into the caller's own functions.
        """
        for source in whole_arguments(self.expression, frozenset(context)):
            if names := tuple(name for name in self.columns if name in names_in(source)):
                with suppress(SSANOVAError):  # it is no column, as ``g.str`` is not
                    values = Variable(source, names).evaluated(frame, context)[1]
                    if isinstance(values, pd.Series):
                        return True
        return False

    def encode(self, frame: pd.DataFrame, context: Context) -> Array:
        """Encode complete rows of new data."""
        if not self.rowwise:
            raise SSANOVAError(
                f"{self.label} depends on the other rows, so it would mean something else on new "
                "data. Make it a column before fitting, or use center() or scale()."
            )
        values = self.values(frame, context, deepcopy(self.state))
        if not self.is_column:
            self._require_present(values)
        if self.is_factor:
            codes, found = labels.factorize(values, self.label)
            return self._recode(found)[codes]
        if isinstance(values, pd.Series):
            values = Operand(self.kind, self.zone).require(values, self.label)
        return self._floats(values)

    def _floats(self, values: pd.Series | pd.DataFrame) -> Array:
        """Return numbers, dates or durations as floats. Refuse any that is NaN or too large."""
        if isinstance(values, pd.Series):
            floats = as_floats(values, self.kind)
        elif all(kind_of(column) == "number" for _, column in values.items()):
            floats = values.to_numpy(dtype=float)
        else:
            raise SSANOVAError(f"{self.label} gives several columns, which must all be numbers.")
        if not np.isfinite(floats).all():
            raise self._not_finite(np.isinf(floats) | np.isnan(floats), "infinite")
        if floats.size and max(floats.max(), -floats.min()) > LARGEST_VALUE:
            raise SSANOVAError(f"{self.label} has values beyond 1e60. Check them, or rescale it.")
        return floats

    def _recode(self, found: list[Any]) -> Array:
        """Return the code of each level. A new group gets one of its own, past the known ones."""
        codes = labels.match(found, self.levels)
        unseen = [level for level, code in zip(found, codes, strict=True) if code is None]
        if unseen and not self.grouping:
            raise SSANOVAError(
                f"{self.label} has levels that the fit has not seen: {listing(unseen)}. "
                f"{suggestion(unseen[0], self.levels)}"
            )
        if unseen:
            labels.warn_of_near_misses(unseen, self.levels, self.label)
        beyond = (len(self.levels) + zlib.crc32(labels.label(new).encode()) for new in unseen)
        return np.array([next(beyond) if code is None else code for code in codes], dtype=np.int64)

    def decode(self, values: Array) -> Any:
        """Return encoded values as the numbers, dates, durations or levels that they stand for."""
        if self.is_factor:
            return pd.Categorical.from_codes(values, pd.Index(self.levels), ordered=self.ordered)
        return from_floats(values, self.kind, self.zone)


def column_variable(name: str) -> Variable:
    """Return the variable that is just this column."""
    return Variable(identifier(name), (name,))
