"""Plot the terms of a fit, each on the scale of the link."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.spatial import KDTree

from ssanova._engines.posterior import linear_predictor
from ssanova._formula.parser import find_term
from ssanova._inference import functionals
from ssanova._inference.evaluation import with_uncertainty
from ssanova._inference.fitted import FittedModel
from ssanova._inference.prediction import Prediction
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, progress_bar
from ssanova._optimize.options import positive
from ssanova._plots import canvas, marks
from ssanova._plots.dimensions import Dimension
from ssanova._plots.marks import Band, Trace
from ssanova._plots.panels import View, view_of
from ssanova._plots.sample import Sample, sample_of

_CURVE_POINTS = 200
_SURFACE_POINTS = 90  # along each side

Slice = dict[Dimension, Any]


def draw_terms(
    fitted: FittedModel,
    terms: functionals.Terms,
    *,
    residuals: bool,
    rug: bool,
    mask: float | None,
    alpha: float,
    simultaneous: bool,
    sharey: bool,
    given: Any,
) -> Any:
    """Draw the terms as `SSANOVAResults.plot` describes, on the ``given`` axes or on new ones."""
    mask = None if mask is None else positive("mask", mask)
    sample = sample_of(fitted, "residuals=True" if residuals else None)
    plot = TermPlot(fitted, sample, Band(alpha, simultaneous), residuals, rug, mask)
    with progress_bar():
        axes = plot.draw(terms, sharey, given)
    alone = len(axes) == 1 and (isinstance(terms, str) or given is axes[0])
    return axes[0] if alone else np.array(axes)


@dataclass(frozen=True)
class TermPlot:
    """The options of `SSANOVAResults.plot`, and the drawing that they ask for."""

    fitted: FittedModel
    sample: Sample | None
    band: Band
    residuals: bool
    rug: bool
    mask: float | None

    def draw(self, terms: functionals.Terms, sharey: bool, given: Any) -> list[Axes]:
        views = [view_of(self.fitted, label, self.sample) for label in self._labels(terms)]
        axes = canvas.axes_for(sum(len(view.slices) for view in views), given)
        free, lined = iter(axes), []
        for view in views:
            own = [next(free) for _ in view.slices]
            if len(view.axes) == 2:
                self._surfaces(own, view)
            else:
                self._traces(own, view)
                lined += own
        if sharey and lined:
            canvas.share_values(lined)
        return axes

    def _labels(self, terms: functionals.Terms) -> list[str]:
        formula = self.fitted.design.schema.formula
        if terms is None:
            estimated = [term.label for term in formula.terms if "offset" not in term.kinds]
            return estimated or ["Intercept"]
        spellings = [terms] if isinstance(terms, str) else list(terms)
        if not spellings:
            raise SSANOVAError("terms= is empty. Name a term, or leave it out to plot them all.")
        return [find_term(formula, spelling) for spelling in spellings]

    def _traces(self, axes: Sequence[Axes], view: View) -> None:
        (along,), (x,), by = view.axes, view.grids(_CURVE_POINTS), view.by
        groups: list[Slice] = [{by: code} for code in by.few(marks.MOST_CURVES)] if by else [{}]
        banded = len(groups) <= marks.MOST_GROUPS
        partial = self._partial_residuals(view)
        for ax, at in zip(axes, view.slices, strict=True):
            found = []
            for group in groups:
                prediction, points = self._predict(view, {along: x, **at, **group}), None
                if partial is not None and along.observed is not None:
                    rows = _rows_in(at | group, len(partial))
                    points = along.observed[rows], partial[rows]
                limits = self.band.limits(prediction) if banded else None
                name = by.describe(group[by]) if by else view.label
                found.append(Trace(name, prediction.predicted_mean.to_numpy(), limits, points))
            canvas.zero_line(ax)
            marks.traces(ax, along, x, found, by.label if by and ax is axes[0] else "")
            canvas.label_values(ax, view.label)
            canvas.subtitle(ax, *_phrases(view, at))
            if self.rug:
                marks.rug(ax, along)
        if len(axes) > 1:
            canvas.share_values(axes)

    def _predict(self, view: View, at: Slice) -> Prediction:
        fitted, columns = self.fitted, view.encode(self.fitted, at)
        size = len(at[view.axes[0]])
        points = functionals.Points(
            pd.DataFrame(index=range(size)), columns, np.ones(size, dtype=bool)
        )
        target = functionals.values_at(fitted.estimate, points, view.selection, "linear")
        return with_uncertainty(fitted, target)

    @cached_property
    def _working_residuals(self) -> Array:
        assert self.sample is not None
        rows, estimate = self.sample.rows, self.fitted.estimate
        eta = linear_predictor(estimate.posterior, rows)
        return estimate.likelihood.working(replace(rows, eta=eta), observed=False).y - eta

    def _partial_residuals(self, view: View) -> Array | None:
        """Return the term plus the residuals, unless what is drawn is a coefficient."""
        if not (self.residuals and self.sample) or view.multipliers:
            return None
        values = functionals.linear_values(self.fitted.estimate, self.sample.points, view.selection)
        return values + self._working_residuals

    def _surfaces(self, axes: Sequence[Axes], view: View) -> None:
        plane, grids = view.axes, view.grids(_SURFACE_POINTS)
        mesh, heights = np.meshgrid(*grids), []
        sites = [_sites(plane, at) for at in view.slices]
        for at, seen in zip(view.slices, sites, strict=True):
            columns = view.encode(self.fitted, dict(zip(plane, mesh, strict=True)) | at)
            z = functionals.linear_values(self.fitted.estimate, columns, view.selection)
            if seen and self.mask is not None:
                z = np.where(_is_far(view, mesh, seen, self.mask), np.nan, z)
            heights.append(z.reshape(mesh[0].shape))
        limit = float(np.nan_to_num(np.abs(heights)).max())
        for ax, at, z, seen in zip(axes, view.slices, heights, sites, strict=True):
            canvas.subtitle(ax, *_phrases(view, at), "" if limit else "estimated as zero")
            marks.surface(ax, plane, grids, z, limit, view.label)
            if seen and self.rug:
                marks.sites(ax, plane, *seen)


def _phrases(view: View, at: Slice) -> list[str]:
    parts = [f"{dimension.label} = {dimension.describe(value)}" for dimension, value in at.items()]
    if view.by and (count := len(view.by.levels)) > marks.MOST_GROUPS:
        parts.append(marks.crowd_phrase(view.by, min(count, marks.MOST_CURVES)))
    return parts


def _rows_in(at: Slice, size: int) -> Array:
    """Mark the sampled points that have these levels."""
    rows = np.ones(size, dtype=bool)
    for dimension, value in at.items():
        if dimension.levels and dimension.observed is not None:
            rows &= dimension.observed == value
    return rows


def _sites(plane: Sequence[Dimension], at: Slice) -> tuple[Array, Array] | None:
    """Return the sampled points of a slice, if it has any and its plane is continuous."""
    x, y = (dimension.observed for dimension in plane)
    if x is None or y is None or plane[0].levels:
        return None
    rows = _rows_in(at, len(x))
    return (x[rows], y[rows]) if rows.any() else None


def _is_far(view: View, mesh: Sequence[Array], sites: Sequence[Array], mask: float) -> Array:
    """Mark the points of the mesh with no site within ``mask`` of the plot's size."""
    if view.on_sphere:
        extent = max(axis.profile.high - axis.profile.low for axis in view.axes)
        radius = mask * np.radians(min(extent, 180))
        nodes, seen = (_on_sphere(*points) / radius for points in (mesh, sites))
    else:
        reaches = [_reach(axis, x, mask) for axis, x in zip(view.axes, sites, strict=True)]
        nodes, seen = (
            np.column_stack([a.share(x.ravel()) for a, x in zip(view.axes, points, strict=True)])
            / reaches
            for points in (mesh, sites)
        )
    return KDTree(seen).query(nodes)[0] > 1


def _reach(axis: Dimension, observed: Array, mask: float) -> float:
    """Widen the mask's radius to bridge the steps of a design with a few set values."""
    steps = np.diff(np.unique(axis.share(observed)))
    return max(mask, 0.75 * float(np.median(steps))) if len(steps) else mask


def _on_sphere(longitude: Array, latitude: Array) -> Array:
    east, north = np.radians(longitude.ravel()), np.radians(latitude.ravel())
    return np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )
