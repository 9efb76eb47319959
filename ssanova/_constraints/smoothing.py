"""Choose θ by the criterion at the constrained fit.

Where the constraints bind mildly, the optimum is near a multiple of the unconstrained θ, as in
section 3.4 of Villalobos and Wahba (1985). Where the data break them badly, what the fit may not
follow counts as noise. The optimum is then that of far noisier data: it can be ten decades smoother,
by a different factor in each subspace. The search then starts from a moderate θ, where the quadratic
programmes are also small and well conditioned.

Losses are on the scale of a deviance, so a change of n δ is a share δ of the score.
"""

from dataclasses import replace

import numpy as np

from ssanova._constraints.exchange import ConstrainedSolution, Exchange
from ssanova._constraints.lattice import DECADE, Lattice, Losses
from ssanova._linalg import Array
from ssanova._optimize.problem import Evaluation, Problem
from ssanova._optimize.search import Search

# Values of θ_i tr Q_i, with the degrees of freedom that they give a cubic spline.
_SMOOTHEST = 0.01  # 0.01: as good as dropped
_BENT = 10.0  # 2: enough to show whether a subspace is of any use
_MODERATE = 1e3  # 8: enough for the outline of any shape
_ROUGHEST = 1e11  # past this, posterior covariances are mostly rounding error

_REVIVED_EDF = 0.02  # given to a dropped subspace, which the constraints may need
_FLEXIBLE_EDF = 8  # below which a fit counts as nearly straight
_DOUBLING = 3  # steps of the lattice
_PATIENCE = 3  # doublings past the best score: enough to cross GCV's bumps, and to plot
_RAGGED = 5  # steps on each side of the best GCV score that are all tried

# Shares of the score. The aim is to be within 1% of the least.
_NEGLIGIBLE = 0.0005  # what one move must gain; a quarter of a decade off the optimum costs more
_WORTHWHILE = 0.005  # what a further stage of the search must stand to gain
_BADLY_BROKEN = 0.25  # a rise that leaves the unconstrained θ a poor guide


def choose_smoothing(
    exchange: Exchange, search: Search, start: Evaluation, mass_at_bound: bool
) -> tuple[ConstrainedSolution, tuple[Array, Array] | None]:
    """Choose the θ_i that the caller left free. Also return the loss at multiples of them."""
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
    coarse = Losses(exchange, lattice)
    point = np.zeros(free.sum(), dtype=int)
    if coarse(point) > unconstrained + _BADLY_BROKEN * n:
        point = _from_moderate(coarse, n)
        point = _best_multiple(coarse, point, criterion.is_likelihood, 1, 0.0)
    else:
        point = _best_multiple(coarse, point, criterion.is_likelihood, _PATIENCE, _MODERATE / 2)
        if len(point) > 1 and coarse(point) > unconstrained + 2 * _WORTHWHILE * n:
            other = _each_separately(coarse, point, n)
            if coarse(other) < coarse(point) - _WORTHWHILE * n:
                point = _best_multiple(coarse, other, criterion.is_likelihood, 1, 0.0)
    if coarse(point) == np.inf:
        raise coarse.failures[0]

    # The coarse grids can only flatter a fit, and the more so the rougher it is.
    curve, thorough = coarse, Losses(exchange, replace(lattice, highest=point), coarse)
    misjudged = thorough(point) > coarse(point) + _WORTHWHILE * n
    if misjudged and thorough(point) > unconstrained + _BADLY_BROKEN * n:
        curve = thorough
        thorough.compass_search(point, _together(point), (DECADE, DECADE // 2), _WORTHWHILE * n / 2, 0)
    if thorough.best is None:
        raise thorough.failures[0]
    point, best = thorough.best
    steps, losses = np.array(sorted((curve.multiples(point) | {0: best.loss}).items())).T
    return best, (10 ** (steps / DECADE), losses)


def _lattice(problem: Problem, start: Evaluation, free: Array) -> Lattice:
    """Return the lattice through the unconstrained θ, with its dropped subspaces revived."""
    traces = np.maximum(problem.kernel_traces, start.trace_PQ)[free]
    origin = start.solution.theta.copy()
    revived = np.maximum(origin[free], _REVIVED_EDF / start.trace_PQ[free])
    origin[free] = np.minimum(revived, _ROUGHEST / traces)
    lattice = Lattice(origin, free, traces, np.zeros(0), np.zeros(0))
    return replace(lattice, lowest=lattice.point_at(_SMOOTHEST), highest=lattice.point_at(_ROUGHEST))


def _short_of_interpolation(lattice: Lattice, problem: Problem) -> Lattice:
    """Let θ at most double, or grow until the fit is no longer nearly straight.

    Rows that lie on a bound have neither residual nor leverage. GCV averages the leverage over
    them too, so it goes on falling as the fit comes to interpolate the other rows.
    """
    steps = _DOUBLING
    while steps < lattice.point_at(_MODERATE).min():
        found = problem.factor(lattice.theta(np.array(steps))).evaluate("gcv")
        if found.edf[lattice.free].sum() > _FLEXIBLE_EDF:
            break
        steps += _DOUBLING
    return replace(lattice, highest=np.minimum(lattice.highest, steps))


def _together(point: Array) -> Array:
    """Return the one direction that multiplies every θ_i alike."""
    return np.ones((1, len(point)), dtype=bool)


def _from_moderate(losses: Losses, n: float) -> Array:
    """Search from the unconstrained θ with each θ_i tr Q_i brought into a moderate range."""
    lattice = losses.lattice
    point = np.minimum(np.clip(0, lattice.point_at(1), lattice.point_at(_MODERATE)), lattice.highest)
    point = losses.line_search(point, _together(point)[0], DECADE, gain=_NEGLIGIBLE * n, reach=_MODERATE)
    return _each_separately(losses, point, n) if len(point) > 1 and losses(point) < np.inf else point


def _each_separately(losses: Losses, point: Array, n: float) -> Array:
    """Search over each θ_i on its own, to half a decade."""
    directions = np.eye(len(point), dtype=bool)
    return losses.compass_search(point, directions, (DECADE, DECADE // 2), _NEGLIGIBLE * n, _BENT)


def _best_multiple(
    losses: Losses, point: Array, is_smooth: bool, patience: int, reach: float
) -> Array:
    """Search the multiples of a point's θ by doublings, and then by single steps."""
    (moves,) = _together(point)
    point = losses.line_search(point, moves, _DOUBLING, patience, reach=reach)
    return losses.line_search(point, moves, 1, 1 if is_smooth else _RAGGED)
