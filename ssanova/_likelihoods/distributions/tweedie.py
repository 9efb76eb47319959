"""The Tweedie distributions between the Poisson and the gamma."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ssanova._likelihoods.distributions.distribution import (
    LOG,
    Distribution,
    Predictor,
    Predictors,
    centre_and_log_spread,
)
from ssanova._likelihoods.distributions.taylor import (
    Number,
    by_differences,
    where,
)
from ssanova._likelihoods.families import tweedie
from ssanova._likelihoods.families.inversion import positive_quantile
from ssanova._likelihoods.links import Link
from ssanova._linalg import Array

_LOGITS = tuple(special.logit(np.array(tweedie.POWER_LIMITS) - 1))


def _log_series(log_rate: Array, logit: Array) -> Array:
    is_usable = np.abs(log_rate) < 700  # as a trial step may be anywhere
    found = tweedie.log_series(np.where(is_usable, log_rate, 0), np.exp(-logit.clip(-9, 9)))
    return np.where(is_usable, found, -np.inf)


@dataclass(frozen=True)
class Tweedie(Distribution):
    """Amounts that can be zero, with the variance scale × mean^power / weight."""

    name = "tweedie"
    predictors = (
        Predictor("mean", LOG),
        Predictor("scale", LOG),
        Predictor("power", Link("logit above one"), bounds=_LOGITS, title="logit(power - 1)"),
    )
    support = (0.0, np.inf)
    is_continuous = False

    def log_density(self, y: Array, eta: Predictors, w: Array) -> Number:
        """The ``rate`` is that of the Poisson number of gamma variables whose sum is y."""
        a, b, log_y = special.expit(eta[2]), special.expit(-eta[2]), np.log(np.where(y > 0, y, 1))
        log_unit = np.log(w) - eta[1] - special.log_expit(-eta[2])
        rate, log_rate_at_y = np.exp(log_unit + b * eta[0]), log_unit + b * log_y
        gain = np.exp(log_rate_at_y) * (1 - b * np.exp(a * (log_y - eta[0]))) / a
        positive = by_differences(_log_series, log_rate_at_y, eta[2]) - log_y + gain
        return where(y > 0, positive, 0.0) - rate

    def tails(self, y: Array, eta: Predictors, w: Array) -> tuple[Array, Array]:
        family = tweedie.Tweedie(LOG, 1 + special.expit(eta[2]), variation=np.exp(eta[1]))
        return family.tails(y, np.exp(eta[0]), w)

    def quantile(self, p: Array, eta: Predictors, w: Array) -> Array:
        def tails(y: Array, rows: Array) -> tuple[Array, Array]:
            return self.tails(y, [each[rows] for each in eta], w[rows])

        spread = np.exp((eta[1] - special.expit(-eta[2]) * eta[0]) / 2) / np.sqrt(w)
        at_zero = self.mass(np.zeros(len(p)), eta, w)
        return positive_quantile(tails, p, np.exp(eta[0]), spread, at_zero)

    def start(self, y: Array, w: Array) -> list[float]:
        mean, log_spread = centre_and_log_spread(y)
        return [np.log(mean), 2 * log_spread - 1.5 * np.log(mean) + np.log(w.mean()), 0.0]
