"""The constrained fit at one θ, by an exchange method.

The unconstrained posterior is moved onto the worst violations by a small quadratic programme, until
none is left. The criterion is then scored at the moved fit, with the active inequalities held as
equations. For GCV that is eq. 2.9 of Villalobos and Wahba (1985).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from ssanova._constraints.inequalities import Function, Inequalities
from ssanova._constraints.projection import project
from ssanova._constraints.regions import Region
from ssanova._engines.posterior import functional_covariance
from ssanova._engines.protocol import DensePosterior, Posterior, WorkingModel
from ssanova._linalg import Array, matmul, squared_norm
from ssanova._messages import advance
from ssanova._optimize.problem import Evaluation
from ssanova._optimize.search import Search

_ROUNDS = 150  # of adding violated inequalities, in a final fit
_ROUGH_ROUNDS = 40  # while λ is being chosen; a fit that is cut short scores too well
# Work is counted and not timed, so that every machine finds the same fit. A round with m
# inequalities costs m³ for its quadratic programme, and a multiple of m to search for violations,
# since each adds kernels to an exact fit.
_SEARCH_WORK = 1.5e5
_WORK = 2e10  # the most for a final fit
_ROUGH_WORK = _WORK / 20  # the most for a fit while λ is being chosen
_LARGEST_POOL = 2_000  # inequalities; a single round with more can take half a minute
_UNMET = 300  # tolerances; a solution that misses one of its own inequalities by more is infeasible
_BLAMED = 1e-4  # the least scaled multiplier, over the largest, of an inequality in such a conflict


@dataclass(frozen=True)
class ConstrainedSolution:
    """The constrained fit at one θ.

    Attributes
    ----------
    unconstrained : the fit without the constraints, at the same θ.
    rss, penalty, trace, loss : the residual sum of squares, the penalty, tr A and the criterion's
        loss, all at the constrained fit.
    binding : the active inequalities, whose functionals ``loadings`` makes orthonormal.
    unmet : the violations that were left if the rounds ran out.
    """

    posterior: DensePosterior
    unconstrained: Evaluation
    rss: float
    penalty: float
    trace: float
    loss: float
    binding: Inequalities | None = None
    loadings: Array | None = None
    unmet: Inequalities | None = None


def mean_function(posterior: Posterior) -> Function:
    """Return the whole fit as a function of points."""
    return partial(posterior.mean, selection=posterior.design.everything)


class InfeasibleError(Exception):
    """No fit meets some inequalities, which are the exception's argument."""


class Exchange:
    """Constrained fits at any θ, each starting from the active set of a fit nearby.

    ``unit`` is the range of the response, of which every tolerance is a share.
    """

    def __init__(self, model: WorkingModel, search: Search, regions: Sequence[Region], unit: float):
        self.model, self.regions, self.unit = model, regions, unit
        self.criterion = search.criterion(model.problem)
        self.work = 0.0  # of all the rounds so far

    def violated(self, f: Function, rounding_slack: float, thorough: bool) -> Inequalities | None:
        """Return the worst violations of f in all the regions, or None if there are none."""
        found = [region.violated(f, self.unit, rounding_slack, thorough) for region in self.regions]
        return Inequalities.joined(found) if any(map(len, found)) else None

    def solve(self, theta: Array, pool: Inequalities | None, thorough: bool) -> ConstrainedSolution:
        """Solve under the ``pool``, add the worst violations, and repeat until none is left."""
        found = self.model.problem.factor(theta).evaluate(self.criterion.method)
        solution, complexity = found.solution, found.complexity.value
        loss = self.criterion.loss(found.misfit.value, complexity)
        posterior = cast(DensePosterior, self.model.posterior(solution))
        free = fit = ConstrainedSolution(
            posterior, found, solution.rss, solution.penalty, found.trace, loss
        )
        guess, rounding_slack = np.ones(len(pool or ()), dtype=bool), 0.0
        limit = self.work + (_WORK if thorough else _ROUGH_WORK)
        for _ in range(_ROUNDS if thorough else _ROUGH_ROUNDS):
            advance("constraints")
            if pool:
                self.work += len(pool) ** 3 + _SEARCH_WORK * len(pool)
                fit, guess, rounding_slack = self._move(free, complexity, pool, guess)
                if len(pool) > 1.5 * guess.sum() + 100:  # inactive ones only slow the solver
                    pool, guess = fit.binding, guess[guess]
            more = self.violated(mean_function(fit.posterior), rounding_slack, thorough)
            if more is None or self.work > limit or len(guess) + len(more) > _LARGEST_POOL:
                break
            pool = Inequalities.joined([pool, more] if pool else [more])
            guess = np.append(guess, np.zeros(len(more), dtype=bool))
        return replace(fit, unmet=more)

    def _move(
        self, free: ConstrainedSolution, complexity: float, pool: Inequalities, guess: Array
    ) -> tuple[ConstrainedSolution, Array, float]:
        """Move the unconstrained fit ``free`` onto the inequalities of the ``pool``.

        ``guess`` marks those that are expected to be active. Return the new fit, a mask of those
        that are active, and the shortfall that later searches should put down to rounding.
        """
        shortfall = pool.floor - pool.matrix @ mean_function(free.posterior)(pool.points)
        C, rounding = functional_covariance(free.posterior, pool.points, pool.matrix)
        try:
            projection = project(C, rounding, shortfall, guess)
        except np.linalg.LinAlgError:
            raise InfeasibleError(pool) from None
        active = np.isin(np.arange(len(pool)), projection.active)
        if not active.any():
            return free, active, 0.0

        binding, move = pool.take(projection.active), projection.move
        loadings = binding.matrix.T @ projection.basis
        shift = free.posterior.shifted(binding.points, loadings, move)
        left = pool.shortfall(mean_function(shift.posterior))
        if np.any(left > np.maximum(_UNMET * pool.tolerance, 1e-6) * self.unit):
            strain = np.abs(projection.multipliers) * np.sqrt(C.diagonal() + rounding)[active]
            raise InfeasibleError(binding.take(np.flatnonzero(~(strain < _BLAMED * strain.max()))))

        change = matmul(move, matmul(shift.squares, move) - 2 * shift.overlap)
        rss, objective = free.rss + float(change), free.rss + free.penalty + squared_norm(move)
        trace = max(free.trace - float(shift.squares.trace()), 0.0)
        parts = (objective, complexity) if self.criterion.is_likelihood else (rss, trace)
        loss = self.criterion.loss(max(parts[0], 1e-290), parts[1])
        fit = ConstrainedSolution(
            shift.posterior,
            free.unconstrained,
            rss,
            objective - rss,
            trace,
            loss,
            binding,
            loadings,
        )
        return fit, active, 2 * max(left.max(), 0.0)
