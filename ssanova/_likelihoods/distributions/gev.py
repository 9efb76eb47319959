"""The generalised extreme value distribution, for the maxima of blocks such as years."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ssanova._likelihoods.distributions.distribution import (
    IDENTITY,
    LOG,
    Distribution,
    Limit,
    Predictor,
    Predictors,
    centre_and_log_spread,
)
from ssanova._likelihoods.distributions.taylor import (
    Number,
    log_complement,
    value_of,
    where,
)
from ssanova._linalg import Array

# From -1/2 down the estimates are not normal (Smith, 1985), and from -1 there are none.
_SHAPES = (-0.5, np.inf)
_SHORTEST = Limit(
    -np.inf, _SHAPES[0], "The shape is at its lower limit, so the upper tail may be shorter still."
)


@dataclass(frozen=True)
class ExtremeValue(Distribution):
    """P(Y ≤ y) = exp(-(1 + shape z)^(-1 / shape)), where z = (y - location) / scale."""

    name = "gev"
    predictors = (
        Predictor("location", IDENTITY),
        Predictor("scale", LOG),
        Predictor("shape", IDENTITY, _SHORTEST, _SHAPES),
    )
    weight_is_cases = True
    predicts_mean = False

    def log_variance(self, y: Array, eta: Predictors, w: Array) -> Number:
        return 2 * eta[1]

    def _gumbel(self, y: Array, eta: Predictors) -> Number:
        """Return log(1 + shape z) / shape, which is infinite beyond the end of the support."""
        z = (y - eta[0]) * np.exp(-eta[1])
        inside = z / special.exprel(np.log1p(bend := eta[2] * z))
        return where(value_of(bend) > -1, inside, np.copysign(np.inf, value_of(z)))

    def log_density(self, y: Array, eta: Predictors, w: Array) -> Number:
        t = self._gumbel(y, eta)
        return where(np.isinf(value_of(t)), -np.inf, -(1 + eta[2]) * t - np.exp(-t) - eta[1])

    def log_tails(self, y: Array, eta: Predictors, w: Array) -> tuple[Number, Number]:
        below = -np.exp(-self._gumbel(y, eta))
        return below, log_complement(below)

    def quantile(self, p: Array, eta: Predictors, w: Array) -> Array:
        return eta[0] - np.exp(eta[1]) * special.boxcox(-np.log(p), -eta[2])

    def mean(self, eta: Predictors) -> Array:
        """It is infinite from a shape of one. Near zero, the quotient would lose its digits."""
        shape = eta[2]
        quotient = np.expm1(special.gammaln(1 - shape)) / shape
        series = np.euler_gamma + (np.euler_gamma**2 / 2 + np.pi**2 / 12) * shape
        shift = np.where(np.abs(shape) < 1e-5, series, quotient)
        return np.where(shape < 1, eta[0] + np.exp(eta[1]) * shift, np.inf)

    def start(self, y: Array, w: Array) -> list[float]:
        centre, log_spread = centre_and_log_spread(y)
        return [centre - np.euler_gamma * np.exp(log_spread), log_spread, 0.0]
