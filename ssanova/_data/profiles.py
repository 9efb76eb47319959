"""The range or the levels of each of the data's columns, and the grids that are made from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import prod
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ssanova import _limits
from ssanova._data.schema import Schema, keys_of
from ssanova._data.tables import labels
from ssanova._data.tables.dtypes import as_floats, frequency_of, from_floats, kind_of, zone_of
from ssanova._data.tables.frames import missing_in
from ssanova._formula.expressions import bare_columns, evaluate
from ssanova._formula.terms import Factor
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, suggestion

# Equally spaced values at which an expression is tested for being a change of units. They lie
# within one turn of any usual unit, so that a % 360 passes.
_PROBE = np.array([0.25, 0.5, 0.75])

AXIS_POINTS = 100
_WHOLE_GRID_ROWS = 10_000  # about the most rows in a grid whose size the caller did not choose
_NO_DIRECTION = 1e-6  # a shorter mean resultant is rounding: the angles are spread evenly


def _turn(factor: Factor, key: str, schema: Schema) -> float | None:
    """Return the period of a factor in one of its variables, if it has one; for dates, in days."""
    if factor.kind == "sphere":
        return 360.0 if key == factor.sources[1] else None
    for option in schema.formula.options_of(factor):
        if option.name == "period":
            value = evaluate(option.source, {}, schema.context)
            if isinstance(value, Real) or schema.variables[key].kind == "number":
                return float(value)
            return pd.Timedelta(value) / pd.Timedelta(days=1)
    return None


def _period_in(column: pd.Series, factor: Factor, key: str, schema: Schema) -> float | None:
    """Return a factor's period in the units of a column, if its variable is linear in that."""
    variable, kind = schema.variables[key], kind_of(column)
    if variable.is_factor or len(variable.columns) > 1 or kind in ("text", "levels"):
        return None
    probe = from_floats(_PROBE, kind, zone_of(column) if kind == "date" else None)
    try:
        if (turn := _turn(factor, key, schema)) is None:
            return None
        values = variable.encode(pd.DataFrame({column.name: probe}), schema.context)
    except SSANOVAError:  # it is undefined there, or depends on other rows
        return None
    first, second = np.diff(values) / np.diff(_PROBE)
    return float(turn / abs(first)) if first and np.isclose(first, second, atol=0) else None


def period_of(column: pd.Series, schema: Schema) -> float | None:
    """Return the period that every term has in a column, if there is one."""
    periods = {
        _period_in(column, factor, key, schema)
        for factor in schema.formula.factors
        for key in keys_of(factor)
        if column.name in schema.variables[key].columns
    }
    return periods.pop() if len(periods) == 1 else None


@dataclass(frozen=True)
class ColumnProfile:
    """A column's levels, or its least, mean and greatest value over ``count`` cases.

    Attributes
    ----------
    level_type : what the levels' labels stand for: "date", "duration", or a frequency of periods.
    period, resultant : for an angle, one turn, and the mean of its cosine and its sine.
    """

    kind: str
    count: int
    levels: tuple[Any, ...] = ()
    low: float = 0.0
    mean: float = 0.0
    high: float = 0.0
    zone: str | None = None
    level_type: str | None = None
    period: float | None = None
    resultant: tuple[float, ...] = (0.0, 0.0)

    @classmethod
    def of(
        cls,
        column: pd.Series,
        is_factor: bool,
        period: float | None = None,
        cases: Array | None = None,
    ) -> "ColumnProfile":
        """Profile a column, whose rows may each stand for some number of ``cases``.

        ``is_factor`` says that its numbers or dates name levels.
        """
        kind = kind_of(column)
        zone = zone_of(column) if kind == "date" else None
        if is_factor or kind in ("text", "levels") or pd.api.types.is_bool_dtype(column):
            levels = tuple(labels.factorize(column[~missing_in(column)], str(column.name))[1])
            timed = kind == "date" or column.dtype.kind == "m"
            level_type = (frequency_of(column) or kind) if timed else None
            return cls("levels", len(column), levels, zone=zone, level_type=level_type)
        x = as_floats(column, kind)
        x, cases = x[np.isfinite(x)], None if cases is None else cases[np.isfinite(x)]
        count = len(x) if cases is None else max(round(cases.sum()), 1)
        mean = float(np.average(x, weights=cases))
        found = cls(kind, count, (), float(x.min()), mean, float(x.max()), zone)
        if period is None:
            return found
        angles = 2 * np.pi / period * (x % period)
        resultant = np.average([np.cos(angles), np.sin(angles)], axis=1, weights=cases)
        return replace(found, period=period, resultant=tuple(resultant.tolist()))

    def __add__(self, other: "ColumnProfile") -> "ColumnProfile":
        count, levels = self.count + other.count, tuple(dict.fromkeys(self.levels + other.levels))
        pairs = zip((self.mean, *self.resultant), (other.mean, *other.resultant), strict=True)
        mean, *resultant = (a + (b - a) * other.count / count for a, b in pairs)
        low, high = min(self.low, other.low), max(self.high, other.high)
        joined = replace(self, count=count, levels=levels, low=low, mean=mean, high=high)
        return replace(joined, resultant=tuple(resultant))

    def _centre(self) -> float:
        """Return the mean; of an angle, the circular mean, in the turn that the data lie in."""
        cosine, sine = self.resultant
        if self.period is None or np.hypot(cosine, sine) < _NO_DIRECTION:
            return self.mean
        direction = np.arctan2(sine, cosine) / (2 * np.pi) * self.period
        turns = np.round(((self.low + self.high) / 2 - direction) / self.period)
        return direction + turns * self.period

    def typical(self) -> Sequence[Any]:
        """Return, as a sequence of one, the first level or the mean."""
        if self.kind == "levels":
            return [self.read(self.levels[0])]
        return from_floats(np.array([self._centre()]), self.kind, self.zone)

    def read(self, value: Any) -> Any:
        """Return a value of the column, which for dates and durations may be given as text."""
        kind = self.level_type or self.kind
        if not isinstance(value, str) or kind in ("number", "levels"):
            return value
        try:
            if kind == "duration":
                return pd.Timedelta(value)
            if kind != "date":
                return pd.Period(value, kind)
            date = pd.Timestamp(value)
            if date.tz is None:
                return date.tz_localize(self.zone)
            return date if self.zone is None else date.tz_convert(self.zone)
        except ValueError as error:
            what = kind if kind in ("date", "duration") else "period"
            raise SSANOVAError(f"Cannot read {value!r} as a {what}: {error}.") from error

    def span(self, n: int) -> Sequence[Any]:
        """Return all the levels, or n evenly spaced values from the least to the greatest."""
        if self.kind == "levels":
            return list(map(self.read, self.levels))
        return from_floats(np.linspace(self.low, self.high, n), self.kind, self.zone)


