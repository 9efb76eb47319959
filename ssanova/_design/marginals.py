"""Choose the marginal space of each factor, from its options and the data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ssanova import _limits
from ssanova._data.rows import Columns
from ssanova._data.schema import Schema, keys_of
from ssanova._data.summary import DataSummary
from ssanova._data.tables.dtypes import as_floats
from ssanova._data.tables.labels import match
from ssanova._data.variables.variable import Variable
from ssanova._formula.expressions import evaluate
from ssanova._formula.terms import Factor
from ssanova._linalg import EPS, Array
from ssanova._messages import SSANOVAError, listing, warn
from ssanova._spaces.levels import Nominal, OrderedLevels
from ssanova._spaces.parametric import Coded, Linear
from ssanova._spaces.space import Space
from ssanova._spaces.spline import Spline
from ssanova._spaces.table import CALLS, SPATIAL_CALLS
from ssanova._spaces.warped import WarpedSpline

_MARGIN = 0.05  # the share of its range that a default domain adds at each end, as in gss


@dataclass(frozen=True)
class Marginal:
    """A marginal space, with the keys of the variables that are its input.

    If ``stacked``, the variables are the coordinates of one input. Otherwise there is one variable.
    Where that has more columns than the space, the space reads the one numbered ``column``, or else
    the last ones.
    """

    keys: tuple[str, ...]
    space: Space
    stacked: bool = False
    column: int | None = None

    def values(self, columns: Columns) -> Array:
        """Return the input of the space at each point."""
        if self.stacked:
            return np.column_stack([columns[key] for key in self.keys])
        values = columns[self.keys[0]]
        if self.column is not None:
            return values[:, self.column]
        is_basis = values.ndim == 2 and not self.space.decay  # such as bs(x); a curve is read whole
        return values[:, -len(self.space.null_names) :] if is_basis else values


@dataclass(frozen=True)
class _Request:
    """All that is known about a factor when its space is chosen. It is a `Request`."""

    factor: Factor
    variables: list[Variable]
    options: dict[str, Any]
    summary: DataSummary

    @property
    def label(self) -> str:
        return self.factor.label

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.label for variable in self.variables)

    @property
    def counts(self) -> Array:
        return self.summary.counts

    @property
    def levels(self) -> tuple[Any, ...]:
        return self.variables[0].levels

    def codes(self, labels: Sequence[Any]) -> list[int | None]:
        return match(labels, self.levels)

    def places(self, labels: Sequence[Any], where: str) -> Array:
        codes, found = self.codes(labels), np.full(len(self.levels), -1)
        known = {code: place for place, code in enumerate(codes) if code is not None}
        found[[*known]] = [*known.values()]
        if lacking := [self.levels[code] for code in np.flatnonzero(found < 0)]:
            raise self.error(
                f"{where} must have every level, but lacks {listing(lacking)}. It has "
                f"{listing(labels)}"
            )
        if len(labels) > len(self.levels):
            raise self.error(f"{where} must name each level once, and nothing else")
        return found

    def error(self, complaint: str) -> SSANOVAError:
        return SSANOVAError(f"In {self.label}, {complaint}.")

    def span(self, axis: int = 0) -> tuple[float, float]:
        return self.summary.extent.ranges[keys_of(self.factor)[axis]]

    def require_varying(self) -> None:
        for axis, variable in enumerate(self.variables):
            low, high = self.span(axis)
            if high - low <= 8 * EPS * abs(high):
                raise self.error(f"{variable.label} is constant. Remove it from the formula")

    def sites(self) -> Array:
        return np.column_stack([self.summary.points[key] for key in keys_of(self.factor)])

    def order(self, default: int, allowed: range) -> int:
        m = self.options.get("m", default)
        if isinstance(m, bool) or not isinstance(m, Real) or m not in allowed:
            raise self.error(
                f"m must be a whole number from {allowed[0]} to {allowed[-1]}, not {m!r}"
            )
        return int(m)  # type: ignore[call-overload]

    def flag(self, name: str) -> bool:
        if not isinstance(value := self.options.get(name, False), bool | np.bool_):
            raise self.error(f"{name} must be True or False, not {value!r}")
        return bool(value)

    def quantity(self, name: str, value: Any, kind: str) -> float:
        """Return an option on the scale of the encoded variable."""
        try:
            if kind == "date" and not isinstance(value, Real):
                date = pd.Timestamp(value)
                date = date if date.tz else date.tz_localize(self.variables[0].zone)
                value = as_floats(pd.Series([date]), kind)[0]
            elif kind == "duration" and not isinstance(value, Real):
                value = pd.Timedelta(value) / pd.Timedelta(days=1)
            elif kind == "date" or isinstance(value, str | bool):
                raise ValueError
            if np.isfinite(number := float(value)):
                return number
        except (TypeError, ValueError, OverflowError):
            pass
        raise self.error(f"{name} needs a finite {kind}, not {value!r}")


def default_domain(low: float, high: float) -> tuple[float, float]:
    """Return the domain of a variable with this range, for when the formula gives none."""
    return low - _MARGIN * (high - low), high + _MARGIN * (high - low)


def _domain(request: _Request) -> tuple[float, float]:
    """Return the interval of a spline: the default, or a ``domain`` that covers the data."""
    low, high = request.span()
    variable = request.variables[0]
    if "domain" not in request.options:
        return default_domain(low, high)
    given = request.options["domain"]
    if not isinstance(given, tuple | list | np.ndarray | pd.Series | pd.Index) or len(given) != 2:
        raise request.error(f"domain must be a pair (lower, upper), not {given!r}")
    lower, upper = (request.quantity("domain", end, variable.kind) for end in given)
    if not lower <= low < high <= upper:
        first, last = variable.decode(np.array([low, high]))
        raise request.error(f"the domain {given!r} must cover the data, from {first} to {last}")
    return lower, upper


def _spline(request: _Request) -> Space:
    """Return the space of ``s(x)``: a polynomial or periodic spline, or a factor's levels."""
    variable, options = request.variables[0], request.options
    if variable.is_factor:
        if refused := options.keys() - {"df"}:
            raise request.error(f"{variable.label} is a factor, so it takes no {min(refused)}=")
        if variable.kind == "text" and len(variable.levels) > max(request.summary.n / 2, 20):
            warn(
                f"{variable.label} is text, such as {listing(variable.levels[:3])}, so "
                f"{request.factor.label} is a factor with {len(variable.levels):,} levels in "
                f"{request.summary.n:,} rows. If it holds numbers or dates, convert it; if it is a "
                "factor, make it categorical."
            )
        return _levels(variable, variable.ordered)
    request.require_varying()
    m, warp = request.order(2, range(1, 4)), request.flag("warp")
    if warp and options.keys() & {"period", "domain"}:
        raise request.error("warp=True takes no period= or domain=")
    if "period" not in options:
        # Two distinct values cannot determine an unpenalised parabola.
        two_valued = m == 3 and np.isin(request.sites(), request.span()).all()
        spline, x = Spline(*_domain(request), m=2 if two_valued else m), request.sites()[:, 0]
        return WarpedSpline.of(spline, x, request.counts, request.span()) if warp else spline
    if "domain" in options:
        raise request.error("period= sets the domain. Give one of period= and domain=")
    kind = "number" if variable.kind == "number" else "duration"
    period = request.quantity("period", options["period"], kind)
    if period <= 0:
        raise request.error(f"period must be positive, not {options['period']!r}")
    turns = (np.append(request.sites(), request.span()) - request.span()[0]) / period
    if np.abs(turns - turns.round()).max() < 1e-12:
        raise request.error(f"{variable.label} is constant modulo the period. Check its units")
    return Spline(0.0, period, m, periodic=True)


