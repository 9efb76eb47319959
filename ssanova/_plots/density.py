"""Pictures of a density: curves, contours of each pair of variables, or quantile curves."""

from dataclasses import replace
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ssanova._data.rows import Columns, take
from ssanova._design.rates.cells import crossed
from ssanova._inference.rates.density import FittedDensity
from ssanova._linalg import Array
from ssanova._plots.canvas import COLOURS, DASHES, colour_of, label_values, legend, subtitle
from ssanova._plots.dimensions import dimensions_of
from ssanova._plots.layout import axes_for
from ssanova._plots.maps import aspect_of
from ssanova._plots.marks import name_levels, rug, scatter
from ssanova._plots.sample import sample_of

_QUANTILES = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
_CONTOURS = np.array([0.99, 0.95, 0.75, 0.5, 0.25])  # the probability inside each
_POINTS = 100


class _DensityPlot:
    """A density, with each given variable at its typical value unless a panel varies it."""

    def __init__(self, density: FittedDensity) -> None:
        fitted, sample = density.fitted, sample_of(density.fitted)
        schema, self.density = fitted.design.schema, density
        self.along = {key: dimensions_of(fitted, key, sample)[0] for key in schema.variables}
        for key, x in density.folded(sample.points).items() if sample else ():
            self.along[key] = replace(self.along[key], observed=x)
        typical = {name: fitted.profiles[name].typical() for name in schema.columns()}
        self.typical = take(schema.encode(pd.DataFrame(typical), schema.variables)[0], [0])

    def _varied(self, axes: Columns) -> Columns:
        """Return every combination of some variables' values, with the others at typical ones."""
        return crossed(self.typical, 1, axes)

    def _show_held_values(self, ax: Axes, varied: list[str]) -> None:
        """Say above the panel where the given variables that it does not vary are held."""
        held = ((self.along[k], self.typical[k][0]) for k in self.density.given if k not in varied)
        subtitle(
            ax, *(f"{dimension.label} = {dimension.describe(value)}" for dimension, value in held)
        )

    def _lines(
        self, ax: Axes, key: str, x: Array, lines: Array, names: list[str], title: str
    ) -> None:
        """Draw each row of ``lines`` against the values x of one variable, with a legend."""
        along = self.along[key]
        handles = [
            ax.plot(
                along.position(x), y, color=colour_of(ax, i), linestyle=DASHES[i % len(DASHES)]
            )[0]
            for i, y in enumerate(lines)
        ]
        along.decorate(ax.xaxis)
        if 1 < len(lines) <= len(COLOURS):
            legend(ax, handles, names, title)

    def _combinations(self, factors: list[str]) -> tuple[Columns, list[str], str]:
        """Return some factors' codes, a name for each combination of levels, and a legend title."""
        levels = [self.along[key].levels for key in factors]
        names = [", ".join(map(str, combination)) for combination in product(*levels)]
        codes = {key: self.along[key].grid(0) for key in factors}
        return codes, names, ", ".join(self.along[key].label for key in factors)

    def curves(self, ax: Axes, key: str, factors: list[str]) -> None:
        """Draw the density along one number, with a curve for each combination of some factors."""
        density, (codes, names, title) = self.density, self._combinations(factors)
        x = density.fine_edges[key][::2] if key in density.edges else self.along[key].grid(_POINTS)
        values = np.exp(density.log_density(self._varied(codes | {key: x})))
        self._lines(ax, key, x, values.reshape(-1, len(x)), names, title)
        label_values(ax, "density" if density.edges else "probability")
        rug(ax, self.along[key])
        self._show_held_values(ax, [key, *factors])

    def quantile_curves(self, ax: Axes, key: str, response: str) -> None:
        """Draw quantiles of the modelled variable ``response`` along a given one, over the data."""
        x, y = self.along[key], self.along[response]
        if x.observed is not None and y.observed is not None:
            scatter(ax, x.position(x.observed), y.position(y.observed))
        found = self.density.quantiles(self._varied({key: (grid := x.grid(_POINTS))}), _QUANTILES)
        self._lines(ax, key, grid, y.position(found.T), [f"{q:.0%}" for q in _QUANTILES], "")
        y.decorate(ax.yaxis)
        self._show_held_values(ax, [key])

    def contours(self, ax: Axes, pair: tuple[str, str]) -> None:
        """Draw the regions of highest density of two variables, with the others summed out."""
        edges, table = self.density.fine_edges, self.density.table(self.typical)
        masses = np.einsum(table, range(table.ndim), [[*edges].index(key) for key in pair])
        heights = masses / np.outer(*(np.diff(edges[key]) for key in pair))
        order = np.argsort(-heights, axis=None)
        enclosed = np.cumsum(masses.ravel()[order])
        levels = heights.ravel()[order][np.searchsorted(enclosed, _CONTOURS)]
        x, y = (self.along[key] for key in pair)
        if x.observed is not None and y.observed is not None and not self.density.given:
            scatter(ax, x.position(x.observed), y.position(y.observed))
        grids = (self.along[k].position((edges[k][1:] + edges[k][:-1]) / 2) for k in pair)
        lines = ax.contour(*grids, heights.T, np.unique(levels), colors=colour_of(ax, 0))
        names = {height: f"{p:.0%}" for height, p in zip(levels, _CONTOURS, strict=True)}
        ax.clabel(lines, fmt=names, fontsize="small")
        x.decorate(ax.xaxis)
        y.decorate(ax.yaxis)
        if aspect := aspect_of(self.density.fitted.design, (x, y)):
            ax.set_aspect(aspect)
        self._show_held_values(ax, [])

    def bars(self, ax: Axes, key: str) -> None:
        """Draw the probability of each level of one factor, with the others summed out."""
        table, dimension = self.density.table(self.typical), self.along[key]
        shares = np.einsum(table, range(table.ndim), [[*self.density.levels].index(key)])
        ax.bar(dimension.grid(0), shares, color=colour_of(ax, 0))
        name_levels(ax.xaxis, dimension)
        dimension.decorate(ax.xaxis)
        label_values(ax, "probability")
        self._show_held_values(ax, [])


def draw_density(density: FittedDensity, given_axes: Any) -> list[Axes]:
    """Draw the panels that suit the variables, on the caller's axes or on new ones."""
    plot, numbers, factors = _DensityPlot(density), [*density.edges], [*density.levels]
    conditions = [key for key in density.given if not plot.along[key].levels]
    panels: list[tuple[Any, ...]]
    if len(numbers) > 1:
        panels = [(plot.contours, pair) for pair in combinations(numbers, 2)]
    elif numbers and conditions and not factors:
        panels = [(plot.quantile_curves, key, *numbers) for key in conditions]
    elif numbers:
        groups = [key for key in density.given if key not in conditions]
        panels = [(plot.curves, *numbers, groups + factors)]
    else:
        panels = [(plot.curves, key, factors) for key in conditions]
        panels = panels or [(plot.bars, key) for key in factors]
    axes = axes_for(len(panels), given_axes)
    for ax, (draw, *arguments) in zip(axes, panels, strict=True):
        draw(ax, *arguments)
    return axes
