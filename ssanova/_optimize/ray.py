"""The criteria as functions of one smoothing parameter, from one decomposition.

With the kernel projected off S written as U T U', every multiple t of it costs O(n): the residuals
are U (I + tT)⁻¹ U'y, and every trace is a sum over the eigenvalues of T. T is tridiagonal as in Gu,
Bates, Chen and Wahba (1989), or diagonal as in Bates et al. (1987).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ssanova._linalg import Array
from ssanova._optimize.criteria import Criterion, Jet

_SLIGHTEST_EDF = 1e-3  # below which a smaller t changes nothing
_SPARE_SHARE, _SPARE_DF = 0.1, 10  # the lesser is the residual df that is near interpolation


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
            return cls.of_diagonal(A[0].copy())
        lwork = int(lapack.dsytrd_lwork(len(A), lower=True)[0])
        A = A if A.flags.f_contiguous else A.T
        packed, diagonal, beside, tau, _ = lapack.dsytrd(A, True, lwork, overwrite_a=True)
        return cls(diagonal, beside, np.asfortranarray(packed[1:, :-1]), tau)

    @classmethod
    def of_diagonal(cls, values: Array) -> "Tridiagonal":
        return cls(values, np.empty(0), np.empty((0, 0)), np.empty(0))

    @cached_property
    def eigenvalues(self) -> Array:
        return lapack.dsterf(self.diagonal, self.beside)[0] if len(self.beside) else self.diagonal

    def rotate(self, x: Array, back: bool = False) -> Array:
        """Return U'x, or ``back`` again Ux."""
        if not len(self.tau):
            return x
        trans = "N" if back else "T"
        rest = lapack.dormqr("L", trans, self.reflections, self.tau, x[1:, None], 64)[0]
        return np.append(x[0], rest)

    def times(self, x: Array) -> Array:
        """Return Tx."""
        beside = np.append(self.beside * x[1:], 0) + np.append(0, self.beside * x[:-1])
        return self.diagonal * x + beside

    def solve(self, t: Array, x: Array, shift: float = 0.0) -> Array:
        """Return (I + t (T + shift I))⁻¹ x, a row for each t."""
        diagonals = 1 + np.outer(t, self.diagonal + shift)
        if not len(self.beside):
            return x / diagonals
        # All the systems go to LAPACK as one, with zeros where they meet.
        beside = np.outer(t, np.append(self.beside, 0.0)).ravel()[:-1]
        *_, solved, info = lapack.dptsv(diagonals.ravel(), beside, np.tile(x, len(t)))
        if info:
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return solved.reshape(len(t), -1)


