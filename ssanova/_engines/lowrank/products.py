"""The low-rank features of one term: chosen products of the features of its marginals."""

from dataclasses import dataclass
from functools import reduce
from math import prod

import numpy as np

from ssanova._linalg import Array, add_product, matmul, row_products
from ssanova._spaces.gridded import GriddedBasis
from ssanova._spaces.space import Basis, band_matrix

LARGEST_TABLE = 2**22  # coefficients of a term on its raw products, which is 32 MiB
_SPARSE = 80  # raw functions, past which a sparse product is quicker than one with all the zeros


def _into(out: Array | None, values: Array) -> Array:
    if out is None:
        return values
    out[:] = values
    return out


def marginal_features(
    basis: Basis, x: Array, wanted: Array | slice = slice(None), out: Array | None = None
) -> Array:
    """Return some features of a marginal, (features, points).

    They go into ``out`` if it is given, which must be row-major.
    """
    if isinstance(basis, GriddedBasis):
        return _into(out, basis.features(x).T[wanted])
    (band, total), (first, values), L = basis.band, basis.raw(x), basis.loadings
    if L is None:
        if band == total:
            return _into(out, values[wanted])
        return np.multiply(values, np.c_[np.arange(total)[wanted]] == first, out=out)
    if band == 1 < total:
        return np.multiply(values, L.T[wanted][:, first], out=out)
    if band < total and total > _SPARSE:
        return _into(out, (band_matrix(first, np.arange(band), values, total) @ L[:, wanted]).T)
    if band < total:
        spread, spot = np.zeros(total * len(x)), first * len(x) + np.arange(len(x))
        for j in range(band):
            spread[j * len(x) :][spot] = values[j]
        values = spread.reshape(total, len(x))
    if out is None:
        return matmul(L[:, wanted].T, values)
    add_product(out, L[:, wanted].T, values, kept=0.0)
    return out


@dataclass(frozen=True)
class Product:
    """The subspaces of one term, by name, which share their marginals.

    Feature ``features[j]`` is the product over v of feature ``choices[v, j]`` of ``bases[v]``.
    """

    marginals: tuple[int, ...]
    bases: tuple[Basis, ...]
    choices: Array
    features: Array
    names: frozenset[str]

    @property
    def height(self) -> int:
        """The number of products of raw functions that are non-zero at one point."""
        return prod(basis.band[0] for basis in self.bases)

    @property
    def is_banded(self) -> bool:
        """Sections at knots are not, and are too nearly collinear to be squared as they are."""
        bases = (basis for basis in self.bases if not isinstance(basis, GriddedBasis))
        return all(basis.loadings is None or basis.band[0] < basis.band[1] for basis in bases)

    @property
    def is_gridded(self) -> bool:
        return any(isinstance(basis, GriddedBasis) for basis in self.bases)

    def table(self, coefficients: Array) -> Array | None:
        """Return the term's coefficients on every product of raw functions, unless too many."""
        if prod(basis.band[1] for basis in self.bases) > LARGEST_TABLE or self.is_gridded:
            return None
        widths = [b.band[1] if b.loadings is None else b.loadings.shape[1] for b in self.bases]
        table = np.zeros(widths)
        table[tuple(self.choices)] = coefficients[self.features]
        for basis in self.bases:  # each turn converts the first axis and makes it the last
            table = table.reshape(len(table), -1).T
            table = table if basis.loadings is None else matmul(table, basis.loadings.T)
            widths = [*widths[1:], table.shape[1]]
            table = table.reshape(widths)
        return table

    def look_up(self, table: Array, raw: dict[int, tuple[Array, Array]]) -> Array:
        """Evaluate the term from its table, given each marginal's ``Basis.raw``."""
        size = len(raw[self.marginals[0]][0])
        dense = [v for v, basis in enumerate(self.bases) if basis.band[0] == basis.band[1]]
        spots, factors = np.zeros((1, size), dtype=np.intp), [np.ones((1, size))]
        for v in (v for v in range(len(self.bases)) if v not in dense):
            first, values = raw[self.marginals[v]]
            band = first + np.arange(len(values))[:, None]
            spots = ((spots * table.shape[v])[:, None] + band).reshape(-1, size)
            factors.append(values)
        if dense:
            values = reduce(row_products, [raw[self.marginals[v]][1] for v in dense])
            table = np.moveaxis(table, dense, range(-len(dense), 0)).reshape(-1, len(values))
            picked = np.take_along_axis(matmul(table, values), spots, axis=0)
        else:
            picked = table.take(spots)
        return np.einsum("ij,ij->j", picked, reduce(row_products, factors))
