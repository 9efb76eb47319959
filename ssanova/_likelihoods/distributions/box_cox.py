"""The Box-Cox t distribution of Rigby and Stasinopoulos (2006), for centile charts."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ssanova._likelihoods.distributions.distribution import (
    IDENTITY,
    LOG,
    Distribution,
    Predictor,
    Predictors,
    centre_and_log_spread,
)
from ssanova._likelihoods.distributions.student import (
    DF,
    FIRST_LOG_DF,
    bounded_log_df,
    student_log_cdf,
    student_log_density,
)
from ssanova._likelihoods.distributions.taylor import (
    Number,
    log_complement,
    value_of,
    where,
)
from ssanova._linalg import Array

_LEAST_SQUARE = 1e-12  # of the skew, which keeps the point of truncation finite
_NEGLIGIBLE = -500.0  # the logarithm of a chance whose differences might underflow
# Far beyond these the truncation leaves only a tail, whose location and scale cannot be told apart.
_MOST_POWER, _MOST_LOG_SCALE = 10.0, 1.5
_EDGED = (
    "The skew has run to its limit, so the density ends in an edge at the outermost responses, and "
    "the bands and tests are too sure. Use fewer terms, or family='lognormal'."
)
_TRIMMED = 1e-4  # the chance in each tail that the mean leaves out
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(32)


@dataclass(frozen=True)
class BoxCoxT(Distribution):
    """z = ((y / location)^skew - 1) / (skew scale) has Student's t, truncated so that y > 0.

    With normal tails this is the LMS method of Cole and Green (1992): L is ``skew``, M is
    ``location`` and S is ``scale``.
    """

    name = "bct"
    predictors = (
        Predictor("location", LOG),
        Predictor("scale", LOG, bounds=(-np.inf, _MOST_LOG_SCALE)),
        Predictor("skew", IDENTITY, bounds=(-_MOST_POWER, _MOST_POWER), at_bounds=_EDGED),
        DF,
    )
    support = (0.0, np.inf)
    weight_is_cases = True
    predicts_mean = False

    def log_variance(self, y: Array, eta: Predictors, w: Array) -> Number:
        return 2 * (eta[1] + np.log(y))

    def _deviate(self, y: Array, eta: Predictors) -> Number:
        log_ratio = np.log(y) - eta[0]
        return log_ratio * special.exprel(eta[2] * log_ratio) * np.exp(-eta[1])

    def _reach(self, eta: Predictors) -> Number:
        """Return how far from zero z is truncated: below for a positive skew, and else above."""
        return np.exp(-eta[1] - np.log(np.square(eta[2]) + _LEAST_SQUARE) / 2)

    def log_density(self, y: Array, eta: Predictors, w: Array) -> Number:
        log_df, stretch = bounded_log_df(eta[3]), eta[2] * (np.log(y) - eta[0]) - eta[1] - np.log(y)
        kept = student_log_cdf(self._reach(eta), log_df)
        return student_log_density(self._deviate(y, eta), log_df) + stretch - kept

    def log_tails(self, y: Array, eta: Predictors, w: Array) -> tuple[Number, Number]:
        z, log_df = self._deviate(y, eta), bounded_log_df(eta[3])
        lost, is_below = student_log_cdf(-self._reach(eta), log_df), value_of(eta[2]) > 0
        lost = where(value_of(lost) > _NEGLIGIBLE, lost, -np.inf)

        def log_tail(z: Number, is_cut: Array) -> Number:
            whole = student_log_cdf(z, log_df)
            return whole - log_complement(lost) + where(is_cut, log_complement(lost - whole), 0.0)

        return log_tail(z, is_below), log_tail(-z, ~is_below)

    def _deviate_at(self, p: Array | float, eta: Predictors) -> Array:
        df = np.exp(bounded_log_df(eta[3]))
        lost = special.stdtr(df, -self._reach(eta))
        return special.stdtrit(df, p * (1 - lost) + lost * (eta[2] > 0))

    def _response(self, z: Array, eta: Predictors) -> Array:
        return np.exp(eta[0]) * special.inv_boxcox(np.exp(eta[1]) * z, eta[2])

    def quantile(self, p: Array, eta: Predictors, w: Array) -> Array:
        return self._response(self._deviate_at(p, eta), eta)

    def mean(self, eta: Predictors) -> Array:
        """Return the mean without the extreme tails, which for most shapes make it infinite."""
        low, high = (np.arcsinh(self._deviate_at(p, eta)) for p in (_TRIMMED, 1 - _TRIMMED))
        df, total, chance = np.exp(bounded_log_df(eta[3])), 0.0, 0.0
        for node, weight in zip(_NODES, _NODE_WEIGHTS, strict=True):
            z = np.sinh((low + high + node * (high - low)) / 2)
            share = weight * np.hypot(1, z) * (1 + z**2 / df) ** (-(df + 1) / 2)
            total, chance = total + share * self._response(z, eta), chance + share
        return np.divide(total, chance)

    def start(self, y: Array, w: Array) -> list[float]:
        return [*centre_and_log_spread(np.log(y)), 0.0, FIRST_LOG_DF]
