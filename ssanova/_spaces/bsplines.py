"""Low-rank features of a polynomial spline: its leading eigenfunctions, as B-splines."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from math import factorial
from typing import Protocol

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre, polynomial

from ssanova._linalg import Array, cholesky, matmul, solve_lower, square_root, squared_norm
from ssanova._spaces.space import distinct

_BINS = 4096  # in the table that finds the interval of a point
_LONGEST_INTERVAL = 1 / 12  # between breaks, so that a gap in the data still has B-splines
_NODES = 16  # in each interval, which stand for any number of inputs when features are ordered
_RESOLVED = 1e-12  # an eigenvalue, over the largest, with four good digits; less needs an SVD
_VANISHING = 1e-14  # a singular value, over the largest, that is only rounding

_AT_ZERO = {1: -1 / 2, 2: 1 / 12, 4: -1 / 720}  # the scaled Bernoulli polynomials B_r / r! there

_gauss_legendre = cache(legendre.leggauss)


class SplineSpace(Protocol):
    """What a basis of B-splines needs to know of the space that it approximates."""

    @property
    def m(self) -> int:
        """The order of the derivative that is penalised."""

    @property
    def periodic(self) -> bool:
        """Whether the functions repeat, with the interval as their period."""

    def unit(self, x: Array) -> Array:
        """Return the inputs on the scale where the interval is [0, 1]."""

    def prepare_unit(self, u: Array) -> Array:
        """Return what ``kernel`` needs to know of each input on that scale, (·, n)."""

    def kernel(self, a: Array, b: Array) -> Array:
        """Return the reproducing kernel at prepared inputs."""


def _clamped(breaks: Array, order: int) -> Array:
    """Return the knots of B-splines of this order: the breaks, with each end repeated."""
    return np.concatenate([np.zeros(order - 1), breaks, np.ones(order - 1)])


def _pieces(breaks: Array, order: int) -> Array:
    """Return the B-splines as polynomials in the position t ∈ [0, 1] within each interval.

    Entry [r, j, c] is the coefficient of t^r in the j-th of the splines that are non-zero on
    interval c. This is de Boor's recurrence, applied to coefficients.
    """
    knots, left, width = _clamped(breaks, order), breaks[:-1], breaks[1:] - breaks[:-1]
    cells = np.arange(len(width)) + order - 1
    pieces = np.zeros((order, order, len(width)))
    pieces[0, 0] = 1
    for degree in range(1, order):
        ends = cells + np.arange(1, degree + 1)[:, None]
        first, last = knots[ends - degree], knots[ends]
        share = pieces[:degree, :degree] / (last - first)
        pieces[:degree, :degree] = share * (last - left)
        pieces[:degree, 1 : degree + 1] += share * (left - first)
        share *= width  # and times t, which raises each power by one
        pieces[1 : degree + 1, :degree] -= share
        pieces[1 : degree + 1, 1 : degree + 1] += share
    return pieces


def _locate(breaks: Array, u: Array) -> tuple[Array, Array]:
    """Return the interval of each u and its position there."""
    cell = np.searchsorted(breaks[1:-1], u, side="right")
    return cell, (u - breaks[cell]) / np.diff(breaks)[cell]


def _values(pieces: Array, cell: Array, t: Array) -> Array:
    """Return the B-splines that are non-zero at each point, (order, n), by Horner's rule."""
    values = pieces[-1].take(cell, axis=1, mode="clip")
    for lower in pieces[-2::-1]:
        values *= t
        values += lower.take(cell, axis=1, mode="clip")
    return values


def _gram(pieces: Array, cell: Array, t: Array, weights: Array) -> Array:
    """Return the weighted Gram matrix of the B-splines at these points."""
    order, _, cells = pieces.shape
    values, size = _values(pieces, cell, t), cells + order - 1
    spots = cell + np.arange(order)[:, None]
    products = (weights * values)[:, None] * values
    G = np.bincount((size * spots[:, None] + spots).ravel(), products.ravel(), size**2)
    return G.reshape(size, size)


def _pooled(values: Array, shares: Array, breaks: Array) -> tuple[Array, Array]:
    """Replace sorted inputs, if they are many, by their means over equal parts of each interval."""
    parts = _NODES * (len(breaks) - 1)
    if len(values) <= parts:
        return values, shares
    edges = np.interp(np.arange(1, parts) / _NODES, np.arange(len(breaks)), breaks)
    starts = np.searchsorted(values[:-1], np.append(-np.inf, edges))
    starts = starts[np.append(True, starts[1:] > starts[:-1])]
    totals = np.add.reduceat(shares, starts)
    return np.add.reduceat(shares * values, starts) / totals, totals


