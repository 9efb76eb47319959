"""Spaces on a finite set of levels: nominal, ordinal, random effects and coded factors.

Inputs are codes 0 ... K - 1. A random effect also accepts larger codes, for levels that the
fit has not seen.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from ssanova._linalg import Array, gram
from ssanova._spaces.space import WhollyPenalised


@dataclass(frozen=True)
class LevelBasis:
    """Features whose raw functions are the indicators of the levels."""

    count: int
    rank: int
    loadings: Array | None

    @property
    def band(self) -> tuple[int, int]:
        return 1, self.count

    def first(self, x: Array) -> Array:
        return np.minimum(x, self.count - 1)

    def raw(self, x: Array) -> tuple[Array, Array]:
        return self.first(x), (x < self.count).astype(float)[None]


@dataclass(frozen=True)
class _Levels(WhollyPenalised):
    """K levels, with no unpenalised part."""

    count: int

    decay = 0.0

    def prepare(self, x: Array) -> Array:
        return x[None]


@dataclass(frozen=True)
class RandomEffect(_Levels):
    """Independent effects: the kernel is I."""

    def kernel(self, a: Array, b: Array) -> Array:
        return (a[0] == b[0]).astype(float)

    def basis(self, x: Array, weights: Array, rank: int) -> LevelBasis:
        return LevelBasis(self.count, self.count, None)


@dataclass(frozen=True)
class Nominal(_Levels):
    """Effects that sum to zero: the kernel is I - 11'/K."""

    def kernel(self, a: Array, b: Array) -> Array:
        return (a[0] == b[0]) - 1 / self.count

    def basis(self, x: Array, weights: Array, rank: int) -> LevelBasis:
        return LevelBasis(self.count, self.count - 1, scipy.linalg.helmert(self.count).T)


@dataclass(frozen=True)
class OrderedLevels(_Levels):
    """Effects that sum to zero, with the penalty Σ (f(j + 1) - f(j))².

    The kernel is the penalty's pseudo-inverse, which is the covariance of a centred random walk.
    """

    @cached_property
    def _steps(self) -> Array:
        steps = np.tri(self.count, self.count - 1, -1)
        return steps - steps.mean(axis=0)

    @cached_property
    def _covariance(self) -> Array:
        return gram(self._steps.T)

    def kernel(self, a: Array, b: Array) -> Array:
        return self._covariance[a[0], b[0]]

    def basis(self, x: Array, weights: Array, rank: int) -> LevelBasis:
        return LevelBasis(self.count, self.count - 1, self._steps)
