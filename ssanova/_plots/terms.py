"""Plot the effects of the terms of a fit, each on the scale of the link."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from ssanova._arguments import positive
from ssanova._data.rows import Columns, count
from ssanova._design.by_cells import in_empty_cell
from ssanova._formula.parser import find_term
from ssanova._inference.checks.check import with_fit
from ssanova._inference.fitted import FittedModel
from ssanova._inference.predictions import functionals
from ssanova._inference.predictions.evaluation import importance
from ssanova._inference.predictions.lagged import against
from ssanova._inference.predictions.target import Target
from ssanova._inference.residuals.row_measures import working_residual
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, progress_bar
from ssanova._plots import canvas, marks
from ssanova._plots.bars import importance_bars
from ssanova._plots.dimensions import Dimension
from ssanova._plots.layout import Group, grouped_axes
from ssanova._plots.maps import aspect_of
from ssanova._plots.marks import Band, Trace
from ssanova._plots.panels import View, views_of
from ssanova._plots.sample import Sample, sample_of
from ssanova._plots.surfaces import Plane

_CURVE_POINTS = 200
_SURFACE_POINTS = 90  # along each side
_MOST_RANKED = 11  # terms of a wide model, which with the bar chart fill four rows

Slice = dict[Dimension, Any]


@dataclass(frozen=True)
class TermPlot:
    """The options of `SSANOVAResults.plot`, and the drawing that they ask for."""

    fitted: FittedModel
    sample: Sample | None
    band: Band
    residuals: bool
    rug: bool
    mask: float | None

    @classmethod
    def of(
        cls, fitted: FittedModel, band: Band, residuals: bool, rug: bool, mask: float | None
    ) -> "TermPlot":
        """Check the caller's arguments."""
        mask = None if mask is None else positive("mask", mask)
        if residuals:
            fitted.require_one_predictor("residuals=True")
        sample = sample_of(fitted, "residuals=True" if residuals else None)
        return cls(fitted, sample, band, residuals, rug, mask)

    def draw(self, terms: functionals.Terms, sharey: bool, given_axes: Any) -> Any:
        """Draw on the caller's axes or on new ones, and return what `SSANOVAResults.plot` does."""
        ranked = self._ranked() if terms is None else None
        labels = self._labels(terms) if ranked is None else [*ranked.index[:_MOST_RANKED]]
        plots, views = zip(*(view for label in labels for view in self._views(label)), strict=True)
        has_room = given_axes is None and ranked is None
        groups, shown, with_curves = [_panels(view, has_room) for view in views], [], []
        with progress_bar():
            every = grouped_axes([Group(1)] * (ranked is not None) + groups, given_axes)
            if ranked is not None:
                shown += every.pop(0)
                importance_bars(shown[0], ranked)
            panels = zip(plots, views, groups, every, strict=True)
            for plot, view, group, axes in panels:
                if len(view.axes) == 2:
                    plot._surfaces(axes, view)
                else:
                    plot._traces(axes, view, group.is_small)
                    with_curves += axes
                shown += axes[:1] if group.is_small else axes
        if sharey and with_curves:
            canvas.share_values(with_curves)
        alone = len(shown) == 1 and (isinstance(terms, str) or given_axes is shown[0])
        return shown[0] if alone else np.array(shown)

    def _ranked(self) -> pd.DataFrame | None:
        """Return the importance of the terms, if they are to be drawn in that order."""
        fitted = self.fitted
        is_wide = fitted.design.schema.formula.select and len(fitted.edf) > _MOST_RANKED
        if not (fitted.searches or is_wide):
            return None
        return table if len(table := importance(fitted).query("sd > 0")) else None

    def _labels(self, terms: functionals.Terms) -> list[str]:
        if terms is None:
            labels = self.fitted.with_others(lambda fitted: fitted.edf.to_frame()).index
            return list(labels) or ["Intercept"]
        if not (spellings := functionals.spellings_of(terms)):
            raise SSANOVAError("terms= is empty. Name a term, or leave it out to plot them all.")
        return spellings

    def _views(self, spelling: str) -> list[tuple["TermPlot", View]]:
        """Return the views of a term, each with the plot of the fit that it belongs to."""
        fitted, spelling = self.fitted.owner(spelling)
        term = find_term(fitted.design.schema.formula, spelling)
        if fitted is self.fitted:
            return [(self, view) for view in views_of(fitted, term, self.sample)]
        plot = TermPlot.of(fitted, self.band, False, self.rug, self.mask)
        name, views = _predictor_name(self.fitted, fitted), views_of(fitted, term, plot.sample)
        return [(plot, replace(view, label=f"{name}: {view.label}")) for view in views]

    def _effect(self, view: View, columns: Columns) -> Target:
        """Return the term's effect or, if the model was saved without its averages, the term."""
        fitted, size = self.fitted, count(columns)
        points = functionals.Points(pd.DataFrame(index=range(size)), columns, np.ones(size, bool))
        if view.term not in fitted.effects or fitted.averages is None:
            target = functionals.values_at(fitted.estimate, points, view.selection, "linear")
        else:
            effect = fitted.effects[view.term].coefficient(view.multipliers)
            process = fitted.estimate.whole_posterior.effect(effect, fitted.averages)
            target = functionals.effect_at(process, points)
        probe = view.probe
        return against(target.process, columns, probe.key, probe.reference) if probe else target

    def _blanked(self, view: View, columns: Columns, values: Array) -> Array:
        """Return values with NaN in the cells of ``by=a:b`` that have no curve."""
        return np.where(in_empty_cell(self.fitted.design, columns, view.selection), np.nan, values)

    def _curves(self, view: View, at: Slice, banded: bool) -> list[Trace]:
        """Return a trace for each group in one slice. Many get bands only if ``banded``."""
        (along,), (x,), by = view.axes, view.grids(_CURVE_POINTS), view.by
        groups: list[Slice] = [{by: code} for code in by.few(marks.MOST_CURVES)] if by else [{}]
        partial, found = self._partial_residuals(view), []
        for group in groups:
            columns = view.encode(self.fitted, {along: x, **at, **group})
            target = self._effect(view, columns)
            target = replace(target, estimate=self._blanked(view, columns, target.estimate))
            points = limits = None
            if partial is not None and along.observed is not None:
                rows = _rows_in(at | group, len(partial))
                points = along.observed[rows], partial[rows]
            if banded or len(groups) <= marks.MOST_GROUPS:
                limits = self.band.limits(self.band.prediction(self.fitted, target))
            name = by.describe(group[by]) if by else view.label
            found.append(Trace(name, target.estimate, limits, points))
        return found

    def _traces(self, axes: Sequence[Axes], view: View, is_small: bool) -> None:
        """Draw a term along one dimension, in a panel for each slice or in small multiples."""
        (along,), (x,), by = view.axes, view.grids(_CURVE_POINTS), view.by
        for ax in axes:
            canvas.zero_line(ax)
        if by and is_small:
            found = self._curves(view, {}, banded=True)
            marks.small_multiples(axes, along, x, found, by.label, view.label)
            return
        for ax, at in zip(axes, view.slices, strict=True):
            found = self._curves(view, at, banded=False)
            marks.traces(ax, along, x, found, by.label if by and ax is axes[0] else "")
            canvas.label_values(ax, view.label)
            canvas.subtitle(ax, *_phrases(view, at))
            if self.rug:
                marks.rug(ax, along)
        if len(axes) > 1:
            canvas.share_values(axes)

    @cached_property
    def _working_residuals(self) -> Array:
        assert self.sample is not None
        rows, estimate = self.sample.rows, self.fitted.estimate
        return working_residual(estimate, with_fit(self.fitted, rows))

    def _partial_residuals(self, view: View) -> Array | None:
        """Return the effect plus the residuals, unless what is drawn is a coefficient."""
        if not (self.residuals and self.sample) or view.multipliers or view.probe:
            return None
        return self._effect(view, self.sample.points).estimate + self._working_residuals

    def _surfaces(self, axes: Sequence[Axes], view: View) -> None:
        """Draw a term over two dimensions, in a panel for each slice."""
        aspect = aspect_of(self.fitted.design, view.axes)
        plane, sheets = Plane(view.axes, view.grids(_SURFACE_POINTS), aspect, view.on_sphere), []
        for at in view.slices:
            columns = view.encode(self.fitted, dict(zip(view.axes, plane.mesh, strict=True)) | at)
            rows = _rows_in(at, count(self.sample.points)) if self.sample else None
            values = self._blanked(view, columns, self._effect(view, columns).estimate)
            sheets.append(plane.sheet(values, rows, self.mask))
        is_zero = not np.nan_to_num([sheet.z for sheet in sheets]).any()
        for ax, at in zip(axes, view.slices, strict=True):
            canvas.subtitle(ax, *_phrases(view, at), "estimated as zero" * is_zero)
        plane.draw(axes, sheets, view.label, self.rug, signed=True)


