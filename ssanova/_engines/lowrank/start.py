"""Start values for several subspaces, which need no decomposition of their whole Gram matrix."""

import numpy as np

from ssanova._engines.lowrank.reduced import Reduced
from ssanova._linalg import Array, matmul
from ssanova._optimize.criteria import Criterion
from ssanova._optimize.problem import Problem

_GRID = np.append(0, np.geomspace(0.3, 1e12, 59))  # of θ_i tr Q_i, in steps of a factor of 1.6
_ROUNDS = 3  # the first sees the strong terms, and the others what those had hidden


def one_at_a_time(
    problem: Problem, reduced: Reduced, b: Array, criterion: Criterion, free: Array
) -> Array:
    """Give each subspace the θ_i that is best for its partial residuals, as backfitting would.

    Its features count as orthogonal, which they nearly are. Those with nothing to explain start at
    zero, where they cost little.
    """
    squares, traces = reduced.G.diagonal(), np.where(free, problem.kernel_traces, np.inf)
    theta, ratios = np.zeros(len(free)), np.outer(_GRID, 1 / traces.repeat(reduced.ranks))
    costs, shares = np.log1p(ratios * squares), ratios / (1 + ratios * squares)
    for _ in range(_ROUNDS):
        fit = problem.factor(theta).solution
        partial = b - matmul(reduced.G, fit.coefficients) + squares * fit.coefficients
        precision = criterion.misfit_loss(fit.rss + fit.penalty)[1]
        losses = reduced.by_subspace(costs - precision * shares * partial**2, axis=1)
        theta = _GRID[losses.argmin(axis=0)] / traces
    return theta
