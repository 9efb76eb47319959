"""Runs of neighbouring rows, held in the few raw functions that are non-zero on them.

The features of a patch are X'L, with X small and dense and L block diagonal. So the work that grows
with the number of rows is done on X, whose height hardly depends on the number of features.
"""

from copy import copy
from dataclasses import dataclass

import numpy as np

from ssanova._linalg import Array, add_product, gram, lower_gram, matmul, mirror


@dataclass(frozen=True)
class Block:
    """Raw functions (w, rows), their loadings (w, q) or None for I, and which q features result."""

    values: Array
    loadings: Array | None
    features: Array


class Patch:
    """Some rows of the feature matrix, restricted to the features that are not zero on them."""

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks = blocks
        self.features = np.concatenate([block.features for block in blocks])
        self.X = np.concatenate([block.values for block in blocks])

    def differences(self, earlier: Array, carry: Array) -> "Patch":
        """Return the patch of the leading rows, each less a multiple of the row at ``earlier``."""
        other = copy(self)
        other.X = self.X.take(earlier, axis=1)
        other.X *= -carry
        other.X += self.X[:, : len(earlier)]
        return other

    def expand(self, A: Array) -> Array:
        """Return L'A for A of shape (w, ·)."""
        pieces, start = [], 0
        for block in self.blocks:
            piece = A[start : start + len(block.values)]
            pieces.append(piece if block.loadings is None else matmul(block.loadings.T, piece))
            start += len(block.values)
        return np.concatenate(pieces)

    def _contract(self, B: Array) -> Array:
        """Return LB for B with a row for each feature in the model."""
        return np.concatenate(
            [
                B[block.features]
                if block.loadings is None
                else matmul(block.loadings, B[block.features])
                for block in self.blocks
            ]
        )

    def dense(self, width: int) -> Array:
        """Return all ``width`` features, (width, rows)."""
        if len(self.features) == width:
            return self.expand(self.X)
        Z = np.zeros((width, self.X.shape[1]))
        Z[self.features] = self.expand(self.X)
        return Z

    def times(self, coefficients: Array) -> Array:
        """Return Z @ coefficients."""
        return matmul(self._contract(coefficients), self.X)

    def add_projection(self, total: Array, values: Array) -> None:
        """Add Z'values to ``total``."""
        total[self.features] += self.expand(matmul(self.X, values))

    def quadratic(self, A: Array) -> Array:
        """Return the diagonal of ZAZ' for a symmetric A."""
        inner = self._contract(np.ascontiguousarray(self._contract(A).T))
        return np.einsum("ij,ij->j", matmul(inner, self.X), self.X)


class GramSum:
    """The sum of Z'WZ over patches."""

    def __init__(self, width: int) -> None:
        self._lower = np.zeros((width, width), order="F")
        self._strips: dict[int, Array] = {}  # the rows of a block's features, up to the diagonal

    def add(self, patch: Patch, weights: Array) -> None:
        X = patch.X if np.all(weights == 1) else patch.X * np.sqrt(weights)
        whole = len(patch.features) == len(self._lower)
        if whole and (1.3 * len(X) > len(patch.features) or len(X) > X.shape[1]):
            lower_gram(patch.expand(X).T, add_to=self._lower)
            return
        half = patch.expand(gram(X.T))  # L'XX'
        if not whole:
            self._lower.T[np.ix_(patch.features, patch.features)] += patch.expand(half.T)
            return
        row = stop = 0
        for block in patch.blocks:
            start, stop = stop, stop + len(block.features)
            own = half[:stop, row : row + len(block.values)]
            row += len(block.values)
            if start < stop:
                if start not in self._strips:
                    self._strips[start] = np.zeros((stop, stop - start))
                strip = self._strips[start]
                if block.loadings is None:
                    strip += own
                else:
                    add_product(strip, own, block.loadings)

    def total(self) -> Array:
        for start, strip in self._strips.items():
            self._lower[start : len(strip), : len(strip)] += strip.T
        return mirror(self._lower)
