"""A Gaussian fit whose error variance has a model of its own, for its logarithm g.

The mean and g are orthogonal, so they are fitted in turns. The mean has the weights exp(-g). The
score of the restricted likelihood in g is that of a gamma model with the scale 2, for the squared
residuals over 1 - A_jj, with the weights 1 - A_jj (Smyth and Verbyla, 1999). Where the turns
settle, both scores are zero. That likelihood lets a variance fall to zero where responses are tied,
or where it rests on one row, so `_Squares` holds it up in those two places. With AR(1) errors, the
residuals are the innovations.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.collinearity import whole_triangle
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design
from ssanova._engines.posterior import linear_predictor
from ssanova._engines.protocol import Posterior
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._fitting.estimator import Estimator, Watcher
from ssanova._likelihoods.families.table import as_family
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.ties import MOST_ROUNDING, rounding_at, rounding_variances
from ssanova._linalg import Array, solve_lower
from ssanova._messages import SSANOVAError
from ssanova._objectives.mode import loss_tolerance

_TURNS = 40  # at most; a sound fit settles in under ten
_EXPLORING_TURNS = 2  # after which each search starts from where the last one ended
_SETTLED = 0.01  # a move of g, as a deviance for each degree of freedom: a tenth of its error
_LEAST_SHARE = 1e-6  # of 1 - A_jj, below which the mean interpolates the row
_LEAST_SQUARE = 1e-10  # over the variance of a fit without g, since the gamma has no room for zero
_ALONE = 0.9  # the leverage in the variance's unpenalised terms of a row that sets its own variance
_NO_RESIDUALS = (
    "The residuals are too few, or too many orders of magnitude apart, to fit variance=. If the "
    "mean nearly interpolates the data, use method='reml' or fewer terms."
)
_UNSETTLED = (
    "The fit did not converge: the mean and the variance keep changing each other. Simplify the "
    "formula of variance=."
)


@dataclass(frozen=True)
class Weighting:
    """Multiplies each row's weight by a power of its variance over the ``scale``."""

    log_variance: Posterior
    scale: float
    power: int = -1

    def __call__(self, rows: Rows) -> Rows:
        excess, lag = linear_predictor(self.log_variance, rows) - np.log(self.scale), rows.lag
        if lag:
            earlier = linear_predictor(self.log_variance, Rows(lag.columns, lag.y, rows.weights))
            rise = earlier - np.log(self.scale) - excess
            lag = replace(lag, ratio=lag.ratio * np.exp(self.power * rise / 2))
        return replace(rows, weights=rows.weights * np.exp(self.power * excess), lag=lag)


def _unweighted(rows: Rows) -> Rows:
    return replace(rows, weights=np.ones(len(rows)))


@dataclass(frozen=True)
class _Squares:
    """Makes the rows of the gamma model.

    Attributes
    ----------
    pooled : the variance of a fit without g.
    values, rounding : the distinct responses, and the variance that the ties at each hide.
    design, triangle : the variance's design, and the R with R'R = S'S for it.
    """

    pooled: float
    values: Array
    rounding: Array
    design: Design
    triangle: Array

    @classmethod
    def of(cls, data: Dataset, pooled: float) -> Self:
        design, summary = data.design, data.summary
        triangle = whole_triangle(design, data.source.map(_unweighted))
        return cls(pooled, *rounding_variances(summary.sample.y, summary.counts), design, triangle)

    def __call__(self, rows: Rows, mean: Estimate, weighting: Weighting | None) -> Rows:
        fitted = weighted = weighting(rows) if weighting else rows
        if correlation := mean.likelihood.correlation:
            fitted = correlation.decorrelate(weighted)
        left, given = np.maximum(1 - mean.leverage(fitted), 0), rows.weights / weighted.weights
        residuals = fitted.y - linear_predictor(mean.posterior, fitted)
        squares = given * fitted.weights * residuals**2
        # A row that sets its own variance gets one more degree of freedom, at the pooled variance.
        # One that the mean interpolates gets a trace of one, which counts only if no row says more.
        S = solve_lower(self.triangle.T, self.design.null(rows.columns).T)
        prior = np.where((S**2).sum(axis=0) > _ALONE, 1, _LEAST_SHARE * (left < _LEAST_SHARE))
        rounding = rounding_at(rows.y, self.values, self.rounding) * rows.weights
        least = np.clip(rounding, _LEAST_SQUARE * self.pooled, MOST_ROUNDING * self.pooled)
        y = np.maximum((squares + prior * self.pooled) / (left + prior), least)
        return Rows(rows.columns, y, left + prior)


class Fitted(NamedTuple):
    """An estimate, with its settings and the rows that it was fitted to."""

    estimate: Estimate
    settings: Settings
    data: Dataset


def _settings_of_variance(data: Dataset, mean: Settings) -> Settings:
    gamma, method = Independent(as_family("gamma")), "ml" if mean.search.method == "ml" else "reml"
    settings = Settings.automatic(gamma, data.design, method, scale=2.0, tol=loss_tolerance(data.n))
    return replace(settings, engine=mean.engine)


def _estimator(data: Dataset, settings: Settings, last: Estimate | None, turn: int) -> Estimator:
    """Return the estimator of one turn, which in later turns starts from the ``last`` θ.

    Repeated rows get no such start, as it would pass over the plan that allows for them.
    """
    if last and turn >= _EXPLORING_TURNS and not (last.copies or settings.search.has_start):
        settings = replace(settings, search=replace(settings.search, start=last.posterior.theta))
    return Estimator(data, settings)


def fit_with_variance(
    data: Dataset, settings: Settings, of_variance: Dataset, watch: Watcher | None = None
) -> tuple[Fitted, Fitted]:
    """Fit the mean and the log variance. The two data sets are the same rows with other designs.

    The mean's scale is the geometric mean of the variance over the rows.
    """
    gamma, summary = _settings_of_variance(of_variance, settings), data.summary
    of_variance = replace(of_variance, source=data.source)
    mean, variance, weighting = Estimator(data, settings).estimate(), None, None
    squares_of, g = _Squares.of(of_variance, mean.scale), np.log(mean.scale)
    for turn in range(1, _TURNS):
        latest = of_variance.map(partial(squares_of, mean=mean, weighting=weighting))
        estimator = _estimator(latest, gamma, variance, turn - 1)
        try:
            variance, squares = estimator.estimate(), latest
        except SSANOVAError:
            if variance is None:
                raise SSANOVAError(_NO_RESIDUALS) from None
            break
        before, g = g, linear_predictor(variance.posterior, summary.sample)
        weighting = Weighting(variance.posterior, float(np.exp(_average(g, data))))
        mean = _estimator(weighted := data.map(weighting), settings, mean, turn).estimate()
        # A row counts by its weight, or one that the mean is closing in on would never settle.
        move = data.n * _average(squares.summary.sample.weights * (g - before) ** 2, data) / 2
        if is_settled := move < _SETTLED * max(variance.trace, 1):
            break
    assert variance is not None and weighting is not None
    if watch:
        mean = Estimator(weighted, settings).estimate(watch)
    warnings = (*(f"Of the variance: {text}" for text in variance.warnings), *mean.warnings)
    mean = replace(
        mean,
        scale=weighting.scale,
        converged=mean.converged and variance.converged and is_settled,
        warnings=warnings if is_settled else (*warnings, _UNSETTLED),
    )
    return Fitted(mean, settings, weighted), Fitted(variance, gamma, squares)


def _average(values: Array, data: Dataset) -> float:
    """Average over the rows, given values on their sample."""
    return float(np.average(values, weights=data.summary.counts))
