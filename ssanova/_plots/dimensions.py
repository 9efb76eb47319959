"""What runs along an axis of a plot: a column of the data, or a variable of the formula."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axis import Axis
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from ssanova._data.profiles import ColumnProfile, make_grid
from ssanova._data.tables.dtypes import from_floats
from ssanova._data.tables.labels import plain
from ssanova._data.variables.variable import Variable
from ssanova._design.rates.cells import spline_of
from ssanova._formula.expressions import is_name
from ssanova._inference.fitted import FittedModel
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError
from ssanova._plots.labels import LITERAL, readable, wrapped
from ssanova._plots.sample import Sample
from ssanova._spaces.spline import Spline
from ssanova._spaces.warped import WarpedSpline

_FEW_DECADES = 1e3  # a ratio, within which powers of ten alone would be too few ticks
_LONG_TAIL = 0.05  # a median over the greatest value, below which half the data lie in a sliver
_PER_DAY = {"days": 1.0, "hours": 24.0, "minutes": 1_440.0, "seconds": 86_400.0, "ms": 86_400e3}


@dataclass(frozen=True, eq=False)
class Dimension:
    """A range of floats (days, for dates and durations), or levels that go by their positions.

    Attributes
    ----------
    observed : its values at the points of the sample, where they are known.
    key : the variable whose encoding these values are. It is None for a column of the data.
    is_indicator : whether the levels are the only two values of a number.
    is_count : whether it has only whole values, although none is observed.
    knots : those of a warp, between which a curve needs as many points as anywhere else.
    """

    label: str
    profile: ColumnProfile
    observed: Array | None
    key: str | None = None
    ordered: bool = False
    logarithmic: bool = False
    is_indicator: bool = False
    knots: Array | None = None
    is_count: bool = False

    @classmethod
    def of_column(cls, fitted: FittedModel, name: str, sample: Sample | None) -> "Dimension":
        profile = fitted.profiles[name]
        return cls(name, profile, sample.column(name, profile) if sample else None)

    def as_indicator(self, fitted: FittedModel) -> "Dimension":
        """Return a number that takes only two values, such as 0 and 1, with those as its levels."""
        ends = self.profile.low, self.profile.high
        if self.profile.kind != "number" or self.observed is None or ends[0] == ends[1]:
            return self
        if not np.isin(self.observed, ends).all():
            return self
        if (table := fitted.observed("A plot").table) is not None:  # the sample may miss a third
            x = table.rows.columns[self.key] if self.key else table.frame[self.label]
            if not np.isin(np.asarray(x, dtype=float), ends).all():
                return self
        profile = ColumnProfile("levels", self.profile.count, tuple(map(plain, ends)))
        codes = (self.observed == ends[1]).astype(int)
        return Dimension(self.label, profile, codes, self.key, is_indicator=True)

    def encoded(self, values: Array) -> Array:
        """Return values as the variable ``key`` has them."""
        return np.array(self.levels, dtype=float)[values] if self.is_indicator else values

    @property
    def levels(self) -> tuple[Any, ...]:
        return self.profile.levels

    def grid(self, n: int) -> Array:
        """Return n values across the range, or every level."""
        if self.levels:
            return np.arange(len(self.levels))
        space = np.geomspace if self.logarithmic else np.linspace
        return space(self.profile.low, self.profile.high, n)

    def along_curve(self, n: int) -> Array:
        """Return the `grid`, with as many values again where a warp has its detail."""
        if self.knots is None:
            return self.grid(n)
        places = np.arange(len(self.knots))
        return np.union1d(
            self.grid(n), np.interp(np.linspace(0, places[-1], n), places, self.knots)
        )

    def few(self, n: int) -> Array:
        """Return up to n values, spread over the levels, the data or else the range."""
        if self.levels:
            return np.unique(np.linspace(0, len(self.levels) - 1, n).round().astype(int))
        if self.observed is not None:
            return np.unique(np.quantile(self.observed, (np.arange(n) + 0.5) / n, method="nearest"))
        return self.grid(2 * n + 1)[1::2]

    def share(self, values: Array) -> Array:
        """Return how far along the axis each value lies, from 0 to 1."""
        scale: Any = np.log if self.logarithmic else np.asarray
        low, high = scale([self.profile.low, self.profile.high])
        return (scale(values) - low) / ((high - low) or 1.0)

    def decode(self, values: Array) -> Any:
        """Return values as the data have them."""
        if self.levels:
            return [self.levels[code] for code in values]
        return from_floats(values, self.profile.kind, self.profile.zone)

    @property
    def _unit(self) -> str:
        """The largest unit of duration of which the range spans at least three."""
        span = self.profile.high - self.profile.low
        return next((unit for unit, count in _PER_DAY.items() if span * count >= 3), "ms")

    @property
    def _is_whole(self) -> bool:
        """Whether it holds whole numbers, such as years, and enough of them to serve as ticks."""
        wide = self.profile.kind == "number" and self.profile.high - self.profile.low >= 2
        return self.is_count or (
            wide and self.observed is not None and not np.any(self.observed % 1)
        )

    def position(self, values: Array) -> Array:
        """Return values in matplotlib's coordinates."""
        if self.profile.kind == "date":
            return values + dates.date2num(np.datetime64(0, "s"))
        return values * _PER_DAY[self._unit] if self.profile.kind == "duration" else values

    def describe(self, value: Any) -> str:
        """Return one value as text, to a precision that suits the range."""
        kind, span = self.profile.kind, self.profile.high - self.profile.low
        if self.levels:
            level = self.levels[value]
            return f"{level:.12g}" if self.is_indicator else str(level)
        if kind == "date":
            return self.decode(np.array([value]))[0].strftime("%Y-%m-%d" + " %H:%M" * (span < 30))
        if kind == "duration":
            return f"{self.position(value):.3g} {self._unit}"
        digits = 3 + int(np.log10(max(abs(value) / (span or 1.0), 1.0)))
        return f"{float(f'{value:.{digits}g}'):.12g}"

    def decorate(self, axis: Axis) -> None:
        """Name the axis, and give it the scale and the ticks of its kind."""
        unit = f" ({self._unit})" if self.profile.kind == "duration" else ""
        axis.set_label_text(wrapped(self.label + unit), **LITERAL)
        if self.logarithmic:
            axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
            if self.profile.high < _FEW_DECADES * self.profile.low:
                axis.set_major_locator(LogLocator(subs=(1, 3)))
                axis.set_major_formatter(StrMethodFormatter("{x:g}"))
                axis.set_minor_formatter(NullFormatter())
        elif self._is_whole:
            axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
        if self.profile.kind == "date":
            self.mark_dates(axis, 7)

    def mark_dates(self, axis: Axis, most: int) -> None:
        """Give an axis of dates up to so many ticks."""
        zone = self.decode(np.zeros(1)).tz
        axis.axis_date(zone)
        axis.set_major_locator(locator := dates.AutoDateLocator(zone, (most - 1) // 2, most))
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, zone))


