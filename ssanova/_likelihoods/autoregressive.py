"""The likelihood of Gaussian responses whose errors are autocorrelated within series."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from ssanova._data.rows import Rows
from ssanova._data.series.spacing import Spacing
from ssanova._design.dataset import Dataset
from ssanova._likelihoods.correlation import Correlation
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.likelihood import Curvature, Quadratic
from ssanova._linalg import Array
from ssanova._optimize.parameters import Parameter

# A smooth trend with a high correlation and a rough one with little can explain the same data, so
# the search starts from both. These are correlations across the median gap.
_HIGH_START, _LOW_START = 0.8, 0.05
_FOLLOWED = 0.5  # features for each stretch of errors, below which f cannot stand in for them
_LEAST_RATE = 1e-6  # across the median gap; nearer to a random walk, the intercept is lost
_GREATEST_RATE = 20.0  # across the shortest gap, which leaves a correlation of 2e-9


def _log_determinant(rows: Rows, correlation: Correlation) -> float:
    assert rows.lag is not None
    return float(np.log(correlation.innovation(rows.lag.steps)).sum())


def _has_all_pairs(data: Dataset, pairs: int) -> bool:
    """Whether the data are all that were read, and not a sample or the distinct rows of them."""
    sample = data.summary.sample
    assert sample.lag is not None
    return data.n > len(sample) or np.isfinite(sample.lag.steps).sum() == pairs


@dataclass(frozen=True)
class Autoregressive(Independent):
    """A `Likelihood` that is the independent Gaussian one of the decorrelated rows.

    Where ρ may have either sign, the search moves log((1 + ρ) / (1 - ρ)). Elsewhere it moves the
    logarithm of the correlation time, -1 / log ρ.
    """

    spacing: Spacing
    errors: Correlation
    estimates_rho: bool

    @classmethod
    def of(cls, family: Family, spacing: Spacing, rho: float | None) -> "Autoregressive":
        start = Correlation(-np.log(_HIGH_START) / spacing.median)
        return cls(family, spacing, start if rho is None else Correlation.of(rho), rho is None)

    @property
    def correlation(self) -> Correlation:
        return self.errors

    def _coordinate(self, correlation: Correlation) -> float:
        if not self.spacing.is_signed:
            return float(-np.log(correlation.rate))
        return float(np.log(np.tanh(correlation.rate / 2)) * (1 if correlation.is_negative else -1))

    def _correlation_at(self, coordinate: float) -> Correlation:
        """Return the correlation at a coordinate of the search."""
        with np.errstate(divide="ignore", over="ignore"):
            if not self.spacing.is_signed:
                return Correlation(float(np.exp(-coordinate)))
            rate = float(2 * np.arctanh(np.exp(-abs(coordinate))))
            return Correlation(rate, is_negative=bool(coordinate < 0))

    def _rho(self, coordinate: float) -> float:
        return self._correlation_at(coordinate).rho

    @property
    def _least_rate(self) -> float:
        return _LEAST_RATE / self.spacing.median

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        if not self.estimates_rho:
            return ()
        spacing = self.spacing
        upper = self._coordinate(Correlation(self._least_rate))
        least = Correlation(_GREATEST_RATE / spacing.shortest)
        lower = -upper if spacing.is_signed else self._coordinate(least)
        value, null = self._coordinate(self.errors), 0.0 if spacing.is_signed else -np.inf
        value = min(max(value, lower), upper)
        return (Parameter("rho", "correlation", value, lower, upper, self._rho, null),)

    def restart_values(self, flexibility: float) -> tuple[tuple[Array, bool], ...]:
        if not self.estimates_rho:
            return ()
        high, low = (-np.log(start) / self.spacing.median for start in (_HIGH_START, _LOW_START))
        stretch = 2 / (min(self.errors.rate, high) * self.spacing.median)  # rows that err together
        can_follow = flexibility * stretch > _FOLLOWED
        starts = [(Correlation(low), False), (Correlation(high), True)] if can_follow else []
        # Where most gaps are several steps, ρ = 0 is too flat for a descent to cross.
        if self.spacing.is_signed and self.spacing.median > 1.5:
            starts.append((Correlation(high, is_negative=True), False))
        return tuple((np.array([self._coordinate(start)]), smooth) for start, smooth in starts)

    def at(self, values: Array) -> Self:
        return replace(self, errors=self._correlation_at(values[0])) if len(values) else self

    def held(self) -> Self:
        return replace(self, estimates_rho=False)

    def quadratic(self, data: Dataset, kind: Curvature = Curvature.EXPECTED) -> Quadratic:
        return Quadratic(data, self.errors, self.spacing.gaps if self.estimates_rho else None)

    def log_determinant(self, data: Dataset) -> float:
        gaps, counts = self.spacing.gaps, self.spacing.counts
        if gaps is None or counts is None or not _has_all_pairs(data, counts.sum()):
            return data.sum(partial(_log_determinant, correlation=self.errors), "correlation")
        return float(counts @ np.log(self.errors.innovation(gaps)))
