"""All that Newton's method sees of a model: a function of its parameters, with two derivatives."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

from ssanova._linalg import Array
from ssanova._optimize.criteria import Criterion, Jet
from ssanova._optimize.parameters import Parameters
from ssanova._optimize.problem import Evaluation, Problem, Solution
from ssanova._optimize.search import Search


@dataclass(frozen=True)
class Iterate:
    """The loss at one vector ``x`` of parameters, with its rounding error.

    Attributes
    ----------
    posterior : the fit at x, if the objective makes one. Every step of a descent keeps it.
    state : what the objective needs to start from here. Only the last step keeps it.
    """

    x: Array
    loss: Jet
    error: float
    evaluation: Evaluation
    posterior: Any = None
    state: Any = None

    @classmethod
    def of(
        cls,
        x: Array,
        criterion: Criterion,
        found: Evaluation,
        posterior: Any = None,
        state: Any = None,
    ) -> "Iterate":
        """Combine a misfit and a complexity by the criterion."""
        error = (
            found.misfit_error * criterion.misfit_loss(found.misfit.value)[1]
            + found.complexity_error * criterion.complexity_loss(found.complexity.value)[1]
        )
        loss = criterion.loss_jet(found.misfit, found.complexity)
        return cls(x, loss, error, found, posterior, state)

    @property
    def solution(self) -> Solution:
        return self.evaluation.solution

    @property
    def theta(self) -> Array:
        return self.solution.theta


@dataclass(frozen=True)
class Descent:
    """The accepted iterates of a search, from its start to its best.

    One that has not converged has run out of steps or, if it ``stalled``, found no lower one.
    ``onward`` is where the step that it did not think worth taking would have led.
    """

    path: tuple[Iterate, ...]
    converged: bool
    stalled: bool = False
    onward: Array | None = None

    @property
    def best(self) -> Iterate:
        return self.path[-1]

    @property
    def minimum(self) -> Array:
        """The best guess at the minimum, which after a loose search is far nearer than `best`."""
        return self.best.x if self.onward is None else self.onward


# Told the start and each accepted step.
Observer: TypeAlias = Callable[[Iterate], None]


class Progress(Protocol):
    """How a search from several starts stands, as far as the choice of the next start needs."""

    @property
    def best(self) -> Iterate: ...

    @property
    def is_contested(self) -> bool:
        """Whether some start has led to another minimum that is nearly as low as the best."""


class Objective(Protocol):
    """A criterion, on the scale of a deviance, as a function of named blocks of parameters."""

    @property
    def parameters(self) -> Parameters: ...

    @property
    def search(self) -> Search:
        """What the caller asked for."""

    @property
    def problem(self) -> Problem:
        """The least-squares problem at the first values of the parameters."""

    @property
    def exact_hessian(self) -> bool:
        """Whether the loss has its true Hessian. If not, secant updates correct it."""

    def __call__(self, x: Array, near: Iterate | None = None) -> Iterate:
        """Score x, starting any inner iteration from ``near``. May raise ``LinAlgError``."""

    def completed(self, x: Array) -> Array:
        """Return a start within bounds, with fixed θ_i put in and a default for each NaN."""

    def is_degenerate(self, at: Iterate) -> bool:
        """Whether a fit is one that a low score should not make us prefer."""

    def restarts(self, progress: Progress) -> Iterator[Array]:
        """Yield starts that may lead to a lower minimum, as many as are worth their cost."""
