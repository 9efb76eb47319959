"""Safeguarded Newton descent over θ ≥ 0.

Gu and Wahba (1988) iterate in log θ because that is invariant to the scale of each Q_i, but there
an optimum at θ_i = 0 lies at infinity. Here each step is taken in u_i = log(θ_i + c_i), where c_i
is the θ_i that would buy half a degree of freedom. That is as invariant, is log θ for a subspace
in use, and is linear near zero. So zero is an ordinary bound, which a subspace can reach in one
step and leave again as soon as its gradient turns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import daqp
import numpy as np
from scipy.linalg import lapack

from ssanova._linalg import Array
from ssanova._messages import advance
from ssanova._optimize.criteria import Criterion, Jet
from ssanova._optimize.problem import Evaluation, Problem, Solution

_LONGEST_STEP = 3.0
_HALVINGS = 12


@dataclass(frozen=True)
class Iterate:
    """A solution with its loss, and the rounding error of that loss."""

    solution: Solution
    loss: Jet
    error: float

    @classmethod
    def of(cls, criterion: Criterion, found: Evaluation) -> "Iterate":
        error = (
            found.misfit_error * criterion.misfit_loss(found.misfit.value)[1]
            + found.complexity_error * criterion.complexity_loss(found.complexity.value)[1]
        )
        return cls(found.solution, criterion.loss_jet(found.misfit, found.complexity), error)

    @property
    def theta(self) -> Array:
        return self.solution.theta


@dataclass(frozen=True)
class Descent:
    """The accepted iterates of a search, from its start to its best."""

    path: tuple[Iterate, ...]
    converged: bool

    @property
    def best(self) -> Iterate:
        return self.path[-1]


Objective: TypeAlias = Callable[[Array], Iterate]
Observer: TypeAlias = Callable[[Iterate], None]


def objective_of(problem: Problem, criterion: Criterion) -> Objective:
    """Return the function that scores θ."""

    def objective(theta: Array) -> Iterate:
        advance("smoothing parameters")
        return Iterate.of(criterion, problem.evaluate(theta, criterion.method))

    return objective


def _bounded_step(g: Array, H: Array, lowest: Array, highest: Array) -> tuple[Array, float]:
    """Minimise the quadratic model within bounds; return the step and the gain that it promises.

    Negative curvature is reflected, so the model is convex and the step goes downhill.
    """
    step = np.zeros(len(g))
    moves = ~(((lowest == 0) & (g >= 0)) | ((highest == 0) & (g <= 0)))
    if not moves.any():
        return step, 0.0
    g, H, lowest, highest = g[moves], H[np.ix_(moves, moves)], lowest[moves], highest[moves]
    values, vectors, _ = lapack.dsyevd(H)
    floor = 1e-9 * max(np.abs(values).max(), np.abs(g).max(), 1e-3)
    H = (vectors * np.maximum(np.abs(values), floor)) @ vectors.T
    unit = np.sqrt(H.diagonal()) * max(np.abs(g / np.sqrt(H.diagonal())).max(), 1e-150) ** -1
    scale = H[0, 0] / unit[0] ** 2  # the solver's tolerances are absolute, so give it unit sizes
    found, _, status, _ = daqp.solve(
        np.ascontiguousarray(H / np.outer(unit, unit) / scale),
        g / unit / scale,
        np.empty((0, len(g))),
        highest * unit,
        lowest * unit,
        np.zeros(len(g), dtype=np.intc),
    )
    found = np.clip(found / unit if status > 0 else -g / np.abs(H).sum(axis=1), lowest, highest)
    found = np.where((lowest < 0) & (found <= lowest * (1 - 1e-9)), lowest, found)
    step[moves] = found
    return step, float(-g @ found - found @ H @ found / 2)


def _shift(at: Iterate, free: Array, ceiling: Array) -> Array:
    return 0.5 / np.maximum(at.solution.exposure[free], 1 / ceiling[free])


def _derivatives(at: Iterate, free: Array, shift: Array) -> tuple[Array, Array]:
    """Return the gradient and Hessian in u."""
    stretch = at.theta[free] + shift
    g = stretch * at.loss.gradient[free]
    return g, at.loss.hessian[np.ix_(free, free)] * stretch * stretch[:, None] + np.diag(g)


def _secant_update(
    correction: Array, old: Iterate, new: Iterate, free: Array, shift: Array
) -> Array:
    """Amend a correction to the Hessian so that it explains the last step (Powell, 1970)."""
    s = np.log((new.theta[free] + shift) / (old.theta[free] + shift))
    if not 1e-8 < np.abs(s).max() < 1.5:
        return 0 * correction
    (before, first), (after, second) = (_derivatives(at, free, shift) for at in (old, new))
    r = (after - before - ((first + second) / 2 + correction) @ s) / (s @ s)
    return correction + np.outer(r, s) + np.outer(s, r) - (r @ s) * np.outer(s, s) / (s @ s)


def _proposal(
    at: Iterate, free: Array, ceiling: Array, correction: Array
) -> tuple[Callable[[float], Array], float]:
    """Return θ as a function of the fraction of Newton's step taken, and the promised gain."""
    theta, shift = at.theta[free], _shift(at, free, ceiling)
    stretch, (g, H) = theta + shift, _derivatives(at, free, shift)
    to_zero = -np.log1p(theta / shift)
    to_ceiling = np.log1p(np.maximum(ceiling[free] - theta, 0) / stretch)
    step, gain = _bounded_step(
        g,
        H + correction,
        np.maximum(to_zero, -_LONGEST_STEP),
        np.minimum(to_ceiling, _LONGEST_STEP),
    )

    def theta_after(fraction: float) -> Array:
        moved = np.clip(theta + stretch * np.expm1(fraction * step), 0, ceiling[free])
        result = at.theta.copy()
        result[free] = np.where(fraction * step <= to_zero, 0.0, moved)
        return result

    return theta_after, gain


