"""The Gram matrix of the features, once they are projected off S."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssanova._linalg import (
    EPS,
    Array,
    add_to_diagonal,
    cholesky,
    cholesky_of_identity_plus,
    lower_gram,
    matmul,
    mirror,
    solve_lower,
)

GRAM_ERROR = 200 * EPS  # of a sum of squares over the rows, as a pass forms it
_LONGEST_SUM = 2**16  # the rows that a compiled pass adds up one by one
_SPANNED = 1e-3  # the share of a feature's z'z that is left once S has taken nearly all of it


def gram_rounding(left: Array, whole: Array, n: float) -> Array:
    """Return the error of each z'z over n rows, given it after and before the projection off S.

    Where inputs are tied or crowded, the error grows with the rows. That matters only for a feature
    that S nearly spans, as it does the first few beside a far outlier.
    """
    worst = max(GRAM_ERROR, min(n, _LONGEST_SUM) * EPS / 4)
    return np.where(left < _SPANNED * whole, worst, GRAM_ERROR) * whole


@dataclass(frozen=True)
class Reduced:
    """The cross-products of [S, Z, y] after eliminating S = FR.

    Attributes
    ----------
    R : (M, M) upper triangular.
    C : (M, p) F'Z.
    G : (p, p) Z'(I - FF')Z. Its diagonal includes the rounding error of forming it, which keeps
        it positive semi-definite.
    ranks : (k,) the number of features of each subspace.
    """

    R: Array
    C: Array
    G: Array
    ranks: Array

    @classmethod
    def of(cls, products: Array, ranks: Array, n: float = 0) -> "Reduced":
        """Reduce the symmetric matrix [S, Z]'[S, Z], which is a sum over n rows."""
        M = len(products) - int(ranks.sum())
        # A ridge the size of the rounding error lets a sample that lacks a rare level be solved.
        ridge = 50 * EPS * products.diagonal()[:M].max(initial=0)
        L = cholesky(products[:M, :M] + ridge * np.eye(M))
        C = solve_lower(L, products[:M, M:])
        G = mirror(lower_gram(C, np.array(products[M:, M:], order="F"), sign=-1.0))
        add_to_diagonal(G, gram_rounding(G.diagonal(), products.diagonal()[M:], n))
        return cls(L.T, C, G, ranks)

    @cached_property
    def traces(self) -> Array:
        """tr Z_i'Z_i, before the projection."""
        return self.by_subspace(self.G.diagonal() + np.einsum("mp,mp->p", self.C, self.C))

    @cached_property
    def members(self) -> Array:
        """(k, p) indicators of the features of each subspace."""
        return np.eye(len(self.ranks)).repeat(self.ranks, axis=1)

    @cached_property
    def _starts(self) -> Array:
        return self.ranks.cumsum() - self.ranks

    def only(self, subspaces: Array) -> "Reduced":
        """Return the cross-products of the marked subspaces."""
        kept = subspaces.repeat(self.ranks)
        G = self.G.T[kept].compress(kept, axis=1).T
        return Reduced(self.R, self.C[:, kept], G, self.ranks[subspaces])

    def scaled(self, theta: Array) -> tuple[Array, Array]:
        """Return √θ for each feature, and G scaled by it."""
        root = np.sqrt(theta).repeat(self.ranks)
        G = self.G * root
        G *= root[:, None]
        return root, G

    def factor(self, theta: Array) -> tuple[Array, Array]:
        """Return √θ for each feature, and the Cholesky factor of H."""
        root, G = self.scaled(theta)
        return root, cholesky_of_identity_plus(G)

    def plus(self, factor: tuple[Array, Array], phi: Array, z: Array) -> Array:
        """Return a root of the covariance of φ'd + z'β, given the `factor` at some θ."""
        (root, L), psi = factor, solve_lower(self.R.T, phi)
        return np.vstack([psi, solve_lower(L, root[:, None] * (z - matmul(self.C.T, psi)))])

    def by_subspace(self, values: Array, axis: int = 0) -> Array:
        """Sum over the features of each subspace."""
        if not len(self.ranks):
            return values
        return np.add.reduceat(values, self._starts, axis=axis)

    def by_blocks(self, A: Array) -> Array:
        """Sum a symmetric p × p matrix over each pair of subspaces."""
        return matmul(matmul(self.members, A), self.members.T)
