"""What an engine provides. Nothing outside an engine's folder knows which one it has.

An `Engine` poses a likelihood's quadratic as a `WorkingModel`. That holds a `Problem`, which owns
the factorisation at each θ, and it turns a solution into a `Posterior`. Which engine to
use, and at what size, is decided in `_fitting`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from ssanova._data.rows import Columns, Rows
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design, Selection
from ssanova._design.effects import Averages, Effect
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._linalg import Array
from ssanova._optimize.problem import Problem, Solution


class Process(Protocol):
    """The posterior of one function that is made from f: a sum of its parts, or an effect.

    In units of σ², the covariance of two linear functionals F and G of it is

        prior(F, G) + plus(F)'plus(G) - minus(F)'minus(G),

    where ``plus`` and ``minus`` are linear in the functional. ``tail`` asks for the variance that
    low-rank features leave out to be counted too.
    """

    def mean(self, columns: Columns) -> Array: ...

    def covariance_roots(self, columns: Columns, tail: bool) -> tuple[Array, Array]:
        """Return ``plus`` and ``minus``, each (·, points)."""

    def prepare(self, columns: Columns, tail: bool) -> Any:
        """Return points that can be indexed and given to `prior`, or None if that is zero."""

    def prior(self, a: Any, b: Any, tail: bool) -> Array | float:
        """Return the ``prior`` between prepared points, broadcasting a against b."""

    def quick_variance(self, columns: Columns) -> Array | None:
        """Return the variance at each point, with the tail, if there is a way without the roots."""

    def under(self, posterior: "Posterior") -> "Process":
        """Return the same function under another posterior of the same engine and features."""


class Posterior(Protocol):
    """The estimate and its uncertainty, under a flat prior on d, and without the offset."""

    @property
    def design(self) -> Design: ...

    @property
    def theta(self) -> Array: ...

    @property
    def angles(self) -> Array:
        """The angles of the principal axes of any correlated random effects."""

    @property
    def d(self) -> Array: ...

    @property
    def engine(self) -> str:
        """The name of the engine that made it."""

    @property
    def ranks(self) -> Array | None:
        """The number of features of each subspace; None if f is a sum over the rows."""

    def mean(self, columns: Columns, selection: Selection) -> Array:
        """Return the sum of the selected parts at these points."""

    def sum_of(self, selection: Selection) -> Process:
        """Return the posterior of the sum of the selected parts."""

    def fixed_root(self) -> Array:
        """Return B such that B'B is the covariance of d. It is the ``plus`` of d."""

    def leverage(self, rows: Rows, given_d: bool = False) -> Array:
        """Return each row's weight times the variance of what it observes.

        For the independent rows that were fitted, that is the diagonal of the hat matrix.
        ``given_d`` takes d as known, as the likelihood that is not restricted does.
        """

    def at(self, x: Array) -> "Posterior":
        """Return a posterior with the covariance of another θ and angles, and no useful mean."""

    def has_eigenvalues(self, subspaces: Array) -> bool:
        """Whether a `Factorisation.ray` of its problem may lie in the marked subspaces."""

    def averages(self, data: Dataset) -> Averages:
        """Return what `effect` needs to know of the rows, as weighted averages."""

    def effect(self, effect: Effect, averages: Averages) -> Process: ...


class DensePosterior(Posterior, Protocol):
    """A posterior whose ``prior`` is just Σ θ_i R_i. Constraints need one."""

    def covariance_roots(
        self, columns: Columns, selection: Selection, tail: bool
    ) -> tuple[Array, Array]:
        """Return ``plus`` and ``minus`` of a sum of parts."""

    def quick_variance(self, columns: Columns, selection: Selection) -> Array | None:
        """Return `Process.quick_variance` of a sum of parts."""

    def priors(self, selection: Selection, tail: bool) -> list[int]:
        """Return the subspaces whose kernels make up ``prior``."""

    def shifted(self, points: Columns, loadings: Array, move: Array) -> "Shift":
        """Add Cov(f, F) @ move to an unshifted estimate, for F = loadings' f(points)."""


@dataclass(frozen=True)
class Shift:
    """A posterior with its mean moved, and its covariance as it was.

    With K the covariance between the rows and the functionals that moved it, and r the residuals
    before the move, ``squares`` is K'WK and ``overlap`` is K'Wr.
    """

    posterior: DensePosterior
    squares: Array
    overlap: Array


# Given marks for the columns of S and for the subspaces, returns the problem with just those.
Submodels: TypeAlias = Callable[[Array, Array], Problem]


class WorkingModel(Protocol):
    """A quadratic, posed as a penalised least-squares problem."""

    @property
    def quadratic(self) -> Quadratic: ...

    @property
    def problem(self) -> Problem: ...

    def posterior(self, solution: Solution) -> Posterior: ...

    def null_triangle(self) -> Array:
        """Return the upper triangular R with R'R = S'WS."""

    def reweighted(self, quadratic: Quadratic) -> "WorkingModel":
        """Pose the same points with any other response, weights and correlation."""

    def responding(self, quadratic: Quadratic) -> "WorkingModel":
        """Pose a quadratic that differs only in its response, reusing the matrices."""

    def less(self, effect: Effect, averages: Averages) -> Submodels:
        """Return the problems in which f has lost an effect that some term has `borrowed`.

        An effect without summands needs no averages.
        """


class Engine(Protocol):
    """One way to solve the problems of one design, at one size."""

    def pose(self, quadratic: Quadratic) -> WorkingModel: ...
