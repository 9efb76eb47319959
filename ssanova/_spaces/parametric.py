"""Spaces with no penalised part: numeric columns and coded factors."""

from dataclasses import dataclass

import numpy as np

from ssanova._linalg import Array
from ssanova._spaces.levels import LevelBasis


@dataclass(frozen=True)
class _Unpenalised:
    """The members of `Space` that are the same for every space whose kernel is zero."""

    null_names: tuple[str, ...]

    penalised = False
    decay = 0.0
    count = dimension = 0
    null_degree = 1
    knots = None

    @property
    def null_units(self) -> Array:
        return np.eye(len(self.null_names))

    def position(self, x: Array) -> Array:
        return x

    def prepare(self, x: Array) -> Array:
        return np.empty((0, len(x)))

    def kernel(self, a: Array, b: Array) -> Array:
        return np.zeros(np.broadcast_shapes(a.shape[1:], b.shape[1:]))


@dataclass(frozen=True)
class Linear(_Unpenalised):
    """The columns of the input themselves. The space is its own basis."""

    rank = 0
    loadings = None

    def null(self, x: Array) -> Array:
        return x.reshape(len(x), len(self.null_names))

    def basis(self, x: Array, weights: Array, rank: int) -> "Linear":
        return self

    @property
    def band(self) -> tuple[int, int]:
        return len(self.null_names), len(self.null_names)

    def first(self, x: Array) -> Array:
        return np.zeros(len(x), dtype=int)

    def raw(self, x: Array) -> tuple[Array, Array]:
        return self.first(x), self.null(x).T


@dataclass(frozen=True)
class Coded(_Unpenalised):
    """A factor under a coding matrix, which has a row for each level."""

    coding: Array

    def null(self, x: Array) -> Array:
        return self.coding[x]

    @property
    def levels(self) -> LevelBasis:
        """The columns as combinations of the indicators of the levels."""
        return LevelBasis(len(self.coding), 0, self.coding)

    def basis(self, x: Array, weights: Array, rank: int) -> LevelBasis:
        return self.levels
