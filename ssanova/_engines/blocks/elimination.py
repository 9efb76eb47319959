"""Cholesky's method on an `Arrow`, with the features along principal axes and scaled by √θ.

With H = I + G for a block and B its border, the corner loses B'H⁻¹B. What is left is the Gram
matrix of the corner's columns under the marginal covariance of the rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssanova._design.principal_axes import turned
from ssanova._engines.blocks.layout import Arrow, Layout, Slab
from ssanova._engines.lowrank.reduced import GRAM_ERROR
from ssanova._linalg import (
    Array,
    add_product,
    add_to_diagonal,
    cholesky_of_identity_plus,
    gram,
    lower_gram,
    mirror,
    solve_lower,
)

_THREADED = 2**17  # multiplications, past which numpy's BLAS may wake its own threads


class Eliminated(NamedTuple):
    """One slab: its scaled blocks G, the inverse factors L⁻¹ of I + G, and L⁻¹ times its border."""

    slab: Slab
    G: Array
    inverse: Array
    border: Array


def times(A: Array, B: Array) -> Array:
    """Multiply stacks of matrices: as numbers if A's have one entry, and large ones by `matmul`."""
    if A.shape[1:] == (1, 1):
        return A * B
    if A[0].size * B.shape[2] < _THREADED:
        return A @ B
    product = np.zeros((*A.shape[:2], B.shape[2]))
    for total, a, b in zip(product, A, B, strict=True):
        add_product(total, a, b)
    return product


def _inverse_factors(G: Array) -> Array:
    H = G + np.eye(G.shape[-1])
    return H**-0.5 if H.shape[-1] == 1 else np.linalg.inv(np.linalg.cholesky(H))


@dataclass(frozen=True)
class Elimination:
    """The blocks of some cross-products, eliminated at one θ.

    Attributes
    ----------
    owners : the subspace of each column of the corner, or -1 for S and the response.
    turns : as `PrincipalAxes.turns` gives them.
    """

    layout: Layout
    products: Arrow
    owners: Array
    theta: Array
    turns: list[tuple[tuple[int, ...], Array]]

    @cached_property
    def slabs(self) -> list[Eliminated]:
        return list(self._eliminate())

    def _eliminate(self) -> Iterator[Eliminated]:
        for slab in self.layout.slabs:
            (G, B), root = self.products.of(slab), np.sqrt(self.theta[slab.owners])
            G = turned(turned(G, slab.owners, self.turns, 1), slab.owners, self.turns, 2)
            B = turned(turned(B, slab.owners, self.turns, 1), self.owners, self.turns, 2)
            G = G * np.outer(root, root)
            np.einsum("lii->li", G)[:] *= 1 + GRAM_ERROR  # which keeps it positive semi-definite
            inverse = _inverse_factors(G)
            yield Eliminated(slab, G, inverse, times(inverse * root, B))

    @cached_property
    def log_determinant(self) -> float:
        diagonals = (np.einsum("lii->li", slab.inverse) for slab in self.slabs)
        return -2 * float(sum(np.log(diagonal).sum() for diagonal in diagonals))

    @cached_property
    def squares(self) -> Array:
        """The diagonal of the corner, along the principal axes, before the elimination."""
        return self._corner.diagonal().copy()

    @property
    def _corner(self) -> Array:
        C = self.products.corner
        return turned(turned(C, self.owners, self.turns, 0), self.owners, self.turns, 1)

    def complement(self) -> Array:
        """Return the Schur complement, not scaled, with its rounding error on its diagonal."""
        C = np.array(self._corner.T, order="F")
        for slab in self.slabs:
            C = lower_gram(slab.border.reshape(-1, len(C)), C, sign=-1.0)
        return add_to_diagonal(mirror(C).T, GRAM_ERROR * self.squares)

    @cached_property
    def crossed(self) -> tuple[Array, Array, Array]:
        """Eliminate the crossed features too.

        Return their factor L, L⁻¹ times their scaled border, and the cross-products of S, the
        population's features and the response that are left.
        """
        C, root = self.complement(), np.sqrt(self.theta[self.layout.crossed_owners])
        crossed, rest = np.s_[: len(root)], np.s_[len(root) :]
        L = cholesky_of_identity_plus(C[crossed, crossed] * np.outer(root, root))
        border = solve_lower(L, root[:, None] * C[crossed, rest])
        return L, border, C[rest, rest] - gram(border)
