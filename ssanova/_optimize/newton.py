"""Safeguarded Newton descent within bounds.

Gu and Wahba (1988) iterate in log θ because that is invariant to the scale of each Q_i, but there
an optimum at θ_i = 0 lies at infinity. Here each step is taken in u_i = log(θ_i + c_i), where c_i
is the θ_i that would buy half a degree of freedom. That is as invariant, is log θ for a subspace
in use, and is linear near zero. So zero is an ordinary bound, which a subspace can reach in one
step and leave again as soon as its gradient turns. For every other parameter, u is its own value.
"""

from collections.abc import Callable
from dataclasses import replace

import daqp
import numpy as np
from scipy.linalg import lapack

from ssanova._linalg import Array, add_to_diagonal
from ssanova._optimize.objective import Descent, Iterate, Observer
from ssanova._optimize.parameters import Parameters

_LONGEST_STEP = 3.0  # in u; the quadratic model is seldom any good for more than a factor of 20
_HALVINGS = 12  # of a step; the model is of no use if even a 4,096th of it fails
_IMMATERIAL = 0.05  # a deviance: a move of about a fifth of a standard error in the parameters
_OVERRIDE = 100  # times the tolerance: a gain that is tried for even if the error might hide it
_FAIR_SHARE = 0.25  # of the gain that a step promised, which ends the halving
_SECANT_STEPS = (1e-8, 1.5)  # shorter ones show only rounding, and longer ones the third derivative


class _Coordinates:
    """The u of the free parameters around one iterate, which sets each c_i."""

    def __init__(self, parameters: Parameters, at: Iterate) -> None:
        self.free = free = np.flatnonzero(parameters.free)
        self.x, self.is_ratio = at.x, free < parameters.k
        self._lower = parameters.lower[free]
        self._upper = parameters.upper[free]
        self._here = at.x[free]
        self._shift = np.zeros(len(free))
        edf_per_theta = np.maximum(at.evaluation.trace_PQ, 1 / parameters.ceiling)
        self._shift[self.is_ratio] = 0.5 / edf_per_theta[parameters.free_theta]
        self.lowest = -self.distance(self._lower, self._here)
        self.highest = self.distance(self._here, np.maximum(self._upper, self._here))

    def _slope(self, x: Array) -> Array:
        """Return dx/du."""
        return np.where(self.is_ratio, x + self._shift, 1.0)

    def distance(self, x: Array, target: Array) -> Array:
        """Return the step in u from some values of the free parameters to others."""
        change = target - x
        return np.log1p(change / self._slope(x), out=change, where=self.is_ratio)

    def moved(self, step: Array) -> Array:
        """Return x after a step in u, exactly on any lower bound that it reaches."""
        change = np.where(self.is_ratio, (self._here + self._shift) * np.expm1(step), step)
        x = self.x.copy()
        inside = np.minimum(np.maximum(self._here + change, self._lower), self._upper)
        x[self.free] = np.where(step <= self.lowest, self._lower, inside)
        return x

    def derivatives(self, at: Iterate) -> tuple[Array, Array]:
        """Return the gradient and Hessian in u, at this iterate or another."""
        slope = self._slope(at.x[self.free])
        g = slope * at.loss.gradient[self.free]
        H = at.loss.hessian[self.free[:, None], self.free] * slope * slope[:, None]
        return g, add_to_diagonal(H, g * self.is_ratio)


def _quadratic_programme(g: Array, H: Array, lowest: Array, highest: Array) -> Array:
    """Minimise a convex quadratic within bounds, ending exactly on any lower one that binds."""
    root = np.sqrt(H.diagonal())
    size = max(np.abs(g / root).max(), 1e-150)
    unit = root / size  # the solver's tolerances are absolute, so give it unit sizes
    found, _, status, _ = daqp.solve(
        np.ascontiguousarray(H / root / root[:, None]),
        g / root / size,
        np.empty((0, len(g))),
        highest * unit,
        lowest * unit,
        np.zeros(len(g), dtype=np.intc),
    )
    found = found / unit if status > 0 else -g / np.abs(H).sum(axis=1)
    found = np.minimum(np.maximum(found, lowest), highest)
    return np.where(found - lowest <= 1e-9 * np.abs(found).max(), lowest, found)


