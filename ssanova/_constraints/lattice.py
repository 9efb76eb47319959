"""The constrained loss on a lattice in log θ, and a compass search over it.

The loss has no useful derivatives: tr A jumps whenever the active inequalities change. Each value
costs several quadratic programmes, so all are remembered, and each starts from the nearest known.
"""

from dataclasses import dataclass

import numpy as np

from ssanova._constraints.exchange import ConstrainedSolution, Exchange, InfeasibleError
from ssanova._constraints.inequalities import Inequalities
from ssanova._linalg import Array

DECADE = 10  # steps of the lattice
_TIE = 1e-4  # in the loss; a smaller gain may be rounding
# The `Exchange.work` at which a compass search settles for what it has. That is a few seconds,
# and is reached only on a surface, where hundreds of inequalities are active at every θ.
_WORK = 4e9
_THOROUGH_WORK = 1e10  # the work past which no further point is tried on the full grids
_SWEEPS = 6  # over all the directions at one stride; they seldom take more than three


@dataclass(frozen=True)
class Lattice:
    """Points are whole steps in the logarithm of each free θ_i, counted from ``origin``.

    Attributes
    ----------
    origin : (k,) θ at the point 0. Only the entries marked ``free`` move.
    traces : (free,) tr Q_i. A θ_i tr Q_i means about the same roughness in any subspace.
    lowest, highest : (free,) the limits of the search, as points.
    """

    origin: Array
    free: Array
    traces: Array
    lowest: Array
    highest: Array

    def theta(self, point: Array) -> Array:
        theta = self.origin.copy()
        theta[self.free] *= 10 ** (point / DECADE)
        return theta

    def point_at(self, roughness: float) -> Array:
        """Return the last point at which no θ_i tr Q_i exceeds this."""
        steps = DECADE * np.log10(roughness / (self.origin[self.free] * self.traces))
        return np.floor(steps + 1e-9).astype(int)


class Losses:
    """The constrained loss as a function of a point of the lattice, with its values remembered.

    Without ``coarse`` it checks the constraints on their coarse grids. Given the losses on those as
    ``coarse``, it is thorough: it uses the full grids, and starts from what was active there.

    Attributes
    ----------
    best : if thorough, the point and the fit with the least loss so far. No other fit is kept, as
        each may hold n² numbers.
    failures : the inequalities that could not be met. At an extreme θ rounding alone can do that.
    """

    def __init__(self, exchange: Exchange, lattice: Lattice, coarse: "Losses | None" = None):
        self._exchange, self.lattice, self._coarse = exchange, lattice, coarse
        self._losses: dict[tuple[int, ...], float] = {}
        self._binding: dict[tuple[int, ...], Inequalities | None] = {}
        self.best: tuple[Array, ConstrainedSolution] | None = None
        self.failures: list[InfeasibleError] = []
        self._begun = exchange.work

    def __call__(self, point: Array) -> float:
        if (key := tuple(point)) not in self._losses:
            thorough = self._coarse is not None
            if self.best and self._exchange.work > self._begun + _THOROUGH_WORK:
                return np.inf
            try:
                fit = self._exchange.solve(self.lattice.theta(point), self.pool(point), thorough)
            except InfeasibleError as failure:
                self.failures.append(failure.with_traceback(None))
                self._losses[key] = np.inf
            else:
                self._losses[key], self._binding[key] = float(fit.loss), fit.binding
                if thorough and (self.best is None or fit.loss < self.best[1].loss):
                    self.best = point, fit
        return self._losses[key]

    def pool(self, point: Array) -> Inequalities | None:
        """Return the inequalities that were active at the nearest point solved."""
        if not self._binding:
            return self._coarse.pool(point) if self._coarse else None
        return self._binding[min(self._binding, key=lambda known: np.abs(known - point).sum())]

    def multiples(self, point: Array) -> dict[int, float]:
        """Return the finite losses known at multiples of a point's θ, by their steps from it."""
        offsets = ((known - point, loss) for known, loss in self._losses.items() if loss < np.inf)
        return {int(offset[0]): loss for offset, loss in offsets if not np.ptp(offset)}

    def line_search(
        self, start: Array, moves: Array, stride: int, patience: int = 1, gain: float = _TIE,
        reach: float = 0.0,
    ) -> Array:  # fmt: skip
        """Return the best point found by striding both ways, with the θ_i marked by ``moves``.

        A point is better if it lowers the loss by more than ``gain``. Each way ends ``patience``
        strides past the best feasible point. The loss is flat where θ is small, so the way up does
        not end before some θ_i tr Q_i has come to ``reach``.
        """
        lattice, best = self.lattice, 0
        direction = stride * moves.astype(int)
        most = (lattice.highest - start)[moves].min() // stride
        least = -((start - lattice.lowest)[moves].max() // stride)
        needed = (lattice.point_at(reach) - start)[moves].min() // stride if reach else 0

        def loss(strides: int) -> float:
            return self(start + strides * direction)

        loss(0)
        for strides in range(1, most + 1):
            if strides > max(best + patience, needed) and loss(best) < np.inf:
                break
            if loss(strides) < loss(best) - gain:
                best = strides
        for strides in range(-1, least - 1, -1):
            if strides < best - patience and loss(best) < np.inf:
                break
            if loss(strides) < loss(best) - gain:
                best = strides
        return start + best * direction

    def compass_search(
        self, point: Array, directions: Array, strides: tuple[int, ...], gain: float, reach: float
    ) -> Array:
        """Search along each direction in turn until none gains, and then with a shorter stride."""
        limit = self._exchange.work + _WORK
        for stride in strides:
            for _ in range(_SWEEPS):
                before = self(point)
                for moves in directions:
                    if self._exchange.work > limit:
                        return point
                    point = self.line_search(point, moves, stride, gain=gain, reach=reach)
                reach = 0.0
                if not self(point) < before - len(directions) * gain:
                    break
        return point
