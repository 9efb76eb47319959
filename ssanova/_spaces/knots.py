"""Low-rank features for spaces of several coordinates: kernel sections at space-filling knots."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ssanova._linalg import Array, gram, matmul, slices
from ssanova._spaces.space import WhollyPenalised, distinct

_SPECTRUM_ROWS = 2048  # sites that are used to order the features, unless the knots need more
_NEIGHBOURS = 12  # the nearest sites from which the density at a site is estimated
# The powers of that density by which squared distances are stretched. The bandwidth asks for a
# half. Less gives outlying sites knots too, which can take 40% off their standard errors.
BY_BANDWIDTH, TO_OUTLIERS = 0.5, 0.3


class Radial(ABC):
    """A `Space` whose kernel comes from a function of the distance between inputs."""

    @property
    def is_isotropic(self) -> bool:
        """Whether a unit of each input counts the same, so that a plot of two is a map."""
        return True

    @abstractmethod
    def coordinates(self, x: Array) -> Array:
        """Return the coordinates between which the distance is Euclidean, (·, n)."""

    @abstractmethod
    def sections(self, knots: Array, x: Array) -> Array:
        """Return the raw functions, (n, ·): one for each knot, then any polynomials."""

    @abstractmethod
    def basis(self, x: Array, weights: Array, rank: int, power: float = TO_OUTLIERS) -> "KnotBasis":
        """Return features on knots, which follow the density of x to this ``power``."""


class Stationary(WhollyPenalised, Radial):
    """A `Radial` space with no unpenalised part. A subclass gives its ``kernel`` and ``decay``."""

    count = 0

    @abstractmethod
    def kernel(self, a: Array, b: Array) -> Array:
        """Return R between `coordinates`, broadcasting over all but their first axis."""

    def coordinates(self, x: Array) -> Array:
        return np.ascontiguousarray(x.T)

    def prepare(self, x: Array) -> Array:
        return self.coordinates(x)

    def sections(self, knots: Array, x: Array) -> Array:
        """Return the kernel between each input and each knot, (n, knots)."""
        return self.kernel(self.prepare(knots)[:, None, :], self.prepare(x)[:, :, None])

    def basis(self, x: Array, weights: Array, rank: int, power: float = TO_OUTLIERS) -> "KnotBasis":
        """Return Nyström's features."""
        sites, shares = distinct(x, weights)
        knots = sites[space_filling(self.coordinates(sites).T, shares, rank, power)]
        loadings = inverse_root(self.sections(knots, knots))
        return smoothest_first(self, knots, loadings[:, :0], loadings, sites, shares)


@dataclass(frozen=True)
class KnotBasis:
    """Features that are dense combinations of a space's sections at the knots."""

    space: Radial
    knots: Array
    loadings: Array
    rank: int

    @property
    def band(self) -> tuple[int, int]:
        return len(self.loadings), len(self.loadings)

    def first(self, x: Array) -> Array:
        return np.zeros(len(x), dtype=int)

    def raw(self, x: Array) -> tuple[Array, Array]:
        values = np.empty((len(x), len(self.loadings)))
        for rows in slices(len(x), 2**16 // len(self.knots)):
            values[rows] = self.space.sections(self.knots, x[rows])
        return self.first(x), values.T


def squared_distance(a: Array, b: Array) -> Array:
    """Return ‖a - b‖², with the coordinates on the first axis."""
    total = (a[0] - b[0]) ** 2
    for s, t in zip(a[1:], b[1:], strict=True):
        total += (s - t) ** 2
    return total


def space_filling(sites: Array, shares: Array, count: int, power: float) -> Array:
    """Return the indices of ``count`` sites that leave no well-observed place far from one.

    Each pick is the site farthest from those before it, with distance stretched where the data are
    dense, as a smoothing spline's bandwidth shrinks there.
    """
    if count >= len(sites):
        return np.arange(len(sites))
    from scipy.spatial import cKDTree

    reach, neighbours = cKDTree(sites).query(sites, min(_NEIGHBOURS, len(sites)))
    density = shares[neighbours].sum(axis=1) / np.maximum(reach[:, -1], 1e-12) ** sites.shape[1]
    stretch, coordinates = density**power, np.ascontiguousarray(sites.T)
    gap, chosen = np.full(len(sites), np.inf), [0]
    for _ in range(count - 1):
        np.minimum(gap, squared_distance(coordinates, sites[chosen[-1]]) * stretch, out=gap)
        chosen.append(int(np.argmax(gap)))
    return np.array(chosen)


def inverse_root(K: Array) -> Array:
    """Return T with T'KT = I, leaving out the directions in which K vanishes."""
    L, pivots, rank, _ = scipy.linalg.lapack.dpstrf(K, lower=True, tol=1e-13 * K.diagonal().max())
    T = np.zeros((len(K), rank))
    if rank:
        T[pivots[:rank] - 1] = np.tril(scipy.linalg.lapack.dtrtri(L[:rank, :rank], True)[0]).T
    return T


def _stratified(space: Radial, knots: Array, sites: Array, shares: Array) -> tuple[Array, Array]:
    """Return about as many of the sites near each knot, and the share that each then stands for.

    A plain sample would miss the outlying sites, and so the features that are large only there.
    """
    size = max(_SPECTRUM_ROWS, 2 * len(knots))
    if len(sites) <= size:
        return sites, shares
    from scipy.spatial import cKDTree

    nearest = cKDTree(space.coordinates(knots).T).query(space.coordinates(sites).T)[1]
    order = np.argsort(nearest, kind="stable")
    chances = np.minimum(size / len(knots) / np.bincount(nearest)[nearest[order]], 1)
    taken = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0) > 0
    return sites[order[taken]], shares[order[taken]] / chances[taken]


def smoothest_first(
    space: Radial, knots: Array, null: Array, loadings: Array, sites: Array, shares: Array
) -> KnotBasis:
    """Rotate orthonormal features into the kernel's eigenfunctions over the sites.

    ``null`` and ``loadings`` give the unpenalised functions and the features in the raw functions.
    """
    sites, shares = _stratified(space, knots, sites, shares)
    rank = loadings.shape[1]
    sections = KnotBasis(space, knots, loadings, rank).raw(sites)[1]
    Z = matmul(sections.T, loadings) * np.sqrt(shares[:, None])
    vectors = scipy.linalg.eigh(gram(Z), driver="evd")[1][:, ::-1].copy()
    return KnotBasis(space, knots, np.hstack([null, matmul(loadings, vectors)]), rank)