def _holds_levels(column: pd.Series, schema: Schema) -> bool:
    """Whether a column names levels. Dates do so in ``re(t)``, but not in ``re(t.dt.year)``."""
    if not schema.names_levels(name := str(column.name)):
        return False
    factors = (variable for variable in schema.variables.values() if variable.is_factor)
    is_bare = any(name in bare_columns(variable.expression) for variable in factors)
    return is_bare or kind_of(column) not in ("date", "duration")


def profiles_of(
    frame: pd.DataFrame, schema: Schema, cases: Array | None = None
) -> dict[str, ColumnProfile]:
    """Profile the columns that the terms read. Numbers that name levels count as levels."""

    def profile(column: pd.Series) -> ColumnProfile:
        is_factor, period = _holds_levels(column, schema), period_of(column, schema)
        return ColumnProfile.of(column, is_factor, period, cases)

    return {name: profile(frame[name]) for name in schema.columns()}


def inputs_of(schema: Schema) -> list[str]:
    """Return the columns that are more than an offset or the groups of a random effect."""
    factors = [factor for factor in schema.formula.factors if factor.kind not in ("re", "offset")]
    return schema.columns(key for factor in factors for key in keys_of(factor))


def points_per_axis(varied: Sequence[ColumnProfile]) -> int:
    """Return how many points each range can have in a grid of moderate size."""
    room = _WHOLE_GRID_ROWS / prod(len(profile.levels) or 1 for profile in varied)
    ranges = sum(not profile.levels for profile in varied)
    return int(np.clip(room ** (1 / max(ranges, 1)) + 1e-9, 2, AXIS_POINTS))


def held_values(
    at: Any, profiles: Mapping[str, ColumnProfile], varied: Sequence[Any]
) -> dict[str, Any]:
    """Return ``at=`` as a dict. A row of data gives the model's columns that are not varied."""
    if at is None or isinstance(at, Mapping):
        return dict(at or {})
    if isinstance(at, pd.DataFrame) and len(at) == 1:
        at = at.astype(object).iloc[0]
    if not isinstance(at, pd.Series) or profiles.keys().isdisjoint(at.index):
        raise SSANOVAError("at= must map columns to values, or be one row of the data.")
    return {name: at[name] for name in profiles if name in at.index and name not in varied}


def make_grid(
    profiles: Mapping[str, ColumnProfile], varied: Sequence[str], n: int, given: Mapping[str, Any]
) -> pd.DataFrame:
    """Cross the spans of some columns with the given values, and hold the rest at typical ones."""
    for name in [*varied, *given]:
        if not isinstance(name, str) or name not in profiles:
            raise SSANOVAError(f"The model has no column {name!r}. {suggestion(name, profiles)}")
    require = partial(
        _limits.require,
        limit=_limits.GRID_POINTS,
        what="Rows in the grid",
        remedy="Lower n, or vary fewer columns.",
    )
    require(n)
    axes: dict[str, Any] = {name: profiles[name].span(n) for name in varied}
    axes |= {
        name: list(map(profiles[name].read, value if pd.api.types.is_list_like(value) else [value]))
        for name, value in given.items()
    }
    axes |= {name: profile.typical() for name, profile in profiles.items() if name not in axes}
    size = prod(map(len, axes.values()))
    require(size)
    columns, stride = {}, size
    for name, values in axes.items():
        length = max(len(values), 1)
        stride //= length
        columns[name] = pd.Series(values).array[np.arange(size) // max(stride, 1) % length]
    return pd.DataFrame(columns, index=range(size))
