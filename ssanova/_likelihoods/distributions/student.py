"""Student's t distribution."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ssanova._likelihoods.distributions.distribution import (
    IDENTITY,
    LOG,
    Limit,
    Predictor,
    Predictors,
    centre_and_log_spread,
)
from ssanova._likelihoods.distributions.gaussian import Gaussian
from ssanova._likelihoods.distributions.taylor import (
    Number,
    by_differences,
)
from ssanova._linalg import Array

_MOST_DF = 1e5  # which the degrees of freedom approach, since log Γ would lose its differences
FIRST_LOG_DF = float(np.log(10))
DF = Predictor(
    "df",
    LOG,
    Limit(1e3, np.inf, "The df are at their upper limit, so the tails are normal."),
    bounds=(0.0, np.inf),  # as with fewer than one, a few rows can make a spike
)


def bounded_log_df(eta: Number) -> Number:
    return -np.log(np.exp(-eta) + 1 / _MOST_DF)


def student_log_density(z: Number, log_df: Number) -> Number:
    half = np.exp(log_df) / 2
    constant = special.gammaln(half + 0.5) - special.gammaln(half) - (log_df + np.log(np.pi)) / 2
    return constant - (half + 0.5) * np.log1p(np.square(z) * np.exp(-log_df))


def student_log_cdf(z: Number, log_df: Number) -> Number:
    return by_differences(
        lambda u, v: np.log(special.stdtr(np.exp(v), np.sinh(u))), np.arcsinh(z), log_df
    )


@dataclass(frozen=True)
class StudentT(Gaussian):
    """y = mean + √(scale / weight) T, where T has ``df`` degrees of freedom."""

    name = "t"
    predictors = (Predictor("mean", IDENTITY), Predictor("scale", LOG), DF)

    def log_density(self, y: Array, eta: Predictors, w: Array) -> Number:
        standard = student_log_density(self._deviate(y, eta, w), bounded_log_df(eta[2]))
        return standard - self.log_variance(y, eta, w) / 2

    def log_tails(self, y: Array, eta: Predictors, w: Array) -> tuple[Number, Number]:
        z, log_df = self._deviate(y, eta, w), bounded_log_df(eta[2])
        return student_log_cdf(z, log_df), student_log_cdf(-z, log_df)

    def quantile(self, p: Array, eta: Predictors, w: Array) -> Array:
        z = special.stdtrit(np.exp(bounded_log_df(eta[2])), p)
        return eta[0] + z * np.sqrt(np.exp(eta[1]) / w)

    def start(self, y: Array, w: Array) -> list[float]:
        centre = float(np.median(y))
        spread = np.quantile(np.abs(y - centre), 2 / 3) or np.exp(centre_and_log_spread(y)[1])
        return [centre, np.log(spread**2 * w.mean()), FIRST_LOG_DF]