def _attempt(objective: Objective, theta: Array) -> Iterate | None:
    try:
        found = objective(theta)
    except np.linalg.LinAlgError:  # θ is too large to factorise, so the step was too long
        return None
    return found if np.isfinite(found.loss.hessian).all() else None


def _line_search(
    objective: Objective, at: Iterate, theta_after: Callable[[float], Array], gain: float
) -> Iterate | None:
    """Halve the step until it gives a fair share of the promised gain, or shorter is worse."""
    best = at
    for fraction in 0.5 ** np.arange(_HALVINGS):
        trial = _attempt(objective, theta_after(fraction))
        if trial is not None and trial.loss.value < best.loss.value:
            best = trial
        elif best is not at:
            break
        promised = gain * fraction
        if at.loss.value - best.loss.value > 0.25 * promised or promised <= at.error:
            break
    return None if best is at else best


def descend(
    objective: Objective,
    start: Array,
    free: Array,
    ceiling: Array,
    tol: float,
    maxiter: int,
    observe: Observer | None = None,
    abandon: Callable[[Iterate, float], bool] | None = None,
    secant: bool = False,
) -> Descent:
    """Descend from ``start`` until a Newton step promises to lower the loss by less than ``tol``.

    Only the θ_i marked ``free`` move. ``abandon`` sees each iterate with its promised gain, and
    may end the descent early. ``secant`` corrects a Hessian that is known to be incomplete.
    """
    path, correction = [objective(start)], np.zeros((free.sum(), free.sum()))
    while True:
        at = path[-1]
        if observe:
            observe(at)
        theta_after, gain = _proposal(at, free, ceiling, correction)
        settled = gain <= max(tol, at.error)
        drops = np.any((theta_after(1.0) == 0) & (at.theta > 0))
        if (settled and not drops) or len(path) > maxiter or (abandon and abandon(at, gain)):
            return Descent(tuple(path), settled)
        better = _line_search(objective, at, theta_after, 0.0 if settled else gain)
        if better is None:
            return Descent(tuple(path), gain <= max(100 * tol, 2**_HALVINGS * at.error))
        path.append(better)
        if secant:
            correction = _secant_update(correction, at, better, free, _shift(better, free, ceiling))
