"""Thin-plate splines in any dimension (Duchon, 1977; Gu and Wahba, 1993)."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from math import comb, factorial, gamma, pi

import numpy as np
import pandas as pd
import scipy.linalg

from ssanova import _limits
from ssanova._linalg import Array, matmul, qr_triangle, slices, solve_lower
from ssanova._spaces.knots import (
    TO_OUTLIERS,
    KnotBasis,
    Radial,
    inverse_root,
    smoothest_first,
    space_filling,
    squared_distance,
)
from ssanova._spaces.space import Request, distinct

_MOST_NODES = 5_000  # since the kernel at each input takes a sum over all of them


@dataclass(frozen=True)
class ThinPlate(Radial):
    """Functions on Rᵈ whose penalty integrates the squares of all derivatives of order m.

    The unpenalised functions are the non-constant polynomials of degree below m, orthonormal over
    the nodes. The kernel is (I - P) E_m (I - P), where P projects on those polynomials and the
    constant over the nodes.

    Attributes
    ----------
    names : a name for each coordinate.
    nodes, shares : the distinct sites (nodes, d) and the share of the rows at each.
    units : (d,) the length that counts as one along each coordinate.
    knots : the knots of the low-rank basis, if the caller gave them.
    """

    names: tuple[str, ...]
    m: int
    nodes: Array
    shares: Array
    units: Array
    knots: Array | None = None

    count = dimension = 0

    @property
    def penalised(self) -> bool:
        return len(self.nodes) > len(self._powers)

    @property
    def decay(self) -> float:
        return 2 * self.m / len(self.names)

    @property
    def is_isotropic(self) -> bool:
        return bool((self.units == 1).all())

    @cached_property
    def _frame(self) -> tuple[Array, float]:
        """The centre and radius of the nodes, by which all arithmetic is kept near one."""
        centre = self.shares @ self.nodes
        squares = (((self.nodes - centre) / self.units) ** 2).sum(axis=1)
        return centre, float(np.sqrt(self.shares @ squares))

    def coordinates(self, x: Array) -> Array:
        """Return the inputs less the nodes' centre, over their radius, (d, n)."""
        centre, radius = self._frame
        return np.ascontiguousarray(((x - centre) / (self.units * radius)).T)

    @cached_property
    def _powers(self) -> list[tuple[int, ...]]:
        """The monomials of degree below m, each as the coordinates that it multiplies."""
        axes = range(len(self.names))
        return [p for degree in range(self.m) for p in combinations_with_replacement(axes, degree)]

    def _monomials(self, x: Array) -> Array:
        u = self.coordinates(x)
        return np.array([u[list(power)].prod(axis=0) for power in self._powers])

    @cached_property
    def _R(self) -> Array:
        """The triangle that makes the monomials orthonormal over the nodes."""
        return qr_triangle((self._monomials(self.nodes) * np.sqrt(self.shares)).T)

    def determines(self, sites: Array) -> bool:
        """Whether values at these sites determine a polynomial of degree below m."""
        if len(sites) < len(self._powers):
            return False
        R = qr_triangle(self._monomials(sites).T)
        return bool(np.all(np.abs(R.diagonal()) > 1e-7 * np.linalg.norm(R, axis=0)))

    def _polynomials(self, x: Array) -> Array:
        """Return the orthonormal polynomials, the constant first, (·, n)."""
        return solve_lower(self._R.T, self._monomials(x))

    @property
    def null_names(self) -> tuple[str, ...]:
        return tuple("*".join(self.names[axis] for axis in power) for power in self._powers[1:])

    @property
    def null_units(self) -> Array:
        lengths = [np.prod(self.units[list(power)] * self._frame[1]) for power in self._powers[1:]]
        return np.linalg.inv(self._R)[1:, 1:] / np.array(lengths)[:, None]

    @property
    def null_degree(self) -> int:
        return self.m - 1

    def position(self, x: Array) -> Array:
        return x

    def null(self, x: Array) -> Array:
        return self._polynomials(x)[1:].T

    def _green(self, a: Array, b: Array) -> Array:
        """Return E_m (Bates et al., 1987, eq. 2.3) at standardised inputs.

        Standardising changes E_m by a factor, restored here, and by a polynomial that P removes.
        """
        m, d = self.m, len(self.names)
        factor = self._frame[1] ** (2 * m - d) / (4**m * pi ** (d / 2) * factorial(m - 1))
        squared = squared_distance(a, b)
        if d % 2:
            return factor * gamma(d / 2 - m) * np.sqrt(squared) * squared ** (m - (d + 1) // 2)
        E = np.log(squared + 1e-300)
        E *= factor * (-1) ** (1 + m + d // 2) / factorial(m - d // 2)
        E *= squared if 2 * m == d + 2 else squared ** (m - d // 2)
        return E

    def _moments(self, x: Array) -> Array:
        """Return the mean over the nodes of E_m(x, node) times each polynomial, (·, n)."""
        nodes, u = self.coordinates(self.nodes)[:, None, :], self.coordinates(x)[:, :, None]
        weighted = self._polynomials(self.nodes) * self.shares
        moments = np.empty((len(weighted), len(x)))
        for rows in slices(len(x), 2**16 // len(self.nodes)):
            moments[:, rows] = matmul(weighted, self._green(u[:, rows], nodes).T)
        return moments

    @cached_property
    def _node_moments(self) -> Array:
        return self._moments(self.nodes)

    def prepare(self, x: Array) -> Array:
        """Return the coordinates, φ, and the ψ for which R(x, y) = E - φ(x)'ψ(y) - ψ(x)'φ(y)."""
        phi = self._polynomials(x)
        moments = self._node_moments if np.array_equal(x, self.nodes) else self._moments(x)
        double = matmul(self._node_moments, (self._polynomials(self.nodes) * self.shares).T)
        psi = moments - matmul(double, phi) / 2
        return np.vstack([self.coordinates(x), phi, psi])

    def kernel(self, a: Array, b: Array) -> Array:
        d, M = len(self.names), len(self._powers)
        swapped = np.concatenate([b[d + M :], b[d : d + M]])
        R = self._green(a[:d], b[:d])
        R -= np.einsum("i...,i...->...", a[d:], swapped)
        return R

    def sections(self, knots: Array, x: Array) -> Array:
        """Return E_m between each input and each knot, and then the polynomials, (n, knots + M)."""
        E = self._green(self.coordinates(knots)[:, None, :], self.coordinates(x)[:, :, None])
        return np.hstack([E, self._polynomials(x).T])

    def basis(self, x: Array, weights: Array, rank: int, power: float = TO_OUTLIERS) -> KnotBasis:
        """Return Wahba's (1980) thin-plate basis functions, projected as the kernel is."""
        sites, shares = distinct(x, weights)
        M, knots = len(self._powers), self.knots
        if knots is None:
            knots = sites[space_filling(self.coordinates(sites).T, shares, rank + M, power)]
        contrasts = scipy.linalg.qr(self._polynomials(knots).T)[0][:, M:]
        E = self.sections(knots, knots)[:, : len(knots)]
        null = np.eye(len(knots) + M, M - 1, -len(knots) - 1)
        if not contrasts.size:
            return KnotBasis(self, knots, np.pad(null, ((0, 0), (0, 1))), 1)
        delta = matmul(contrasts, inverse_root(matmul(contrasts.T, matmul(E, contrasts))))
        loadings = np.vstack([delta, -matmul(self._moments(knots), delta)])
        return smoothest_first(self, knots, null, loadings, sites, shares)


def choose_thin_plate(request: Request) -> ThinPlate:
    """Return the space of ``tp(...)``, whose side conditions hold over the distinct sites."""
    sites = request.sites()
    d = sites.shape[1]
    request.require_varying()
    m = request.order(max(2, d // 2 + 1), range(d // 2 + 1, d // 2 + 6))
    remedy = "Use fewer coordinates or a lower m."
    _limits.require(comb(m + d - 1, d), _limits.FIXED_COLUMNS, "Polynomials in tp()", remedy)
    nodes, shares = distinct(sites, request.counts)
    if len(nodes) > _MOST_NODES:
        spread = np.linspace(0, len(nodes) - 1, _MOST_NODES).round().astype(int)
        nodes, shares = nodes[spread], shares[spread] / shares[spread].sum()
    units = np.sqrt(shares @ (nodes - shares @ nodes) ** 2) if request.flag("scale") else np.ones(d)
    space = ThinPlate(request.names, m, nodes, shares, units, _knots(request))
    if not (units.all() and space.determines(nodes)):
        raise request.error(
            f"the {len(nodes):,} sites are collinear, or too few to determine a polynomial of "
            f"degree {m - 1}. Use fewer coordinates or a lower m"
        )
    if space.knots is not None and not space.determines(space.knots):
        raise request.error("the knots are collinear or too few. Spread more over the data")
    return space


def _knots(request: Request) -> Array | None:
    """Return the distinct rows of the option ``knots``, if it is given."""
    if (given := request.options.get("knots")) is None:
        return None
    names = request.names
    try:
        labelled = isinstance(given, pd.DataFrame) and set(names) <= set(given.columns)
        knots = np.asarray(given[list(names)] if labelled else given, dtype=float)
    except (TypeError, ValueError):
        knots = np.array(np.nan)
    knots = knots[:, None] if knots.ndim == 1 else knots
    if knots.shape[1:] != (len(names),) or not np.isfinite(knots).all():
        raise request.error(f"knots must be a matrix of finite numbers with {len(names)} columns")
    _limits.require(len(knots), _limits.FEATURES, "Knots", "Give fewer.")
    return np.unique(knots, axis=0)
