"""The variables that a formula needs, and the encoding of frames by them."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ssanova import _limits
from ssanova._data.rows import Columns
from ssanova._data.tables import labels
from ssanova._data.tables.dtypes import WHOLE_FLOATS
from ssanova._data.tables.frames import as_frame, header_of, incomplete, select
from ssanova._data.variables.curves import Curve, History
from ssanova._data.variables.variable import Context, Variable
from ssanova._formula.expressions import columns_of, evaluate, used_context
from ssanova._formula.terms import Factor, Formula
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, listing, warn
from ssanova._spaces.sphere import require_latitudes
from ssanova._spaces.table import CURVE_CALLS, RELATIONS, SPATIAL_CALLS

ONES = "1"  # the key of the intercept's column
_FEW_LEVELS = 20  # up to this many texts of digits may be the codes of a parametric factor
_NUMBERS_ONLY = {"sphere", "offset"}


def keys_of(factor: Factor) -> tuple[str, ...]:
    """Return the keys of the variables that a factor reads."""
    if factor.kind in CURVE_CALLS:
        return (f"{factor.kind}({', '.join(factor.sources)})",)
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
        variables: dict[str, Variable] = {}
        for factor in formula.factors:
            if factor.kind in CURVE_CALLS:
                kind = History if factor.kind == "lags" else Curve
                variables[keys_of(factor)[0]] = kind.of(factor, header, context)
                continue
            grouping = factor.kind == "re"
            sources = [", ".join(sorted(factor.sources))] if grouping else factor.sources
            for key, source in zip(keys_of(factor), sources, strict=True):
                variables[key] = Variable(source, columns_of(source, header, context), grouping)
        return cls(formula, variables, used_context(formula, header, context))

    def columns(self, keys: Iterable[str] | None = None) -> list[str]:
        """Return the data's columns that these variables read, by default all of them."""
        chosen = self.variables if keys is None else [key for key in keys if key != ONES]
        return list(dict.fromkeys(name for key in chosen for name in self.variables[key].columns))

    def inputs(self, keys: Iterable[str]) -> list[str]:
        """Return the `columns`, with one name for all those of a curve."""
        chosen = (self.variables[key] for key in keys if key != ONES)
        return list(dict.fromkeys(name for variable in chosen for name in variable.inputs))

    @property
    def histories(self) -> dict[str, History]:
        return {key: each for key, each in self.variables.items() if isinstance(each, History)}

    def learn_lags(self, data: Any, missing: str) -> tuple["Schema", Any]:
        """Return the schema with the step of each history, and the data with their columns."""
        found = {k: each.learned(data, self.context, missing) for k, each in self.histories.items()}
        for a, b in combinations(found.values(), 2):
            if a.term == b.term and (a.time, a.groups) != (b.time, b.groups):
                raise SSANOVAError(f"{a.term} must have the same time= and by= each time.")
        schema = replace(self, variables=self.variables | found)
        return schema, schema.with_lags(data, anew=True)

    def with_lags(self, data: Any, keys: Iterable[str] | None = None, anew: bool = False) -> Any:
        """Add the columns of some histories, by default of all, to data that do not have them."""
        for key, history in self.histories.items():
            is_wanted = keys is None or key in keys
            if is_wanted and (anew or not {*history.columns} <= {*header_of(data)}):
                lagged, frame = history.lagged(data, self.context), as_frame(data)
                added = pd.DataFrame(lagged, frame.index, history.columns, copy=False)
                others = frame.drop(columns=added.columns, errors="ignore")
                data = pd.concat([others, added], axis=1)
        return data

    def with_related_levels(self) -> "Schema":
        """Give groups the levels that only a graph or a covariance names, after their own."""
        variables = dict(self.variables)
        random = {factor.key for factor in self.formula.factors if factor.kind == "re"}
        for option in (each for each in self.formula.options if each.factor.key in random):
            (key,), given = keys_of(option.factor), evaluate(option.source, {}, self.context)
            named, levels = RELATIONS[option.name].labels(given) or [], variables[key].levels
            what, remedy = f"Levels of {option.factor.label}", "Pool them, or use gp() or tp()."
            _limits.require(len(named), _limits.RELATED_LEVELS, what, remedy)
            codes = labels.match(named, levels)
            more = (labels.plain(x) for x, code in zip(named, codes, strict=True) if code is None)
            variables[key] = replace(variables[key], levels=(*levels, *dict.fromkeys(more)))
        return replace(self, variables=variables)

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
        return replace(self, variables=variables).with_related_levels(), columns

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
            if variable.is_optional or isinstance(variable, Curve):
                continue  # as each takes its columns as they come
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
                    f"{min(numeric)}() takes numbers, but {name} is a factor with the levels "
                    f"{listing(levels)}."
                )
            if len(levels) < 2:
                raise SSANOVAError(
                    f"{name} has only one level, {listing(levels)}, in the usable rows. Remove it "
                    "from the formula."
                )
            labels.require_few(levels, name, variable.grouping)
            labels.warn_of_doubts(levels, name)
