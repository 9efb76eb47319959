"""The Wiener process, integrated m - 1 times, over one interval of unit length.

Its state is the value and the next m - 1 derivatives. Over a length Δ, derivative r scales as Δ⁻ʳ
and the variance of the value as Δ^(2m-1).
"""

from dataclasses import dataclass
from functools import cache, cached_property
from math import comb, factorial

import numpy as np

from ssanova._linalg import Array


def covariance(s: Array | float, a: int, t: Array | float, b: int) -> Array:
    """Return the covariance of the noise integrated a + 1 times up to s and b + 1 times up to t."""
    near = np.minimum(s, t)
    terms = (
        comb(a, i) * comb(b, j) * (s - near) ** (a - i) * (t - near) ** (b - j)
        * near ** (i + j + 1) / (i + j + 1)
        for i in range(a + 1)
        for j in range(b + 1)
    )  # fmt: skip
    return np.asarray(sum(terms) / (factorial(a) * factorial(b)))


@dataclass(frozen=True)
class Wiener:
    """The process of order m. Given the states at both ends of an interval, it is a *bridge*."""

    m: int

    def taylor(self, t: Array, integrals: int = 0) -> Array:
        """Return the (m, points) weights with which a state at zero predicts the value at t."""
        return np.array([t ** (r + integrals) / factorial(r + integrals) for r in range(self.m)])

    @cached_property
    def _step(self) -> Array:
        """The matrix that predicts the state at one from that at zero."""
        ahead = self.taylor(np.array(1.0))
        return np.array([np.pad(ahead, (r, 0))[: self.m] for r in range(self.m)])

    def _with_end(self, t: Array, integrals: int = 0) -> Array:
        """Return the (m, points) covariance of the state at one with the value at t."""
        m = self.m
        return np.array([covariance(t, m - 1 + integrals, 1.0, m - 1 - r) for r in range(m)])

    @cached_property
    def _precision(self) -> Array:
        orders = range(self.m)[::-1]
        return np.linalg.inv([[covariance(1.0, a, 1.0, b) for b in orders] for a in orders])

    @cached_property
    def innovations(self) -> tuple[tuple[float, ...], Array]:
        """The precisions, and the (m, 2m) weights on both states, of m independent contrasts.

        The weights on the first state are a unit upper triangle.
        """
        root = np.linalg.cholesky(self._step.T @ self._precision @ self._step).T
        U = root / root.diagonal()[:, None]
        return tuple(root.diagonal() ** 2), np.hstack([U, -U @ np.linalg.inv(self._step)])

    def hermite(self, t: Array, integrals: int = 0) -> Array:
        """Return the (2m, points) weights on both states in the bridge's mean, or its integral."""
        end = np.tensordot(self._precision, self._with_end(t, integrals), 1)
        return np.concatenate([self.taylor(t, integrals) - np.tensordot(self._step.T, end, 1), end])

    def bridge(self, s: Array, t: Array, integrals: tuple[int, int] = (0, 0)) -> Array:
        """Return the bridge's covariance at s and t, either of which may be integrated up to."""
        (a, b), m = integrals, self.m
        known = np.tensordot(self._precision, self._with_end(s, a), 1)
        explained = np.einsum("i...,i...->...", known, self._with_end(t, b))
        return covariance(s, m - 1 + a, t, m - 1 + b) - explained


wiener = cache(Wiener)
