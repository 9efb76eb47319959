"""Plot the residuals of a Cox or a hazard model."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ssanova._data.rows import STOP, Rows
from ssanova._inference.checks.proportionality import trend_tests
from ssanova._inference.fitted import FittedModel
from ssanova._inference.rates.survival import as_counts, follow_up_of
from ssanova._inference.rates.trends import departures
from ssanova._inference.residuals import row_measures
from ssanova._linalg import Array
from ssanova._plots import canvas, marks
from ssanova._plots.canvas import COLOURS
from ssanova._plots.labels import readable
from ssanova._plots.layout import axes_for
from ssanova._plots.residuals import Z_95, against_fit, diagonal, name_axes, quantile_bins

_MOST_BINS = 12
_MOST_POINTS = 5_000  # more would only cover one another


def _shown(count: int) -> Array:
    """Return the positions of the points to draw, which are spread evenly over all of them."""
    return np.linspace(0, count - 1, min(count, _MOST_POINTS)).round().astype(int)


def _with_means(ax: Axes, x: Array, y: Array, weights: Array) -> None:
    """Draw points, and their weighted means with 95% limits in bins of about equal counts."""
    shown = _shown(len(x))
    marks.scatter(ax, x[shown], y[shown])
    canvas.zero_line(ax)
    which = quantile_bins(x, _MOST_BINS)
    shares = weights / np.bincount(which, weights)[which]
    centres, means = (np.bincount(which, shares * values) for values in (x, y))
    errors = np.sqrt(np.bincount(which, (shares * (y - means[which])) ** 2))
    ax.errorbar(centres, means, Z_95 * errors, fmt="o", color=COLOURS[0], markersize=4)


def _cox_snell(ax: Axes, counts: Rows) -> None:
    """Draw Nelson and Aalen's cumulative hazard of the rows' own fitted cumulative hazards.

    Those are censored draws from the unit exponential, also for a row that entered late.
    """
    residuals, which = np.unique(np.exp(counts.eta), return_inverse=True)
    at_risk = np.cumsum(np.bincount(which, counts.weights)[::-1])[::-1]
    events = np.bincount(which, counts.weights * counts.y)
    x, y = (values[events > 0] for values in (residuals, np.cumsum(events / at_risk)))
    shown = _shown(len(x))
    ax.step(np.append(0, x[shown]), np.append(0, y[shown]), where="post", color=COLOURS[0])
    diagonal(ax, np.append(0, x))
    name_axes(ax, "Cox-Snell residual", "cumulative hazard of residuals")


def _against_risk(fitted: FittedModel, counts: Rows) -> tuple[Array, str]:
    """Return each row's log hazard without the terms that read the time, and a name for it.

    The time is the response, so the residuals would follow any function of it.
    """
    design, time = fitted.design, {*follow_up_of(fitted, "plot_residuals()").stop.columns}
    steady = frozenset(
        part.name
        for part in design.parts
        if fitted.is_relative or time.isdisjoint(design.columns_read({part.name}))
    )
    eta = fitted.estimate.posterior.mean(counts.columns, steady)
    eta = eta + design.offset(counts.columns, steady)
    if fitted.is_relative:
        return eta, "fitted log hazard ratio"
    return eta, "fitted log hazard" + ", without terms in time" * (steady != design.everything)


def _over_time(ax: Axes, fitted: FittedModel, counts: Rows) -> None:
    """Draw how the least proportional term changes with time; with no such term, the events."""
    stop = follow_up_of(fitted, "plot_residuals()").stop
    time = readable(stop.label) + " (days)" * (stop.kind == "duration")
    if not (tests := trend_tests(fitted)):
        times, events = counts.columns[STOP], counts.weights * counts.y
        ax.hist(times, _MOST_BINS, weights=events, color=COLOURS[0], alpha=0.45)
        name_axes(ax, time, "events")
        return
    term = min(tests, key=lambda term: tests[term][1])
    _with_means(ax, *departures(fitted, term))
    name_axes(ax, time, "scaled Schoenfeld residual")
    canvas.subtitle(ax, readable(term))


def draw_survival_residuals(fitted: FittedModel, given_axes: Any) -> list[Axes]:
    """Draw the four panels that `SSANOVAResults.plot_residuals` describes."""
    fitted.observed("plot_residuals()")
    counts = as_counts(fitted)
    eta, name = _against_risk(fitted, counts)
    axes = first, second, third, fourth = axes_for(4, given_axes)
    shown = _shown(len(counts))
    deviance = row_measures.deviance_residual(fitted.estimate, counts)
    against_fit(first, eta[shown], deviance[shown], name, "deviance residual", len(counts))
    _cox_snell(second, counts)
    _with_means(third, eta, row_measures.residual(fitted.estimate, counts), counts.weights)
    name_axes(third, name, "martingale residual")
    _over_time(fourth, fitted, counts)
    return axes