def _predictor_name(whole: FittedModel, other: FittedModel) -> str:
    """Return the name of a predictor that is not the first, such as "log scale"."""
    if whole.joint is None:
        return "log variance"
    return whole.joint.distribution.predictors[1 + whole.others.index(other)].label


def _panels(view: View, has_room: bool) -> Group:
    """Return the group of panels that a view needs."""
    if len(view.slices) > 1:
        return Group(len(view.slices), is_apart=len(view.axes) == 2)
    if view.by and has_room and marks.are_small_multiples(len(view.by.levels), None):
        return Group(len(view.by.levels), is_small=True)
    return Group(1)


def _phrases(view: View, at: Slice) -> list[str]:
    """Return the title of a panel: its slice, and its groups if they have no legend."""
    parts = [f"{dimension.label} = {dimension.describe(value)}" for dimension, value in at.items()]
    if view.by and (count := len(view.by.levels)) > marks.MOST_GROUPS:
        parts.append(marks.groups_phrase(view.by, min(count, marks.MOST_CURVES)))
    return parts


def _rows_in(at: Slice, size: int) -> Array:
    """Mark the sampled points that have these levels."""
    rows = np.ones(size, dtype=bool)
    for dimension, value in at.items():
        if dimension.levels and dimension.observed is not None:
            rows &= dimension.observed == value
    return rows
