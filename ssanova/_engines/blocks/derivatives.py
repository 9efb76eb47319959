"""The derivatives of the likelihoods' misfit and log determinant, from sums over blocks.

With P the precision of the residuals, K = Z'PZ and r = Z'Py, a change D in the covariance of the
coefficients moves the log determinant by tr KD and the misfit by -r'Dr. Their second derivatives
are -tr KD₁KD₂ and 2 r'D₁KD₂r. Each D here is a *pair* of subspaces (a, b): it joins every feature
of a to its like in b. Everything is in features that are scaled by √θ.

K is never formed. With E = H⁻¹B for the blocks, LL' for the corner and Y = EL⁻ᵀ, it is

    I - H⁻¹ - YY' among the blocks,    YL⁻¹ beside them,    I - (LL')⁻¹ in the corner.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ssanova._engines.blocks.elimination import Eliminated, times
from ssanova._engines.lowrank.problem import hat_matrix
from ssanova._linalg import Array, gram, matmul, mirror, times_lower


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


@dataclass(frozen=True)
class Corner:
    """Some ``columns`` of the corner, with their subspaces, √θ, scaled Gram matrix and factor.

    S has the subspace -1 and the scale one. REML takes all the columns, and ML all but S.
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
        return J, hat_matrix(self.G, mirror(lapack.dlauum(J, lower=True)[0]))


class PairSums(NamedTuple):
    """By pair, tr KD and r'Dr; and by two pairs, tr KD₁KD₂ and r'D₁KD₂r."""

    traces: Array
    squares: Array
    trace_products: Array
    products: Array


def pair_sums(
    slabs: list[Eliminated],
    corner: Corner,
    pairs: Array,
    scaled: tuple[list[Array], Array],
    is_exact: bool,
) -> PairSums:
    """Return the sums, given the ``scaled`` coefficients r of each slab and of the corner.

    Unless it ``is_exact``, tr KD₁KD₂ leaves out the entries of K between one block and anything
    outside it. They are small beside the rest and are most of the cost.
    """
    (J, A), dense, m = corner.hat(), Paired.of(corner.owners, pairs), len(pairs)
    K, w = dense.between(A), dense.spread(scaled[1])
    traces, squares = matmul(dense.member, K.diagonal()), matmul(scaled[1], w)
    trace_products, products = dense.totals(K * K.T), matmul(w.T, matmul(A, w))
    if not slabs:
        return PairSums(traces, squares, trace_products, products)

    p = slabs[0].border.shape[2]
    J = _embedded(J, corner.columns, p)  # so that it meets a border with all its columns
    T = _embedded((J * corner.root).T, corner.columns, p).T
    overlaps: dict[int, Array] = {}  # Y_a'Y_b for each pair in the blocks
    pulls = np.zeros((p, m))  # Y'Dr
    for eliminated, r in zip(slabs, scaled[0], strict=True):
        paired, (size, q) = Paired.of(eliminated.slab.owners, pairs), r.shape
        W = times_lower(T, eliminated.border.reshape(size * q, p).T).T.reshape(size, q, p)
        back = eliminated.inverse.swapaxes(1, 2)  # which takes W to Y
        D = hat_matrix(eliminated.G, times(back, eliminated.inverse))
        WW = np.einsum("lip,ljp->lij", W, W) if q == 1 else times(W, W.swapaxes(1, 2))
        shared = times(times(back, WW), eliminated.inverse)
        K, shared = paired.between(D - shared), paired.between(shared)
        traces += matmul(paired.member, np.einsum("lii->i", K))
        trace_products += paired.totals(np.einsum("lij,lji->ij", K, K))
        moved = paired.spread(r)
        flat = moved.reshape(size * q, m)
        squares += matmul(r.ravel(), flat)
        products += matmul(flat.T, times(D, moved).reshape(size * q, m))
        whitened = times(eliminated.inverse, moved).reshape(size * q, m)
        pulls += matmul(W.reshape(size * q, p).T, whitened)
        if is_exact:  # the overlaps have the products of YY' within blocks too
            trace_products -= paired.totals(np.einsum("lij,lji->ij", shared, shared))
            for i, N in _overlaps(times(back, W), paired):
                overlaps[i] = overlaps.get(i, 0.0) + N

    beside = matmul(pulls.T, matmul(J, w))
    products += beside + beside.T - matmul(pulls.T, pulls)
    for i, N in overlaps.items():
        right = matmul(N, J[:, dense.first])
        across = matmul(dense.member, np.einsum("pj,pj->j", J[:, dense.second], right))
        trace_products[i] += across
        trace_products[:, i] += across
        for j, other in overlaps.items():
            trace_products[i, j] += np.einsum("ij,ji->", N, other)
    return PairSums(traces, squares, trace_products, products)


def _embedded(A: Array, rows: Array, size: int) -> Array:
    """Return a matrix of ``size`` rows, which are zero but for these rows of A."""
    whole = np.zeros((size, A.shape[1]))
    whole[rows] = A
    return whole


def _overlaps(Y: Array, paired: Paired) -> Iterator[tuple[int, Array]]:
    """Yield each pair (a, b) that some blocks have, with Y_a'Y_b."""
    for i in np.flatnonzero(paired.member.any(axis=1)).tolist():
        first, second = (side[paired.member[i] > 0] for side in (paired.first, paired.second))
        a, b = (Y.take(side, axis=1).reshape(-1, Y.shape[2]) for side in (first, second))
        yield i, gram(a) if np.array_equal(first, second) else matmul(a.T, b)
