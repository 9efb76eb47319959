"""Draw numbers that are already computed: curves, and points with intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.font_manager import FontProperties

from ssanova._inference.fitted import FittedModel
from ssanova._inference.hypotheses.wald import critical_value
from ssanova._inference.predictions.evaluation import with_uncertainty
from ssanova._inference.predictions.prediction import Prediction
from ssanova._inference.predictions.target import Target
from ssanova._linalg import Array
from ssanova._plots import canvas
from ssanova._plots.canvas import COLOURS, DASHES, MARKERS
from ssanova._plots.dimensions import Dimension
from ssanova._plots.labels import LITERAL, abridged, printable, wrapped

MOST_GROUPS = len(COLOURS)  # that get their own colour, band and line in the legend
MOST_PANELS = 30  # for a group each
MOST_CURVES = 200  # in one panel; more levels are thinned to this many
_MOST_NAMED = 30  # levels along an axis
MOST_IN_RUG = 500  # ticks; more would merge into a bar
_TICK_POINTS = 90  # the longest name of a level, which leaves a panel most of its room
# Its multiples spread points evenly. Seeded draws could be the very ones that simulated the data.
_GOLDEN = (5**0.5 - 1) / 2
_SMALL_TITLE = 23  # characters


@dataclass(frozen=True)
class Trace:
    """One group's estimates along a dimension, with (lower, upper) limits and (x, y) points."""

    name: str
    mean: Array
    limits: Array | None = None
    points: tuple[Array, Array] | None = None


@dataclass(frozen=True)
class Band:
    """The intervals that were asked for, with the arguments of `Prediction.summary_frame`."""

    alpha: float
    simultaneous: bool
    unconditional: bool

    def __post_init__(self) -> None:
        critical_value(self.alpha, np.inf)  # refuses a bad alpha before anything is drawn

    def prediction(self, fitted: FittedModel, target: Target) -> Prediction:
        return with_uncertainty(fitted, target, self.unconditional)

    def limits(self, prediction: Prediction) -> Array:
        return prediction.conf_int(self.alpha, self.simultaneous).to_numpy().T

    def __str__(self) -> str:
        return f"{100 * (1 - self.alpha):g}% {'simultaneous' if self.simultaneous else 'pointwise'}"


def groups_phrase(by: Dimension, shown: int) -> str:
    """Say what the curves are, when they are too many for a legend."""
    among = f" of the {len(by.levels):,}" if shown < len(by.levels) else ""
    return f"{shown}{among} {'levels' if by.levels else 'values'} of {by.label}"


def scatter(ax: Axes, x: Array, y: Array, colour: str | None = None, total: int = 0) -> None:
    """Draw points, the smaller and fainter the more of them share the axes."""
    crowd = max((total or len(x)) / 150, 1.0)
    style: dict[str, Any] = {"s": 13 / crowd**0.4, "alpha": 0.6 / crowd**0.25, "linewidths": 0}
    ax.scatter(x, y, color=colour or canvas.grey(ax), zorder=0.8, rasterized=crowd > 10, **style)


def rug(ax: Axes, along: Dimension) -> None:
    """Mark the observed values along the bottom of the axes, if they are known and numeric."""
    if along.observed is None or along.levels:
        return
    x = np.unique(along.observed)
    if len(x) > MOST_IN_RUG:
        x = np.random.default_rng(0).choice(x, MOST_IN_RUG, replace=False)
    ticks = [[(position, 0), (position, 0.025)] for position in along.position(x)]
    style: dict[str, Any] = {"linewidths": 0.5, "alpha": 0.7, "gid": "rug"}
    lines = LineCollection(
        ticks, colors=canvas.grey(ax, 0.2), transform=ax.get_xaxis_transform(), **style
    )
    ax.add_collection(lines, autolim=False)


def traces(ax: Axes, along: Dimension, x: Array, groups: Sequence[Trace], title: str = "") -> None:
    """Draw curves, or points with intervals if the dimension has levels."""
    along.decorate(ax.xaxis)
    if along.levels:
        handles = _intervals(ax, along, groups)
    else:
        handles = _curves(ax, along, along.position(x), groups)
    if title and len(groups) <= MOST_GROUPS:
        canvas.legend(ax, handles, [group.name for group in groups], title)