class Ray:
    """Misfit and complexity as functions of t, for the kernel tK or the features √t Z.

    Parameters
    ----------
    T : K projected off S, or the Gram matrix Z'Z of features so projected.
    vector : the projected response z, or Z'z.
    rest : the sum of squares outside the rows of K, or z'z.
    multiple : a factor of K that T leaves out.
    unprojected : the eigenvalues of K itself, which only ML needs.
    """

    def __init__(
        self,
        T: Tridiagonal,
        vector: Array,
        rest: float,
        *,
        features: bool = False,
        multiple: float = 1.0,
        unprojected: Array | None = None,
    ) -> None:
        self._T, self._x, self._rest = T, T.rotate(vector), rest
        self._features, self._multiple, self._unprojected = features, multiple, unprojected
        # Rounding can leave negative eigenvalues, which a large t would carry past -1.
        self._shift = 2 * max(-T.eigenvalues.min(initial=0), 0.0)

    @property
    def eigenvalues(self) -> Array:
        return self._multiple * np.maximum(self._T.eigenvalues, 0)

    def misfit(self, criterion: Criterion, t: Array) -> Array:
        """Return the criterion's misfit at each t."""
        t = self._multiple * t
        solved = self._T.solve(t, self._x, self._shift)
        inner = np.einsum("gj,j->g", solved, self._x)
        squares = np.einsum("gj,gj->g", solved, solved)
        if not self._features:
            return self._rest + np.abs(inner if criterion.is_likelihood else squares)
        explained = inner if criterion.is_likelihood else inner + squares
        return np.maximum(self._rest - t * explained, 1e-14 * self._rest)

    def _trace(self, t: Array) -> Array:
        """Return the degrees of freedom beyond those of S."""
        grown = np.outer(self._multiple * t, self._T.eigenvalues + self._shift)
        return (grown / (1 + grown)).sum(axis=1)

    def loss(self, criterion: Criterion, t: Array) -> Array:
        """Return the loss at each t."""
        if not criterion.is_likelihood:
            return criterion.loss(self.misfit(criterion, t), criterion.n_fixed + self._trace(t))
        values = self._T.eigenvalues + self._shift
        if criterion.method == "ml":
            assert self._unprojected is not None
            values = self._unprojected
        log_determinant = np.log1p(np.outer(self._multiple * t, values)).sum(axis=1)
        return criterion.loss(self.misfit(criterion, t), log_determinant)

    def residuals(self, t: float) -> tuple[Array, float, float]:
        """For a kernel, return c = (I + tT)⁻¹ z in the rows, their sum of squares, and c'Tc."""
        (x,) = self._T.solve(np.array([t]), self._x)
        cTc = max(float(np.sum(x * self._T.times(x))), 0.0)
        return self._T.rotate(x, back=True), self._rest + float(np.sum(x * x)), cTc

    def jets(self, t: float, is_likelihood: bool, n_fixed: int) -> tuple[Jet, Jet, float]:
        """For a kernel, return the misfit and complexity with two derivatives in t, and tr PT."""
        at = np.array([t])
        (x,) = self._T.solve(at, self._x)
        Tx = self._T.times(x)
        (change,) = self._T.solve(at, Tx)  # minus the derivative of x
        # The least eigenvalues are those of S, whose rounding would show near interpolation.
        e = np.maximum(self._T.eigenvalues[n_fixed:], 0)
        left = 1 / (1 + t * e)
        rate, rss, cTc = e * left, self._rest + np.sum(x * x), max(np.sum(x * Tx), 0.0)
        if is_likelihood:
            misfit = rss + t * cTc, -cTc, 2 * np.sum(Tx * change)
            complexity = np.log1p(t * e).sum(), rate.sum(), -np.sum(rate**2)
        else:
            misfit = rss, -2 * np.sum(x * change), 6 * np.sum(change**2)
            complexity = n_fixed + t * rate.sum(), np.sum(rate * left), -2 * np.sum(rate**2 * left)
        first, second = (
            Jet(float(value), np.array([slope]), np.array([[curvature]]))
            for value, slope, curvature in (misfit, complexity)
        )
        return first, second, float(rate.sum())

    def limits(self, criterion: Criterion, highest: float) -> tuple[float, float]:
        """Return the range of t, up to ``highest``, in which to look for a smooth fit.

        As the fit nears interpolation, GCV comes to rest on the difference between the two closest
        points, and by chance often dips below its proper minimum. So that end counts only if the
        score falls all the way into it.
        """
        total = self._multiple * (self._T.eigenvalues + self._shift).sum()
        lowest = min(_SLIGHTEST_EDF / max(total, 1e-300), highest)
        if criterion.method == "gcv":
            t = np.geomspace(lowest, highest, 60)
            spare = criterion.n - criterion.n_fixed - self._trace(t)
            t = t[spare > min(_SPARE_SHARE * criterion.n, _SPARE_DF)]
            if len(t) and np.argmin(self.loss(criterion, t)) < len(t) - 1:
                highest = t[-1]
        return lowest, highest

    def minimize(
        self, criterion: Criterion, lowest: float, highest: float, precision: float
    ) -> float:
        """Return the best t within these limits, to this precision in log t."""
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
            vertex = _vertex(values[max(best - 1, 0) : best + 2])
            return float(np.exp(grid[best] + spacing * vertex))
        low, high, count = grid[max(best - 1, 0)], grid[min(best + 1, count - 1)], 17
