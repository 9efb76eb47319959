"""Turn a request for values, differences or slopes into linear functionals of f."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssanova._data.rows import Columns, count, take
from ssanova._data.tables.dtypes import as_floats, from_floats, kind_of, zone_of
from ssanova._data.tables.frames import as_table, header_of, partly_read, per_row, select
from ssanova._design.by_cells import require_curves
from ssanova._design.design import Design, Selection
from ssanova._engines.protocol import Process
from ssanova._fitting.estimate import Estimate
from ssanova._formula.expressions import is_name, is_stepwise
from ssanova._formula.names import identifier
from ssanova._inference.predictions.noise import NormalNoise, noise_of
from ssanova._inference.predictions.target import Target
from ssanova._likelihoods.links import Link
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, choose, suggestion
from ssanova._spaces.spline import Spline
from ssanova._spaces.warped import WarpedSpline

Terms = str | Iterable[str] | None

_IDENTITY = Link("identity")
_STEP = 1e-4  # of a column's range, for central differences


def spellings_of(terms: Terms) -> list[str]:
    """Return the names in ``terms=`` or ``exclude=``, which may be one, several or None."""
    if isinstance(terms, str):
        return [terms]
    if terms is None or isinstance(terms, Iterable):
        return [] if terms is None else list(terms)
    raise SSANOVAError(f"Name a term as text, such as 's(x)', or several in a list, not {terms!r}.")


def chosen(design: Design, terms: Terms, exclude: Terms) -> Selection:
    """Return the parts of ``terms``, by default of all, less those of ``exclude``."""

    def parts(spellings: Terms, default: Selection) -> Selection:
        return default if spellings is None else design.select(spellings_of(spellings))

    return parts(terms, design.everything) - parts(exclude, frozenset())


@dataclass(frozen=True)
class Points:
    """A frame with its complete rows encoded. The frame is pandas', or is `PartlyRead`."""

    frame: Any
    columns: Columns
    complete: Array

    @classmethod
    def of(cls, design: Design, data: Any, selection: Selection) -> "Points":
        data, keys = as_table(data), design.keys(selection)
        data = design.schema.with_lags(data, keys)
        _require_groups(design, header_of(data), keys)
        frame = partly_read(data, design.schema.columns(keys))
        columns, complete = design.schema.encode(frame, keys)
        require_curves(design, columns, selection)
        return cls(frame, columns, complete)

    def beside(self, other: "Points") -> "Points":
        """Return a single row repeated to match the other frame, which then labels the rows."""
        if len(self.frame) != 1 or len(other.frame) == 1:
            return self
        complete = np.repeat(self.complete, len(other.frame))
        return Points(other.frame, take(self.columns, np.zeros(complete.sum(), int)), complete)

    def only(self, wanted: Array) -> Columns:
        """Return the encoded rows that are marked, all of which must be complete."""
        return take(self.columns, np.flatnonzero(wanted[self.complete]))


def _require_groups(design: Design, header: list[Any], keys: list[str]) -> None:
    """Offer the population's curve for data that lack only the groups of random effects."""
    schema = design.schema
    fixed = schema.columns(
        key for key in keys if key in schema.variables and not schema.variables[key].grouping
    )
    absent = [name for name in schema.columns(keys) if name not in header]
    if absent and set(absent).isdisjoint(fixed):
        needing = [
            part.term
            for part in design.parts
            if set(absent) & set(design.columns_read({part.name}))
        ]
        raise SSANOVAError(
            f"The data have no column {absent[0]!r}. For the population, pass "
            f"exclude={list(dict.fromkeys(needing))}."
        )


def weights_at(points: Points, weights: Any) -> Array:
    """Return the weights of new observations at the complete rows."""
    frame = points.frame
    if isinstance(weights, str):
        weights = select(frame, [weights])[weights]
    elif np.ndim(weights) == 0:
        weights = np.full(len(frame), weights)
    column = per_row(weights, "weights=", len(frame), frame.index)[points.complete]
    if len(column) and (kind_of(column) != "number" or not (as_floats(column, "number") > 0).all()):
        raise SSANOVAError("weights= must be positive numbers, with none missing.")
    return as_floats(column, "number")


def linear_values(estimate: Estimate, columns: Columns, selection: Selection) -> Array:
    """Return the sum of the selected parts, with any selected offset."""
    if not count(columns):
        return np.empty(0)
    design, values = estimate.posterior.design, estimate.posterior.mean(columns, selection)
    return values + design.offset(columns, selection) if design.offsets else values


def _link(estimate: Estimate, which: str) -> Link:
    is_mean = choose("which", which, ["mean", "linear"]) == "mean"
    return estimate.family.link if is_mean else _IDENTITY


