"""The spline between and beyond its sites, from the states at them."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from ssanova._engines.banded.chain import Chain, kernels
from ssanova._engines.banded.wiener import Wiener, covariance
from ssanova._linalg import Array


def _scaled(weights: Array, gaps: Array) -> Array:
    """Turn (2m, points) weights for a unit interval into (points, 2, m) for these lengths."""
    m = len(weights) // 2
    return (weights.reshape(2, m, -1) * gaps ** np.c_[:m]).transpose(2, 0, 1)


def totals_of(chain: Chain, process: Wiener) -> Array:
    """Return the loadings on the states of the integrals of g, g', ..., and of its mean."""
    m, loadings = process.m, np.zeros((len(chain.sites), process.m, process.m + 1))
    areas = _scaled(process.hermite(np.ones(1), 1), chain.gaps) * chain.gaps[:, None, None]
    loadings[:-1, :, 0] = areas[:, 0]
    loadings[1:, :, 0] += areas[:, 1]
    loadings[0, :-1, 1:m], loadings[-1, :-1, 1:m] = -np.eye(m - 1), np.eye(m - 1)
    cases = chain.counts if chain.cases is None else chain.cases
    loadings[:, 0, m] = cases / cases.sum()
    return loadings


@dataclass(frozen=True)
class Points:
    """Some points, each with its interval, its place t in that, and (2, m) weights on the states.

    A t outside [0, 1] lies beyond the first or the last site.
    """

    interval: Array
    t: Array
    weights: Array

    @classmethod
    def at(cls, chain: Chain, process: Wiener, u: Array) -> "Points":
        order, interval = np.argsort(u), np.empty(len(u), dtype=np.intp)
        interval[order] = np.searchsorted(chain.sites[1:-1], u[order], side="right")
        t = (u - chain.sites[interval]) / (gaps := chain.gaps[interval])
        weights = process.hermite(np.clip(t, 0, 1))
        weights[: process.m, t < 0] = process.taylor(t[t < 0])
        weights[process.m :, t > 1] = process.taylor(t[t > 1] - 1)
        return cls(interval, t, _scaled(weights, gaps))

    def __getitem__(self, index: Any) -> "Points":
        return Points(self.interval[index], self.t[index], self.weights[index])

    def flat(self, shape: tuple[int, ...]) -> "Points":
        """Return the points broadcast to a shape, in a row."""
        interval, t = (np.broadcast_to(array, shape).ravel() for array in (self.interval, self.t))
        each = self.weights.shape[-2:]
        weights = np.broadcast_to(self.weights, (*shape, *each)).reshape(-1, *each)
        return Points(interval, t, weights)

    def of(self, states: Array) -> Array:
        """Return the (points, c) values of some splines with the states (sites, m, c)."""
        both = states[self.interval[:, None] + [0, 1]]
        return np.einsum("psm,psmc->pc", self.weights, both)


@dataclass(frozen=True)
class StateCovariance:
    """The covariance of g, given the coefficients of Z, from the rows that elimination ``kept``."""

    chain: Chain
    process: Wiener
    theta: float
    kept: Array

    @cached_property
    def _tree(self) -> tuple[Array, Array, Array]:
        """The first three arguments of `kernels.between`: products of the G_i, and each P_i."""
        G, P = kernels().covariances(self.kept)
        levels = [G]
        while len(last := levels[-1]) > 1:
            levels.append(last[: len(last) - 1 : 2] @ last[1::2])
        return np.concatenate(levels), np.cumsum([0, *map(len, levels)]), P

    def _size(self, gaps: Array, integrals: int = 0) -> Array:
        return self.theta * gaps ** (2 * self.process.m - 1 + integrals)

    def between(self, a: Points, b: Points) -> Array:
        """Return the covariance of g between points, broadcasting a against b."""
        shape, m = np.broadcast_shapes(a.t.shape, b.t.shape), self.process.m
        a, b = a.flat(shape), b.flat(shape)
        found = np.zeros(len(a.t))
        for i, j in product((0, 1), repeat=2):
            u, v = a.weights[:, i].copy(), b.weights[:, j].copy()
            found += kernels().between(*self._tree, a.interval + i, u, b.interval + j, v)
        same = a.interval == b.interval
        s, t = a.t[same], b.t[same]
        inside = np.clip(s, 0, 1), np.clip(t, 0, 1)
        beyond = s - inside[0], t - inside[1]
        on_one_side = beyond[0] * beyond[1] > 0
        outside = on_one_side * covariance(np.abs(beyond[0]), m - 1, np.abs(beyond[1]), m - 1)
        size = self._size(self.chain.gaps[a.interval[same]])
        found[same] += size * (outside + self.process.bridge(*inside))
        return found.reshape(shape)

    def with_integral(self, points: Points) -> Array:
        """Return what the bridges add to the covariance of g at some points with its integral."""
        bridge = self.process.bridge(np.clip(points.t, 0, 1), np.ones(1), (0, 1))
        return self._size(self.chain.gaps[points.interval], 1) * bridge

    def of_integral(self) -> float:
        """Return what the bridges add to the variance of the integral of g."""
        bridge = self.process.bridge(np.ones(1), np.ones(1), (1, 1))[0]
        return float(self._size(self.chain.gaps, 2).sum() * bridge)
