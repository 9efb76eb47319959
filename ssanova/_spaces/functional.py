"""Spaces of linear functionals, whose input is a whole curve: a spectrum, or a history.

If each row observes L f, and f has the features z_j, then the row has the features L z_j. So a
functional that belongs to one term is a marginal like any other, and multiplies like any other.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from ssanova._linalg import Array
from ssanova._spaces.spline import Spline


class Functional(ABC):
    """A `Space` that is given by its features: the unpenalised ones, then the smoothest first."""

    null_names: tuple[str, ...]

    count = 0
    decay = 4.0  # that of the cubic splines which the features are made from
    null_degree = 1
    knots = None

    @property
    @abstractmethod
    def dimension(self) -> int: ...

    @abstractmethod
    def features(self, x: Array, size: int) -> Array:
        """Return the first features at some curves (n, positions), as (size, n)."""

    @property
    def penalised(self) -> bool:
        return self.dimension > 0

    @property
    def null_units(self) -> Array:
        return np.eye(len(self.null_names))

    def position(self, x: Array) -> Array:
        return x

    def null(self, x: Array) -> Array:
        return self.features(x, len(self.null_names)).T if self.null_names else x[:, :0]

    def prepare(self, x: Array) -> Array:
        return self.features(x, len(self.null_names) + self.dimension)[len(self.null_names) :]

    def kernel(self, a: Array, b: Array) -> Array:
        return np.einsum("i...,i...->...", a, b)

    def basis(self, x: Array, weights: Array, rank: int) -> "FunctionalBasis":
        return FunctionalBasis(self, min(rank, self.dimension))


@dataclass(frozen=True)
class FunctionalBasis:
    """The first features of a `Functional`, which are their own raw functions."""

    space: Functional
    rank: int

    @property
    def band(self) -> tuple[int, int]:
        size = len(self.space.null_names) + self.rank
        return size, size

    @cached_property
    def loadings(self) -> Array:
        return np.eye(self.band[0])

    def first(self, x: Array) -> Array:
        return np.zeros(len(x), dtype=int)

    def raw(self, x: Array) -> tuple[Array, Array]:
        return self.first(x), self.space.features(x, self.band[0])


def cubic_features(positions: Array, most: int) -> Array:
    """Return a cubic spline's features at some positions: one, the line, and the ``most`` others.

    Those are the leading eigenvectors of its kernel. Two positions leave no room for any.
    """
    spline, size = Spline(positions.min(), positions.max()), len(positions)
    points, kept = spline.prepare(positions), min(most, size)
    K = spline.kernel(points[:, :, None], points[:, None])
    values, vectors = scipy.linalg.eigh(K, subset_by_index=[size - kept, size - 1])
    root = (vectors * np.sqrt(values.clip(0)))[:, ::-1]
    # The two ends have the same kernel, which leaves one eigenvalue of zero.
    root = root[:, : (size > 2) * min(kept, size - 1)]
    return np.column_stack([np.ones(size), spline.null(positions), root])
