"""What a search over θ needs from a penalised least-squares problem."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ssanova._linalg import EPS, Array
from ssanova._optimize.criteria import Jet
from ssanova._optimize.ray import Ray


@dataclass(frozen=True)
class Solution:
    """The minimiser of ‖y - Sd - Σ f_i‖² + Σ ‖f_i‖² / θ_i at one θ.

    Attributes
    ----------
    d : (M,) coefficients of S.
    coefficients : c in f_i = θ_i Q_i c, or β in f_i = Z_i β_i.
    rss : the residual sum of squares.
    energy : (k,) ‖f_i‖² / θ_i², which is c'Q_i c.
    exposure : (k,) tr(D⁻¹Q_i), the degrees of freedom per unit of θ_i.
    """

    theta: Array
    d: Array
    coefficients: Array
    rss: float
    energy: Array
    exposure: Array

    @property
    def penalty(self) -> float:
        return float(self.theta @ self.energy)

    @property
    def edf(self) -> Array:
        return self.theta * self.exposure

    @property
    def trace(self) -> float:
        return len(self.d) + float(self.edf.sum())


@dataclass(frozen=True)
class Evaluation:
    """The two parts of a criterion at one θ, with the rounding error of each."""

    solution: Solution
    misfit: Jet
    complexity: Jet
    misfit_error: float
    complexity_error: float


class Problem(Protocol):
    """y = Sd + Σ f_i + ε, held as kernel matrices or as the Gram matrix of features."""

    @property
    def n(self) -> float:
        """The number of observations."""

    @property
    def n_fixed(self) -> int:
        """M, the number of columns of S."""

    @property
    def sizes(self) -> Array:
        """tr Q_i after projection off S; zero where the subspace has nothing to explain."""

    @property
    def ceiling(self) -> Array:
        """The largest θ_i at which double precision still gives a usable score."""

    @property
    def cost(self) -> float:
        """The flops of one evaluation, roughly."""

    @property
    def exact_hessian(self) -> bool:
        """Whether ``evaluate`` gives the Hessian itself, and not an estimate of it."""

    def evaluate(self, theta: Array, method: str) -> Evaluation:
        """Solve at θ and differentiate the method's misfit and complexity."""

    def ray(self, theta: Array) -> Ray:
        """Decompose once, so that every multiple of θ is cheap to score."""


def rounding_floor(sum_of_squares: float) -> float:
    """Return the misfit that rounding alone gives a response with this sum of squares."""
    return max((4 * EPS) ** 2 * sum_of_squares, 1e-140)


def usable_sizes(projected: Array, whole: Array, misfit: float, floor: float) -> Array:
    """Zero the traces of subspaces that lie inside S, and all of them if y does."""
    if misfit <= 100 * floor:
        return np.zeros_like(whole)
    return np.where(projected > 100 * EPS * whole, projected, 0.0)
