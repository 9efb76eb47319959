"""The variables that a formula needs, and the encoding of frames by them."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssanova._data import labels
from ssanova._data.dtypes import WHOLE_FLOATS
from ssanova._data.frames import incomplete, select
from ssanova._data.rows import Columns
from ssanova._data.variables import Context, Variable
from ssanova._formula.expressions import columns_of, used_context
from ssanova._formula.terms import Factor, Formula
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, listing, warn
from ssanova._spaces.sphere import require_latitudes
from ssanova._spaces.table import SPATIAL_CALLS

ONES = "1"  # the key of the intercept's column
_FEW_LEVELS = 20  # up to this many texts of digits may be the codes of a parametric factor
_NUMBERS_ONLY = {"sphere", "offset"}


def keys_of(factor: Factor) -> tuple[str, ...]:
    """Return the keys of the variables that a factor reads."""
    if factor.kind != "re":
        return factor.sources
    return (f"re({', '.join(sorted(factor.sources))})",)


def ones(length: int) -> Array:
    """Return ones that take no memory."""
    return np.broadcast_to(1.0, length)


def _warn_of_lost_digits(labels: pd.Series) -> None:
    """pandas reads integers as floats if one is missing, which rounds long identifiers."""
    if labels.dtype.kind == "f" and WHOLE_FLOATS < labels.abs().max() <= 2.0**64:
        warn(
            f"{labels.name!r} holds identifiers as floats, which are too short for all their "
            "digits, so groups may have merged. Read the column with dtype='Int64' or as text."
        )


@dataclass(frozen=True)
class Schema:
    """A formula with its inputs, by key, and the caller's own functions and constants."""

    formula: Formula
    variables: dict[str, Variable]
    context: Context

    @classmethod
    def of(cls, formula: Formula, header: Collection[Any], context: Context) -> "Schema":
        """Find the columns that each input reads."""
        variables = {}
        for factor in formula.factors:
            grouping = factor.kind == "re"
            sources = [", ".join(sorted(factor.sources))] if grouping else factor.sources
            for key, source in zip(keys_of(factor), sources, strict=True):
                variables[key] = Variable(source, columns_of(source, header, context), grouping)
        return cls(formula, variables, used_context(formula, header, context))

    def columns(self, keys: Iterable[str] | None = None) -> list[str]:
        """Return the data's columns that these variables read, by default all of them."""
        chosen = self.variables if keys is None else [key for key in keys if key != ONES]
        return list(dict.fromkeys(name for key in chosen for name in self.variables[key].columns))

    def optional_columns(self, keys: Iterable[str] | None = None) -> set[str]:
        """Return those of the `columns` in which a missing value leaves a row usable."""
        chosen = self.variables if keys is None else [key for key in keys if key != ONES]
        strict = (key for key in chosen if not self.variables[key].is_optional)
        return {*self.columns(chosen)} - {*self.columns(strict)}

    def names_levels(self, column: str) -> bool:
        """Whether a column has no meaning between its values, as in ``C(x)`` or ``re(x)``."""
        readers = (variable for variable in self.variables.values() if column in variable.columns)
        return any(v.grouping or (v.is_factor and v.is_column) for v in readers)

    def learn(self, frame: pd.DataFrame) -> tuple["Schema", Columns]:
        """Return the schema with the kinds and levels of these complete rows, and encode them."""
        variables, columns = {}, {ONES: ones(len(frame))}
        for key, variable in self.variables.items():
            variables[key], columns[key] = variable.learn(frame, self.context)
            if variables[key].is_factor and variable.is_column:
                _warn_of_lost_digits(frame[variable.columns[0]])
        return replace(self, variables=variables), columns

    def encode(self, data: Any, keys: Iterable[str]) -> tuple[Columns, Array]:
        """Encode some variables of new data. Return its complete rows, and which those are."""
        keys = [key for key in keys if key != ONES]
        frame = select(data, self.columns(keys))
        complete = ~incomplete(frame, but=self.optional_columns(keys))
        frame = frame if complete.all() else frame[complete]
        columns = {ONES: ones(len(frame))}
        if len(frame):
            columns |= {key: self.variables[key].encode(frame, self.context) for key in keys}
            self._check_latitudes(columns)
        return columns, complete

    def _check_latitudes(self, columns: Columns) -> None:
        for factor in self.formula.factors:
            if factor.kind == "sphere" and set(factor.sources) <= set(columns):
                latitudes = columns[factor.sources[0]]
                require_latitudes(factor.label, latitudes.min(), latitudes.max())

    def check(self) -> None:
        """Refuse factors that cannot be meant as such, and warn of doubtful levels."""
        kinds: dict[str, set[str]] = {key: set() for key in self.variables}
        for factor in self.formula.factors:
            for key in keys_of(factor):
                kinds[key].add(factor.kind)
        for key, variable in self.variables.items():
            if variable.is_optional:  # which takes its column as it comes
                continue
            name, levels = variable.label, variable.levels
            if variable.names and kinds[key] != {"plain"}:
                raise SSANOVAError(f"{name} gives several columns, so it must be a plain term.")
            if variable.kind in ("date", "duration") and (strict := kinds[key] & _NUMBERS_ONLY):
                raise SSANOVAError(
                    f"{min(strict)}() takes numbers, but {name} holds {variable.kind}s. Convert it."
                )
            if not variable.is_factor:
                continue
            numeric = kinds[key] & {*SPATIAL_CALLS, *_NUMBERS_ONLY}
            codes = len(levels) <= _FEW_LEVELS and all(str(level).isdecimal() for level in levels)
            if variable.kind == "text" and not (codes and kinds[key] <= {"plain", "by"}):
                labels.refuse_text(levels, name, or_factor=not numeric)
            if numeric:
                raise SSANOVAError(
                    f"{numeric.pop()}() takes numbers, but {name} is a factor with the levels "
                    f"{listing(levels)}."
                )
            if len(levels) < 2:
                raise SSANOVAError(
                    f"{name} has only one level, {listing(levels)}, in the usable rows. Remove it "
                    "from the formula."
                )
            labels.require_few(levels, name, variable.grouping)
            labels.warn_of_doubts(levels, name)
