"""The derivatives of the likelihoods' misfit and log determinant, from sums over blocks.

With P the precision of the residuals, K = Z'PZ and r = Z'Py, a change D in the covariance of the
coefficients moves the log determinant by tr KD and the misfit by -r'Dr. Their second derivatives
are -tr KD₁KD₂ and 2 r'D₁KD₂r. Each D here is a *pair* of subspaces (a, b): it joins every feature
of a to its like in b. Everything is in features that are scaled by √θ.

K is never formed. With E = H⁻¹B for the blocks, LL' for the corner and Y = EL⁻ᵀ, it is

    I - H⁻¹ - YY' among the blocks,    YL⁻¹ beside them,    I - (LL')⁻¹ in the corner.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ssanova._engines.blocks.elimination import Eliminated, times
from ssanova._linalg import Array, gram, matmul, mirror, solve_lower

_SLIGHT = 1e-3  # a leverage, below which 1 - H⁻¹ cancels and H⁻¹G does not


class Paired(NamedTuple):
    """The places of the features that each pair joins, in a row, and a (pairs, ·) mark of each."""

    first: Array
    second: Array
    member: Array

    @classmethod
    def of(cls, owners: Array, pairs: Array) -> "Paired":
        first, second = ([np.flatnonzero(owners == i) for i in side] for side in pairs.T)
        member = np.repeat(np.eye(len(pairs)), [*map(len, first)], axis=1)
        return cls(np.concatenate(first), np.concatenate(second), member)

    def between(self, A: Array) -> Array:
        """Return the rows ``first`` and the columns ``second`` of the last two axes."""
        return A.take(self.first, axis=-2).take(self.second, axis=-1)

    def spread(self, r: Array) -> Array:
        """Return Dr for each pair, (..., features, pairs)."""
        moved = np.zeros((*r.shape, len(self.member)))
        moved[..., self.first, self.member.argmax(axis=0)] = r[..., self.second]
        return moved

    def totals(self, products: Array) -> Array:
        return matmul(matmul(self.member, products), self.member.T)


def _block_hat(own: Eliminated) -> Array:
    """Return I - H⁻¹ for each block."""
    inverse = times(own.inverse.swapaxes(1, 2), own.inverse)
    diagonal = np.where(
        np.einsum("lii->li", own.G) < _SLIGHT,
        np.einsum("lij,lij->li", inverse, own.G),
        1 - np.einsum("lii->li", inverse),
    )
    np.einsum("lii->li", np.negative(inverse, out=inverse))[:] = diagonal
    return inverse


@dataclass(frozen=True)
class Corner:
    """Some ``columns`` of the corner, with their subspaces, √θ, scaled Gram matrix and factor.

    S has the subspace -1 and the scale one. REML takes all the columns, and ML all but those.
    """

    columns: Array
    owners: Array
    root: Array
    G: Array
    L: Array

    def hat(self) -> tuple[Array, Array]:
        """Return L⁻¹, and I - (LL')⁻¹, which has a meaning only among the features."""
        if not self.L.size:
            return self.L, self.L
        J = lapack.dtrtri(self.L, lower=True)[0]
        A = mirror(lapack.dlauum(J, lower=True)[0])
        diagonal = np.where(
            self.G.diagonal() < _SLIGHT, np.einsum("ij,ij->j", A, self.G), 1 - A.diagonal()
        )
        np.fill_diagonal(np.negative(A, out=A), diagonal)
        return J, A


class PairSums(NamedTuple):
    """By pair, tr KD and r'Dr; and by two pairs, tr KD₁KD₂ and r'D₁KD₂r."""

    traces: Array
    squares: Array
    trace_products: Array
    products: Array


def pair_sums(
    slabs: list[Eliminated], corner: Corner, pairs: Array, in_blocks: list[Array], in_corner: Array
) -> PairSums:
    """Return the sums, given the scaled coefficients r of each slab and of the corner's columns."""
    (J, A), dense, m, p = corner.hat(), Paired.of(corner.owners, pairs), len(pairs), len(corner.L)
    K, w = dense.between(A), dense.spread(in_corner)
    traces, squares = matmul(dense.member, K.diagonal()), matmul(in_corner, w)
    trace_products, products = dense.totals(K * K.T), matmul(w.T, matmul(A, w))

    overlaps: dict[int, Array] = {}  # Y_a'Y_b for each pair in the blocks
    pulls = np.zeros((p, m))  # Y'Dr
    for own, r in zip(slabs, in_blocks, strict=True):
        paired, D, (size, q) = Paired.of(own.slab.owners, pairs), _block_hat(own), r.shape
        E = times(own.inverse.swapaxes(1, 2), own.border).take(corner.columns, axis=2)
        E *= corner.root
        Y = solve_lower(corner.L, E.reshape(size * q, p).T).T.reshape(size, q, p)
        YY = np.einsum("lip,ljp->lij", Y, Y) if q == 1 else Y @ Y.swapaxes(1, 2)
        direct, shared = paired.between(D), paired.between(YY)
        traces += matmul(paired.member, np.einsum("lii->i", direct) - np.einsum("lii->i", shared))
        mixed = np.einsum("lij,lji->ij", direct, shared)
        trace_products += paired.totals(np.einsum("lij,lji->ij", direct, direct) - mixed - mixed.T)
        moved = paired.spread(r)
        flat = moved.reshape(size * q, m)
        squares += matmul(r.ravel(), flat)
        products += matmul(flat.T, times(D, moved).reshape(size * q, m))
        pulls += matmul(Y.reshape(size * q, p).T, flat)
        for i in np.flatnonzero(paired.member.any(axis=1)).tolist():
            places = [side[paired.member[i] > 0] for side in (paired.first, paired.second)]
            a, b = (Y.take(side, axis=1).reshape(size * len(side), p) for side in places)
            product = gram(a) if pairs[i, 0] == pairs[i, 1] else matmul(a.T, b)
            overlaps[i] = overlaps[i] + product if i in overlaps else product

    beside = matmul(pulls.T, matmul(J, w))
    products += beside + beside.T - matmul(pulls.T, pulls)
    left, right = J[:, dense.second], J[:, dense.first]
    for i, N in overlaps.items():
        across = matmul(dense.member, np.einsum("pj,pj->j", left, matmul(N, right)))
        trace_products[i] += across
        trace_products[:, i] += across
        for j, other in overlaps.items():
            trace_products[i, j] += np.einsum("ij,ji->", N, other)
    return PairSums(traces, squares, trace_products, products)
