"""Bar charts of how much each term matters, and of what each input adds at one row."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties

from ssanova._data.tables.frames import as_table, header_of, select
from ssanova._formula.names import unquoted
from ssanova._inference.fitted import FittedModel
from ssanova._inference.predictions.evaluation import classes_of, explain, probabilities
from ssanova._messages import SSANOVAError
from ssanova._plots import canvas
from ssanova._plots.labels import LITERAL, printable, response_name, shortened, wrapped
from ssanova._plots.layout import axes_for

_MOST_BARS = 12  # the smaller ones are summed in one more
_NAME_POINTS = 150  # the longest name, which leaves the bars most of a panel


def _name_bars(ax: Axes, names: list[str]) -> None:
    """Name the bars from the top down."""
    font = FontProperties(size="small")
    short = [shortened(printable(name), _NAME_POINTS, font) for name in names]
    ax.set_yticks(range(len(names)), short, fontsize="small", **LITERAL)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def importance_bars(ax: Axes, table: pd.DataFrame) -> None:
    """Draw the standard deviations of the largest effects."""
    shown = table["sd"].head(_MOST_BARS)
    ax.barh(range(len(shown)), shown, color=canvas.COLOURS[0])
    _name_bars(ax, [*map(unquoted, shown.index)])
    ax.set_xlabel("standard deviation of the effect")
    canvas.subtitle(ax, f"{len(shown)} of {len(table)} terms" * (len(shown) < len(table)))


def _one_row(row: Any) -> Any:
    if isinstance(row, pd.Series | Mapping):
        row = {name: value if np.ndim(value) else [value] for name, value in row.items()}
    return as_table(row)


def _value(value: Any) -> str:
    if pd.isna(value):
        return "missing"
    if isinstance(value, float | np.floating):
        return f"{value:.4g}" if abs(float(value)) < 1e4 else f"{value:,.0f}"
    return str(value).removesuffix(" 00:00:00")


def _explained(fitted: FittedModel, row: Any) -> tuple[Any, str]:
    """Return the predictor to explain, and its name: of classes, the likeliest after the first."""
    if classes := classes_of(fitted):
        chances = probabilities(fitted, row, None).to_numpy()[:1, 1:]
        which = classes[1 + int(chances.sum(axis=0).argmax())]
        return which, f"log odds of {which} against {classes[0]}"
    link, name = fitted.estimate.family.link, response_name(fitted)
    return "linear", name if link.name == "identity" else f"{link.label} of {name}"


def draw_explanation(fitted: FittedModel, row: Any, terms: Any, given_axes: Any) -> Axes:
    """Draw the steps from the baseline to one row's linear predictor, from the largest."""
    which, name = _explained(fitted, row := _one_row(row))
    table = explain(fitted, row, which)
    if terms is not None or len(table) != 1 or table.isna().to_numpy().any():
        raise SSANOVAError("explain= takes one row that has all the inputs, and no terms=.")
    baseline, steps = table.iloc[0, -1], table.iloc[0, :-1]
    steps = steps[steps != 0].sort_values(key=np.abs, ascending=False)
    values = select(row, [name for name in steps.index if name in header_of(row)])
    shown = steps.index[:_MOST_BARS]
    names = [f"{n} = {_value(values[n].iloc[0])}" if n in values else n for n in shown]
    sizes, rest = np.split(steps.to_numpy(), [_MOST_BARS])
    if len(rest):
        names, sizes = [*names, f"{len(rest)} more"], np.append(sizes, rest.sum())
    (ax,), ends = axes_for(1, given_axes), baseline + np.cumsum(sizes)
    colours = [canvas.COLOURS[int(size > 0)] for size in sizes]
    bars = ax.barh(range(len(sizes)), sizes, left=ends - sizes, color=colours)
    labels = [f"{size:+.3g}".replace("-", "\N{MINUS SIGN}") for size in sizes]
    ax.bar_label(bars, labels, padding=2, fontsize="small")
    total = baseline + sizes.sum()
    ax.axvline(baseline, color=canvas.grey(ax), linewidth=0.7, zorder=0.5)
    ax.axvline(total, color=canvas.grey(ax), linewidth=0.7, linestyle="--")
    _name_bars(ax, names)
    ax.use_sticky_edges = False
    ax.margins(x=0.2)
    ax.set_xlabel(wrapped(name), **LITERAL)
    canvas.subtitle(ax, f"from the baseline {baseline:.4g} to {total:.4g}")
    return ax
