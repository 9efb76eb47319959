"""A low-rank posterior whose covariance has been replaced by a sandwich."""

from dataclasses import dataclass

import numpy as np

from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._linalg import Array, matmul


@dataclass(frozen=True)
class Sandwich:
    """The covariance of a fit's coefficients, as its independent units show it.

    Attributes
    ----------
    root : (·, width) B such that B'B is that covariance, over the scale.
    theta : (k,) the prior's variance in each subspace, over the scale.
    scales : (k,) the scale that each subspace shows: the model's, times a design effect.
    trace : the degrees of freedom of the fit, each counted by its design effect.
    df : those of the covariance, as an estimate.
    units : the number of clusters, or of rows.
    """

    root: Array
    theta: Array
    scales: Array
    trace: float
    df: float
    units: int

    def applied(self, posterior: LowRankPosterior) -> "RobustPosterior":
        return RobustPosterior(
            posterior.features,
            self.theta,
            posterior.d,
            posterior.beta,
            posterior.reduced,
            self.root,
        )


@dataclass(frozen=True)
class RobustPosterior(LowRankPosterior):
    """A `Posterior` whose ``theta`` is the prior's variance over the scale, and no penalty."""

    sandwich_root: Array

    def plus(self, phi: Array, z: Array) -> Array:
        return matmul(self.sandwich_root, np.vstack([phi, z]))
