"""The curvature of a likelihood criterion at its minimum, from which intervals follow."""

from dataclasses import dataclass

import numpy as np

from ssanova._linalg import Array
from ssanova._optimize.criteria import Jet
from ssanova._optimize.problem import Evaluation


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