def _kernel_root(breaks: Array, m: int, periodic: bool) -> Array:
    """Return B-spline coefficients of an orthonormal basis of the penalised splines.

    Their m-th derivatives are orthonormal in L₂. Integrating m times, and subtracting the mean
    each time, meets the side conditions without ever inverting the ill-conditioned penalty.
    """
    nodes, weights = _gauss_legendre(m)
    cell, node = np.divmod(np.arange(m * (len(breaks) - 1)), m)
    t, weights = ((nodes + 1) / 2)[node], weights[node] / 2
    L = cholesky(_gram(_pieces(breaks, m), cell, t, weights * np.diff(breaks)[cell]))
    T = solve_lower(L, np.eye(len(L)), transpose=True)
    for order in range(m, 2 * m + 1):
        knots = _clamped(breaks, order)
        integrals = (knots[order:] - knots[:-order]) / order
        if order > m or periodic:
            T = T - matmul(integrals, T)
        if order < 2 * m:
            T = np.vstack([np.zeros(len(L)), np.cumsum(integrals[:, None] * T, axis=0)])
    return T


def _as_bsplines(breaks: Array, order: int, centred: Sequence[float] | Array) -> Array:
    """Return the B-spline coefficients of a polynomial in u - 1/2 of degree at most two."""
    windows = np.arange(len(breaks) + order - 2)[:, None] + np.arange(1, order)
    inner = _clamped(breaks, order)[windows] - 0.5
    total, degree = inner.sum(axis=1), order - 1
    blossoms = [
        np.ones(len(inner)),
        total / degree,
        (total**2 - (inner**2).sum(axis=1)) / max(degree * (degree - 1), 1),
    ]
    return np.array(centred) @ np.array(blossoms[: len(centred)])


def _place_breaks(values: Array, shares: Array, count: int, m: int) -> Array:
    """Place about ``count`` intervals as a smoothing spline needs them.

    Its bandwidth goes as density^(-1/2m) (Silverman, 1984), so each interval gets an equal part of
    ∫ density^(1/2m), except that knots are never closer than the data are.
    """
    if len(values) <= count + 1:
        return values
    gaps = np.diff(values)
    need = gaps * ((shares[1:] + shares[:-1]) / gaps) ** (0.5 / m)
    parted = np.partition(need, -count)
    left_over = parted[:-count].sum() + np.cumsum(np.sort(parted[-count:]))[::-1]
    rate = np.max((count - np.arange(count)) / left_over)
    reached = np.concatenate([[0], np.cumsum(np.minimum(rate * need, 1))])
    wanted = np.linspace(0, reached[-1], count + 1)
    return values[np.unique(np.interp(wanted, reached, np.arange(len(values))).round()).astype(int)]


@dataclass(frozen=True)
class SplineBasis:
    """Features that are B-splines of order 2m on the spline's unit interval, with these breaks."""

    spline: SplineSpace
    breaks: Array
    loadings: Array
    rank: int

    @property
    def band(self) -> tuple[int, int]:
        return 2 * self.spline.m, len(self.loadings)

    @cached_property
    def pieces(self) -> Array:
        """The (powers, splines, intervals) coefficients of the B-splines on each interval."""
        return _pieces(self.breaks, 2 * self.spline.m)

    @cached_property
    def guide(self) -> Array:
        """The first interval of each of many equal bins, and of the end."""
        bins = np.ceil(self.breaks[1:-1] * _BINS).astype(np.intp)
        return np.bincount(bins, minlength=_BINS + 1).cumsum()

    @cached_property
    def _lookup(self) -> tuple[Array, Array] | None:
        """A table that finds the interval of a point from its bin, among many equal bins.

        It has the first interval of each bin, and where that interval ends. It is None if some bin
        meets three intervals, so that one comparison would not do.
        """
        inner, cells = self.breaks[1:-1], self.guide
        return (cells, np.append(inner, np.inf)[cells]) if np.diff(cells).max() <= 1 else None

    def _cell(self, u: Array) -> Array:
        """Return the interval of each u, taking the first or the last beyond the ends."""
        if len(u) < _BINS // 4 or self._lookup is None:
            return np.searchsorted(self.breaks[1:-1], u, side="right")
        spot = (np.clip(u, 0, 1) * _BINS).astype(np.intp)  # ten times quicker than a search
        return self._lookup[0][spot] + (u >= self._lookup[1][spot])

    def first(self, x: Array) -> Array:
        return self._cell(self.spline.unit(x))

    def raw(self, x: Array) -> tuple[Array, Array]:
        u = self.spline.unit(x)
        cell = self._cell(u)
        t = (u - self.breaks[cell]) / np.diff(self.breaks)[cell]
        values = _values(self.pieces, cell, t)
        if u.min() < 0 or u.max() > 1:
            self._continue(values, t, u < 0, u > 1)
        return cell, values

    def _continue(self, values: Array, t: Array, below: Array, above: Array) -> None:
        """Beyond either end, put in the Taylor polynomials of degree m - 1."""
        for end, beyond in enumerate([below, above]):
            piece = self.pieces[:, :, -end]
            values[:, beyond] = sum(
                np.outer(
                    polynomial.polyval(end, polynomial.polyder(piece, r)),
                    (t[beyond] - end) ** r / factorial(r),
                )
                for r in range(self.spline.m)
            )


