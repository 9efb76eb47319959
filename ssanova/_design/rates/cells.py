"""Count the observations of a density in cells, which are also the nodes of its integral."""

from collections.abc import Sequence
from dataclasses import replace
from math import prod

import numpy as np

from ssanova import _limits
from ssanova._data.rows import STRATUM, Columns, Rows, take
from ssanova._data.schema import ONES, Schema, ones
from ssanova._data.summary import summary_of
from ssanova._design.build import expand_terms
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design
from ssanova._design.marginals import default_domain
from ssanova._design.rates.heaps import spread_ties
from ssanova._design.rates.identified import centred, identified_terms
from ssanova._linalg import Array
from ssanova._messages import warn
from ssanova._spaces.spline import Spline
from ssanova._spaces.warp import Warp, quantiles, warp_for

Edges = tuple[tuple[str, Array], ...]
Warps = tuple[tuple[str, float, float, Array, Array], ...]  # a key, and the fields of its `Warp`

# The fewest and the most cells along each numeric variable, by how many there are. A cell adds a
# twelfth of its squared width to the variance. That stays far below the sampling error if the cells
# grow as the fourth root of the rows, from _FEW_ROWS on.
_CELLS, _FEW_ROWS = {1: (240, 1_000), 2: (40, 140), 3: (18, 26)}, 1_000
# With one number given and one modelled, the given one has this many times as many cells, because
# its cells blur a steep dependence.
_LONE_GIVEN = 2
_MOST_COPIES = 200_000  # about the most rows that weighted rows are expanded to, to spread them
_EVEN = 0.2  # the share of the edges that are spaced evenly, whatever the data
_EMPTY = 0.02  # the weight of an empty cell in choosing features, as a share of the mean count
# A density ends in a cliff if this share of the data is as near their end as the default margin is
# wide. Uniform data have a twentieth there, and exponential data a quarter or more.
_CLIFF = 0.15
# The margin beyond a cliff is three mean gaps among the ten outermost values. A spline need not dip
# for so few missing values, and a new one falls beyond it once in about fifteen whole samples.
_MARGIN_GAPS, _OUTER_GAPS = 3, 10


def spline_of(design: Design, key: str) -> Spline | None:
    """Return the spline of a variable, if the model has one."""
    spaces = (marginal.space for marginal in design.marginals if marginal.keys == (key,))
    return next((space for space in spaces if isinstance(space, Spline)), None)


def _stated_domain(design: Design, key: str) -> tuple[float, float] | None:
    """Return the domain of a variable, if the formula gives that or its period."""
    options = design.schema.formula.options
    is_stated = any(o.name in ("domain", "period") and o.factor.sources[0] == key for o in options)
    spline = spline_of(design, key)
    return (spline.lower, spline.upper) if spline and is_stated else None


def _domain(design: Design, rows: Rows, key: str, is_warped: bool) -> tuple[float, float]:
    """Return the interval outside which the density of a variable is zero.

    A smooth density spills over a cliff into any margin, so that margin is cut short. The ends of a
    warped variable all count as cliffs, since the warp has stretched any that it had.
    """
    if stated := _stated_domain(design, key):
        return stated
    x, gaps = rows.columns[key], min(_OUTER_GAPS, len(rows) - 1)
    ends, outer = np.array([x.min(), x.max()]), np.sort(x)[[gaps, -1 - gaps]]
    default = np.array(default_domain(*ends))
    inner = quantiles(x, rows.weights, np.array([_CLIFF, 1 - _CLIFF]))
    is_cliff = is_warped | (np.abs(inner - ends) < np.abs(default - ends))
    short = np.clip(ends + (ends - outer) * _MARGIN_GAPS / gaps, *default)
    lower, upper = np.where(is_cliff, short, default)
    return lower, upper


