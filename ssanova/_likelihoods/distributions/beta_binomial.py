"""The beta-binomial distribution, for shares of trials that vary more than the binomial's."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ssanova._likelihoods.distributions.binomial import Binomial, log_ways
from ssanova._likelihoods.distributions.distribution import (
    LOG,
    LOGIT,
    Distribution,
    Limit,
    Predictor,
    Predictors,
)
from ssanova._likelihoods.distributions.taylor import Number
from ssanova._linalg import Array

_MOST_PRECISION = 1e7  # which the precision approaches, since log Γ would lose its differences
_BINOMIAL = Limit(1e6, np.inf, "The precision is at its upper limit, so the shares are binomial.")


@dataclass(frozen=True)
class BetaBinomial(Distribution):
    """Each row's chance is drawn from a beta distribution, so its trials correlate.

    Their correlation is 1 / (1 + precision).
    """

    name = "betabinomial"
    predictors = (Predictor("mean", LOGIT), Predictor("precision", LOG, _BINOMIAL))
    support = (0.0, 1.0)
    is_discrete = True
    has_trials = True

    def _shapes(self, eta: Predictors) -> tuple[Number, Number]:
        total = 1 / (np.exp(-eta[1]) + 1 / _MOST_PRECISION)
        return total * special.expit(eta[0]), total * special.expit(-eta[0])

    def log_density(self, y: Array, eta: Predictors, w: Array) -> Number:
        (a, b), hits, misses = self._shapes(eta), y * w, (1 - y) * w
        rises = [
            special.gammaln(shape + count) - special.gammaln(shape)
            for shape, count in ((a, hits), (b, misses), (a + b, w))
        ]
        return log_ways(hits, misses) + rises[0] + rises[1] - rises[2]

    def tails(self, y: Array, eta: Predictors, w: Array) -> tuple[Array, Array]:
        from scipy import stats

        (a, b), trials = self._shapes(eta), np.round(w)
        hits = np.round(y * trials)
        below = stats.betabinom.cdf(hits - 1, trials, a, b)
        return below, stats.betabinom.cdf(trials - hits - 1, trials, b, a)

    def quantile(self, p: Array, eta: Predictors, w: Array) -> Array:
        from scipy import stats

        trials = np.maximum(np.round(w), 1)
        return stats.betabinom.ppf(p, trials, *self._shapes(eta)) / trials

    def start(self, y: Array, w: Array) -> list[float]:
        return [*Binomial().start(y, w), 1.0]
