"""Choose θ by the criterion at the constrained fit.

Where the constraints bind mildly, the optimum is near a multiple of the unconstrained θ, as in
section 3.4 of Villalobos and Wahba (1985). Where the data break them badly, what the fit may not
follow counts as noise. The optimum is then that of far noisier data: it can be ten decades
smoother, by a different factor in each subspace. So the search starts from a moderate θ, where the
quadratic programmes are also small and well conditioned.

Losses are on the scale of a deviance, so a change of n δ is a share δ of the score.
"""

from dataclasses import replace

import numpy as np

from ssanova._constraints.exchange import ConstrainedSolution, Exchange, InfeasibleError
from ssanova._constraints.lattice import DECADE, Lattice, Losses
from ssanova._linalg import Array
from ssanova._optimize.criteria import Criterion
from ssanova._optimize.problem import Evaluation, Problem
from ssanova._optimize.restarts import MODERATE
from ssanova._optimize.search import Search

# Values of θ_i tr Q_i. MODERATE, which is enough for the outline of any shape, lies between the
# last two.
_SMOOTHEST = 0.01  # gives a cubic spline 0.01 degrees of freedom, so it is as good as dropped
_SLIGHTLY_CURVED = 10.0  # gives it two, which is enough to show whether a subspace is of any use
_ROUGHEST = 1e11  # past this, posterior covariances are mostly rounding error

_REVIVED_EDF = 0.02  # given to a dropped subspace, which the constraints may need
_FLEXIBLE_EDF = 8  # below which a fit counts as nearly straight
_DOUBLING = 3  # steps of the lattice
_PATIENCE = 3  # doublings past the best score: enough to cross GCV's bumps, and to plot
_GCV_STEPS = 5  # steps on each side of the best GCV score that are all tried

# Shares of the score. The aim is to be within 1% of the least.
_NEGLIGIBLE = 0.0005  # what one move must gain; a quarter of a decade off the optimum costs more
_WORTHWHILE = 0.005  # what a further stage of the search must stand to gain
_BADLY_BROKEN = 0.25  # a rise that leaves the unconstrained θ a poor guide


def choose_smoothing(
    exchange: Exchange, search: Search, start: Evaluation, mass_at_bound: bool, coarse_past: float
) -> tuple[ConstrainedSolution, tuple[Array, Array] | None]:
    """Choose the θ_i that the caller left free, starting from the unconstrained fit.

    Return the best fit and, if any θ_i is free, some multiples of its θ with the loss at each.
    ``mass_at_bound`` says that many responses share their least or greatest value. If the search
    on the coarse grids takes more work than ``coarse_past``, their fit is returned.
    """
    problem, criterion = exchange.model.problem, exchange.criterion
    # A response that is exactly linear leaves nothing free, but constraints may still bend it.
    free = search.free(problem) if problem.kernel_traces.any() else np.isnan(search.fixed)
    free &= start.trace_PQ > 0
    if not free.any():
        return exchange.solve(start.solution.theta, None, thorough=True), None
    lattice = _lattice(problem, start, free)
    if mass_at_bound and not criterion.is_likelihood:
        lattice = _short_of_interpolation(lattice, problem)

    n, unconstrained = criterion.n, criterion.loss(start.misfit.value, start.complexity.value)
    curve = coarse = Losses(exchange, lattice)
    point = _on_coarse_grids(coarse, criterion, unconstrained)
    if exchange.work > coarse_past:
        return exchange.solve(lattice.theta(point), coarse.pool(point), thorough=False), None
    # A fit can slip between the nodes of a coarse grid, or within its tolerance, and the more so
    # the rougher it is. So if the full grids give another score, the optimum is no rougher.
    thorough = Losses(exchange, replace(lattice, highest=point), coarse)
    error = (thorough(point) - coarse(point)) / n
    if error > _WORTHWHILE and thorough(point) > unconstrained + _BADLY_BROKEN * n:
        curve = thorough
        _on_full_grids(thorough, point, n, separately=error > _BADLY_BROKEN)
    if thorough.best is None:
        raise thorough.failures[0]
    point, best = thorough.best
    steps, losses = np.array(sorted((curve.multiples(point) | {0: best.loss}).items())).T
    return best, (10 ** (steps / DECADE), losses)


