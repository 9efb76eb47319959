"""The terms that are chosen so far, fitted together by REML on their Gram matrix."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssanova._engines.lowrank.problem import FeatureProblem
from ssanova._fitting.auto.shapes import best_theta
from ssanova._fitting.auto.working import Working
from ssanova._linalg import (
    Array,
    cholesky,
    eigh,
    gram,
    invert_cholesky,
    log_determinant,
    matmul,
    mirror,
    solve_lower,
    squared_norm,
)
from ssanova._optimize.multistart import MultiStart
from ssanova._optimize.search import Search
from ssanova._optimize.smoothing import SmoothingObjective

_TOLERANCE = 1.0  # a deviance; the choice of terms does not turn on less
_TURNS, _SETTLED = 6, 0.1  # of θ and the scale, and the change in its logarithm that ends them
_LEAST_SCALE = 1e-8  # of the first, since binning leaves about that much of a function unexplained


@dataclass(eq=False)
class Block:
    """The whitened features ``X`` of a term, with the width and the θ of each of its subspaces."""

    X: Array
    widths: list[int]
    theta: Array


class Trial(NamedTuple):
    """What some features would gain, at their best θ.

    For the ``robust_gain``, each of their axes has the variance of the rows that it bears on.
    Otherwise a few outliers or a changing variance would pass for signal.
    """

    gain: float
    robust_gain: float
    theta: float


class Selection:
    """The Gram matrix of S, z and some blocks, with their latest fit.

    The ``scale`` is that which the rows' scores show, if that is more than a family's own.
    """

    def __init__(self, working: Working) -> None:
        self._working, self._blocks = working, list[Block]()
        self._first = np.vstack([working.fixed, working.z])
        self._G = gram(self._first.T)
        # The blocks' coefficients are √θ β, where β has the posterior covariance σ²V.
        self._V, self._beta, self._root = np.empty((0, 0)), np.empty(0), np.empty(0)
        self._least = max(working.known_scale, _LEAST_SCALE * float(np.mean(working.z**2)), 1e-250)
        self._spent = 0.0
        self._take_residuals()
        self.change([], [Block(X, [len(X)], np.array([theta])) for X, theta in working.written])

    @property
    def width(self) -> int:
        return len(self._G)

    def _products(self, X: Array) -> Array:
        return np.vstack([matmul(Z, X.T) for Z in (self._first, *(b.X for b in self._blocks))])

    def _keeping(self, leaving: Sequence[Block]) -> Array:
        """Drop some blocks, and return the places of the features that are left."""
        stays = np.flatnonzero([block not in leaving for block in self._blocks for _ in block.X])
        self._blocks = [block for block in self._blocks if block not in leaving]
        places = np.append(np.arange(len(self._first)), len(self._first) + stays)
        self._G = self._G[np.ix_(places, places)]
        return stays

    def change(self, leaving: Sequence[Block], joining: Sequence[Block]) -> None:
        """Replace some blocks, with a pass over the rows for the new cross-products alone."""
        self._keeping(leaving)
        if joining:
            old = self._products(X := np.vstack([block.X for block in joining]))
            self._G = np.block([[self._G, old], [old.T, gram(X.T)]])
            self._blocks += joining

    def fit(self, spent: float) -> None:
        """Choose θ and the scale, in turns. The search has ``spent`` some degrees of freedom.

        Without that charge, the best of many idle columns lower the scale until more seem real.
        """
        self._spent = spent
        if not self._blocks:
            return
        M, n = len(self._working.fixed), len(self.scores)
        places = np.r_[:M, M + 1 : self.width, M]
        widths = np.concatenate([block.widths for block in self._blocks])
        problem = FeatureProblem.of(self._G[np.ix_(places, places)], widths, n, self._G[M, M])
        theta = np.concatenate([block.theta for block in self._blocks])
        for _ in range(_TURNS):
            before = self.scale
            search = Search("reml", np.nan * theta, theta, scale=before, tol=_TOLERANCE)
            theta = MultiStart(SmoothingObjective(problem, search)).run([theta]).best.theta
            self._root, L = problem.reduced.factor(theta)
            self._V = mirror(invert_cholesky(L))
            self._beta = matmul(self._V, self._root * problem.b)
            self._take_residuals()
            if abs(np.log(self.scale / before)) < _SETTLED:
                break
        for block in self._blocks:
            block.theta, theta = np.split(theta, [len(block.theta)])

    def _span(self, block: Block) -> slice:
        start = sum(len(other.X) for other in self._blocks[: self._blocks.index(block)])
        return slice(start, start + len(block.X))

    def coefficients(self, block: Block) -> Array:
        return self._root[span := self._span(block)] * self._beta[span]

    def _take_residuals(self) -> None:
        working, n = self._working, len(self._working.z)
        left = working.z - sum(matmul(self.coefficients(b), b.X) for b in self._blocks)
        self._residuals = left - matmul(matmul(working.fixed, left), working.fixed)
        spare = max(n - len(working.fixed) - len(self._V) + self._V.trace(), 1)
        spare = max(spare - self._spent, spare / 2)
        mean_square = float(np.average(self._residuals**2, weights=working.weights))
        self.scale = max(mean_square * n / spare, self._least)
        self.scores = working.scores(self._residuals)

    def gain(self, block: Block) -> float:
        """Return the deviance that the loss of a block would cost, by Savage and Dickey's ratio."""
        L = cholesky(self._V[(span := self._span(block)), span].copy())
        return squared_norm(solve_lower(L, self._beta[span])) / self.scale + log_determinant(L)

    def prune(self, leaving: Iterable[Block]) -> None:
        """Drop blocks one by one, with the others' `gain` brought up to date for the next."""
        gone = []
        for block in leaving:
            gone.append(block)
            if block.theta.any():  # so condition the others on its being zero
                L = cholesky(self._V[(span := self._span(block)), span].copy())
                B = solve_lower(L, self._V[span])
                self._beta -= matmul(solve_lower(L, self._beta[span]), B)
                self._V -= gram(B)
        stays = self._keeping(gone)
        self._V = self._V[np.ix_(stays, stays)]
        self._beta, self._root = self._beta[stays], self._root[stays]
        self._take_residuals()

    def trials(self, Z: Array, widths: Iterable[int]) -> list[Trial]:
        """Judge the first so many of some whitened features, were they alone to join the fit."""
        M, products = len(self._working.fixed), self._products(Z)
        along = products[:M]  # as S is orthonormal
        between = self._root[:, None] * (products[M + 1 :] - matmul(self._G[M + 1 :, :M], along))
        G = gram(Z.T) - gram(along) - matmul(between.T, matmul(self._V, between))
        return [self._trial(Z[:width], G[:width, :width]) for width in widths]

    def _trial(self, Z: Array, G: Array) -> Trial:
        """Judge some features, given their information beside the fit."""
        values, vectors = eigh(G)
        values = np.maximum(values, 1e-10 * abs(values[-1]) + 1e-300)
        axes, squares = matmul(vectors.T, Z), self._residuals**2
        scores, axes = matmul(axes, self._residuals), np.square(axes, out=axes)
        spreads = matmul(axes, squares) / (axes.sum(axis=1) * squares.mean() + 1e-300)
        theta, gain = best_theta(scores**2 / self.scale, values)
        robust = best_theta(scores**2 / (self.scale * np.maximum(spreads, 1)), values)[1]
        return Trial(float(gain), float(robust), float(theta))
