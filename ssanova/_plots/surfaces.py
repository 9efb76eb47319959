"""Draw values over a plane, blank where there are no data, with one scale for all the slices."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colorbar import Colorbar, make_axes_gridspec
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from ssanova._linalg import Array
from ssanova._plots import marks
from ssanova._plots.dimensions import Dimension
from ssanova._plots.labels import LITERAL, wrapped

_CONTOURS = 20
# Data on a grid should leave no holes in its cells. So the step between two of its values counts
# as at most this many radii of the mask. Below √2, the centre of a cell is within one of a corner.
_LONGEST_STEP = 1.3
_GAP = 6  # times the median step; a longer one is a real gap in the data, and is not shortened


class Sheet(NamedTuple):
    """The values of one slice, with a row for each y, and the (x, y) of its data if known."""

    z: Array
    sites: tuple[Array, Array] | None


@dataclass(frozen=True)
class Plane:
    """Two dimensions with a grid along each.

    ``aspect`` is matplotlib's, for a map. ``on_sphere`` says they are longitude and latitude.
    """

    axes: Sequence[Dimension]
    grids: Sequence[Array]
    aspect: float | None
    on_sphere: bool = False

    @property
    def mesh(self) -> Sequence[Array]:
        return np.meshgrid(*self.grids)

    def sheet(self, values: Array, rows: Array | None, mask: float | None) -> Sheet:
        """Return the values at the mesh as a sheet, blank where it is far from the data.

        The data are the rows of the sample that ``rows`` marks. ``mask`` is the distance that
        counts as far, as a share of the plot's size.
        """
        (x, y), z = (axis.observed for axis in self.axes), values.reshape(self.mesh[0].shape)
        if x is None or y is None or rows is None or not rows.any() or self.axes[0].levels:
            return Sheet(z, None)
        sites = x[rows], y[rows]
        return Sheet(z if mask is None else np.where(self._is_far(sites, mask), np.nan, z), sites)

    def _is_far(self, sites: Sequence[Array], mask: float) -> Array:
        """Mark the points of the mesh with no site within ``mask`` of the plot's size."""
        if self.on_sphere:
            extent = max(axis.profile.high - axis.profile.low for axis in self.axes)
            radius = mask * np.radians(min(extent, 180))
            nodes, seen = (_on_sphere(*points) / radius for points in (self.mesh, sites))
        else:
            nodes, seen = self._in_radii(self.mesh, mask), self._in_radii(sites, mask)
        return (KDTree(seen).query(nodes)[0] > 1).reshape(self.mesh[0].shape)

    def _in_radii(self, points: Sequence[Array], mask: float) -> Array:
        """Return the (points, 2) coordinates in which the mask has a radius of one."""
        pairs = zip(self.axes, points, strict=True)
        return np.column_stack([np.interp(a.share(x.ravel()), *_radii(a, mask)) for a, x in pairs])

    def draw(
        self, axes: Sequence[Axes], sheets: Sequence[Sheet], label: str, rug: bool, signed: bool
    ) -> None:
        """Draw ranges as filled contours and levels as tiles; if ``signed``, in two colours."""
        x, y = (axis.position(grid) for axis, grid in zip(self.axes, self.grids, strict=True))
        levels, colours = _scale(np.array([sheet.z for sheet in sheets]), signed)
        for ax, (z, sites) in zip(axes, sheets, strict=True):
            for dimension, axis in zip(self.axes, (ax.xaxis, ax.yaxis), strict=True):
                dimension.decorate(axis)
                if dimension.levels:
                    marks.name_levels(axis, dimension)
            if self.axes[0].levels:
                filled: Any = ax.pcolormesh(x, y, z, rasterized=True, **colours)
            else:
                filled = ax.contourf(x, y, z, levels, **colours)
                if np.isfinite(z).any() and np.nanmin(z) < np.nanmax(z):
                    ax.contour(
                        x, y, z, levels, colors="k", linewidths=0.3, linestyles="-", alpha=0.4
                    )
            if self.aspect:
                ax.set_aspect(self.aspect)
            ax.spines[:].set_visible(True)
            if sites and rug:
                self._mark(ax, *sites)
        bar = _colour_bar(axes, filled, levels[len(levels) // 2 % 2 :: 2])
        bar.set_label(wrapped(label), **LITERAL)

    def _mark(self, ax: Axes, x: Array, y: Array) -> None:
        """Mark where the data lie."""
        shown = slice(None, None, -(-len(x) // (2 * marks.MOST_IN_RUG)))
        x, y = self.axes[0].position(x[shown]), self.axes[1].position(y[shown])
        ax.scatter(x, y, s=2, color="0.1", alpha=0.4, linewidths=0, gid="rug")


def _colour_bar(axes: Sequence[Axes], filled: Any, ticks: Array) -> Colorbar:
    """Add one bar for all the panels, which stays beside them when the figure is laid out."""
    *others, last = axes
    if others and (last.figure.get_constrained_layout() or not last.get_subplotspec()):
        rows = len({ax.get_position(original=True).y0 for ax in axes})
        place: dict[str, Any] = {"pad": 0.03 * rows / len(axes), "aspect": 20 * rows}
        return last.figure.colorbar(filled, ax=axes, ticks=ticks, panchor=False, **place)
    # tight_layout() moves only a bar that belongs to one panel. The others give up as much room.
    for ax in filter(Axes.get_subplotspec, others):
        make_axes_gridspec(ax, pad=0.03)[0].remove()
    return last.figure.colorbar(filled, ax=last, ticks=ticks, pad=0.03)


def _scale(z: Array, signed: bool) -> tuple[Array, dict[str, Any]]:
    """Return the contours and the colours that cover some values."""
    z = z[np.isfinite(z)] if np.isfinite(z).any() else np.zeros(1)
    locator = MaxNLocator(_CONTOURS, steps=[1, 2, 2.5, 5, 10], symmetric=signed)
    if signed:
        limit = float(np.abs(z).max()) or 1.0
        levels = np.asarray(locator.tick_values(-limit, limit))
        return levels, {"cmap": "RdBu_r", "norm": CenteredNorm(0, 1.1 * limit)}
    levels = np.asarray(locator.tick_values(z.min(), z.max()))
    return levels, {"cmap": "viridis", "norm": Normalize(levels[0], levels[-1])}


def _radii(axis: Dimension, mask: float) -> tuple[Array, Array]:
    """Return some shares of the axis, and the distance to each in radii of the mask.

    If the observed values repeat, as on a grid, the steps between them are shortened, so that the
    grid's cells have no holes.
    """
    assert axis.observed is not None
    shares = np.unique(np.clip(np.append(axis.share(axis.observed), [0, 1]), 0, 1))
    steps = np.diff(shares) / mask
    if 2 * len(np.unique(axis.observed)) <= len(axis.observed):
        steps = np.where(steps < _GAP * np.median(steps), np.minimum(steps, _LONGEST_STEP), steps)
    return shares, np.append(0, np.cumsum(steps))


def _on_sphere(longitude: Array, latitude: Array) -> Array:
    east, north = np.radians(longitude.ravel()), np.radians(latitude.ravel())
    return np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )
