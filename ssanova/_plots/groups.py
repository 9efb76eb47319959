"""Plot the whole fit: a curve or a surface for each group, and the difference of two curves."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ssanova._arguments import positive
from ssanova._data.rows import count
from ssanova._data.tables.dtypes import as_floats
from ssanova._inference.predictions import evaluation
from ssanova._likelihoods.families.ordinal import Ordinal
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, listing
from ssanova._plots import canvas, marks
from ssanova._plots.dimensions import Dimension
from ssanova._plots.labels import LITERAL, joined, wrapped
from ssanova._plots.layout import Group, axes_for, grouped_axes
from ssanova._plots.maps import aspect_of
from ssanova._plots.marks import Band, Trace
from ssanova._plots.sample import Sample, sample_of
from ssanova._plots.sections import Section, rows_at
from ssanova._plots.surfaces import Plane

_BELOW_LEGEND = 0.86  # of the height of the axes
_RATING_WIDTH = 14  # characters in a line of the name of a rating


def _dimensions(section: Section, sample: Sample | None) -> tuple[list[Dimension], Any]:
    """Return the dimensions of a section's inputs, and the dimension of its ``by`` or None."""
    inputs = [Dimension.of_column(section.fitted, name, sample) for name in section.inputs]
    by = None if section.by is None else Dimension.of_column(section.fitted, section.by, sample)
    return inputs, by and by.as_indicator(section.fitted)


def along_of(section: Section, sample: Sample | None) -> tuple[Section, Dimension, Any]:
    """Return a section of one input, with its two dimensions. An indicator has two points."""
    (along,), by = _dimensions(section, sample)
    along = along.as_indicator(section.fitted)
    return replace(section, n=2) if along.is_indicator else section, along, by


def _heading(ax: Axes, phrases: list[str]) -> None:
    """Put phrases above all the panels of a new figure."""
    if phrases:
        ax.figure.suptitle(joined(phrases, 80), fontsize="medium", **LITERAL)


def draw_curves(
    section: Section, band: Band, levels: Any, observations: bool, given_axes: Any
) -> Axes:
    """Draw a curve for each group. If each gets a small panel, return only the first."""
    if observations and section.on_link:
        raise SSANOVAError("observations=True does not support which='linear'. Use 'mean'.")
    sample = sample_of(section.fitted, "observations=True" if observations else None)
    section, along, by = along_of(section, sample)
    chosen, found = section.levels(levels, by, marks.MOST_CURVES), []
    is_small = marks.are_small_multiples(len(chosen), given_axes)
    y = section.responses(sample) if sample and observations else None
    for level in chosen:
        prediction = band.prediction(section.fitted, section.values(level))
        name = section.name(by.label, level) if by else section.response
        limits = band.limits(prediction) if is_small or len(chosen) <= marks.MOST_GROUPS else None
        points = observations_of(along, by, level, y)
        found.append(Trace(name, prediction.predicted_mean.to_numpy(), limits, points))

    x = along.grid(section.n)
    (axes,) = grouped_axes([Group(len(found) if is_small else 1, is_small=is_small)], given_axes)
    if is_small:
        marks.small_multiples(axes, along, x, found, by.label, section.response)
        _heading(axes[0], section.held())
    else:
        marks.traces(axes[0], along, x, found, by.label if by else "")
        canvas.label_values(axes[0], section.response)
        crowd = len(chosen) > marks.MOST_GROUPS and marks.groups_phrase(by, len(chosen))
        canvas.subtitle(axes[0], crowd or "", *section.held())
        if y is None:
            marks.rug(axes[0], along)
    if y is not None and by and not by.levels and along.observed is not None:
        for ax in axes:
            marks.scatter(ax, along.position(along.observed), y)
    if isinstance(family := section.fitted.estimate.family, Ordinal) and not section.on_link:
        for ax in axes:
            _name_ratings(ax, family)
    return axes[0]


def _name_ratings(ax: Axes, family: Ordinal) -> None:
    """Mark the axis of a mean score with the names of the ratings, unless those are numbers."""
    if family.labels != family.scores:
        low, high = ax.get_ylim()
        names = [wrapped(str(level), _RATING_WIDTH, 2) for level in family.labels]
        ax.set_yticks(family.scores, names, **LITERAL)
        canvas.show_values(ax, min(low, family.scores[0]), max(high, family.scores[-1]))


