"""The low-rank features of one term: chosen products of the features of its marginals."""

from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import TypeAlias

import numpy as np

from ssanova._engines.lowrank.patches import Block
from ssanova._linalg import Array, matmul, row_products
from ssanova._spaces.space import Basis

# The raw functions that are in use on some rows (w, rows), and their loadings (w, features).
Local: TypeAlias = tuple[Array, Array]

_LARGEST_TABLE = 2**22


def localise(basis: Basis, x: Array) -> Local:
    """Evaluate the raw functions that are not zero at all of these inputs."""
    (band, total), (first, values) = basis.band, basis.raw(x)
    used = np.convolve(np.bincount(first, minlength=total - band + 1), np.ones(band, int)) > 0
    if used.sum() > band:
        spread = np.zeros((used.sum(), len(x)))
        spot = ((np.cumsum(used) - 1) * len(x))[first] + np.arange(len(x))
        for j in range(band):
            spread[j:].reshape(-1)[spot] = values[j]
        values = spread
    if basis.loadings is None:
        return values, (np.flatnonzero(used)[:, None] == np.arange(total)).astype(float)
    return values, basis.loadings if used.all() else basis.loadings[used]


def _features(values: Array, loadings: Array, choice: Array) -> Array:
    needed, repeats = np.unique(choice, return_inverse=True)
    features = matmul(loadings[:, needed].T, values)
    return features if np.array_equal(needed, choice) else features[repeats]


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

    def block(self, local: dict[int, Local]) -> Block:
        """Return the term as products of raw functions or as its features, whichever are fewer."""
        values, loadings = zip(*(local[index] for index in self.marginals), strict=True)
        live = np.ones(len(self.features), dtype=bool)
        for basis, L, choice in zip(self.bases, loadings, self.choices, strict=True):
            if basis.loadings is None:
                live &= L.any(axis=0)[choice]
        choices = self.choices[:, live]
        # Sections at knots are too nearly collinear to be squared before they become features.
        banded = all(b.loadings is None or b.band[0] < b.band[1] for b in self.bases)
        if banded and prod(map(len, values)) <= live.sum() * (1.5 if len(values) == 1 else 1):
            chosen = [L[:, choice] for L, choice in zip(loadings, choices, strict=True)]
            return Block(
                reduce(row_products, values), reduce(row_products, chosen), self.features[live]
            )
        features = reduce(np.multiply, map(_features, values, loadings, choices))
        return Block(features, None, self.features[live])

    def table(self, coefficients: Array) -> Array | None:
        """Return the term's coefficients on every product of raw functions, unless too many."""
        if prod(basis.band[1] for basis in self.bases) > _LARGEST_TABLE:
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