def _bounded_step(g: Array, H: Array, lowest: Array, highest: Array) -> tuple[Array, float]:
    """Minimise the quadratic model within bounds; return the step and the gain that it promises.

    Negative curvature is reflected, so the model is convex and the step goes downhill.
    """
    step = np.zeros(len(g))
    moves = ~(((lowest == 0) & (g >= 0)) | ((highest == 0) & (g <= 0)))
    if not moves.any():
        return step, 0.0
    if not moves.all():
        g, H, lowest, highest = g[moves], H[moves][:, moves], lowest[moves], highest[moves]
    values, vectors, _ = lapack.dsyevd(H)
    values = np.abs(values)
    values = np.maximum(values, 1e-9 * max(values.max(), np.abs(g).max(), 1e-3))
    H, found = (vectors * values) @ vectors.T, vectors @ (-g @ vectors / values)
    if not ((lowest < found) & (found < highest)).all():
        found = _quadratic_programme(g, H, lowest, highest)
    step[moves] = found
    return step, float(-(g + H @ found / 2) @ found)


def _secant_update(correction: Array, old: Iterate, new: Iterate, u: _Coordinates) -> Array:
    """Amend a correction to the Hessian so that it explains the last step (Powell, 1970)."""
    with np.errstate(divide="ignore"):  # a θ_i may have fallen by all its digits
        s = u.distance(old.x[u.free], new.x[u.free])
    if not _SECANT_STEPS[0] < np.abs(s).max() < _SECANT_STEPS[1]:
        return 0 * correction
    (before, first), (after, second) = u.derivatives(old), u.derivatives(new)
    r = (after - before - ((first + second) / 2 + correction) @ s) / (s @ s)
    return correction + np.outer(r, s) + np.outer(s, r) - (r @ s) * np.outer(s, s) / (s @ s)


def _newton_step(
    at: Iterate, u: _Coordinates, correction: Array, longest: float
) -> tuple[Array, float]:
    """Return Newton's step in u, and the gain that it promises."""
    g, H = u.derivatives(at)
    lowest = np.minimum(np.maximum(u.lowest, -longest), 0)
    return _bounded_step(g, H + correction, lowest, np.minimum(u.highest, longest))


def _line_search(
    score: Callable[[Array, Iterate | None], Iterate],
    at: Iterate,
    u: _Coordinates,
    step: Array,
    gain: float,
) -> Iterate | None:
    """Halve the step until it gives a fair share of the promised gain, or shorter is worse."""
    best = at
    for fraction in (0.5**halvings for halvings in range(_HALVINGS)):
        try:
            trial = score(u.moved(fraction * step), best)
        except np.linalg.LinAlgError:  # there is no fit at this x, so the step was too long
            trial = best
        if trial.loss.value < best.loss.value and np.isfinite(trial.loss.hessian).all():
            best = trial
        elif best is not at:
            break
        promised = gain * fraction
        if at.loss.value - best.loss.value > _FAIR_SHARE * promised or promised <= at.error:
            break
    return None if best is at else best


def descend(
    score: Callable[[Array, Iterate | None], Iterate],
    parameters: Parameters,
    start: Iterate,
    tol: float,
    maxiter: int,
    *,
    secant: bool = False,
    observe: Observer | None = None,
    abandon: Callable[[Iterate, Array, float], bool] | None = None,
    longest: float = _LONGEST_STEP,
) -> Descent:
    """Descend from ``start`` until a Newton step promises to lower the loss by less than ``tol``.

    ``score`` is called as an objective is. ``secant`` corrects a Hessian that is known to be
    incomplete. ``abandon`` sees each iterate, its step in u and the gain that this promises, and
    may end the descent early. ``longest`` bounds each step in u.
    """
    at, u, earlier = start, _Coordinates(parameters, start), list[Iterate]()
    del start  # so that its state is freed once the descent has moved on
    correction = np.zeros((len(u.free), len(u.free)))
    while True:
        if observe:
            observe(at)
        step, gain = _newton_step(at, u, correction, longest)
        settled = gain <= max(tol, min(at.error, _OVERRIDE * tol))
        drops = settled and np.any(u.is_ratio & (u.lowest < 0) & (step <= u.lowest))
        if (settled and not drops) or (abandon and abandon(at, step, gain)):
            return Descent((*earlier, at), settled, onward=u.moved(step))
        if len(earlier) >= maxiter:
            return Descent((*earlier, at), settled)
        better = _line_search(score, at, u, step, 0.0 if settled else gain)
        if better is None:
            # A shortened step gains only its share, which the error of the loss can then hide.
            hidden = min(max(100 * tol, 2**_HALVINGS * at.error), _IMMATERIAL + 2 * at.error)
            converged = settled or gain <= hidden
            return Descent((*earlier, at), converged, stalled=not converged)
        u = _Coordinates(parameters, better)
        if secant:
            correction = _secant_update(correction, at, better, u)
        earlier.append(replace(at, state=None))
        at = better
