"""Estimates of values, differences or slopes of f, with their intervals."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ssanova import _limits
from ssanova._arguments import generator
from ssanova._inference.hypotheses.wald import critical_value
from ssanova._inference.predictions.average import averaged
from ssanova._inference.predictions.noise import LinearEstimates
from ssanova._inference.predictions.target import Target
from ssanova._linalg import Array, matmul
from ssanova._messages import SSANOVAError, suggestion

_BAND_DRAWS = 10_000  # from the posterior, for the width of a simultaneous band
_BAND_POINTS = 1_000  # a band over more points is extrapolated from this many


class Prediction:
    """Estimates with posterior standard errors, a row for each row of the data.

    `SSANOVAResults.get_prediction` returns this, as do ``forecast``, ``effect``, ``lag_effect``,
    ``difference`` and ``derivative``. A row that lacks an input has NaN.

    Examples
    --------
    >>> import ssanova
    >>> data = ssanova.datasets.load_interaction()
    >>> result = ssanova.SSANOVA("y ~ s(x3)", data).fit()
    >>> prediction = result.get_prediction(result.grid("x3"))
    >>> table = prediction.summary_frame(simultaneous=True)
    """

    __module__ = "ssanova"

    def __init__(self, target: Target, scale: float, df: float) -> None:
        self._target, self._scale, self._df = target, scale, df

    def _series(self, values: Array, name: str) -> pd.Series:
        return pd.Series(self._target.spread(values), self._target.frame.index, name=name)

    @cached_property
    def _linear_se(self) -> Array:
        return np.sqrt(self._scale * self._target.variance())

    @property
    def predicted_mean(self) -> pd.Series:
        """The estimates."""
        return self._series(self._target.link.mean(self._target.estimate), "mean")

    @property
    def se_mean(self) -> pd.Series:
        """The standard errors of the estimates. Through a link, they are by the delta method."""
        slope = np.abs(self._target.link.slope(self._target.estimate))
        return self._series(slope * self._linear_se, "mean_se")

    @cached_property
    def _uncertain(self) -> Array:
        """The rows whose standard error is more than rounding."""
        return np.flatnonzero(self._linear_se > 1e-6 * self._linear_se.max(initial=0))

    @cached_property
    def _largest_deviations(self) -> tuple[Array, Array]:
        """Draws of the largest standardised error over the rows, and over half of the rows.

        Of more than `_BAND_POINTS` rows, a random sample of that size is used.
        """
        rng, rows = np.random.default_rng(0), self._uncertain
        if len(rows) > _BAND_POINTS:
            rows = rng.choice(rows, _BAND_POINTS, replace=False)
        root = self._target.root(rows) * (np.sqrt(self._scale) / self._linear_se[rows, None])
        spread = (
            1.0 if np.isinf(self._df) else np.sqrt(rng.chisquare(self._df, _BAND_DRAWS) / self._df)
        )
        draws = matmul(root, rng.standard_normal((root.shape[1], _BAND_DRAWS)))
        draws = np.abs(draws, out=draws) / np.maximum(spread, 1e-100)
        return draws.max(axis=0), draws[: _BAND_POINTS // 2].max(axis=0)

    def _simultaneous_width(self, alpha: float) -> float:
        """Return how many standard errors cover all the rows at once (Ruppert et al., 2003, 6.5).

        Past the rows that are simulated, each doubling of their number is taken to widen the band
        as much as the last did. In truth it widens it less, so this errs on the safe side. The
        result lies between the pointwise width and Bonferroni's.
        """
        pointwise, size = critical_value(alpha, self._df), len(self._uncertain)
        if size < 2:
            return pointwise
        bonferroni = critical_value(alpha / size, self._df)
        if alpha * _BAND_DRAWS < 5:  # too few draws fall beyond the quantile
            return bonferroni
        whole, half = np.quantile(self._largest_deviations, 1 - alpha, axis=1)
        doublings = max(np.log2(size / _BAND_POINTS), 0)
        return float(np.clip(whole + doublings * (whole - half), pointwise, bonferroni))

    def _limits(self, alpha: float, simultaneous: bool) -> Array:
        """Return the (2, rows) limits for the mean."""
        width = self._simultaneous_width(alpha) if simultaneous else critical_value(alpha, self._df)
        ends = self._target.estimate + np.outer([-width, width], self._linear_se)
        return np.sort(self._target.link.mean(ends), axis=0)

    def summary_frame(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """Return the estimates, standard errors and intervals under statsmodels' column names.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        simultaneous : bool
            Widen ``mean_ci_lower`` and ``mean_ci_upper`` to cover all the rows at once.

        Returns
        -------
        DataFrame
            ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``. For values on the scale
            of the response, and for Gaussian differences, also ``obs_ci_lower`` and
            ``obs_ci_upper``: the pointwise interval for a new observation. A quasi family has none.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x3)", data).fit()
        >>> prediction = result.get_prediction(result.grid("x3"))
        >>> list(prediction.summary_frame(alpha=0.1))
        ['mean', 'mean_se', 'mean_ci_lower', 'mean_ci_upper', 'obs_ci_lower', 'obs_ci_upper']
        """
        target = self._target
        columns = {"mean": self.predicted_mean.to_numpy(), "mean_se": self.se_mean.to_numpy()}
        limits = {"mean_ci": self._limits(alpha, simultaneous)}
        if target.noise is not None:
            fit = LinearEstimates(target.estimate, self._linear_se, self._scale, self._df)
            limits["obs_ci"] = target.noise.limits(fit, alpha)
        for name, (lower, upper) in limits.items():
            columns[f"{name}_lower"], columns[f"{name}_upper"] = map(target.spread, (lower, upper))
        return pd.DataFrame(columns, target.frame.index)

    def conf_int(self, alpha: float = 0.05, simultaneous: bool = False) -> pd.DataFrame:
        """Return just the interval for the mean, as the columns ``lower`` and ``upper``.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.
        simultaneous : bool
            Widen the intervals to cover all the rows at once.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x3)", data).fit()
        >>> prediction = result.get_prediction(result.grid("x3"))
        >>> band = prediction.conf_int(simultaneous=True)
        >>> widths = band.upper - band.lower
        """
        limits = self._target.spread(self._limits(alpha, simultaneous).T)
        return pd.DataFrame(limits, self._target.frame.index, ["lower", "upper"])

    def average(self, by: Any = None) -> "Prediction":
        """Return the average of the estimates over their rows, with its error.

        The average is on the scale of the estimates, and leaves out incomplete rows. Its error is
        that of the fit, and takes the rows themselves as given. The rows of the fit count by their
        trials, cases and sampling weights. Other rows count once, unless their frame has the
        column of the fit's ``sampling_weights=``.

        Parameters
        ----------
        by : str, list of str or array_like, optional
            Columns of the data (for a difference, of its first frame), or a value for each row.
            Each group then gets an average of its own.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x2) + s(x3)", data).fit()
        >>> slope = result.derivative(data, "x3").average().summary_frame()
        >>> halves = result.get_prediction(data).average(by=data.x2 > 0.5).summary_frame()
        """
        return Prediction(averaged(self._target, by), self._scale, self._df)

    def significant_ranges(
        self, along: str, alpha: float = 0.05, simultaneous: bool = True
    ) -> pd.DataFrame:
        """Return the ranges of a column over which the band excludes zero.

        Parameters
        ----------
        along : str
            A column of the data (for a difference, of its first frame) with no repeated value.
        alpha, simultaneous
            The band, as in `summary_frame`, but simultaneous by default.

        Returns
        -------
        DataFrame
            ``start``, ``end`` and ``sign`` (1 or -1) of each run of rows, in order.

        Examples
        --------
        >>> import ssanova
        >>> data = ssanova.datasets.load_interaction()
        >>> result = ssanova.SSANOVA("y ~ s(x3)", data).fit()
        >>> slopes = result.derivative(result.grid("x3"), "x3")
        >>> rising = slopes.significant_ranges("x3").query("sign == 1")
        """
        frame = self._target.frame
        if not isinstance(along, Hashable):
            raise SSANOVAError(f"along must be the name of one column, not {type(along).__name__}.")
        if along not in frame.columns:
            raise SSANOVAError(
                f"The data have no column {along!r}. {suggestion(along, frame.columns)}"
            )
        x = frame[along].reset_index(drop=True)[self._target.complete].sort_values()
        if x.duplicated().any():
            raise SSANOVAError(f"{along!r} has repeated values. Pass the rows of a single curve.")
        lower, upper = self.conf_int(alpha, simultaneous).to_numpy()[x.index].T
        sign = (lower > self._target.neutral).astype(int) - (upper < self._target.neutral)
        edges = np.flatnonzero(np.diff(sign, prepend=2, append=2))
        is_significant = sign[edges[:-1]] != 0
        starts, ends = edges[:-1][is_significant], edges[1:][is_significant] - 1
        return pd.DataFrame(
            {"start": x.iloc[starts].array, "end": x.iloc[ends].array, "sign": sign[starts]}
        )


def draw(target: Target, scale: float, size: int, seed: Any) -> pd.DataFrame:
    """Return joint posterior draws of the target, a column for each."""
    rows = len(target.estimate)
    _limits.require(rows, _limits.JOINT_POINTS, "Rows to simulate jointly", "Pass a coarser grid.")
    _limits.require(rows * size, _limits.EXACT_DOUBLES // 4, "Values to simulate", "Lower size.")
    root = target.root(np.arange(rows)) * np.sqrt(scale) if rows else np.empty((0, 0))
    noise = generator(seed).standard_normal((root.shape[1], size))
    draws = target.link.mean(target.estimate[:, None] + matmul(root, noise))
    return pd.DataFrame(target.spread(draws), target.frame.index)
