"""The outcome of one check, and the rows that checks read."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ssanova._data.rows import Rows
from ssanova._data.summary import DataSummary
from ssanova._engines.posterior import linear_predictor
from ssanova._inference.distribution.laws import quantile_residual
from ssanova._inference.fitted import FittedModel
from ssanova._inference.residuals import row_measures
from ssanova._linalg import Array
from ssanova._supported import refusal

LEVEL = 0.01  # the p-value below which a check gives its advice
SERIOUS_LEVEL = 0.001  # and that below which a large fault is a warning, as few sound fits may warn
MOST_ROWS = 20_000  # that a check of the distribution reads, which bounds its cost
# The least faults of shape that get advice.
HEAVY = 1.0  # excess kurtosis: that of a t distribution with ten degrees of freedom
SKEWED = 0.3  # skewness, at which a tail that should hold 1% of the responses holds about 1.6%
_BINS = 6  # of an input, each with as many rows; enough to show a fault that rises and falls
_NOISELESS = 1e-6  # residual variance, as a share of the response's, that is only truncation error
_SEPARATED = 0.05  # a mean squared Pearson residual far below the 1 that counting alone gives


@dataclass(frozen=True)
class Check:
    """A statistic with any p-value. ``advice`` is empty if the model passes.

    ``is_serious`` says that the fit is badly wrong, so that the advice is also given as a warning.
    """

    statistic: float
    pvalue: float = np.nan
    advice: str = ""
    is_serious: bool = False


def caveat(fitted: FittedModel, part: str) -> str:
    """Return what must follow the advice to add a part of `PARTS`, if the model would refuse it."""
    used = {
        "automatic": bool(fitted.searches),
        "errors": fitted.is_correlated or part == "latent",
        "latent": fitted.is_correlated and part in ("family", "joint"),
        "dask": fitted.observed("check()").lazy is not None,
        "variance": fitted.variance is not None,
        "joint": fitted.joint is not None,
        "constraints": bool(fitted.settings.constraints),
        "bar": bool(fitted.design.correlated),
        "sampling": fitted.facts.is_sampled,
        "operator": fitted.observed("check()").data.summary.sample.operator is not None,
    }
    text = refusal({**used, part: True})
    return text and f" But {text}"


def with_fit(fitted: FittedModel, rows: Rows) -> Rows:
    """Attach the fit's linear predictor to some rows."""
    return rows.at(linear_predictor(fitted.estimate.posterior, rows))


def unmerged_rows(summary: DataSummary, places: Array) -> Rows:
    """Return the rows at some places in the sample, with its merged repeats written out."""
    chosen = summary.at(places)
    return replace(summary.sample, weights=summary.sample.weights / summary.counts).take(chosen)


def spread_rows(summary: DataSummary, most: int) -> Rows:
    """Return up to ``most`` rows from all over the sample, each with its own weight."""
    return unmerged_rows(summary, summary.spread(most))


def sampled_rows(fitted: FittedModel) -> Rows:
    """Return all the rows, or a sample of many, with their linear predictor."""
    summary = fitted.observed("check()").data.summary
    if summary.is_whole:
        return fitted.with_eta.summary.sample
    is_direct = summary.sample.operator is None
    return with_fit(fitted, spread_rows(summary, MOST_ROWS) if is_direct else summary.sample)


def binned(fitted: FittedModel, rows: Rows, fewest: float) -> Iterator[tuple[str, list[Array]]]:
    """Yield a term for each input, and the rows in each of its bins or levels that has enough."""
    for key, variable in fitted.design.schema.variables.items():
        if (x := rows.columns[key]).ndim > 1 or variable.grouping:
            continue
        edges = np.quantile(x, np.arange(1, _BINS) / _BINS)
        bins = x if variable.is_factor else np.searchsorted(edges, x)
        order = np.argsort(bins, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(bins[order])) + 1)
        if len(groups := [group for group in groups if len(group) >= fewest]) > 1:
            yield variable.label if variable.is_factor else f"s({variable.label})", groups


def whitened(fitted: FittedModel, rows: Rows) -> Array:
    """Return the whitened residuals of rows with their linear predictor, at unit variance."""
    if fitted.law:
        return quantile_residual(fitted.law, fitted.law.with_eta(rows))
    estimate = fitted.estimate
    return row_measures.whitened_residual(estimate, rows) / np.sqrt(estimate.error_scale)


def is_noisy(fitted: FittedModel, rows: Rows) -> bool:
    """Whether the residuals are more than the error of approximating a function without noise."""
    if fitted.joint or fitted.estimate.family.is_discrete:
        return bool(np.mean(whitened(fitted, rows) ** 2) * fitted.estimate.scale > _SEPARATED)
    squares = np.mean(row_measures.residual(fitted.estimate, rows) ** 2)
    y = fitted.observed("check()").data.summary.sample.y
    return bool(squares > _NOISELESS * np.var(y) > 0)
