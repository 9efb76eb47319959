"""What exponential families share: their score and information follow from the variance."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from ssanova._likelihoods.families.family import Family
from ssanova._linalg import Array


@dataclass(frozen=True)
class ExponentialFamily(Family):
    """A family whose deviance is in proportion to the weight, and is zero at μ = y."""

    @abstractmethod
    def variance_slope(self, mean: Array) -> Array:
        """Return V'(μ)."""

    @abstractmethod
    def deviance(self, y: Array, mean: Array) -> Array:
        """Return each observation's deviance at unit weight and scale."""

    def normaliser(self, y: Array, weights: Array, scale: float) -> Array:
        return -2 * self.saturated(np.ones(1), weights, scale)

    def deviance_at(self, y: Array, eta: Array, weights: Array) -> Array:
        """Return the deviance at η, continued along its tangent where the link is clipped."""
        inside, link = self.link.clipped(eta), self.link.formulas
        deviance = self.deviance(y, link.mean(inside)) * (weights / self.own_scale)
        if (beyond := eta - inside).any():
            return deviance - 2 * beyond * self.expansion(y, eta, weights, False)[0]
        return deviance

    def expansion(
        self, y: Array, eta: Array, weights: Array, observed: bool
    ) -> tuple[Array, Array]:
        eta, link = self.link.clipped(eta), self.link.formulas
        mean, slope = link.mean(eta), link.slope(eta)
        ratio = slope / self.variance(mean)
        weighted = ratio * (weights / self.own_scale)
        score, expected = (y - mean) * weighted, slope * weighted
        if not observed or self.has_one_information:
            return score, expected
        log_slope = self.variance_slope(mean) * ratio - link.log_slope(eta)
        return score, expected + score * log_slope
