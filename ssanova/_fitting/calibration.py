"""Calibrate the loss of a quantile, from two pilot fits that have the model's own terms.

One gives the centre of the responses, and the other their spread about it. Neither can be swayed by
a few outliers. The residuals over that spread then give the constants of `Pinball` in closed form.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self, cast

import numpy as np
from scipy import special

from ssanova._data.rows import SAMPLING, Rows
from ssanova._design.dataset import Dataset
from ssanova._engines.posterior import linear_predictor
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._fitting.estimator import Estimator
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.families.quantile import Pinball, weighted_quantile
from ssanova._likelihoods.families.student import StudentT
from ssanova._likelihoods.families.table import as_family
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.links import Link
from ssanova._likelihoods.standardised import SPREAD, Standardised
from ssanova._linalg import Array

_PILOT_TOLERANCE = 0.1  # a deviance
_LEAST_SIZE = 0.05  # of a typical residual; it is added to each, so that ties have a logarithm
_LEAST_SHARE = 1e-6  # of 1 - A_jj, for a row that the pilot passes through
_SPREAD_PRIOR = 0.25  # the variance of a log spread, by which one that rests on few rows is shrunk
_REACH = 0.5  # in normal scores to either side of a quantile, over which its density is measured
_NEAREST_SCORE = 0.5  # to the median, where the bias would vanish and the bandwidth be infinite
# For a quantile that lies among tied responses: the least unit of the errors, in spreads, and the
# least variance of the score, as a share of that without smoothing.
_LEAST_UNIT, _LEAST_VARIANCE = 0.25, 0.1
_NOISELESS = 1e-6  # of the responses' own typical deviation, below which no spread may fall


def _as_cases(rows: Rows, mean_weight: float) -> Rows:
    """Make each weight a power of the row's likelihood, and no precision."""
    weights = rows.weights / mean_weight
    return replace(rows, columns=rows.columns | {SAMPLING: weights}, weights=weights)


def _pilot(data: Dataset, family: Family, settings: Settings) -> Estimate:
    likelihood = Independent(family)
    rough = Settings.automatic(likelihood, data.design, scale=family.scale, tol=_PILOT_TOLERANCE)
    return Estimator(data, replace(rough, engine=settings.engine, ranks=settings.ranks)).estimate()


def _residuals(rows: Rows, centre: Estimate) -> tuple[Array, Array]:
    """Return the residuals with the variance that the fit took put back, and the share it left."""
    rows = rows.at(linear_predictor(centre.posterior, rows))
    left = np.maximum(1 - centre.leverage(centre.likelihood.working(rows)), _LEAST_SHARE)
    return (rows.y - rows.eta) / np.sqrt(left), left


def _log_sizes(rows: Rows, centre: Estimate, least: float) -> Rows:
    """Return the rows of the second pilot, which is to take off any offset again."""
    residuals, left = _residuals(rows, centre)
    y = np.log(np.abs(residuals) + least) + centre.posterior.design.offset(rows.columns)
    return Rows(rows.columns, y, rows.weights * left)


@dataclass(frozen=True)
class _Pilots:
    """A t model of the responses, and a Gaussian one of log |residual| about its mean ``level``."""

    centre: Estimate
    log_size: Estimate
    level: float
    mean_weight: float

    @classmethod
    def of(cls, data: Dataset, settings: Settings) -> Self:
        mean_weight = data.summary.extent.weight / data.n
        data = data.map(partial(_as_cases, mean_weight=mean_weight))
        student = StudentT(Link("identity")).suited_to(data, ())
        centre = _pilot(data, student, settings)
        residuals, left = _residuals(sample := data.summary.sample, centre)
        sizes, weights = np.abs(residuals), sample.weights * left
        typical = float(weighted_quantile(sizes, weights, 0.5) or sizes.mean())
        least = max(_LEAST_SIZE * typical, _NOISELESS * student.spread**0.5)
        logs = data.map(partial(_log_sizes, centre=centre, least=least))
        level = float(np.average(np.log(sizes + least), weights=weights))
        return cls(centre, _pilot(logs, as_family("gaussian"), settings), level, mean_weight)

    def with_spread(self, rows: Rows) -> Rows:
        posterior, unit = self.log_size.posterior, replace(rows, weights=np.ones(len(rows)))
        found = linear_predictor(posterior, rows) - posterior.design.offset(rows.columns)
        variance = self.log_size.scale * posterior.leverage(unit)
        spread = np.exp(self.level + (found - self.level) / (1 + variance / _SPREAD_PRIOR))
        return replace(rows, columns=rows.columns | {SPREAD: spread})

    def errors(self, rows: Rows) -> tuple[Array, Array]:
        """Return the residuals over their spreads, and how much each has to say."""
        residuals, left = _residuals(_as_cases(rows, self.mean_weight), self.centre)
        return residuals / rows.columns[SPREAD], rows.weights * left

    def with_start(self, rows: Rows, place: float) -> Rows:
        return rows.at(linear_predictor(self.centre.posterior, rows) + place * rows.columns[SPREAD])


def _bandwidth(errors: Array, weights: Array, q: float, rows_per_df: float) -> float:
    """Return the h of least squared error (Fasiolo et al., 2021), for normal errors like these.

    Their unit is that of the density at the quantile. In a heavy tail that would reach far into the
    bulk, and the bias would then follow every error of the spread, so the bulk's unit tempers it.
    """
    z = special.ndtri(q)
    chances = special.ndtr(np.add.outer([z, 0], [-_REACH, _REACH]))
    local, bulk = np.diff(weighted_quantile(errors, weights, chances)).ravel() / (2 * _REACH)
    unit = max(min(local, np.sqrt(local * bulk)), _LEAST_UNIT)
    squared_bias = np.pi**4 / 9 * max(abs(z), _NEAREST_SCORE) ** 2
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return float(unit / np.cbrt(rows_per_df * squared_bias * density))


def _moments(rows: Rows, pilots: _Pilots, place: float, bandwidth: float) -> Array:
    errors, weights = pilots.errors(rows)
    below = special.expit((place - errors) / bandwidth)
    columns = np.ones(len(rows)), below, below**2, errors < place, errors <= place
    return np.array([np.sum(weights * each) for each in columns])


class Calibrated(NamedTuple):
    """The rows with their spreads, the same with an η to start from, and their likelihood."""

    data: Dataset
    start: Dataset
    likelihood: Standardised


def calibrated(data: Dataset, settings: Settings) -> Calibrated:
    """Calibrate the `Pinball` of the settings."""
    family, pilots = cast(Pinball, settings.likelihood.family), _Pilots.of(data, settings)
    data = data.map(pilots.with_spread)
    errors, weights = pilots.errors(data.summary.sample)
    place = float(weighted_quantile(errors, weights, family.q))
    h = _bandwidth(errors, weights, family.q, data.n / max(pilots.centre.trace, 1))
    sums = data.sum(partial(_moments, pilots=pilots, place=place, bandwidth=h), "calibration")
    mean, square, under, within = (sums[1:] / sums[0]).tolist()
    # The place is only the sample's quantile, so the level also makes up the share that it misses.
    level = mean + family.q - min(max(family.q, under), within)
    density = (mean - square) / h
    variance = max(square - mean**2, _LEAST_VARIANCE * family.q * (1 - family.q))
    family = replace(family, bandwidth=h, level=level, density=density, score_variance=variance)
    return Calibrated(data, data.map(partial(pilots.with_start, place=place)), Standardised(family))