def observations_of(
    along: Dimension, by: Dimension | None, level: Any, y: Array | None
) -> tuple[Array, Array] | None:
    """Return the sampled observations of one group."""
    if y is None or along.observed is None:
        return None
    rows = np.s_[:] if by is None else rows_at(by, level)
    return None if rows is None else (along.observed[rows], y[rows])


def draw_surfaces(
    section: Section, levels: Any, mask: float | None, rug: bool, given_axes: Any
) -> Any:
    """Draw a surface for each group, all on one scale."""
    mask, sample = None if mask is None else positive("mask", mask), sample_of(section.fitted)
    inputs, by = _dimensions(section, sample)
    if factors := [axis.label for axis in inputs if axis.levels]:
        raise SSANOVAError(
            f"A surface needs two columns of numbers or dates, but {factors[0]!r} is a factor. "
            "Pass it as by=, here or to plot_curves()."
        )
    aspect = aspect_of(section.fitted.design, inputs)
    plane = Plane(inputs, [axis.grid(section.n) for axis in inputs], aspect)
    chosen, sheets = section.levels(levels, by, marks.MOST_PANELS), []
    for level in chosen:
        target, rows = section.values(level), by and rows_at(by, level)
        if sample and rows is None:
            rows = np.ones(count(sample.points), dtype=bool)
        z = target.link.mean(target.estimate).reshape(section.n, section.n).T
        sheets.append(plane.sheet(z, rows, mask))

    (axes,), held = grouped_axes([Group(len(chosen), is_apart=True)], given_axes), section.held()
    if given_axes is None and len(axes) > 1:
        is_sampled = levels is None and len(chosen) < len(by.levels)
        _heading(axes[0], [marks.groups_phrase(by, len(chosen))] * is_sampled + held)
        held = []
    for ax, level in zip(axes, chosen, strict=True):
        canvas.subtitle(ax, f"{by.label} = {section.name(by.label, level)}" if by else "", *held)
    plane.draw(axes, sheets, section.response, rug, signed=False)
    return np.array(axes) if by else axes[0]


def draw_difference(section: Section, band: Band, levels: Any, given_axes: Any) -> Axes:
    """Draw one group's curve less another's, and shade where the band excludes zero."""
    section = replace(section, which="linear") if section.fitted.is_relative else section
    if section.by is None:
        raise SSANOVAError("A difference needs by=, the column that holds the groups.")
    fitted = section.fitted
    section, along, by = along_of(section, sample_of(fitted))
    known = list(by.levels)
    if not known and by.observed is not None and len(values := np.unique(by.observed)) == 2:
        known = list(by.decode(values))
    pair = known[::-1] if levels is None else levels
    if not section.is_several(by.label, pair) or len(pair) != 2:
        among = f" Its levels are {listing(known)}." if known else ""
        raise SSANOVAError(
            f"Pass levels=(a, b), the two values of {section.by!r} to compare as a - b.{among}"
        )
    a, b = map(section.grid, pair)
    target = evaluation.difference(fitted, a, b, section.selection, section.which)
    change = band.prediction(fitted, target)
    trace = Trace("", change.predicted_mean.to_numpy(), band.limits(change))

    (ax,) = axes_for(1, given_axes)
    marks.traces(ax, along, along.grid(section.n), [trace])
    marks.rug(ax, along)
    canvas.zero_line(ax)
    if not along.levels:
        ranges = change.significant_ranges(along.label, band.alpha, band.simultaneous)
        _shade(ax, along, ranges, f"{band} band")
    canvas.label_values(ax, f"difference in {section.response}")
    first, second = (section.name(by.label, level) for level in pair)
    canvas.subtitle(ax, f"{section.by}: {first} − {second}", *section.held())
    return ax


def _shade(ax: Axes, along: Dimension, ranges: pd.DataFrame, band_name: str) -> None:
    """Shade the ranges, and name them and the band in a legend."""
    band = next(drawn for drawn in reversed(ax.collections) if drawn.get_gid() != "rug")
    ends = [along.position(as_floats(ranges[end], along.profile.kind)) for end in ("start", "end")]
    opacity = 0.25 if canvas.is_dark(ax) else 0.16
    style: dict[str, Any] = {"color": canvas.COLOURS[4], "alpha": opacity, "zorder": 0}
    spans = [ax.axvspan(a, b, ymax=_BELOW_LEGEND, **style) for a, b in zip(*ends, strict=True)]
    canvas.legend(ax, [band, *spans[:1]], [band_name, "band excludes zero"][: 1 + bool(spans)])
