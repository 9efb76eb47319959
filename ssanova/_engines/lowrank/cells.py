"""The Gram matrix of many rows, by the knot cells of the largest term.

In one cell of a cubic × cubic term only 16 products of B-splines are non-zero, and they also span
the term's main effects. So each cell needs one small matrix product, and the features come in only
once, at the end. This beats patches when the cells are well filled and the other terms are narrow.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from math import prod

import numpy as np
import scipy.sparse

from ssanova._data.rows import Rows, pick, take
from ssanova._engines.lowrank.feature_map import FeatureMap
from ssanova._engines.lowrank.patches import Block
from ssanova._engines.lowrank.products import Product
from ssanova._linalg import Array, gram, matmul, row_products, slices

_ROWS_PER_CELL = 40
_WIDEST_REST = 250  # features outside the term
_MOST_LOADINGS = 2**24
_MOST_FOR_A_CURVE = 20_000  # rows; then its few cells fill up, and numpy's threads wake and contend
_SLAB = 3000  # rows, evaluated together


@dataclass(frozen=True)
class Cells:
    """A term whose bases are all banded, with the terms whose marginals are among its own."""

    features: FeatureMap
    term: Product
    inside: list[Product]

    @classmethod
    def choose(cls, features: FeatureMap, rows: Rows) -> "Cells | None":
        """Return the cells of the largest term, or None where patches are the better way."""
        if not rows.is_direct or not features.products:
            return None
        term = max(features.products, key=lambda p: (len(p.marginals), len(p.features)))
        inside = [p for p in features.products if set(p.marginals) <= set(term.marginals)]
        raw, own = prod(b.band[1] for b in term.bases), sum(len(p.features) for p in inside)
        banded = all(b.loadings is not None and b.band[0] < b.band[1] for b in term.bases)
        filled = _ROWS_PER_CELL * raw <= len(rows) and raw < 2**16
        narrow = features.width - own <= _WIDEST_REST and raw * own <= _MOST_LOADINGS
        repays = len(term.marginals) > 1 or len(rows) <= _MOST_FOR_A_CURVE
        return cls(features, term, inside) if repays and banded and filled and narrow else None

    def _loadings(self, product: Product) -> Array:
        """Return a term's features in the raw products. A marginal's raw functions sum to one."""
        chosen = dict(zip(product.marginals, product.choices, strict=True))
        factors = [
            basis.loadings[:, chosen[index]]  # type: ignore[index]
            if index in chosen
            else np.ones((basis.band[1], len(product.features)))
            for index, basis in zip(self.term.marginals, self.term.bases, strict=True)
        ]
        return reduce(row_products, factors)

    def _corners(self, rows: Rows) -> Array:
        """Return each row's first raw product, which names its cell."""
        corner = np.zeros(len(rows), dtype=np.uint16)
        for index, basis in zip(self.term.marginals, self.term.bases, strict=True):
            x = self.features.design.marginals[index].values(rows.columns)
            for some in slices(len(rows), 2**14):
                corner[some] = corner[some] * basis.band[1] + basis.first(x[some])
        return corner

    def gram(self, rows: Rows, y: Array, ols: Array) -> Array:
        """Return the weighted Gram matrix of the features and of y less S @ ols."""
        features, design, width = self.features, self.features.design, self.features.width + 1
        bands, shape = zip(*(basis.band for basis in self.term.bases), strict=True)
        offsets = np.ravel(np.ravel_multi_index(tuple(np.indices(bands)), shape))
        own, band = np.concatenate([p.features for p in self.inside]), len(offsets)
        rest = np.setdiff1d(np.arange(width), own)
        selection = design.everything.difference(*(p.names for p in self.inside))

        total = np.zeros((width, width))
        within, across = np.zeros((prod(shape), band, band)), np.zeros((len(rest), prod(shape)))
        corner = self._corners(rows)
        order = np.argsort(corner, kind="stable")
        for slab in (order[some] for some in slices(len(rows), _SLAB)):
            columns, weights, cell = (
                take(rows.columns, slab),
                pick(rows.weights, slab),
                corner[slab],
            )
            patch = features.patch(columns, selection, Block(y[slab][None], None, rest[-1:]))
            patch.X[-1] -= matmul(ols, patch.X[: len(ols)])
            inputs = (design.marginals[index].values(columns) for index in self.term.marginals)
            values = [basis.raw(x)[1] for basis, x in zip(self.term.bases, inputs, strict=True)]
            V, X = reduce(row_products, values), patch.X
            if np.any(weights != 1):
                V, X = V * np.sqrt(weights), X * np.sqrt(weights)
            lowest, span = int(cell[0]), int(cell[-1] - cell[0]) + 1
            ends = np.searchsorted(cell, np.arange(lowest, lowest + span + 1)).tolist()
            beside = np.zeros((span, band, len(X)))
            for c, (a, b) in enumerate(pairwise(ends)):
                if a < b:  # numpy multiplies views without copying, and this small on one thread
                    within[lowest + c] += V[:, a:b] @ V[:, a:b].T
                    np.matmul(V[:, a:b], X[:, a:b].T, out=beside[c])
            crossed = np.zeros((span + offsets[-1], len(X)))
            for j, offset in enumerate(offsets):
                crossed[offset : offset + span] += beside[:, j]
            present = np.searchsorted(rest, patch.features)
            across[present, lowest : lowest + len(crossed)] += patch.expand(crossed.T)
            square = patch.expand(patch.expand(gram(X.T)).T)
            total[np.ix_(patch.features, patch.features)] += square

        T = np.hstack([self._loadings(product) for product in self.inside])
        total[np.ix_(own, own)] = matmul(T.T, _assembled(within, offsets) @ T)
        total[np.ix_(own, rest)] = between = matmul(T.T, across.T)
        total[np.ix_(rest, own)] = between.T
        return (total + total.T) / 2


def _assembled(within: Array, offsets: Array) -> scipy.sparse.csr_array:
    """Add each cell's Gram matrix in at its own raw products."""
    cells = np.flatnonzero(within.any(axis=(1, 2)))
    i, j = np.broadcast_arrays(
        cells[:, None, None] + offsets[:, None], cells[:, None, None] + offsets
    )
    return scipy.sparse.csr_array(
        (within[cells].ravel(), (i.ravel(), j.ravel())), (len(within),) * 2
    )
