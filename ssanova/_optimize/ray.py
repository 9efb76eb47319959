"""The criteria along tθ, from one tridiagonalisation (Gu, Bates, Chen and Wahba, 1989)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ssanova._linalg import Array
from ssanova._optimize.criteria import Criterion


@dataclass(frozen=True)
class Tridiagonal:
    """A symmetric matrix as U T U', with U kept as Householder reflections."""

    diagonal: Array
    beside: Array
    reflections: Array
    tau: Array

    @classmethod
    def of(cls, A: Array) -> "Tridiagonal":
        """Decompose A, which may be overwritten."""
        if len(A) == 1:
            return cls(A[0].copy(), np.empty(0), np.empty((0, 0)), np.empty(0))
        lwork = int(lapack.dsytrd_lwork(len(A), lower=True)[0])
        A = A if A.flags.f_contiguous else A.T
        packed, diagonal, beside, tau, _ = lapack.dsytrd(A, True, lwork, overwrite_a=True)
        return cls(diagonal, beside, np.asfortranarray(packed[1:, :-1]), tau)

    @cached_property
    def eigenvalues(self) -> Array:
        return lapack.dsterf(self.diagonal, self.beside)[0] if len(self.beside) else self.diagonal

    def rotate(self, x: Array, back: bool = False) -> Array:
        """Return U'x, or ``back`` again Ux."""
        if not len(self.tau):
            return x
        rest = lapack.dormqr(
            "L", "N" if back else "T", self.reflections, self.tau, x[1:, None], 64
        )[0]
        return np.append(x[0], rest)


class Ray:
    """Misfit and complexity as functions of t, for the kernel tK or the features √t Z.

    Parameters
    ----------
    T : K projected off S, or the Gram matrix Z'Z of features so projected.
    vector : the projected response z, or Z'z.
    rest : the sum of squares outside the rows of K, or z'z.
    multiple : a factor of K that T leaves out.
    """

    def __init__(
        self, T: Tridiagonal, vector: Array, rest: float, *, features: bool, multiple: float = 1.0
    ) -> None:
        self._x, self._rest, self._features = T.rotate(vector), rest, features
        self._beside = multiple * np.append(T.beside, 0.0)
        values = multiple * T.eigenvalues
        # Rounding can leave negative eigenvalues, which a large t would carry past -1.
        shift = 2 * max(-values.min(), 0.0)
        self._diagonal, self._eigenvalues = multiple * T.diagonal + shift, values + shift

    def loss(self, criterion: Criterion, t: Array) -> Array:
        """Return the loss at each t, for any criterion but ML."""
        t = t[:, None]
        diagonal, beside = (1 + t * self._diagonal).ravel(), (t * self._beside).ravel()[:-1]
        stacked = np.tile(self._x, len(t))
        solved = lapack.dptsv(diagonal, beside, stacked)[2] if len(beside) else stacked / diagonal
        solved = solved.reshape(len(t), -1)
        inner = np.einsum("gj,j->g", solved, self._x)
        squares = np.einsum("gj,gj->g", solved, solved)
        if self._features:
            explained = inner if criterion.is_likelihood else inner + squares
            misfit = np.maximum(self._rest - t[:, 0] * explained, 1e-14 * self._rest)
        else:
            misfit = self._rest + np.abs(inner if criterion.is_likelihood else squares)
        grown = t * self._eigenvalues
        if criterion.is_likelihood:
            return criterion.loss(misfit, np.log1p(grown).sum(axis=1))
        return criterion.loss(misfit, criterion.n_fixed + (grown / (1 + grown)).sum(axis=1))

    def minimize(self, criterion: Criterion, highest: float, precision: float = 0.1) -> float:
        """Return the best t up to ``highest``, to this precision in log t.

        As the fit nears interpolation, GCV comes to rest on the difference between the two closest
        points, and by chance often dips below its proper minimum. So that end counts only if the
        score falls all the way into it.
        """
        lowest = min(1e-3 / max(self._eigenvalues.sum(), 1e-300), highest)
        if criterion.method == "gcv":
            t = np.geomspace(lowest, highest, 60)
            used = (1 - 1 / (1 + t[:, None] * self._eigenvalues)).sum(axis=1)
            t = t[criterion.n - criterion.n_fixed - used > min(0.1 * criterion.n, 10)]
            if len(t) and np.argmin(self.loss(criterion, t)) < len(t) - 1:
                highest = t[-1]
        return grid_minimum(lambda t: self.loss(criterion, t), lowest, highest, precision)


def _vertex(values: Array) -> float:
    """Return where the parabola through three values at -1, 0 and 1 is lowest, if it is between."""
    if len(values) < 3 or not values[1] < min(values[0], values[2]):
        return 0.0
    return float((values[0] - values[2]) / (2 * (values[0] - 2 * values[1] + values[2])))


def grid_minimum(
    loss: Callable[[Array], Array], lowest: float, highest: float, precision: float
) -> float:
    """Minimise over a logarithmic grid, then over ever finer grids around its best point.

    Once their spacing is within ``precision``, a parabola finishes, to about its square.
    """
    low, high = np.log(lowest), np.log(highest)
    count = int(1.5 * (high - low)) + 3
    while True:
        grid = np.linspace(low, high, count)
        values = loss(np.exp(grid))
        best = int(np.argmax(values <= values.min() + 1e-14 * abs(values.min())))
        if (spacing := grid[1] - grid[0]) <= precision:
            return float(
                np.exp(grid[best] + spacing * _vertex(values[max(best - 1, 0) : best + 2]))
            )
        low, high, count = grid[max(best - 1, 0)], grid[min(best + 1, count - 1)], 17