def _with_gaps_divided(inner: Array) -> Array:
    """Add the ends of the interval, and breaks in any long stretch that has none."""
    breaks = np.concatenate([[0], inner[(inner > 1e-12) & (inner < 1 - 1e-12)], [1]])
    pieces = np.ceil(np.diff(breaks) / _LONGEST_INTERVAL).astype(int)
    ends = np.append(0, np.cumsum(pieces))
    return np.interp(np.arange(ends[-1] + 1), ends, breaks)


def _kernel_at_start(spline: SplineSpace) -> float:
    """Return R(0, 0), for m of one or two."""
    m = spline.m
    return (-1) ** (m - 1) * _AT_ZERO[2 * m] + (0 if spline.periodic else _AT_ZERO[m] ** 2)


def _side_condition_features(spline: SplineSpace, breaks: Array, pieces: Array, T: Array) -> Array:
    """Return the polynomial features that the kernel has beyond the splines T.

    What splines miss between their breaks has a mean, and the side conditions subtract that from
    the function everywhere. It shows as the kernel's excess at the breaks themselves.
    """
    if spline.m < 3:  # then it is a constant, and only the first B-spline is not zero at the start
        left = _kernel_at_start(spline) - squared_norm(T[0])
        return np.full((len(T), 1), np.sqrt(max(left, 0)))
    order, nodes = 2 * spline.m, breaks[[0, len(breaks) // 2, -1]]
    cell, t = _locate(breaks, nodes)
    values = _values(pieces, cell, t)
    Z = np.einsum("jn,jnp->np", values, T[cell + np.arange(order)[:, None]])
    at = spline.prepare_unit(nodes)
    excess, vectors = np.linalg.eigh(spline.kernel(at[:, :, None], at[:, None, :]) - Z @ Z.T)
    root = vectors * np.sqrt(np.maximum(excess, 0))
    coefficients = np.linalg.solve(np.vander(nodes - 0.5, increasing=True), root)
    return np.column_stack([_as_bsplines(breaks, order, column) for column in coefficients.T])


def _principal_directions(T: Array, G: Array, rank: int) -> Array:
    """Return the eigenvectors of T'GT from the largest, of which ``rank`` must be accurate.

    If there are not so many, those on which it vanishes are left out.
    """
    values, vectors, failed = scipy.linalg.lapack.dsyevd(matmul(T.T, matmul(G, T)))
    if not failed and values[-rank:][0] > _RESOLVED * values[-1]:
        return vectors[:, ::-1].copy()
    _, singular, directions = scipy.linalg.svd(matmul(square_root(G), T), full_matrices=False)
    return directions[singular > _VANISHING * singular[0]].T


def spline_basis(
    spline: SplineSpace, null: Sequence[Sequence[float]], x: Array, weights: Array, rank: int
) -> SplineBasis:
    """Return the leading eigenfunctions of the kernel under the distribution of x.

    ``null`` holds the unpenalised polynomials, in powers of u - 1/2.
    """
    m = spline.m
    values, shares = distinct(np.round(spline.unit(x), 13), weights)
    breaks = _with_gaps_divided(_place_breaks(values, shares, (2 if m == 1 else 1) * rank + 4, m))
    T, pieces = _kernel_root(breaks, m, spline.periodic), _pieces(breaks, 2 * m)
    T = np.hstack([T, _side_condition_features(spline, breaks, pieces, T)])
    values, shares = _pooled(values, shares, breaks)
    G = _gram(pieces, *_locate(breaks, values), shares)
    T = matmul(T, _principal_directions(T, G, rank))
    loadings = np.column_stack([*(_as_bsplines(breaks, 2 * m, k) for k in null), T])
    return SplineBasis(spline, breaks, loadings, T.shape[1])