def is_feasible_if_smoother(exchange: Exchange, theta: Array) -> bool:
    """Whether constraints that could not be met at θ can be at a moderate one.

    The functions of a model are the same at any positive θ, so the failure was then rounding's.
    """
    traces = np.maximum(exchange.model.problem.kernel_traces, 1e-290)
    moderate = np.minimum(theta, _SLIGHTLY_CURVED / traces)
    if np.array_equal(moderate, theta):
        return False
    try:
        exchange.solve(moderate, None, thorough=True)
    except InfeasibleError:
        return False
    return True


def _lattice(problem: Problem, start: Evaluation, free: Array) -> Lattice:
    """Return the lattice through the unconstrained θ, with its dropped subspaces revived."""
    traces = np.maximum(problem.kernel_traces, start.trace_PQ)[free]
    origin = start.solution.theta.copy()
    revived = np.maximum(origin[free], _REVIVED_EDF / start.trace_PQ[free])
    origin[free] = np.minimum(revived, _ROUGHEST / traces)
    lattice = Lattice(origin, free, traces, np.zeros(0), np.zeros(0))
    return replace(
        lattice, lowest=lattice.point_at(_SMOOTHEST), highest=lattice.point_at(_ROUGHEST)
    )


def _short_of_interpolation(lattice: Lattice, problem: Problem) -> Lattice:
    """Return the lattice with an upper limit on θ that keeps GCV from interpolating.

    θ may double, or grow until the fit is no longer nearly straight. Rows that lie on a bound have
    neither residual nor leverage. GCV averages the leverage over them too, so it goes on falling as
    the fit comes to interpolate the other rows.
    """
    steps = _DOUBLING
    while steps < lattice.point_at(MODERATE).min():
        found = problem.factor(lattice.theta(np.array(steps))).evaluate("gcv")
        if found.edf[lattice.free].sum() > _FLEXIBLE_EDF:
            break
        steps += _DOUBLING
    return replace(lattice, highest=np.minimum(lattice.highest, steps))


def _on_coarse_grids(losses: Losses, criterion: Criterion, unconstrained: float) -> Array:
    """Return the best point, by the losses on the coarse grids."""
    lattice, n = losses.lattice, criterion.n
    point = np.zeros(len(lattice.traces), dtype=int)
    every = np.ones(len(lattice.traces), dtype=bool)

    def best_multiple(point: Array, patience: int = 1, reach: float = 0.0) -> Array:
        point = losses.line_search(point, every, _DOUBLING, patience, reach=reach)
        return losses.line_search(point, every, 1, 1 if criterion.is_likelihood else _GCV_STEPS)

    if losses(point) > unconstrained + _BADLY_BROKEN * n:
        point = np.clip(point, lattice.point_at(_SLIGHTLY_CURVED / 10), lattice.point_at(MODERATE))
        point = np.minimum(point, lattice.highest)
        point = losses.line_search(point, every, DECADE, gain=_NEGLIGIBLE * n, reach=MODERATE)
        if losses(point) == np.inf:
            raise losses.failures[0]
        return best_multiple(_each_separately(losses, point, _NEGLIGIBLE * n))

    point = best_multiple(point, _PATIENCE, MODERATE / 2)
    # No θ gives a constrained likelihood above the unconstrained one, which bounds what is to gain.
    if losses(point) > unconstrained + 2 * _WORTHWHILE * n:
        other = _each_separately(losses, point, _NEGLIGIBLE * n)
        if losses(other) < losses(point) - _WORTHWHILE * n:
            return best_multiple(other)
    return point


def _on_full_grids(losses: Losses, point: Array, n: float, separately: bool) -> None:
    """Search with thorough fits, which are costly, so no more finely than the score calls for."""
    every, gain = np.ones(len(point), dtype=bool), _WORTHWHILE * n / 2
    for stride in (DECADE, _DOUBLING, 1):
        point = losses.line_search(point, every, stride, gain=gain)
        if separately and stride == DECADE and losses(point) < np.inf:
            point = _each_separately(losses, point, gain)
        # A parabola dips below its best point by at most an eighth of the rise to a neighbour.
        known = losses.multiples(point)
        rises = [known[step] - known[0] for step in (-stride, stride) if step in known]
        if max(rises, default=0) < 8 * _WORTHWHILE * n:
            break


def _each_separately(losses: Losses, point: Array, gain: float) -> Array:
    """Search over each of several θ_i on its own, to half a decade."""
    if len(point) == 1:
        return point
    directions = np.eye(len(point), dtype=bool)
    return losses.compass_search(point, directions, (DECADE, DECADE // 2), gain, _SLIGHTLY_CURVED)
