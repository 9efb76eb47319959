"""The curvature of a likelihood criterion at its minimum, from which intervals follow."""

from dataclasses import dataclass

import numpy as np

from ssanova._linalg import Array
from ssanova._optimize.criteria import Jet
from ssanova._optimize.problem import Evaluation

_FLAT = 0.5  # the curvature that a flat likelihood counts as, which leaves a variance one df


@dataclass(frozen=True)
class Information:
    """The derivatives of -2 log likelihood in θ, the likelihood's parameters and any log scale.

    Attributes
    ----------
    reach : (k,) tr PQ_i / tr PQ_iPQ_i. For m replicates of each level of a random effect this is
        θ_i + 1/m, whose estimate is a multiple of a χ² variable. It is zero where θ_i is not free.
    """

    gradient: Array
    hessian: Array
    reach: Array

    @classmethod
    def of(cls, loss: Jet, found: Evaluation, free: Array) -> "Information":
        k = len(found.trace_PQ)
        squares = np.maximum(-found.complexity.hessian.diagonal()[:k], 1e-280)
        reach = np.maximum(found.trace_PQ / squares, found.solution.theta)
        return cls(loss.gradient, loss.hessian, reach * free)

    def of_others(self, k: int) -> Array:
        """Return the covariance of all that follows the k values of θ, if those were known."""
        return self.covariance(np.zeros(k), _FLAT)[k:, k:]

    def covariance(self, reach: Array, least_curvature: float) -> Array:
        """Return the covariance of each log(θ_i + c_i), the other parameters, and any log scale.

        A θ_i whose ``reach`` is given as zero counts as known.
        """
        k = len(reach)
        slope = np.append(reach, np.ones(len(self.gradient) - k))
        # At an inner minimum the gradient is zero. At θ_i = 0 its size makes up the curvature
        # that was to be expected there, where the observed one may be next to nothing.
        g = (slope * self.gradient)[:k]
        H = self.hessian * slope * slope[:, None]
        H[np.diag_indices(k)] += g + np.abs(g)
        used = np.ix_(slope > 0, slope > 0)
        values, vectors = np.linalg.eigh(H[used])
        covariance = np.zeros_like(H)
        covariance[used] = 2 * (vectors / np.maximum(np.abs(values), least_curvature)) @ vectors.T
        return covariance
