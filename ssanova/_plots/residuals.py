"""Plot the residuals, to check the model's assumptions."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy import special

from ssanova._data.rows import Rows
from ssanova._inference.checks.check import with_fit
from ssanova._inference.checks.correlogram import Correlogram, correlogram
from ssanova._inference.fitted import FittedModel
from ssanova._inference.residuals import row_measures
from ssanova._likelihoods.families.ordinal import Ordinal
from ssanova._linalg import Array
from ssanova._plots import canvas, marks
from ssanova._plots.canvas import COLOURS
from ssanova._plots.labels import LITERAL, readable, response_name, wrapped
from ssanova._plots.layout import axes_for
from ssanova._plots.sample import Sample

Z_95 = 1.96  # standard errors, for the 95% limits in every plot of residuals
_MOST_BINS = 25
_LOGARITHMIC = 30  # the ratio of fitted means past which they would crowd at one end of an axis


def name_axes(ax: Axes, across: str, up: str) -> None:
    ax.set_xlabel(wrapped(across), **LITERAL)
    canvas.label_values(ax, up)


def diagonal(ax: Axes, x: Array) -> None:
    ax.plot([x.min(), x.max()], [x.min(), x.max()], color=canvas.grey(ax), linewidth=1, zorder=1)


def against_fit(
    ax: Axes, fit: Array, residuals: Array, across: str, name: str, total: int = 0
) -> None:
    """Draw residuals against the fit, and say if they are only some of a ``total``."""
    marks.scatter(ax, fit, residuals, COLOURS[0])
    canvas.zero_line(ax)
    name_axes(ax, across, name)
    if len(residuals) < total:
        canvas.subtitle(ax, f"{len(residuals):,} of the {total:,} observations")


def quantile_bins(x: Array, most: int) -> Array:
    """Return the bin of each value, among up to ``most`` bins of about equal counts."""
    edges = np.quantile(x, np.linspace(0, 1, min(int(len(x) ** 0.4), most) + 1)[1:-1])
    return np.unique(np.searchsorted(edges, x), return_inverse=True)[1]


def histogram(ax: Axes, residuals: Array, name: str) -> None:
    """Draw a histogram of the residuals under the standard normal density.

    The bins span at least one standard deviation, since the residuals may all be equal.
    """
    margin = max(1 - float(np.ptp(residuals)), 0) / 2
    bins = int(np.clip(np.sqrt(len(residuals)), 5, 40))
    edges = np.linspace(residuals.min() - margin, residuals.max() + margin, bins + 1)
    ax.hist(residuals, edges.tolist(), density=True, color=COLOURS[0], alpha=0.45)
    z = np.linspace(min(edges[0], -3), max(edges[-1], 3), 200)
    ax.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), color=canvas.grey(ax), linewidth=1)
    name_axes(ax, name, "density")


def against_normal(ax: Axes, residuals: Array, name: str) -> None:
    expected = special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
    ax.plot(expected, np.sort(residuals), ".", color=COLOURS[0], markersize=4)
    diagonal(ax, expected)
    name_axes(ax, "normal quantile", name)


def autocorrelation(ax: Axes, found: Correlogram) -> None:
    """Draw the correlation at each lag, over the 95% limits for independent errors."""
    lags, limit = np.arange(1, len(found.pairs) + 1), Z_95 / np.sqrt(found.pairs)
    edges, ends = np.append(lags, lags[-1] + 1) - 0.5, found.expected + np.outer([-1, 1], limit)
    lower, upper = np.column_stack([ends, ends[:, -1]])
    ax.fill_between(edges, lower, upper, step="post", color=canvas.grey(ax), alpha=0.2, linewidth=0)
    ax.vlines(lags, 0, found.correlations, COLOURS[0])
    ax.plot(lags, found.correlations, "o", color=COLOURS[0], markersize=3)
    canvas.zero_line(ax)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    name_axes(ax, f"lag in {readable(found.time)}", "autocorrelation of residuals")


def _binned(ax: Axes, rows: Rows, mean: Array, scale: float) -> None:
    """Set the share of successes beside the fitted one, in bins, with the model's 95% limits."""
    which = quantile_bins(mean, _MOST_BINS)
    trials = np.bincount(which, rows.weights)
    fit, seen, variance = (
        np.bincount(which, rows.weights * values) / trials
        for values in (mean, rows.y, rows.sampled(mean * (1 - mean)))
    )
    reach = Z_95 * np.sqrt(scale * variance / trials)
    limits = np.clip([fit - reach, fit + reach], 0, 1)
    ax.vlines(fit, limits[0], limits[1], canvas.grey(ax), linewidth=3, alpha=0.3)
    ax.plot(fit, seen, "o", color=COLOURS[0], markersize=4)
    diagonal(ax, fit)


