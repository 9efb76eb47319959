"""Plots of a fitted covariance. Dates are drawn as days from 1970, which is how they are held."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

from ssanova._covariance.visits import Clock
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, choose
from ssanova._plots.canvas import COLOURS, show_values
from ssanova._plots.labels import LITERAL, printable
from ssanova._plots.layout import axes_for

_PANELS = ["autoregression", "variances", "correlation", "covariance"]


@dataclass(frozen=True)
class Estimates:
    """What the panels show at the K times of a schedule: three (K, K) matrices, and K variances."""

    covariance: Array
    correlation: Array
    autoregression: Array
    innovation_variances: Array


def draw(shown: Estimates, clock: Clock, schedule: Array, which: Any, ax: Any) -> Any:
    """Draw the panels that ``which`` names, as `CovarianceResults.plot` describes."""
    asked = _PANELS[:3] if which is None else [which] if isinstance(which, str) else which
    if not np.iterable(asked) or not (panels := [choose("which", p, _PANELS) for p in asked]):
        raise SSANOVAError(f"which= must name at least one panel, not {which!r}.")
    axes, time, name = axes_for(len(panels), ax), clock.floats(schedule), clock.name
    if clock.variable.kind == "date":
        time = time + date2num(np.datetime64(0, "s"))  # the user may have moved matplotlib's epoch
    middles = (time[1:] + time[:-1]) / 2
    edges = np.r_[2 * time[0] - middles[0], middles, 2 * time[-1] - middles[-1]]
    for panel, here in zip(panels, axes, strict=True):
        if panel == "variances":
            variances = shown.covariance.diagonal()
            here.plot(time, variances, "s--", color=COLOURS[1], markersize=3, label="total")
            here.plot(time, shown.innovation_variances, "o-", markersize=3, label="innovation")
            show_values(here, 0, here.get_ylim()[1])
            here.legend(frameon=False)
            here.set_ylabel("variance")
            _label_time(here.xaxis, clock, name)
        elif panel == "autoregression":
            phi = np.ma.masked_array(shown.autoregression, np.tri(len(time), dtype=bool).T)
            later, earlier = np.meshgrid(edges, edges, indexing="ij")
            _heat_map(here, (later + earlier) / 2, later - earlier, phi, "autoregression φ")
            show_values(here, 0, here.get_ylim()[1])
            here.set_ylabel("lag" if clock.variable.kind == "number" else "lag (days)")
            _label_time(here.xaxis, clock, f"{name} at the midpoint")
        else:
            values = shown.correlation if panel == "correlation" else shown.covariance
            _heat_map(here, edges, edges, values, panel)
            _label_time(here.xaxis, clock, name)
            _label_time(here.yaxis, clock, name)
    alone = len(axes) == 1 and (isinstance(which, str) or ax is axes[0])
    return axes[0] if alone else np.array(axes)


def _heat_map(ax: Axes, x: Array, y: Array, values: Array, label: str) -> None:
    mesh = ax.pcolormesh(x, y, values, cmap="RdBu_r", norm=CenteredNorm())
    ax.figure.colorbar(mesh, ax=ax, label=label)


def _label_time(axis: Any, clock: Clock, text: str) -> None:
    """Label an axis of time, with its unit for durations and with calendar ticks for dates."""
    kind = clock.variable.kind
    axis.set_label_text(printable(text) + " (days)" * (kind == "duration"), **LITERAL)
    if kind == "date":
        zone = clock.variable.decode(np.zeros(1)).tz  # matplotlib reads fewer names than pandas
        locator = AutoDateLocator(zone, minticks=3, maxticks=7)
        axis.set_major_locator(locator)
        axis.set_major_formatter(ConciseDateFormatter(locator, zone))
