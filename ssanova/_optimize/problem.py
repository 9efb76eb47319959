"""What a search over θ needs from a penalised least-squares problem.

A `Problem` holds the matrices. At one θ it gives a `Factorisation`, which has the `Solution` at
once and computes the costlier `Evaluation`, with its traces and derivatives, only when asked.
"""

from dataclasses import dataclass, field
from typing import Protocol, Self

import numpy as np

from ssanova._linalg import EPS, Array
from ssanova._optimize.criteria import Criterion, Jet
from ssanova._optimize.parameters import Parameter
from ssanova._optimize.ray import Ray


@dataclass(frozen=True)
class Solution:
    """The minimiser of ‖y - Sd - Σ f_i‖² + Σ ‖f_i‖² / θ_i at one θ.

    Attributes
    ----------
    d : (M,) coefficients of S.
    coefficients : c in f_i = θ_i Q_i c, or β in f_i = Z_i β_i.
    rss : the residual sum of squares.
    cQc : (k,) every c'Q_i c, which is ‖f_i‖² / θ_i².
    angles : those of the principal axes of any correlated random effects.
    """

    theta: Array
    d: Array
    coefficients: Array
    rss: float
    cQc: Array
    angles: Array = field(default_factory=lambda: np.empty(0))

    @property
    def x(self) -> Array:
        """All that sets the covariance of f: θ, and then the angles."""
        return np.append(self.theta, self.angles)

    @property
    def penalty(self) -> float:
        return float(self.theta @ self.cQc)


@dataclass(frozen=True)
class Evaluation:
    """The two parts of a criterion at one θ, with the rounding error of each.

    ``trace_PQ`` is (k,), every tr PQ_i: the degrees of freedom per unit of θ_i.
    """

    solution: Solution
    trace_PQ: Array
    misfit: Jet
    complexity: Jet
    misfit_error: float
    complexity_error: float

    @property
    def edf(self) -> Array:
        """The degrees of freedom of each subspace."""
        return self.solution.theta * self.trace_PQ

    @property
    def trace(self) -> float:
        """The trace of the hat matrix."""
        return len(self.solution.d) + float(self.edf.sum())


class Factorisation(Protocol):
    """A problem's matrix at one θ, factorised."""

    @property
    def solution(self) -> Solution: ...

    @property
    def log_determinant(self) -> float:
        """The complexity of REML, without its derivatives."""

    def evaluate(self, method: str) -> Evaluation:
        """Return the method's misfit and complexity, with their derivatives in θ."""

    def cross_products(self, other: Self) -> Array:
        """Return every c'Q_i c_u, where c_u solves the same matrix for another response."""

    def ray(self, direction: Array) -> Ray:
        """Return the restricted likelihood at θ + t × direction, less its log determinant at θ.

        The direction must be zero wherever θ is not.
        """


class Problem(Protocol):
    """y = Sd + Σ f_i + ε, held as kernel matrices or as the Gram matrix of features."""

    @property
    def n(self) -> float:
        """The number of observations."""

    @property
    def n_fixed(self) -> int:
        """M, the number of columns of S."""

    @property
    def kernel_traces(self) -> Array:
        """tr Q_i after projection off S; zero where the subspace has nothing to explain."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The angles that follow θ, in the argument of `factor` and in every derivative."""

    @property
    def is_noiseless(self) -> bool:
        """Whether S alone fits y, to rounding."""

    @property
    def ceiling(self) -> Array:
        """The largest θ_i at which double precision still gives a usable score."""

    @property
    def cost(self) -> float:
        """The flops of one evaluation, roughly."""

    @property
    def exact_hessian(self) -> bool:
        """Whether an evaluation has the Hessian itself, and not an estimate of it."""

    def start_values(self, criterion: Criterion, free: Array) -> Array:
        """Return values of the free θ_i from which to descend, and zero for the others."""

    def with_exact_hessian(self) -> "Problem":
        """Return the same problem with ``exact_hessian`` true, whatever that costs."""

    def subsample(self) -> "Problem | None":
        """Return the problem on some of the rows, or None if that would be no cheaper."""

    def factor(self, theta: Array) -> Factorisation:
        """Factorise at θ. Raises ``LinAlgError`` if θ is too large for double precision."""

    def ray(self, theta: Array) -> Ray:
        """Decompose once, so that every multiple of θ is cheap to score. Blocks cannot."""


def rounding_floor(sum_of_squares: float) -> float:
    """Return the misfit that rounding alone gives a response with this sum of squares."""
    return max((4 * EPS) ** 2 * sum_of_squares, 1e-140)


def is_rounding(misfit: float, floor: float) -> bool:
    """Whether a misfit is no more than the `rounding_floor` could account for."""
    return bool(misfit <= 100 * floor)


def usable_traces(projected: Array, whole: Array, is_noiseless: bool) -> Array:
    """Zero the traces of subspaces that lie inside S, and all of them if y does."""
    return np.where((projected > 100 * EPS * whole) & (not is_noiseless), projected, 0.0)
