"""Plot a fitted distribution: its centile curves, and the residuals of its parts."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from ssanova._arguments import probabilities
from ssanova._data.rows import Rows
from ssanova._inference.checks.check import with_fit
from ssanova._inference.checks.correlogram import Correlogram, correlations_along, correlogram
from ssanova._inference.checks.orderings import Ordering
from ssanova._inference.distribution import queries
from ssanova._inference.distribution.laws import quantile_residual
from ssanova._inference.distribution.mixture import Steps
from ssanova._inference.fitted import FittedModel
from ssanova._likelihoods.distributions.distribution import Distribution
from ssanova._likelihoods.distributions.multinomial import Multinomial
from ssanova._likelihoods.families.ordinal import Ordinal
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError
from ssanova._plots import canvas, marks
from ssanova._plots.canvas import COLOURS
from ssanova._plots.groups import along_of, observations_of
from ssanova._plots.labels import response_name
from ssanova._plots.layout import axes_for
from ssanova._plots.marks import Trace
from ssanova._plots.residuals import (
    Z_95,
    against_fit,
    against_normal,
    agreement,
    autocorrelation,
    histogram,
    name_axes,
    rootogram,
)
from ssanova._plots.sample import Sample, sample_of
from ssanova._plots.sections import Section

_BEYOND_IN_A_BIN, _MOST_BINS = 10, 20  # rows beyond a quantile, for limits that are about right


def draw_centiles(
    section: Section, quantiles: Any, levels: Any, observations: bool, given_axes: Any
) -> Axes:
    """Draw each group's quantiles in its own colour, with their percentages at the right."""
    fitted, chances = section.fitted.whole, probabilities("quantiles=", quantiles)
    if isinstance(fitted.estimate.family, Ordinal):
        raise SSANOVAError("quantiles= does not support ratings. Plot predict_proba() instead.")
    sample = sample_of(fitted, "observations=True" if observations else None)
    section, along, by = along_of(section, sample)
    y = section.responses(sample) if sample and observations else None
    x, found, curves = along.grid(section.n), [], []
    left_out = {p.term for p in section.fitted.design.parts if p.name not in section.selection}
    for level in section.levels(levels, by, marks.MOST_GROUPS):
        curves.append(queries.ppf(fitted, chances, section.grid(level), left_out).to_numpy())
        middle = curves[-1][:, np.abs(chances - 0.5).argmin()]
        name = section.name(by.label, level) if by else section.response
        found.append(Trace(name, middle, None, observations_of(along, by, level, y)))
    (ax,) = axes_for(1, given_axes)
    for i, values in enumerate(curves):
        style = "_" if along.levels else "-"
        ax.plot(along.position(x), values, style, color=COLOURS[i % len(COLOURS)], linewidth=0.9)
    for chance, value in zip(chances, curves[0][-1], strict=True):
        end, text = (along.position(x)[-1], value), f"{100 * chance:g}%"
        ax.annotate(text, end, (2, 0), textcoords="offset points", va="center", fontsize="x-small")
    marks.traces(ax, along, x, found, by.label if by else "")
    canvas.label_values(ax, section.response)
    canvas.subtitle(ax, *section.held())
    return ax


def _worm(ax: Axes, residuals: Array) -> None:
    """Draw the quantile plot less its diagonal (van Buuren and Fredriks, 2001), with 95% limits."""
    p = (np.arange(len(residuals)) + 0.5) / len(residuals)
    z = special.ndtri(p)
    reach = Z_95 * np.sqrt(2 * np.pi * p * (1 - p) / len(p)) * np.exp(z**2 / 2)
    ax.fill_between(z, -reach, reach, color=canvas.grey(ax), alpha=0.2, linewidth=0)
    ax.plot(z, np.sort(residuals) - z, ".", color=COLOURS[0], markersize=4)
    canvas.zero_line(ax)
    name_axes(ax, "normal quantile", "deviation")


def _shares_below(ax: Axes, rows: Rows, q: float) -> None:
    """Draw the share of the responses below the fit, in bins of the fit, with 95% limits."""
    count = int(np.clip(len(rows) * min(q, 1 - q) / _BEYOND_IN_A_BIN, 1, _MOST_BINS))
    bins = np.array_split(np.argsort(rows.eta), count)
    x, share = (
        [np.average(values[some], weights=rows.weights[some]) for some in bins]
        for values in (rows.eta, rows.y < rows.eta)
    )
    reach = Z_95 * np.sqrt(q * (1 - q) / np.array([*map(len, bins)]))
    ax.vlines(x, q - reach, q + reach, canvas.grey(ax), linewidth=3, alpha=0.3)
    ax.axhline(q, color=canvas.grey(ax), linewidth=1)
    ax.plot(x, share, "o", color=COLOURS[0], markersize=4)


def draw_quantile_residuals(fitted: FittedModel, q: float, given_axes: Any) -> list[Axes]:
    """Draw the four panels that `SSANOVAResults.plot_residuals` describes for a quantile."""
    rows = with_fit(fitted, Sample.of(fitted.observed("plot_residuals()")).rows)
    residuals, response = rows.y - rows.eta, response_name(fitted)
    axes = spread, shares, third, fourth = axes_for(4, given_axes)
    against_fit(spread, rows.eta, residuals, f"fitted {response}", "residual")
    _shares_below(shares, rows, q)
    name_axes(shares, f"fitted {response}, in bins", "share below the fit")
    if found := correlogram(fitted):
        autocorrelation(third, found)
    else:
        third.hist(residuals, _MOST_BINS, color=COLOURS[0], alpha=0.45)
        name_axes(third, "residual", "frequency")
    agreement(fourth, fitted, rows, rows.eta, response)
    return axes


def draw_law_residuals(fitted: FittedModel, given_axes: Any) -> list[Axes]:
    """Draw the four panels of ``plot_residuals()``, for several predictors or a process."""
    law, name = fitted.law, "quantile residual"
    across = law.distribution.predictors[0].label if law else "linear predictor"
    found: Correlogram | None
    if fitted.process and fitted.facts.series:
        (rows, residuals, later), across = Steps.of(fitted), f"{across}, one step ahead"
        ordering = Ordering(None, (), later, later - 1)
        found = correlations_along(residuals, ordering, fitted.facts.series.errors.time)
    else:
        assert law is not None
        rows = law.with_eta(Sample.of(fitted.observed("plot_residuals()")).rows)
        residuals, found = quantile_residual(law, rows), correlogram(fitted)
    axes = spread, second, worm, fourth = axes_for(4, given_axes)
    against_fit(spread, rows.eta.reshape(len(rows), -1)[:, 0], residuals, across, name, fitted.nobs)
    if found and len(found.correlations):
        autocorrelation(second, found)
    else:
        against_normal(second, residuals, name)
    _worm(worm, residuals)
    if law and not fitted.process and _are_counts(law.distribution, rows):

        def below(count: float) -> Array:
            return law.tails(np.full(len(rows), count), rows)[0]

        rootogram(fourth, rows.y, below, response_name(fitted))
    else:
        histogram(fourth, residuals, name)
    return axes


def _are_counts(distribution: Distribution, rows: Rows) -> bool:
    if distribution.has_trials or isinstance(distribution, Multinomial):
        return False
    return distribution.is_discrete and bool(np.all(rows.weights == 1))
