"""Axes to draw on: the caller's, or those of a new figure."""

from collections.abc import Sequence
from itertools import groupby
from math import ceil, sqrt
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.layout_engine import ConstrainedLayoutEngine, PlaceHolderLayoutEngine

from ssanova._messages import SSANOVAError

_PANEL, _ALONE, _SMALL = (4.0, 3.1), (5.6, 3.7), (2.0, 1.65)  # inches
_MOST_SMALL_COLUMNS = 6


class _Figure(Figure):
    """A figure whose ``tight_layout`` is made by the constrained layout.

    matplotlib's own raises an error once there is a colour bar, and cannot space nested grids.
    """

    def tight_layout(
        self,
        *,
        pad: float = 1.08,
        h_pad: float | None = None,
        w_pad: float | None = None,
        rect: tuple[float, float, float, float] | None = None,
    ) -> None:
        """Lay the panels out once, with gaps in sizes of the font, and then leave them there."""
        inches = FontProperties().get_size_in_points() / 72 / 2  # each side has half of a gap
        left, bottom, right, top = (0, 0, 1, 1) if rect is None else rect
        ConstrainedLayoutEngine(
            h_pad=inches * (pad if h_pad is None else h_pad),
            w_pad=inches * (pad if w_pad is None else w_pad),
            rect=(left, bottom, right - left, top - bottom),
        ).execute(self)
        self.set_layout_engine(
            PlaceHolderLayoutEngine(adjust_compatible=True, colorbar_gridspec=False)
        )


class Group(NamedTuple):
    """Some panels that belong together.

    Attributes
    ----------
    is_apart : whether they need rows of their own, as those that share a colour bar do.
    is_small : whether they are small multiples, which are also apart, and share both scales.
    """

    size: int
    is_apart: bool = False
    is_small: bool = False


def axes_for(count: int, given_axes: Any) -> list[Axes]:
    """Return ``count`` axes: the first of the caller's, or those of a new figure."""
    return grouped_axes([Group(count)], given_axes)[0]


def grouped_axes(groups: Sequence[Group], given_axes: Any) -> list[list[Axes]]:
    """Return a list of axes for each group of panels: the caller's, or those of a new figure."""
    count = sum(group.size for group in groups)
    axes = _new_axes(groups) if given_axes is None else list(np.ravel(given_axes))
    if not all(isinstance(ax, Axes) for ax in axes):
        raise SSANOVAError(
            f"ax= must be a matplotlib Axes or several, not {type(given_axes).__name__}."
        )
    if len(axes) < count:
        raise SSANOVAError(
            f"This plot has {count} panels, but ax= has {len(axes)}. Pass {count} axes, or none."
        )
    free = iter(axes)
    return [[next(free) for _ in range(group.size)] for group in groups]


def _blocks(groups: Sequence[Group]) -> list[Group]:
    """Join neighbouring groups that can share rows."""
    blocks: list[Group] = []
    for is_apart, run in groupby(groups, lambda group: group.is_apart or group.is_small):
        together = list(run)
        blocks += together if is_apart else [Group(sum(group.size for group in together))]
    return blocks


def _width(block: Group) -> float:
    """Return the width that a block would have on its own."""
    if block.is_small:
        return _SMALL[0] * min(ceil(1.1 * sqrt(block.size)), _MOST_SMALL_COLUMNS)
    return _PANEL[0] * (2 if block.size == 4 else min(block.size, 3 if block.size <= 12 else 4))


def _new_axes(groups: Sequence[Group]) -> list[Axes]:
    """Make a figure with a grid of panels for each block of groups, one above another."""
    import matplotlib.pyplot as plt

    blocks = _blocks(groups)
    width = max(map(_width, blocks))
    sizes = [_SMALL if block.is_small else _PANEL for block in blocks]
    columns = [int(width / size[0]) for size in sizes]
    rows = [ceil(block.size / across) for block, across in zip(blocks, columns, strict=True)]
    heights = [size[1] * down for size, down in zip(sizes, rows, strict=True)]
    is_alone = sum(block.size for block in blocks) == 1
    layout = ConstrainedLayoutEngine(h_pad=0.07, w_pad=0.09)
    inches = _ALONE if is_alone else (width, sum(heights))
    figure = plt.figure(figsize=inches, layout=layout, FigureClass=_Figure)
    outer, axes = figure.add_gridspec(len(blocks), height_ratios=heights), []
    for i, (block, down, across) in enumerate(zip(blocks, rows, columns, strict=True)):
        grid = outer[i].subgridspec(down, across)
        panels = [figure.add_subplot(grid[place]) for place in range(block.size)]
        if block.is_small:
            _label_edges(panels, across)
        axes += panels
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def _label_edges(axes: list[Axes], columns: int) -> None:
    """Show the scales along the left and the bottom only, and the name of the values once."""
    middle = (len(axes) - 1) // columns // 2 * columns
    for i, ax in enumerate(axes):
        is_lowest = i + columns >= len(axes)
        ax.tick_params(labelbottom=is_lowest, labelleft=not i % columns, labelsize="small")
        ax.xaxis.label.set(visible=is_lowest, size="small")
        ax.yaxis.label.set_visible(i == middle)