def dimensions_of(fitted: FittedModel, key: str, sample: Sample | None) -> list[Dimension]:
    """Return what a variable is plotted against.

    That is its column where the column can stand for it, as for ``x``, ``np.log(x)`` and
    ``poly(x, 3)``, and otherwise its own values, as for ``a / b`` and ``date.dt.month``.
    """
    variable = fitted.design.schema.variables[key]
    observed = sample.points[key] if sample else None
    if variable.is_factor:
        profile = ColumnProfile("levels", 0, variable.levels)
        label = ":".join(variable.columns) if variable.grouping else readable(variable.label)
        return [Dimension(label, profile, observed, key, variable.ordered)]
    columns = [Dimension.of_column(fitted, name, sample) for name in variable.columns]
    if variable.names:
        return columns
    spline = spline_of(fitted.design, key)
    period = spline.upper if spline and spline.periodic else None
    if is_name(variable.source) and not columns[0].levels:
        if isinstance(spline, WarpedSpline):
            return [_for_warp(columns[0], spline)]
        return [_one_period(columns[0], period)]
    usable = len(columns) == 1 and not period and (not sample or columns[0].observed is not None)
    if usable and (column := _if_monotone(fitted, variable, columns[0])):
        return [column]
    low, high = _range(fitted, key, spline)
    profile = ColumnProfile(variable.kind, 0, low=low, high=high, zone=variable.zone)
    return [_one_period(Dimension(readable(variable.label), profile, observed, key), period)]


def _range(fitted: FittedModel, key: str, spline: Spline | None) -> tuple[float, float]:
    """Return the least and the greatest value of a variable.

    Without the rows, that is its spline's domain, or else its range over a grid of its columns.
    """
    if fitted.observations is not None:
        return fitted.observations.cases.summary.extent.ranges[key]
    if spline:
        return spline.lower, spline.upper
    schema = fitted.design.schema
    variable = schema.variables[key]
    n = max(int(10_000 ** (1 / len(variable.columns))), 2)
    values = variable.encode(make_grid(fitted.profiles, variable.columns, n, {}), schema.context)
    return values.min(), values.max()


def _if_monotone(fitted: FittedModel, variable: Variable, column: Dimension) -> Dimension | None:
    """Return the column if the variable is monotone in it; on a log scale for a logarithm."""
    if column.levels:
        return None
    column = replace(column, logarithmic=column.profile.kind == "number" and column.profile.low > 0)
    frame = pd.DataFrame({column.label: column.decode(column.grid(200))})
    try:
        steps = np.diff(variable.encode(frame, fitted.design.schema.context))
    except SSANOVAError:  # it is undefined between the data's values, or depends on other rows
        return None
    if not ((steps > 0).all() or (steps < 0).all()):
        return None
    wide = column.logarithmic and column.profile.high > 10 * column.profile.low
    return replace(column, logarithmic=wide and np.allclose(steps, steps[0], atol=0))


def _for_warp(column: Dimension, spline: WarpedSpline) -> Dimension:
    """Return a warped column, on a log scale if it is positive and has a long upper tail."""
    profile = column.profile
    median = np.interp(0.5, spline.places, spline.inputs)
    is_long = profile.kind == "number" and 0 < profile.low < median < _LONG_TAIL * profile.high
    return replace(column, logarithmic=bool(is_long), knots=spline.inputs)


def _one_period(dimension: Dimension, period: float | None) -> Dimension:
    """Return the dimension folded into one period, if its range covers more than that."""
    profile, observed = dimension.profile, dimension.observed
    if period is None or profile.high - profile.low <= period:
        return dimension
    low = np.ceil(profile.low / period) * period if profile.kind == "date" else 0.0
    return replace(
        dimension,
        profile=replace(profile, low=low, high=low + period),
        observed=None if observed is None else low + (observed - low) % period,
    )
