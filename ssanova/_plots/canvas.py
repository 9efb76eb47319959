"""Colours, and the titles, legends and scales of axes."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgb, to_rgba
from matplotlib.font_manager import FontProperties
from matplotlib.legend import Legend
from matplotlib.ticker import Formatter

from ssanova._plots.labels import LITERAL, abridged, joined, printable, shortened, width_of, wrapped

# Okabe and Ito's palette, which colour-blind readers can tell apart, without its faint yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# So that groups also differ in black and white.
DASHES = ("-", "--", "-.", ":", (0, (7, 2)), (0, (3, 1, 1, 1, 1, 1)), "-")
MARKERS = "os^Dv<>"
GREY = 0.45  # the level of `grey` for marks that should stay in the background

_LINE, _HANDLE, _BETWEEN = 1.5, 2.8, 1.2  # a legend's line, handle and gap, in sizes of its font
_LEGEND_LINES = 4  # of names, past which they are shortened to make room for more columns


def is_dark(ax: Axes) -> bool:
    """Whether the axes are drawn on a dark background. If it is clear, judge by the text."""

    def luminance(colour: Any) -> float:
        return float(np.dot(to_rgb(colour), (0.299, 0.587, 0.114)))  # ITU-R BT.601

    for patch in (ax.patch, ax.figure.patch):
        if patch.get_visible() and to_rgba(patch.get_facecolor())[3] >= 0.5:
            return luminance(patch.get_facecolor()) < 0.5
    return luminance(rcParams["text.color"]) > 0.5


def grey(ax: Axes, level: float = GREY) -> str:
    """Return the grey of this level, from 0 for black, or its opposite on a dark background."""
    return f"{1 - level if is_dark(ax) else level:g}"


def colour_of(ax: Axes, group: int) -> str:
    """Return the colour of a group, with white for black on a dark background."""
    colour = COLOURS[group % len(COLOURS)]
    return "#FFFFFF" if colour == "#000000" and is_dark(ax) else colour


class LevelNames(Formatter):
    """Labels the ticks at some codes with the names of their levels, which stay text.

    Shared axes share a formatter but each has its own labels, made whenever they are needed. So the
    labels are marked as literal here, just before they are given their text.
    """

    def __init__(self, axis: Axis, names: dict[int, str]) -> None:
        self._owner, self._names = axis, names

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self._names.get(int(x), "") if float(x).is_integer() else ""

    def format_ticks(self, values: list[float]) -> list[str]:
        ax = self._owner.axes
        across = self._owner is ax.xaxis
        shared = ax.get_shared_x_axes() if across else ax.get_shared_y_axes()
        for other in shared.get_siblings(ax):
            for tick in (other.xaxis if across else other.yaxis).get_major_ticks(len(values)):
                tick.label1.update(LITERAL)
                tick.label2.update(LITERAL)
        return super().format_ticks(values)


def label_values(ax: Axes, text: str) -> None:
    """Name the vertical axis."""
    ax.set_ylabel(wrapped(text), **LITERAL)


def subtitle(ax: Axes, *phrases: str) -> None:
    """Put phrases above the axes."""
    if text := joined(phrases, 48):
        ax.set_title(text, fontsize="medium", **LITERAL)


def zero_line(ax: Axes) -> None:
    ax.axhline(0, color=grey(ax, 0.7), linewidth=0.7, zorder=0.5)


def _in_columns(names: list[str], room: float, font: FontProperties) -> tuple[list[str], int]:
    """Return the names, shortened if need be, and how many columns fit in so many points."""
    handle, gap = _HANDLE * font.get_size_in_points(), _BETWEEN * font.get_size_in_points()
    widest = max(width_of(name[:200], font) for name in names)
    fitting = int((room + gap) / (widest + handle + gap))
    for columns in (min(max(fitting, ceil(len(names) / _LEGEND_LINES)), len(names)), 1):
        short = abridged(names, (room + gap) / columns - handle - gap, font)
        if len({*short}) == len({*names}):
            break
    return short, columns


def legend(ax: Axes, handles: Sequence[Artist], names: Sequence[str], title: str = "") -> Legend:
    """Add a legend that hides nothing and stays inside its axes, in room made across their top."""
    font, points = FontProperties(size="small"), np.array(ax.bbox.size) * 72 / ax.figure.dpi
    room = 0.9 * points[0]  # a layout may yet narrow the axes
    names, columns = _in_columns([*map(printable, names)], room, font)
    lines = ceil(len(names) / columns) + bool(title)
    share = min(_LINE * lines * font.get_size_in_points() / points[1], 0.6)
    low, high = ax.get_ylim()
    show_values(ax, low, high + (high - low) * share / (1 - share))
    # The names go in afterwards, as matplotlib would skip one that starts with an underscore.
    box = ax.legend(
        handles,
        ["-"] * len(handles),
        title=shortened(printable(title), room, font),
        fontsize="small",
        title_fontsize="small",
        columnspacing=_BETWEEN,
        borderaxespad=0.1,
        frameon=False,
        loc="upper center",
        ncols=columns,
    )
    box.get_title().update(LITERAL)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=name, **LITERAL)
    return box


def show_values(ax: Axes, low: float, high: float) -> None:
    """Set the vertical range, and leave it free to grow for what is drawn later on shared axes."""
    ax.update_datalim([(0, low), (0, high)], updatex=False)
    ax.set_ylim(low, high, auto=None if len(ax.get_shared_y_axes().get_siblings(ax)) > 1 else False)


def share_values(axes: Sequence[Axes]) -> None:
    """Give the axes the vertical range that covers them all."""
    ends = np.array([ax.get_ylim() for ax in axes])
    for ax in axes:
        show_values(ax, ends.min(), ends.max())
