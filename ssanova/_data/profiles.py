"""The range or the levels of each of the data's columns, and the grids that are made from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ssanova import _limits
from ssanova._data import labels
from ssanova._data.dtypes import as_floats, from_floats, kind_of, zone_of
from ssanova._data.schema import Schema, keys_of
from ssanova._messages import SSANOVAError, suggestion

AXIS_POINTS = 100
_WHOLE_GRID_ROWS = 10_000


@dataclass(frozen=True)
class Profile:
    """A column's levels, or its least, mean and greatest value over ``count`` rows."""

    kind: str
    count: int
    levels: tuple[Any, ...] = ()
    low: float = 0.0
    mean: float = 0.0
    high: float = 0.0
    zone: str | None = None

    @classmethod
    def of(cls, column: pd.Series, is_factor: bool) -> "Profile":
        kind = kind_of(column)
        if is_factor or kind in ("text", "levels") or pd.api.types.is_bool_dtype(column):
            return cls("levels", len(column), tuple(labels.factorize(column, str(column.name))[1]))
        x, zone = as_floats(column, kind), zone_of(column) if kind == "date" else None
        x = x[np.isfinite(x)]
        return cls(kind, len(x), (), float(x.min()), float(x.mean()), float(x.max()), zone)

    def __add__(self, other: "Profile") -> "Profile":
        count, levels = self.count + other.count, tuple(dict.fromkeys(self.levels + other.levels))
        mean = self.mean + (other.mean - self.mean) * other.count / count
        low, high = min(self.low, other.low), max(self.high, other.high)
        return Profile(self.kind, count, levels, low, mean, high, self.zone)

    def typical(self) -> Sequence[Any]:
        if self.kind == "levels":
            return self.levels[:1]
        return from_floats(np.array([self.mean]), self.kind, self.zone)

    def read(self, value: Any) -> Any:
        """Return a value of the column, which for dates and durations may be given as text."""
        if not isinstance(value, str) or self.kind not in ("date", "duration"):
            return value
        try:
            if self.kind == "duration":
                return pd.Timedelta(value)
            date = pd.Timestamp(value)
            return date if date.tz else date.tz_localize(self.zone)
        except ValueError as error:
            raise SSANOVAError(f"Cannot read {value!r} as a {self.kind}: {error}.") from error

    def span(self, n: int) -> Sequence[Any]:
        if self.kind == "levels":
            return self.levels
        return from_floats(np.linspace(self.low, self.high, n), self.kind, self.zone)


def profiles_of(frame: pd.DataFrame, schema: Schema) -> dict[str, Profile]:
    """Profile the columns that the terms read. Numbers that name levels count as levels."""
    return {name: Profile.of(frame[name], schema.names_levels(name)) for name in schema.columns()}


def inputs_of(schema: Schema) -> list[str]:
    """Return the columns that are more than an offset or the groups of a random effect."""
    factors = [factor for term in schema.formula.terms for factor in term.factors]
    return schema.columns(
        key for f in factors if f.kind not in ("re", "offset") for key in keys_of(f)
    )


def points_per_axis(varied: Sequence[Profile]) -> int:
    """Return how many points each range can have in a grid of moderate size."""
    room = _WHOLE_GRID_ROWS / prod(len(profile.levels) or 1 for profile in varied)
    ranges = sum(not profile.levels for profile in varied)
    return int(np.clip(room ** (1 / max(ranges, 1)) + 1e-9, 2, AXIS_POINTS))


def held_values(at: Any, profiles: Mapping[str, Profile], varied: Sequence[Any]) -> dict[str, Any]:
    """Return ``at=`` as a dict. A row of data gives the model's columns that are not varied."""
    if at is None or isinstance(at, Mapping):
        return dict(at or {})
    if isinstance(at, pd.DataFrame) and len(at) == 1:
        at = at.astype(object).iloc[0]
    if not isinstance(at, pd.Series) or profiles.keys().isdisjoint(at.index):
        raise SSANOVAError("at= must map columns to values, or be one row of the data.")
    return {name: at[name] for name in profiles if name in at.index and name not in varied}


def make_grid(
    profiles: Mapping[str, Profile], varied: Sequence[str], n: int, given: Mapping[str, Any]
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
        stride //= max(len(values), 1)
        columns[name] = pd.Series(values).array[
            np.arange(size) // max(stride, 1) % max(len(values), 1)
        ]
    return pd.DataFrame(columns, index=range(size))
