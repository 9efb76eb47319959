"""Whether responses vary more than a family of known scale allows."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._fitting.copies import distinct_rows
from ssanova._likelihoods.families.exponential import ExponentialFamily
from ssanova._likelihoods.families.family import Family
from ssanova._linalg import Array

_MOST_KURTOSIS = 5.0  # past it, as for a Poisson mean below 0.2, one event would swamp the sum
_FEWEST_DF = 3  # of the residuals, below which a dispersion cannot be judged
# A fit is badly wrong only if it passes both. Its standard errors are then a fifth too small.
_SERIOUS_RATIO, _SERIOUS_PVALUE = 1.5, 1e-3


def _is_binary(rows: Rows, family: Family) -> bool:
    return family.has_trials and bool(np.isin(rows.y, (0, 1)).all())


def _is_frequency_table(data: Dataset, family: Family) -> bool:
    """Whether each point has a row for each count, whose weight says how often that was seen."""
    rows = data.summary.sample
    if not family.is_discrete or rows.operator is not None or (data.summary.counts > 1).any():
        return False
    if np.any(rows.y % 1) or np.any(rows.weights % 1) or not np.ptp(rows.weights):
        return False
    points, cells = distinct_rows(rows, with_response=False), distinct_rows(rows)
    return 2 * len(points) <= len(cells) == len(rows)


def _sums(rows: Rows, family: ExponentialFamily, scale: float, is_table: bool) -> Array:
    """Return the cases that count, and Σ r², its variance and Σ r⁴ for their Pearson residuals."""
    mean, precision = family.link.mean(rows.eta), 1.0 if is_table else rows.weights
    variance, slope = family.variance(mean), family.variance_slope(mean)
    curvature = family.variance_slope(mean + 1) - slope  # exact, as the variances are quadratic
    kurtosis = scale * (curvature + slope * (slope / variance)) / precision
    squares = precision * (rows.y - mean) ** 2 / (scale * variance)
    used = kurtosis < _MOST_KURTOSIS
    cases = (rows.weights / precision)[used]
    parts = np.ones(len(cases)), squares[used], 2 + kurtosis[used], squares[used] ** 2
    return np.einsum("ij,j->i", np.array(parts), cases)


@dataclass(frozen=True)
class Dispersion:
    """Pearson's estimate of the variance over the model's, and the chance of one so large.

    ``carriers`` is the effective number of rows that the estimate comes from.
    """

    ratio: float
    pvalue: float
    carriers: float

    @classmethod
    def of(cls, data: Dataset, family: Family, scale: float, trace: float) -> "Dispersion | None":
        """Test rows that carry their linear predictor. None if they cannot show a dispersion."""
        if not isinstance(family, ExponentialFamily) or _is_binary(data.summary.sample, family):
            return None
        is_table = _is_frequency_table(data, family)
        sums = partial(_sums, family=family, scale=scale, is_table=is_table)
        used, squares, spread, fourth = data.sum(sums, "dispersion")
        if (df := used * (1 - trace / max(data.n, used))) < _FEWEST_DF:
            return None
        shape = df * 2 * used / max(spread, used)  # of the χ² with the same variance
        pvalue = special.chdtrc(shape, shape * squares / df)
        return cls(float(squares / df), float(pvalue), float(squares**2 / (fourth or 1.0)))

    @property
    def is_serious(self) -> bool:
        return self.ratio > _SERIOUS_RATIO and self.pvalue < _SERIOUS_PVALUE