def _curves(ax: Axes, along: Dimension, x: Array, groups: Sequence[Trace]) -> list[Any]:
    """Draw each group as a line with any band and points. Return the handles for a legend."""
    crowded, handles = len(groups) > MOST_GROUPS, []
    opacity = 0.35 if canvas.is_dark(ax) else 0.2  # of a band, which a dark background swallows
    total = sum(len(group.points[0]) for group in groups if group.points)
    for i, group in enumerate(groups):
        style: dict[str, Any] = (
            {"color": COLOURS[0], "linewidth": 0.8, "alpha": min(2.5 / len(groups) ** 0.5, 0.7)}
            if crowded
            else {"color": canvas.colour_of(ax, i), "linewidth": 1.8, "linestyle": DASHES[i]}
        )
        handles += ax.plot(x, group.mean, **style)
        if group.limits is not None:
            ax.fill_between(x, *group.limits, color=style["color"], alpha=opacity, linewidth=0)
        if group.points:
            colour = None if crowded or len(groups) == 1 else style["color"]
            scatter(ax, along.position(group.points[0]), group.points[1], colour, total)
    ax.margins(x=0.02, y=0.07)
    return handles


def _intervals(ax: Axes, along: Dimension, groups: Sequence[Trace]) -> list[Any]:
    """Draw each group as a point and an interval at each level. Return the legend's handles.

    Levels that are too many to name, and have no order, are sorted by their estimates.
    """
    count, handles = len(along.levels), []
    named, place = count <= _MOST_NAMED, np.arange(count)
    if not named and not along.ordered:
        place = np.argsort(np.argsort(groups[0].mean, kind="stable"))
        ax.set_xlabel(wrapped(f"{along.label}: {count:,} levels by rank"), **LITERAL)
    step, size = min(0.6 / len(groups), 0.2), 5 if named else max(30 / count**0.5, 1.5)
    for i, group in enumerate(groups):
        x, colour = place + step * (i - (len(groups) - 1) / 2), canvas.colour_of(ax, i)
        handles += ax.plot(x, group.mean, MARKERS[i % MOST_GROUPS], color=colour, markersize=size)
        if group.limits is not None:
            (lower, upper), faint = group.limits, min(6 / count**0.5, 1)
            width = (2.5 if group.points else 1.4) if named else 0.6
            ax.vlines(x, lower, upper, colour, linewidth=width, alpha=faint)
        if group.points:
            codes, y = group.points
            jitter = (np.arange(len(codes)) * _GOLDEN % 1 - 0.5) * 2 * step
            scatter(ax, x[codes] + jitter, y, None if len(groups) == 1 else colour)
    if named or along.ordered:
        name_levels(ax.xaxis, along)
        ax.set_xlim(-0.5, count - 0.5)
    return handles


def name_levels(axis: Axis, along: Dimension) -> None:
    """Label an axis with the names of its levels, thinned, shortened and turned to fit."""
    codes = along.few(_MOST_NAMED if len(along.levels) <= _MOST_NAMED else 8)
    whole = [printable(along.describe(code)) for code in codes]
    names = abridged(
        whole, _TICK_POINTS, FontProperties(size="x-small" if len(whole) > 12 else None)
    )
    names = names if len({*names}) == len({*whole}) else [*map(wrapped, whole)]
    style: dict[str, Any] = {"fontsize": "x-small"} if len(names) > 12 else {}
    if axis is axis.axes.xaxis and len(names) * (max(map(len, names)) + 1) > 40:
        slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
        style |= {"rotation": 90} if len(names) > 12 else slanted
    axis.set_ticks(codes, names, **LITERAL, **style)
    axis.set_major_formatter(canvas.LevelNames(axis, dict(zip(codes, names, strict=True))))


def are_small_multiples(curves: int, given_axes: Any) -> bool:
    """Whether so many curves get a panel each. On the caller's own axes they never do."""
    return given_axes is None and MOST_GROUPS < curves <= MOST_PANELS


def small_multiples(
    axes: Sequence[Axes], along: Dimension, x: Array, groups: Sequence[Trace], by: str, label: str
) -> None:
    """Draw each group in a panel of its own, in front of the other groups' curves."""
    for ax, group in zip(axes, groups, strict=True):
        traces(ax, along, x, [group])
        if not along.levels:
            others = [np.column_stack([along.position(x), other.mean]) for other in groups]
            style: dict[str, Any] = {
                "colors": canvas.grey(ax, 0.8),
                "linewidths": 0.5,
                "zorder": 0.6,
            }
            ax.add_collection(LineCollection(others, gid="others", **style), autolim=False)
        title = f"{by} = {group.name}" if len(by + group.name) < _SMALL_TITLE else group.name
        ax.set_title(wrapped(title, _SMALL_TITLE + 3, 2), fontsize="small", **LITERAL)
        ax.set_xlabel(wrapped(ax.get_xlabel(), _SMALL_TITLE + 3), **LITERAL)
        canvas.label_values(ax, label)
        if along.profile.kind == "date":
            along.mark_dates(ax.xaxis, 5)
    canvas.share_values(axes)
