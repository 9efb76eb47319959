"""The features of a surface, interpolated on a fine grid so that each point needs few functions.

A surface of K knots costs K² for each row. Its interpolant by products of cubic B-splines costs
the square of sixteen in two coordinates, and of 64 in three. The K² is then paid once for each node
of the grid. Beyond the grid, the features are the surface's own.
"""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import product
from math import prod

import numpy as np
import scipy.sparse

from ssanova._linalg import Array, matmul, row_products, slices
from ssanova._spaces.bsplines import SplineBasis
from ssanova._spaces.knots import KnotBasis
from ssanova._spaces.space import band_matrix
from ssanova._spaces.spline import Spline

MOST_AXES = 3  # with more, a grid would have more nodes than the data have rows
_FINENESS = (3.0, 4.5, 6.5, 9.0)  # the intervals of the grid to each knot, along each axis
_EVEN = 0.15  # the share of its breaks that are even, for the rows that lie far from any knot
# The relative error that the roughest features may have, by the number of coordinates. They get
# next to no degrees of freedom, so the fit moves by far less. In three, most of that error is the
# cusp at each knot, which no grid could follow and the exact fit does not have.
_ERROR = {2: 0.05, 3: 0.25}
_ROUGHEST = 8  # the last features, over which that error is measured
_SQUARE = 1.2  # a stretch of the grid that gains less than the next fineness, and is not tried
_SMOOTHING = 0.7  # a fineness at which the features can take any values at the nodes
_MOST_LOADINGS = 2**25  # nodes times knots; so many doubles are 256 MiB
_ROWS_PER_NODE = 4  # below which the grid saves too little
# Of the grid beyond the data, as a share of the knots' interquartile range. A share of the whole
# range would put one vast interval beside the finest ones of a skewed input.
_MARGIN = 0.1
_CACHED = 2**17  # doubles that are worked on together, 1 MiB
_CHECKED_POINTS = 2_000  # the most points at which the error of a grid is measured


@dataclass(frozen=True)
class GriddedBasis(KnotBasis):
    """A basis on knots, with the B-splines of the grid along each coordinate."""

    grid: tuple[SplineBasis, ...]

    def covers(self, x: Array) -> Array:
        """Mark the inputs that lie on the grid."""
        units = [axis.spline.unit(u) for axis, u in zip(self.grid, x.T, strict=True)]
        return (reduce(np.minimum, units) >= 0) & (reduce(np.maximum, units) <= 1)

    def exact(self, x: Array) -> Array:
        """Return the surface's own features, (points, features)."""
        found = np.empty((len(x), self.loadings.shape[1]))
        for chunk in slices(len(x), 2**19 // len(self.loadings)):
            found[chunk] = matmul(self.raw(x[chunk])[1].T, self.loadings)
        return found

    @cached_property
    def on_grid(self) -> Array:
        """The loadings of the features on the products of B-splines."""
        nodes, inverses = zip(*map(_collocation, self.grid), strict=True)
        points = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)
        Z, before = self.exact(points.reshape(-1, len(nodes))), 1
        for inverse in inverses:
            for slab in Z.reshape(before, len(inverse), -1):
                for part in slices(slab.shape[1], _CACHED // len(inverse)):
                    slab[:, part] = matmul(inverse, slab[:, part])
            before *= len(inverse)
        return Z

    def _products(self, x: Array) -> scipy.sparse.csr_array:
        """Return the products of B-splines at some inputs, (points, products)."""
        firsts, bands = zip(*map(SplineBasis.raw, self.grid, x.T), strict=True)
        shape, values = [axis.band[1] for axis in self.grid], reduce(row_products, bands)
        offsets = np.ravel_multi_index(tuple(np.indices([*map(len, bands)])), shape).ravel()
        return band_matrix(np.ravel_multi_index(firsts, shape), offsets, values, prod(shape))

    def features(self, x: Array) -> Array:
        """Return the features, (points, features)."""
        found, beyond = self._products(x) @ self.on_grid, ~self.covers(x)
        found[beyond] = self.exact(x[beyond])
        return found

    def totals(self, x: Array, weights: Array) -> Array:
        """Return the weighted sum of each feature over inputs that lie on the grid."""
        sums = sum(weights[chunk] @ self._products(x[chunk]) for chunk in slices(len(x), 2**16))
        return matmul(np.asarray(sums), self.on_grid)


def _collocation(basis: SplineBasis) -> tuple[Array, Array]:
    """Return Greville's points, and the matrix that takes values there to B-spline coefficients."""
    knots, spline = np.pad(basis.breaks, 2, mode="edge"), basis.spline
    assert isinstance(spline, Spline)
    x = spline.lower + np.convolve(knots, np.ones(3) / 3, "valid") * (spline.upper - spline.lower)
    first, values = basis.raw(x)
    B = np.zeros((len(x), len(x)))
    B[np.arange(len(x)), first + np.c_[:4]] = values
    return x, np.linalg.inv(B)


def _axis(knots: Array, extent: tuple[float, float], intervals: float) -> SplineBasis:
    """Return B-splines of which most of the breaks follow the knots."""
    margin = _MARGIN * np.ptp(np.quantile(knots, [0.25, 0.75]))
    spline = Spline(extent[0] - margin, extent[1] + margin)
    u = np.unique(np.clip(np.append(spline.unit(knots), [0, 1]), 0, 1))
    reached = _EVEN * u + (1 - _EVEN) * np.linspace(0, 1, len(u))
    breaks = np.interp(np.linspace(0, 1, int(intervals) + 2), reached, u)
    return SplineBasis(spline, breaks, np.empty((len(breaks) + 2, 0)), 0)


def _on_grid(basis: KnotBasis, extents: list[tuple[float, float]], counts: Array) -> GriddedBasis:
    grid = tuple(map(_axis, basis.knots.T, extents, counts))
    return GriddedBasis(basis.space, basis.knots, basis.loadings, basis.rank, grid)


def on_coarse_grid(basis: KnotBasis, extents: list[tuple[float, float]]) -> GriddedBasis:
    """Return the basis on a coarse grid, which smooths away its infinite curvature at the knots."""
    return _on_grid(basis, extents, np.full(2, _SMOOTHING * np.sqrt(len(basis.knots))))


def gridded(basis: KnotBasis, x: Array, extents: list[tuple[float, float]], n: int) -> KnotBasis:
    """Return the basis on the coarsest grid that is accurate at the points x.

    If that grid would be too large to save time on n rows, return the basis unchanged.
    """
    knots, x = basis.knots, x[:: len(x) // _CHECKED_POINTS + 1]
    roughest = basis.loadings[:, -_ROUGHEST:]
    exact = matmul(basis.raw(x)[1].T, roughest)
    lengths = np.log(np.ptp(extents, axis=1))
    even, aspect = np.ones(len(extents)), np.exp(lengths - lengths.mean()).clip(0.1, 10)
    stretches = [even] if aspect.max() < _SQUARE else [even, aspect]
    for fineness, stretch in product(_FINENESS, stretches):
        counts = fineness * len(knots) ** (1 / len(extents)) * stretch
        if counts.prod() > min(n / _ROWS_PER_NODE, _MOST_LOADINGS / len(knots)):
            break
        found = _on_grid(basis, extents, counts)
        errors = replace(found, loadings=roughest).features(x) - exact
        if np.sum(errors**2) < _ERROR[len(extents)] ** 2 * np.sum(exact**2):
            return found
    return basis
