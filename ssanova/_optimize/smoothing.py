"""The objective whose only parameters are the θ of one least-squares problem."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, advance
from ssanova._optimize import restarts
from ssanova._optimize.multistart import MultiStart
from ssanova._optimize.objective import Iterate, Progress
from ssanova._optimize.parameters import Parameters
from ssanova._optimize.problem import Problem
from ssanova._optimize.search import Search

_INTERPOLATING = 0.95  # tr A over n


def require_scorable(search: Search, n: float, n_fixed: int, highest: Array | float) -> None:
    """Refuse an ``alpha`` that leaves GCV nothing, and a fixed θ above the ``highest`` usable."""
    if search.method == "gcv" and search.alpha * n_fixed >= n:
        raise SSANOVAError(f"alpha={search.alpha:g} leaves GCV no degrees of freedom. Lower it.")
    if np.any(search.fixed > highest):
        raise SSANOVAError("smoothing= is too close to zero for double precision. Raise it.")


def interpolates(at: Iterate, n: float) -> bool:
    """Whether a fit to n observations leaves them almost no degrees of freedom."""
    return at.evaluation.trace > _INTERPOLATING * n


class SmoothingObjective:
    """A criterion of `criteria.py` for one problem. It is an `Objective`."""

    def __init__(self, problem: Problem, search: Search) -> None:
        require_scorable(search, problem.n, problem.n_fixed, 100 * problem.ceiling)
        self.problem = problem.with_exact_hessian() if search.algorithm == "gu-wahba" else problem
        self.search, self.criterion = search, search.criterion(problem)
        self.parameters = Parameters(search.free(problem), problem.ceiling, problem.parameters)
        self.exact_hessian = self.problem.exact_hessian

    def __call__(self, x: Array, near: Iterate | None = None) -> Iterate:
        advance("smoothing parameters")
        return Iterate.of(x, self.criterion, self.problem.factor(x).evaluate(self.search.method))

    def completed(self, x: Array) -> Array:
        return self.search.completed(self.problem, x)

    def is_degenerate(self, at: Iterate) -> bool:
        """GCV and ML often fall again at interpolation, which is no fit to prefer."""
        return self.search.method in ("gcv", "ml") and interpolates(at, self.problem.n)

    def restarts(self, progress: Progress) -> Iterator[Array]:
        yield from restarts.turned(self.problem, self.search, progress.best)
        if self.parameters.free_theta.sum() > 1:  # a lone θ starts from the best of a whole grid
            for theta in restarts.neighbouring_and_scattered(self.problem, self.search, progress):
                yield np.append(theta, progress.best.solution.angles)


def first_start(problem: Problem, search: Search) -> Array:
    """Return the θ that the caller asked to start from, with NaN for the default."""
    if not search.subsample or (part := problem.subsample()) is None:
        return search.start
    objective = SmoothingObjective(part, replace(search, algorithm="newton"))
    theta = MultiStart(objective).run([search.start]).best.theta
    # The paper's algorithm works in log θ, and could never revive a dropped subspace.
    return np.maximum(theta * part.n / problem.n, 0.01 / np.maximum(problem.kernel_traces, 1e-290))
