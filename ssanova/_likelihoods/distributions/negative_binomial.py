"""The negative binomial distribution."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ssanova._likelihoods.distributions.distribution import (
    LOG,
    Distribution,
    Limit,
    Predictor,
    Predictors,
)
from ssanova._likelihoods.distributions.poisson import Poisson
from ssanova._likelihoods.distributions.taylor import Number
from ssanova._linalg import Array

_LEAST_ALPHA = 1e-6  # which α approaches, since log Γ would lose its differences
_POISSON = Limit(0.0, 1e-5, "Alpha is at its lower limit, so the counts are Poisson.")


@dataclass(frozen=True)
class NegativeBinomial(Distribution):
    """Counts with the variance mean + alpha × mean², or the mean of as many as the weight."""

    name = "negativebinomial"
    predictors = (Predictor("mean", LOG), Predictor("alpha", LOG, _POISSON))
    support = (0.0, np.inf)
    is_discrete = True

    def _size_and_log_odds(self, eta: Predictors, w: Array) -> tuple[Number, Number]:
        log_alpha = np.log(np.exp(eta[1]) + _LEAST_ALPHA)
        return w * np.exp(-log_alpha), eta[0] + log_alpha

    def log_density(self, y: Array, eta: Predictors, w: Array) -> Number:
        count, (size, log_odds) = y * w, self._size_and_log_odds(eta, w)
        ways = special.gammaln(count + size) - special.gammaln(size) - special.gammaln(count + 1)
        return ways + count * log_odds + (count + size) * special.log_expit(-log_odds)

    def tails(self, y: Array, eta: Predictors, w: Array) -> tuple[Array, Array]:
        count, (size, log_odds) = y * w, self._size_and_log_odds(eta, w)
        share = special.expit(log_odds)
        below = np.where(count > 0, special.betaincc(count, size, share), 0.0)
        return below, special.betainc(count + 1, size, share)

    def quantile(self, p: Array, eta: Predictors, w: Array) -> Array:
        from scipy import stats

        size, log_odds = self._size_and_log_odds(eta, w)
        return stats.nbinom.ppf(p, size, special.expit(-log_odds)) / w

    def start(self, y: Array, w: Array) -> list[float]:
        return [*Poisson().start(y, w), 0.0]