def rootogram(ax: Axes, y: Array, chances_below: Callable[[float], Array], response: str) -> None:
    """Set how often each count was seen beside how often the model expects it, on a root scale."""
    top = np.ceil(np.quantile(y, 0.98))
    is_narrow = top < _MOST_BINS
    if is_narrow:
        starts = np.arange(top + 1)
    else:
        starts = np.unique(np.geomspace(1, top + 1, _MOST_BINS).round()) - 1
    below = [chances_below(count).sum() for count in starts]
    seen = np.bincount(np.searchsorted(starts, y, side="right") - 1, minlength=len(starts))
    places = np.arange(len(starts))
    bars = ax.bar(places, seen, color=COLOURS[0], alpha=0.45)
    (line,) = ax.plot(places, np.diff(below, append=len(y)), "o-", color=COLOURS[1], markersize=3)
    ticks = places[:: len(places) // -7][::-1]  # from the last, which holds the whole tail
    ax.set_xticks(ticks, [f"{starts[i]:g}" + "+" * bool(i == places[-1]) for i in ticks])
    ax.set_yscale("function", functions=(lambda v: np.sqrt(np.maximum(v, 0)), np.square))
    ax.set_ylim(0, 1.3 * ax.get_ylim()[1])
    canvas.legend(ax, [bars[0], line], ["observed", "expected"])
    name_axes(ax, response if is_narrow else f"{response}, in bins from", "frequency")


def _shares(ax: Axes, family: Ordinal, rows: Rows, response: str) -> None:
    """Set the share of ratings above each cut point beside the fitted one, in bins of the fit."""
    bins = np.array_split(np.argsort(rows.eta), max(min(int(len(rows) ** 0.35), _MOST_BINS), 1))
    fitted = 1 - np.cumsum(family.probabilities(rows.eta), axis=1)[:, :-1]
    seen = np.greater.outer(rows.y, family.scores[:-1])
    x, y = (
        np.array([np.average(shares[some], 0, rows.weights[some]) for some in bins])
        for shares in (fitted, seen)
    )
    handles = [
        ax.plot(x[:, k], y[:, k], "o", color=COLOURS[k % len(COLOURS)], markersize=4)[0]
        for k in range(x.shape[1])
    ]
    diagonal(ax, x.ravel())
    if len(handles) <= marks.MOST_GROUPS:
        canvas.legend(ax, handles, [f"above {level}" for level in family.labels[:-1]])
    name_axes(ax, f"fitted share above each level of {response}", "observed share")


def agreement(ax: Axes, fitted: FittedModel, rows: Rows, mean: Array, response: str) -> None:
    """Set the responses beside the fit, in the way that suits the family."""
    family = fitted.estimate.family
    is_count = family.is_discrete and family.scale and not np.any(rows.y % 1)
    if family.has_trials:
        _binned(ax, rows, mean, fitted.estimate.scale)
        name_axes(ax, f"fitted {response}, in bins", f"observed {response}")
    elif isinstance(family, Ordinal):
        _shares(ax, family, rows, response)
    elif is_count and np.all(rows.weights == 1):
        precision = rows.weights / fitted.estimate.scale
        rootogram(ax, rows.y, lambda k: family.tails(0 * mean + k, mean, precision)[0], response)
    else:
        marks.scatter(ax, mean, rows.y, COLOURS[0])
        diagonal(ax, mean)
        name_axes(ax, f"fitted {response}", response)


def draw_residuals(fitted: FittedModel, given_axes: Any) -> list[Axes]:
    """Draw the four panels that `SSANOVAResults.plot_residuals` describes.

    The fit has taken tr A / n of the variance of Gaussian residuals, so theirs is restored to one.
    """
    estimate, family = fitted.estimate, fitted.estimate.family
    rows = with_fit(fitted, Sample.of(fitted.observed("plot_residuals()")).rows)
    left = max(fitted.df_resid, 1e-12) / estimate.n if family.is_linear else 1.0
    residuals = row_measures.quantile_residual(replace(estimate, scale=estimate.scale * left), rows)
    name = "quantile residual" if family.name != "gaussian" else "scaled residual"
    name = "scaled whitened residual" if fitted.is_correlated else name
    mean, response = row_measures.mean(estimate, rows), response_name(fitted)

    axes = spread, quantiles, third, fourth = axes_for(4, given_axes)
    against_fit(spread, mean, residuals, f"fitted {response}", name, estimate.n)
    if family.link.name == "log" and mean.max() > _LOGARITHMIC * mean.min():
        spread.set_xscale("log")
    against_normal(quantiles, residuals, name)
    if found := correlogram(fitted):
        autocorrelation(third, found)
    else:
        histogram(third, residuals, name)
    agreement(fourth, fitted, rows, mean, response)
    return axes