def _levels(variable: Variable, ordered: bool) -> Space:
    """Return the space of a factor. Two levels have one contrast, which is left unpenalised."""
    count = len(variable.levels)
    if count == 2:
        return Coded((f"{variable.levels[1]} - {variable.levels[0]}",), np.array([[-0.5], [0.5]]))
    if not ordered:
        return Nominal(count)
    remedy = "Smooth its codes as numbers."
    _limits.require(count, _limits.ORDERED_LEVELS, f"Ordered levels of {variable.label}", remedy)
    return OrderedLevels(count)


def _plain(request: _Request) -> Space:
    """Return the space of a bare variable inside a smooth term, or of an offset."""
    variable = request.variables[0]
    if variable.is_factor:
        return _levels(variable, ordered=False)
    return Linear(variable.names or ("",))


_SPACES: dict[str, Callable[[_Request], Space | Mapping[str, Space]]] = {
    "s": _spline,
    "plain": _plain,
    "offset": _plain,
    **{name: call.choose for name, call in CALLS.items()},
}


def _options(factor: Factor, schema: Schema, is_factor: bool) -> dict[str, Any]:
    """Gather the options given for a factor anywhere in the formula."""
    found: dict[str, Any] = {}
    for option in schema.formula.options_of(factor):
        if not (option.shared and is_factor):
            value = evaluate(option.source, {}, schema.context)
            first = found.setdefault(option.name, value)
            if first is not value and not np.array_equal(first, value):
                raise SSANOVAError(
                    f"{factor.label} has conflicting options: {option.name}={first!r} "
                    f"and {option.name}={value!r}. For two smooths of it, write the values out."
                )
    return found


def marginals_of(factor: Factor, schema: Schema, summary: DataSummary) -> dict[str, Marginal]:
    """Return the marginals that a factor adds up, by name. All but ``lags()`` have one, unnamed."""
    keys = keys_of(factor)
    variables = [schema.variables[key] for key in keys]
    request = _Request(factor, variables, _options(factor, schema, variables[0].is_factor), summary)
    spaces = found if isinstance(found := _SPACES[factor.kind](request), Mapping) else {"": found}
    is_stacked = factor.kind in SPATIAL_CALLS
    return {name: Marginal(keys, space, is_stacked) for name, space in spaces.items()}


def marginal_of(factor: Factor, schema: Schema, summary: DataSummary) -> Marginal:
    """Return the first marginal of a factor, chosen by its kind, its options and the data."""
    return next(iter(marginals_of(factor, schema, summary).values()))
