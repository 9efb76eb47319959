"""Axes to draw on, colours, and text that is shown as it was written."""

import re
import textwrap
from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgb, to_rgba
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import Formatter

from ssanova._messages import SSANOVAError

# Okabe and Ito's palette, which colour-blind readers can tell apart, without its faint yellow.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# So that groups also differ in black and white.
DASHES = ("-", "--", "-.", ":", (0, (7, 2)), (0, (3, 1, 1, 1, 1, 1)), "-")
MARKERS = "os^Dv<>"
GREY = 0.45  # for `grey`

# Properties of any text that holds a user's names, in which $ and _ mean nothing.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}

_PANEL = (4.0, 3.1)  # inches
_ALONE = (5.6, 3.7)


def unquoted(label: str) -> str:
    """Take the formula's backticks off a name that stands alone."""
    return label[1:-1] if re.fullmatch("`[^`]+`", label) else label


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


def printable(text: str) -> str:
    """Replace line breaks and tabs by spaces, and other characters that no font has by a mark."""
    spaced = re.sub(r"[^\S\xa0]", " ", text)
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", "\ufffd", spaced)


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
        for other in (ax.get_shared_x_axes() if across else ax.get_shared_y_axes()).get_siblings(
            ax
        ):
            for tick in (other.xaxis if across else other.yaxis).get_major_ticks(len(values)):
                tick.label1.update(LITERAL)
                tick.label2.update(LITERAL)
        return super().format_ticks(values)


def wrapped(text: str, width: int = 36) -> str:
    return textwrap.fill(printable(text), width, max_lines=3, placeholder=" …")


def axes_for(count: int, given: Any) -> list[Axes]:
    """Return the first of the caller's axes, or those of a new figure."""
    if given is None:
        return _new_axes(count)
    axes = list(np.ravel(given))
    if not all(isinstance(ax, Axes) for ax in axes):
        raise SSANOVAError(f"ax= must be a matplotlib Axes or several, not {type(given).__name__}.")
    if len(axes) < count:
        raise SSANOVAError(
            f"This plot has {count} panels, but ax= has {len(axes)}. Pass {count} axes, or none."
        )
    return axes[:count]


def _new_axes(count: int) -> list[Axes]:
    import matplotlib.pyplot as plt

    columns = 2 if count == 4 else min(count, 3 if count <= 12 else 4)
    rows, (width, height) = ceil(count / columns), _ALONE if count == 1 else _PANEL
    layout = ConstrainedLayoutEngine(h_pad=0.07, w_pad=0.09)
    figure = plt.figure(figsize=(width * columns, height * rows), layout=layout)
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def label_values(ax: Axes, text: str) -> None:
    ax.set_ylabel(wrapped(text), **LITERAL)


def subtitle(ax: Axes, *phrases: str) -> None:
    """Put phrases above the axes, and break lines only between them."""
    if text := ", ".join(phrase.replace(" ", "\xa0") for phrase in phrases if phrase):
        ax.set_title(wrapped(text, 48).replace("\xa0", " "), fontsize="medium", **LITERAL)


def zero_line(ax: Axes) -> None:
    ax.axhline(0, color=grey(ax, 0.7), linewidth=0.7, zorder=0.5)


def legend(ax: Axes, handles: Sequence[Artist], names: Sequence[str], title: str = "") -> None:
    """Add a legend that hides nothing: in room made across the top, or if it is long, outside."""
    names = [name if len(name) <= 40 else f"{name[:39]}…" for name in map(printable, names)]
    columns = int(np.clip(52 // (max(map(len, names)) + 7), 1, len(names)))
    lines = ceil(len(names) / columns) + bool(title)
    place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5)}
    if lines <= 3:
        place, (low, high) = {"loc": "upper center", "ncols": columns}, ax.get_ylim()
        show_values(ax, low, high + 0.075 * lines * (high - low))
    # The names go in afterwards, as matplotlib would skip one that starts with an underscore.
    box = ax.legend(
        handles,
        ["-"] * len(handles),
        title=printable(title),
        fontsize="small",
        title_fontsize="small",
        columnspacing=1.2,
        borderaxespad=0.1,
        frameon=False,
        **place,
    )
    box.get_title().update(LITERAL)
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=name, **LITERAL)


def show_values(ax: Axes, low: float, high: float) -> None:
    """Set the vertical range, and leave it free to grow for what is drawn later on shared axes."""
    ax.update_datalim([(0, low), (0, high)], updatex=False)
    ax.set_ylim(low, high, auto=None if len(ax.get_shared_y_axes().get_siblings(ax)) > 1 else False)


def share_values(axes: Sequence[Axes]) -> None:
    """Give the axes the vertical range that covers them all."""
    ends = np.array([ax.get_ylim() for ax in axes])
    for ax in axes:
        show_values(ax, ends.min(), ends.max())
