"""Encoded observations, and the one way in which engines read them: block by block."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np

from ssanova._linalg import Array, matmul, slices
from ssanova._messages import advance

Columns: TypeAlias = dict[str, Array]
T = TypeVar("T")

_BLOCK_ROWS = 2**22
_BLOCK_FUNCTIONALS = 2**12


def take(columns: Columns, index: Any) -> Columns:
    return {key: pick(values, index) for key, values in columns.items()}


def pick(values: Array, index: Any) -> Array:
    """Index the rows, so that a constant that takes no memory stays so."""
    if values.strides == (0,) and len(values) and not isinstance(index, slice):
        return np.broadcast_to(values[0], len(index))
    return values[index]


def count(columns: Columns) -> int:
    """Return the number of points. Columns always hold at least the intercept's."""
    return len(next(iter(columns.values())))


def apply(operator: Any, values: Array) -> Array:
    """Multiply by an operator that is dense, sparse or (None) the identity."""
    if operator is None:
        return values
    return matmul(operator, values) if isinstance(operator, np.ndarray) else operator @ values


class Source(Protocol):
    """Observations in memory or out of it."""

    def fold(self, summarise: Callable[["Rows"], T], combine: Callable[[T, T], T], stage: str) -> T:
        """Summarise each non-empty block of rows, and combine the summaries."""

    def map(self, change: Callable[["Rows"], "Rows"]) -> "Source":
        """Change the response, weights or linear predictor of each row."""


@dataclass(frozen=True)
class Rows:
    """Observations y = operator @ f(columns) + ε, where ε has variance σ² / weights.

    Without an operator there is one point for each observation. The offset is part of f.
    ``eta`` holds a linear predictor while a family's likelihood is being approximated at it.
    """

    columns: Columns
    y: Array
    weights: Array
    operator: Any = None
    eta: Any = None

    def __len__(self) -> int:
        return len(self.y)

    def take(self, index: Any) -> "Rows":
        """Return some observations, with only the points that they depend on."""
        y, weights = self.y[index], pick(self.weights, index)
        eta = None if self.eta is None else self.eta[index]
        if self.operator is None:
            return Rows(take(self.columns, index), y, weights, None, eta)
        operator = self.operator[index]
        used = np.flatnonzero(abs(operator).sum(axis=0))
        used = used if len(used) else np.arange(1)
        return Rows(take(self.columns, used), y, weights, operator[:, used], eta)

    def map(self, change: Callable[["Rows"], "Rows"]) -> "Rows":
        return change(self)

    def fold(self, summarise: Callable[["Rows"], T], combine: Callable[[T, T], T], stage: str) -> T:
        def step(block: slice) -> T:
            advance(stage)
            return summarise(self if block.stop - block.start == len(self) else self.take(block))

        size = _BLOCK_ROWS if self.operator is None else _BLOCK_FUNCTIONALS
        return reduce(combine, map(step, slices(len(self), size)))
