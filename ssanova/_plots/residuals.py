"""Plot the residuals, to check the model's assumptions."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from ssanova._engines.posterior import linear_predictor
from ssanova._inference import row_measures
from ssanova._inference.fitted import FittedModel
from ssanova._linalg import Array
from ssanova._plots import canvas, marks
from ssanova._plots.canvas import COLOURS, LITERAL
from ssanova._plots.sample import Sample


def _bin_edges(residuals: Array) -> Array:
    """Cover the residuals, and at least one standard deviation, since they may all be equal."""
    margin = max(1 - float(np.ptp(residuals)), 0) / 2
    bins = int(np.clip(np.sqrt(len(residuals)), 5, 40))
    return np.linspace(residuals.min() - margin, residuals.max() + margin, bins + 1)


def draw_residuals(fitted: FittedModel, given: Any) -> list[Axes]:
    """Draw four views of the deviance residuals sign(y - μ) √(w d(y, μ) / v).

    v is their mean variance, the scale times 1 - tr A / n. Correlated errors are first
    decorrelated.
    """
    estimate, family = fitted.estimate, fitted.estimate.family
    rows = Sample.of(fitted.observed("plot_residuals()")).rows
    rows = replace(rows, eta=linear_predictor(estimate.posterior, rows))
    mean, own = row_measures.mean(estimate, rows), row_measures.independent(estimate, rows)
    deviance = np.maximum(own.weights * family.deviance(own.y, row_measures.mean(estimate, own)), 0)
    variance = fitted.estimate.scale * max(fitted.df_resid, 1e-12) / fitted.estimate.n
    residuals = np.sign(row_measures.residual(estimate, own)) * np.sqrt(
        deviance / (variance or 1.0)
    )
    name = "scaled residual" if family.name == "gaussian" else "scaled deviance residual"
    name = "scaled whitened residual" if fitted.is_correlated else name
    response, count = canvas.unquoted(fitted.facts.response), len(residuals)

    axes = spread, quantiles, histogram, agreement = canvas.axes_for(4, given)
    marks.scatter(spread, mean, residuals, COLOURS[0])
    canvas.zero_line(spread)
    expected = special.ndtri((np.arange(count) + 0.5) / count)
    quantiles.plot(expected, np.sort(residuals), ".", color=COLOURS[0], markersize=4)
    edges = _bin_edges(residuals)
    histogram.hist(residuals, edges.tolist(), density=True, color=COLOURS[0], alpha=0.45)
    z = np.linspace(min(edges[0], -3), max(edges[-1], 3), 200)
    histogram.plot(
        z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), color=canvas.grey(histogram), linewidth=1
    )
    marks.scatter(agreement, mean, rows.y, COLOURS[0])
    for ax, x in ((quantiles, expected), (agreement, mean)):
        ax.plot(
            [x.min(), x.max()], [x.min(), x.max()], color=canvas.grey(ax), linewidth=1, zorder=1
        )

    mean_name = f"fitted {response}"
    labels = [
        (mean_name, name),
        ("normal quantile", name),
        (name, "density"),
        (mean_name, response),
    ]
    for ax, (across, up) in zip(axes, labels, strict=True):
        ax.set_xlabel(canvas.wrapped(across), **LITERAL)
        canvas.label_values(ax, up)
    if count < fitted.estimate.n:
        canvas.subtitle(spread, f"{count:,} of the {fitted.estimate.n:,} observations")
    return axes