def values_at(
    estimate: Estimate,
    points: Points,
    selection: Selection,
    which: str,
    weights: Array | float = 1.0,
) -> Target:
    """Return the sum of the selected parts at some points, as a mean or a linear predictor."""
    link, noise = _link(estimate, which), noise_of(estimate.family, which, weights)
    values = linear_values(estimate, points.columns, selection)
    combination = [(1.0, points.columns)]
    f = estimate.whole_posterior.sum_of(selection)
    return Target(f, combination, values, link, points.frame, points.complete, noise)


def effect_at(effect: Process, points: Points) -> Target:
    """Return the values of an effect, which are on the scale of the link."""
    values, combination = effect.mean(points.columns), [(1.0, points.columns)]
    return Target(effect, combination, values, _IDENTITY, points.frame, points.complete)


def difference_of(
    estimate: Estimate, a: Points, b: Points, selection: Selection, which: str, divisor: Any = 1.0
) -> Target:
    """Return (f(a) - f(b)) / divisor. On the scale of the mean it is linearised in f."""
    a, b = a.beside(b), b.beside(a)
    if len(a.frame) != len(b.frame):
        raise SSANOVAError(
            f"A difference is taken row by row, but the frames have {len(a.frame):,} and "
            f"{len(b.frame):,} rows. Give them as many, or give one a single row."
        )
    link, complete = _link(estimate, which), a.complete & b.complete & np.isfinite(divisor)
    first, second = a.only(complete), b.only(complete)
    u, v = (linear_values(estimate, columns, selection) for columns in (first, second))
    divisor = np.broadcast_to(divisor, len(complete))[complete]
    combination = [(link.slope(u) / divisor, first), (-link.slope(v) / divisor, second)]
    change = (link.mean(u) - link.mean(v)) / divisor
    noise = NormalNoise(2.0) if estimate.family.is_linear else None
    f = estimate.whole_posterior.sum_of(selection)
    return Target(f, combination, change, _IDENTITY, a.frame, complete, noise)


def slope_of(
    estimate: Estimate, data: Any, wrt: str, span: float, selection: Selection, which: str
) -> Target:
    """Return the central difference quotient in a column whose range in the fit is ``span``."""
    design = estimate.posterior.design
    given = Points.of(design, data, selection).frame  # so that errors quote the caller's own values
    inputs = design.columns_read(selection)
    frame = select(given, list(dict.fromkeys([*inputs, wrt])))
    column = frame[wrt]
    kind = kind_of(column)
    if kind not in ("number", "date", "duration"):
        raise SSANOVAError(f"A derivative needs numbers or dates, but {wrt!r} holds {kind}.")
    x = as_floats(column, kind)
    step = _STEP * _length(design, wrt, x, span or 1.0)
    if kind == "number":
        # Stay on the same side of zero, where logarithms and roots end.
        raw = all(is_name(design.schema.variables[key].source) for key in _readers(design, wrt))
        steps = np.where(raw | (x == 0), step, np.minimum(step, 1e-3 * np.abs(x)))
        ends = [x + steps, x - steps]
    else:
        ends = [
            pd.Series(from_floats(x + h, kind, zone_of(column) if kind == "date" else None))
            for h in (step, -step)
        ]
    width = np.subtract(*(as_floats(pd.Series(end), kind) for end in ends))
    above, below = (
        Points.of(design, frame.assign(**{wrt: pd.Series(end).array}), selection) for end in ends
    )
    target = difference_of(estimate, above, below, selection, which, width)
    return replace(target, frame=given, noise=None)


def _readers(design: Design, column: str) -> list[str]:
    return [key for key, variable in design.schema.variables.items() if column in variable.columns]


def _length(design: Design, column: str, x: Array, span: float) -> Array:
    """Return the span at each x as any warp stretches it there, or any period that is shorter."""
    name = identifier(column)
    spaces = [m.space for m in design.marginals if m.keys[0] in (name, f"I({name})")]
    periods = [space.upper for space in spaces if isinstance(space, Spline) and space.periodic]
    spans = [space.local_span(x) for space in spaces if isinstance(space, WarpedSpline)]
    return np.min(spans or [np.full(len(x), span)], axis=0).clip(max=min(periods, default=np.inf))


def require_differentiable(design: Design, column: str, selection: Selection) -> None:
    """Refuse a column that the selected parts do not read, or read only in steps."""
    for key, history in design.schema.histories.items():
        if column in history.inputs and key in design.keys(selection):
            raise SSANOVAError(f"{column!r} acts through {history.term}. Use lag_effect().")
    if not (keys := _readers(design, column)):
        hint = suggestion(column, design.schema.columns())
        raise SSANOVAError(f"The model does not depend on {column!r}. {hint}")
    for variable in (design.schema.variables[key] for key in design.keys(selection) if key in keys):
        if variable.is_factor and variable.is_column:
            raise SSANOVAError(
                f"{column!r} is a factor, so it has no derivative. Use difference()."
            )
        if variable.is_factor or is_stepwise(variable.source, column):
            raise SSANOVAError(
                f"{variable.label} moves in steps, so it has no derivative in {column!r}. Make it "
                "a column and take the slope in that, or leave its terms out with exclude=."
            )
