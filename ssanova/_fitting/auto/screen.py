"""A quick look at every input and every pair of them, by a few features of each.

It takes no account of the other terms, so its gains are as a rule too small. The features are the
first cosines of an input's ranks, or the commonest contrasts of its levels.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Self

import numpy as np

from ssanova._fitting.auto.inputs import Input
from ssanova._fitting.auto.shapes import best_theta
from ssanova._fitting.auto.working import Working
from ssanova._linalg import Array, eigh, gram, matmul, slices

# The features of a number alone, of a number in a pair, and of a factor.
_COSINES, _COSINES_IN_PAIRS, _CONTRASTS = 16, 4, 24
_CHANCE = 9.0  # a squared score, in standard errors, that is worth a closer look by itself
_WIDEST = 640  # features of all the inputs whose pairs are looked at
_CHUNK = 4_096  # rows


@dataclass(frozen=True, eq=False)
class Sketch:
    """Uncorrelated features of an input, (features, bins), with the weight of each bin."""

    input: Input
    codes: Array
    weights: Array
    table: Array

    @classmethod
    def of(cls, input: Input, working: Working) -> Self:
        codes = input.codes[working.chosen]
        weights = np.bincount(codes, working.weights, len(input.values))
        if input.variable.is_factor:
            F = np.eye(len(weights))[np.argsort(-weights, kind="stable")[: _CONTRASTS + 1]]
        else:
            k = np.arange(1, _COSINES + 1)[:, None]
            F = np.cos(np.pi * k * (np.cumsum(input.shares) - input.shares / 2)) / k
        F = F - (F @ weights / weights.sum())[:, None]
        values, vectors = eigh(F * weights @ F.T)
        return cls(input, codes, weights, vectors[:, values >= 1e-9 * values[-1]].T[::-1] @ F)

    @property
    def in_pairs(self) -> Array:
        return self.table if self.input.variable.is_factor else self.table[:_COSINES_IN_PAIRS]

    def totals(self, scores: Array) -> Array:
        """Return the sum of the rows' scores in each bin."""
        return np.bincount(self.codes, scores, len(self.weights))

    def gain(self, scores: Array, scale: float) -> float:
        squares = (self.table @ self.totals(scores)) ** 2 / scale
        return float(best_theta(squares, self.table**2 @ self.weights)[1])


def _promise(squares: Array, information: Array) -> float:
    """Return a pair's gain or, if it can have none, a negative number that still ranks it.

    The other terms are taken to have half of the information.
    """
    information = information / 2 + 1e-300
    if (share := squares.sum() / information.sum()) < 1 and (squares < _CHANCE * information).all():
        return float(share - 1)
    return float(best_theta(squares.ravel(), information.ravel())[1])


def screened_pairs(
    sketches: Sequence[Sketch], working: Working, scores: Array, scale: float
) -> dict[frozenset[Input], float]:
    """Return the promise of each pair, among as many of the first inputs as there is room for."""
    ends = np.cumsum([len(sketch.in_pairs) for sketch in sketches])
    spans = {
        s.input: slice(end - len(s.in_pairs), end)
        for s, end in zip(sketches, ends, strict=True)
        if end <= _WIDEST
    }
    if len(spans) < 2:
        return {}
    products, information = np.zeros((2, ends[len(spans) - 1], ends[len(spans) - 1]))
    for chunk in slices(len(scores), _CHUNK):
        U = np.vstack([s.in_pairs.take(s.codes[chunk], axis=1) for s in sketches[: len(spans)]])
        products += matmul(U * scores[chunk], U.T)
        information += gram((U * U * np.sqrt(working.weights[chunk])).T)
    squares = products**2 / scale
    return {
        frozenset((a, b)): _promise(squares[spans[a], spans[b]], information[spans[a], spans[b]])
        for a, b in combinations(spans, 2)
    }