def _warps(design: Design, rows: Rows, modelled: Sequence[str]) -> dict[str, Warp]:
    """Return the warp of each number that needs one, unless it is periodic or in a plain term."""
    formula, found = design.schema.formula, {}
    plain = {factor.sources[0] for factor in formula.factors if factor.kind in ("plain", "by")}
    for key, variable in design.schema.variables.items():
        spline = spline_of(design, key)
        if variable.is_factor or (spline and spline.periodic):
            continue
        x, weights = rows.columns[key], rows.weights
        if key not in modelled:  # so its ties have not been spread
            weights = np.ones(len(x := np.unique(x)))
        warp = warp_for(x, weights, _stated_domain(design, key) or (x.min(), x.max()))
        if warp and key not in plain:
            found[key] = warp
        elif warp and spline and key in modelled:
            warn(
                f"{variable.label} is too skewed for a spline in its own units, to which a plain "
                f"term ties it, so its density may be far off. Write s({variable.label}) wherever "
                f"it appears, as in s({variable.label}) * z."
            )
    return found


def _edges(x: Array, domain: tuple[float, float], count: int) -> Array:
    """Return the edges of ``count`` cells that cover the domain.

    Their widths go as one over the root of the density of x, so that the tails get some cells.
    """
    values = np.unique(np.append(x, domain))
    need = np.cumsum(np.sqrt(np.diff(values, prepend=values[0])))
    reached = (1 - _EVEN) * need / need[-1] + _EVEN * (values - domain[0]) / np.ptp(domain)
    return np.interp(np.linspace(0, 1, count + 1), reached, values)


def _with_ties_spread(data: Dataset, keys: Sequence[str]) -> Rows:
    """Return the rows with the tied values of some variables spread out.

    The rows are sorted first, so that the result does not depend on their order.
    """
    rows, design, rng = data.rows, data.design, np.random.default_rng(0)
    rows = rows.take(np.lexsort([rows.weights, *(rows.columns[k] for k in sorted(rows.columns))]))
    # A row of weight w stands for w tied observations, so it is copied for each to be spread.
    copies = np.ceil(rows.weights * min(1, _MOST_COPIES / rows.weights.sum())).astype(int)
    originals = np.repeat(np.arange(len(rows)), copies)
    rows = replace(rows, weights=rows.weights / copies).take(originals)
    columns = dict(rows.columns)
    for key in sorted(keys):
        x, spline = spread_ties(columns[key], rng), spline_of(design, key)
        if spline and spline.periodic:
            x = x % spline.upper
        elif spline and _stated_domain(design, key):  # so reflect at the ends
            x = spline.lower + np.abs(x - spline.lower)
            x = np.clip(spline.upper - np.abs(spline.upper - x), spline.lower, spline.upper)
        columns[key] = x
    return replace(rows, columns=columns)


def _strata(design: Design, rows: Rows, keys: Sequence[str], cells: int) -> tuple[Columns, Array]:
    """Group the rows by the given variables. Return each group's mean, and each row's group."""
    codes, columns = [np.zeros(len(rows), dtype=int)], {key: rows.columns[key] for key in keys}
    numeric = [key for key in keys if not design.schema.variables[key].is_factor]
    for key, x in columns.items():
        if (spline := spline_of(design, key)) and spline.periodic:
            columns[key] = x = x % spline.upper
        if key in numeric and len(np.unique(x)) > cells:
            x = np.searchsorted(_edges(x, (x.min(), x.max()), cells)[1:-1], x)
        codes.append(np.unique(x, return_inverse=True)[1])
    _, first, stratum = np.unique(codes, axis=1, return_index=True, return_inverse=True)
    stratum = stratum.ravel()
    weights = np.bincount(stratum, rows.weights)
    means = {key: np.bincount(stratum, rows.weights * columns[key]) / weights for key in numeric}
    return take(columns, first) | means, stratum


