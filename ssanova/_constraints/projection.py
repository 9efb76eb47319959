"""The quadratic programme that moves a penalised fit the least distance onto inequalities.

Let functionals of the unconstrained fit fall short of their floors by s, and let C be their
posterior covariance. The constrained fit adds Cov(f, functionals) μ, where

    μ ≥ 0,   Cμ ≥ s,   μ'(Cμ - s) = 0,

and its objective is higher by μ'Cμ. With C = LL' this is to minimise ‖v‖² subject to Lv ≥ s, a
problem of the size of the inequalities and not of the data.
"""

from contextlib import suppress
from dataclasses import dataclass

import daqp
import numpy as np

from ssanova._linalg import EPS, Array, cholesky, matmul, solve_cholesky, solve_lower

_RIDGE = 1e-10  # of each variance; the solver takes smaller pivots for singular
_SLACK = 1e-11  # of the largest shortfall, by which an inactive inequality may be missed
_BOLD_PIVOTS = 15  # are nearly always enough, and otherwise leave only a few inequalities in doubt
_PIVOTS = 100  # in all, which cost about as much as daqp does


@dataclass(frozen=True)
class Projection:
    """The active inequalities, with combinations of their functionals that have covariance I.

    Attributes
    ----------
    active : (a,) positions among the inequalities.
    basis : (a, a); each column holds the weights of one combination.
    move : (a,) how far each combination moves. The multipliers μ are ``basis @ move``.
    """

    active: Array
    basis: Array
    move: Array

    @property
    def multipliers(self) -> Array:
        return matmul(self.basis, self.move)


def _factor(correlation: Array, ridge: Array) -> tuple[Array, Array]:
    """Return the Cholesky factor with the least ridge that allows one, and that ridge."""
    for _ in range(10):
        try:
            return cholesky(correlation + np.diag(ridge)), ridge
        except np.linalg.LinAlgError:
            ridge = 10 * ridge
    raise np.linalg.LinAlgError("the covariance of the constraints is lost to rounding")


def _by_block_pivoting(M: Array, needed: Array, active: Array) -> tuple[Array, bool]:
    """Return a mask of the active inequalities, and whether the method has settled on it.

    Each step holds the ``active`` ones as equations. A bold step then drops all with a negative
    multiplier and adds all that are violated (Júdice and Pires, 1994). That can cycle, so the later
    steps stop where the first multiplier reaches zero, as in non-negative least squares.
    """
    last = None  # multipliers of which none is negative
    for step in range(_PIVOTS):
        multipliers = np.zeros(len(M))
        if active.any():
            L = cholesky(M[np.ix_(active, active)])
            multipliers[active] = solve_cholesky(L, needed[active])
        slack = _SLACK + EPS * np.abs(multipliers).sum()
        negative = active & (multipliers <= 0)
        violated = ~active & (matmul(M, multipliers) < needed - slack)
        if not (negative | violated).any():
            return active, True
        if step < _BOLD_PIVOTS:
            active = active ^ (negative | violated)
        elif not negative.any():
            active, last = active | violated, multipliers
        elif last is None:
            active = active & ~negative
        else:
            reach = np.full(len(M), np.inf)
            reach[negative] = last[negative] / np.maximum((last - multipliers)[negative], 1e-300)
            active, last = active & (reach > reach.min()), last + reach.min() * (multipliers - last)
    return active, False


def _by_daqp(L: Array, needed: Array, guess: Array) -> Array:
    """Return a mask of the active inequalities by a dual method, changing one at a time."""
    count, rows, limits = len(L), np.ascontiguousarray(-L), np.minimum(-needed, 1e20)
    for sense in (guess, np.zeros(count)):
        _, _, flag, info = daqp.solve(
            np.eye(count), np.zeros(count), rows, limits, np.full(count, -1e30),
            sense.astype(np.intc), primal_tol=_SLACK, iter_limit=1000 + 20 * count, cycle_tol=100,
            pivot_tol=0.0,  # reordering ill-conditioned active sets costs more than it saves
        )  # fmt: skip
        if flag > 0:
            return info["lam"] > 0
    raise np.linalg.LinAlgError("the quadratic programme was not solved")


def project(C: Array, rounding: Array, shortfall: Array, guess: Array) -> Projection:
    """Solve by active-set methods, starting with the inequalities marked in ``guess``.

    A ridge the size of the ``rounding`` error in each variance lets duplicates share a multiplier.
    It also makes every problem solvable, so the caller must check that the result is feasible.
    """
    size = np.sqrt(np.maximum(C.diagonal(), 0) + rounding + 1e-200)
    correlation, needed = C / size / size[:, None], shortfall / size
    L, ridge = _factor(correlation, _RIDGE + rounding / size**2)
    relative, is_settled = needed / max(needed.max(), 1e-300), False
    with suppress(np.linalg.LinAlgError):
        guess, is_settled = _by_block_pivoting(correlation + np.diag(ridge), relative, guess)
    active = np.flatnonzero(guess if is_settled else _by_daqp(L, relative, guess))
    if len(active) < len(C):
        L = _factor(correlation[np.ix_(active, active)], ridge[active])[0]
    basis = solve_lower(L, np.diag(1 / size[active])).T
    return Projection(active, basis, solve_lower(L, needed[active]))
