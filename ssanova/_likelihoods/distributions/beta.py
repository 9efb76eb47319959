"""The beta distribution."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ssanova._likelihoods.distributions.distribution import (
    LOG,
    LOGIT,
    Distribution,
    Predictor,
    Predictors,
    centre_and_log_spread,
)
from ssanova._likelihoods.distributions.taylor import (
    Number,
    by_differences,
)
from ssanova._linalg import Array


def _log_cdf(deviate: Array, log_odds: Array, log_total: Array) -> Array:
    """Return log P(Y < y), where the logit of y is so many spreads from that of the mean."""
    total, shares = np.exp(log_total), special.expit([log_odds, -log_odds])
    y = special.expit(log_odds + deviate / np.sqrt(1 + total / 4))
    return np.log(special.betainc(*(total * shares), y))


@dataclass(frozen=True)
class Beta(Distribution):
    """Proportions inside (0, 1), with the variance mean (1 - mean) / (1 + precision × weight)."""

    name = "beta"
    predictors = (Predictor("mean", LOGIT), Predictor("precision", LOG))
    support = (0.0, 1.0)

    def log_variance(self, y: Array, eta: Predictors, w: Array) -> Number:
        return np.log(y * (1 - y) / w) - eta[1]

    def log_density(self, y: Array, eta: Predictors, w: Array) -> Number:
        total = w * np.exp(eta[1])
        a, b = total * special.expit(eta[0]), total * special.expit(-eta[0])
        constant = special.gammaln(total) - special.gammaln(a) - special.gammaln(b)
        return constant + (a - 1) * np.log(y) + (b - 1) * np.log1p(-y)

    def log_tails(self, y: Array, eta: Predictors, w: Array) -> tuple[Number, Number]:
        log_total = eta[1] + np.log(w)
        deviate = (special.logit(y) - eta[0]) * np.exp(np.log1p(np.exp(log_total) / 4) / 2)
        return (
            by_differences(_log_cdf, deviate, eta[0], log_total),
            by_differences(_log_cdf, -deviate, -eta[0], log_total),
        )

    def quantile(self, p: Array, eta: Predictors, w: Array) -> Array:
        total = w * np.exp(eta[1])
        return special.betaincinv(total * special.expit(eta[0]), total * special.expit(-eta[0]), p)

    def start(self, y: Array, w: Array) -> list[float]:
        mean, log_spread = centre_and_log_spread(y)
        return [special.logit(mean), np.log(mean * (1 - mean) / w.mean()) - 2 * log_spread]