def crossed(given: Columns, size: int, axes: Columns) -> Columns:
    """Return each of ``size`` given points with every combination of the values along some axes."""
    places = np.indices((size, *map(len, axes.values()))).reshape(len(axes) + 1, -1)
    along_axes = {
        key: values[place] for (key, values), place in zip(axes.items(), places[1:], strict=True)
    }
    return take(given, places[0]) | along_axes | {ONES: ones(places.shape[1]), STRATUM: places[0]}


def cell_data(
    schema: Schema, rows: Rows, given: Sequence[str]
) -> tuple[Dataset, Edges, list[str], Warps]:
    """Return the cells, the modelled numbers' edges, the modelled factors' keys, and any warps.

    Each cell is a row of the data set. Its weight is its volume, and its response is its count
    divided by its volume. The cells are in the warped variables, and the edges in the caller's.
    ``given`` names the columns that are conditioned on.
    """
    variables = schema.variables
    conditions = [key for key, variable in variables.items() if variable.columns[0] in given]
    modelled = [key for key in variables if key not in conditions]
    factors = [key for key in modelled if variables[key].is_factor]
    numeric = [key for key in modelled if not variables[key].is_factor]
    # The model is checked on the rows as given, since spreading would hide a constant or collinear
    # column. Its spaces are then chosen for the spread values, which their domains must hold.
    checked = Dataset.of(schema, rows)
    rows = _with_ties_spread(checked, numeric)
    warps = _warps(checked.design, rows, numeric)
    slopes = [w.log_slope(rows.columns[k]) for k, w in warps.items() if k in numeric]
    # With volumes in this unit, the log likelihood of the cells is that of the caller's variables.
    unit = np.exp(-sum(np.average(slope, weights=rows.weights) for slope in slopes))
    warped = {k: np.clip(w(rows.columns[k]), w.lower, w.upper) for k, w in warps.items()}
    rows = replace(rows, columns=rows.columns | warped)
    design = identified_terms(expand_terms(schema, summary_of(rows), rows), given)

    dimensions = sum(not variable.is_factor for variable in variables.values())
    fewest, most = _CELLS[max(dimensions, 1)]
    count = int(np.clip(fewest * (len(rows) / _FEW_ROWS) ** 0.25, fewest, most))
    more = _LONE_GIVEN if (dimensions, len(numeric)) == (2, 1) else 1
    points, stratum = _strata(design, rows, conditions, more * count)
    edges = {
        k: _edges(rows.columns[k], _domain(checked.design, rows, k, k in warps), count)
        for k in numeric
    }
    axes = {key: (breaks[1:] + breaks[:-1]) / 2 for key, breaks in edges.items()}
    axes |= {key: np.arange(len(variables[key].levels)) for key in factors}
    shape = (stratum.max() + 1, *map(len, axes.values()))
    _limits.require(
        prod(shape), _limits.NODES, "Cells of the density", "Pool levels, or drop a factor."
    )

    places = [np.searchsorted(breaks[1:-1], rows.columns[key]) for key, breaks in edges.items()]
    cell = np.ravel_multi_index([stratum, *places, *(rows.columns[key] for key in factors)], shape)
    counts, volumes = np.bincount(cell, rows.weights, prod(shape)), np.full(shape, unit)
    for axis, breaks in enumerate(edges.values(), 1):
        volumes *= np.diff(breaks).reshape(-1, *[1] * (len(shape) - axis - 1))
    cells = Rows(crossed(points, shape[0], axes), counts / volumes.ravel(), volumes.ravel())

    summary = summary_of(cells)
    weights = summary.sample.weights * summary.sample.y + _EMPTY * counts.mean()
    data = Dataset(design, cells, replace(summary, weights=weights), np.empty((0, 0)))
    for key in edges.keys() & warps.keys():
        edges[key] = warps[key].inverse(edges[key])
    stored = tuple((key, *warp) for key, warp in warps.items())
    return centred(data, design), tuple(edges.items()), factors, stored
