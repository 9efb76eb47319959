"""Decide how each term is shown: against what, by what, and in which slices."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ssanova._data.profiles import ColumnProfile
from ssanova._data.rows import Columns
from ssanova._data.schema import ONES, keys_of, ones
from ssanova._design.design import Selection
from ssanova._formula.expressions import is_name
from ssanova._formula.terms import Factor, Term
from ssanova._inference.fitted import FittedModel
from ssanova._linalg import Array
from ssanova._plots.dimensions import Dimension, dimensions_of
from ssanova._plots.labels import readable_term
from ssanova._plots.marks import MOST_GROUPS
from ssanova._plots.probes import POSITION, Probe, probes_of
from ssanova._plots.sample import Sample
from ssanova._spaces.table import CURVE_CALLS

_MOST_SLICES = 9
_MOST_TILES = 150  # along each side


@dataclass(frozen=True)
class View:
    """A term along one dimension, perhaps by the levels of another, or over a plane of two.

    Attributes
    ----------
    term, label : the term's own label, and the name of what is drawn.
    multipliers : the variables that are set to one, so that the term is their coefficient.
    slices : the values of the remaining dimensions, in each panel.
    on_sphere : whether the plane is longitude by latitude.
    probe : for a term that reads a curve, the curves that its dimensions stand for.
    """

    term: str
    label: str
    selection: Selection
    axes: tuple[Dimension, ...]
    by: Dimension | None = None
    multipliers: tuple[str, ...] = ()
    slices: tuple[dict[Dimension, Any], ...] = ({},)
    on_sphere: bool = False
    probe: Probe | None = None

    def grids(self, n: int) -> list[Array]:
        """Return the values along each axis."""

        def along(axis: Dimension) -> Array:
            if self.probe and axis.key == POSITION:
                return np.sort(self.probe.positions)
            if len(self.axes) == 1:
                return axis.along_curve(n)
            return axis.few(_MOST_TILES) if self.axes[0].levels else axis.grid(n)

        return [*map(along, self.axes)]

    def encode(self, fitted: FittedModel, at: dict[Dimension, Any]) -> Columns:
        """Return the term's variables where the dimensions have these values, broadcast."""
        values = dict(zip(at, map(np.ravel, np.broadcast_arrays(*at.values())), strict=True))
        size, schema = len(next(iter(values.values()))), fitted.design.schema
        columns = {ONES: ones(size)} | {key: np.ones(size) for key in self.multipliers}
        columns |= {d.key: d.encoded(x) for d, x in values.items() if d.key}
        columns |= {self.probe.key: self.probe.curves(columns)} if self.probe else {}
        frame = pd.DataFrame({d.label: d.decode(x) for d, x in values.items() if not d.key})
        rest = [key for key in fitted.design.keys(self.selection) if key not in columns]
        return columns | {key: schema.variables[key].encode(frame, schema.context) for key in rest}


def views_of(fitted: FittedModel, label: str, sample: Sample | None) -> list[View]:
    """Return the views of the term with this label, which may be the intercept. Lags have two."""
    design = fitted.design
    selection, variables = design.select([label]), design.schema.variables
    term = next((term for term in design.schema.formula.terms if term.label == label), None)
    if term is None:
        one_level = Dimension("", ColumnProfile("levels", 0, (label,)), None, label)
        return [View(label, label, selection, (one_level,))]

    def is_multiplier(factor: Factor) -> bool:
        variable = variables[keys_of(factor)[0]]
        numeric = not (variable.is_factor or variable.names)
        return term.is_smooth and factor.kind == "plain" and numeric

    multipliers = [factor for factor in term.factors if is_multiplier(factor)]
    # The coordinates of a map stay together in the plane, with the longitude across.
    curves = [factor for factor in term.factors if factor.kind in CURVE_CALLS]
    factors = [factor for factor in term.factors if factor not in multipliers + curves]
    factors.sort(key=lambda factor: len(keys_of(factor)) == 1)
    keys = [key for f in factors for key in keys_of(f)[:: -1 if f.kind == "sphere" else 1]]
    found = {(d.key, d.label): d for key in keys for d in _dimensions(fitted, key, sample)}
    name = readable_term(term)
    if multipliers:
        name = f"coefficient of {readable_term(Term(tuple(multipliers)))} in {name}"
    elif not term.is_smooth:
        name = f"effect of {name}"
    on_sphere = not curves and factors[0].kind == "sphere"
    held = tuple(factor.sources[0] for factor in multipliers)

    def view(name: str, leading: list[Dimension], probe: Probe | None) -> View:
        axes, by, rest = _arrange([*leading, *found.values()])
        return View(label, name, selection, tuple(axes), by, held, _slices(rest), on_sphere, probe)

    if not curves:
        return [view(name, [], None)]
    return [view(*each) for each in probes_of(fitted, keys_of(curves[0])[0], name, sample)]


def _dimensions(fitted: FittedModel, key: str, sample: Sample | None) -> list[Dimension]:
    """Return what a variable is plotted against, with booleans and indicators as two levels."""
    variable = fitted.design.schema.variables[key]
    if is_name(variable.source) and not variable.is_factor:
        column = Dimension.of_column(fitted, variable.columns[0], sample)
        if len(column.levels) == 2:
            return [column]
    return [dimension.as_indicator(fitted) for dimension in dimensions_of(fitted, key, sample)]


def _arrange(
    dimensions: list[Dimension],
) -> tuple[list[Dimension], Dimension | None, list[Dimension]]:
    """Return the dimensions for the axes, the one for the colours, and those to slice."""
    ranges = [dimension for dimension in dimensions if not dimension.levels]
    factors = sorted((d for d in dimensions if d.levels), key=lambda d: -len(d.levels))
    first, *rest = [*ranges, *factors]
    if len(ranges) > 1 or (not ranges and rest and len(rest[0].levels) > MOST_GROUPS):
        return [first, rest[0]], None, rest[1:]
    return [first], rest[0] if rest else None, rest[1:]


def _slices(dimensions: list[Dimension]) -> tuple[dict[Dimension, Any], ...]:
    """Cross a few values of the first three dimensions, and hold any others at one."""
    counts = [3] * len(dimensions) if len(dimensions) < 3 else [2, 2, 2]
    if len(dimensions) == 1 and dimensions[0].levels:
        counts = [_MOST_SLICES]
    counts += [1] * (len(dimensions) - len(counts))
    values = [dimension.few(n) for dimension, n in zip(dimensions, counts, strict=True)]
    return tuple(dict(zip(dimensions, chosen, strict=True)) for chosen in product(*values))
