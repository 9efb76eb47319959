"""Polynomial and periodic splines on an interval (Craven and Wahba, 1979)."""

from dataclasses import dataclass
from math import comb, factorial

import numpy as np
from numpy.polynomial import polynomial

from ssanova._linalg import Array
from ssanova._spaces.bsplines import SplineBasis, spline_basis

# The scaled Bernoulli polynomials k_r = B_r / r!, in powers of u - 1/2.
_K = {
    0: (1,),
    1: (0, 1),
    2: (-1 / 24, 0, 1 / 2),
    3: (0, -1 / 24, 0, 1 / 6),
    4: (7 / 5760, 0, -1 / 48, 0, 1 / 24),
    5: (0, 7 / 5760, 0, -1 / 144, 0, 1 / 120),
    6: (-31 / 967680, 0, 7 / 11520, 0, -1 / 576, 0, 1 / 720),
}


def _k(r: int, u: Array) -> Array:
    """Return the scaled Bernoulli polynomial k_r at u."""
    return u - 0.5 if r == 1 else polynomial.polyval(u - 0.5, _K[r])


@dataclass(frozen=True)
class Spline:
    """Functions on [lower, upper] with the penalty ∫ (f⁽ᵐ⁾)², in u = (x - lower) / length.

    The unpenalised functions are k_1 ... k_(m-1), and the kernel is

        R(u, v) = k_m(u) k_m(v) + (-1)^(m-1) k_2m(|u - v|).

    A periodic spline has only the second term. Beyond its interval any other continues as its
    Taylor polynomial of degree m - 1, plus an independent integrated Wiener process, which leaves
    the estimate alone and makes its variance grow.
    """

    lower: float
    upper: float
    m: int = 2
    periodic: bool = False

    penalised = True
    count = dimension = 0
    knots = None

    @property
    def decay(self) -> float:
        return 2.0 * self.m

    @property
    def null_names(self) -> tuple[str, ...]:
        return () if self.periodic else ("linear", "quadratic")[: self.m - 1]

    @property
    def null_units(self) -> Array:
        powers = range(1, len(self.null_names) + 1)
        return np.diag([(self.upper - self.lower) ** -r / factorial(r) for r in powers])

    def unit(self, x: Array) -> Array:
        u = (x - self.lower) / (self.upper - self.lower)
        return u - np.floor(u) if self.periodic else u

    @property
    def null_degree(self) -> int:
        return len(self.null_names)

    def position(self, x: Array) -> Array:
        return self.unit(x)

    def null(self, x: Array) -> Array:
        u, count = self.unit(x), len(self.null_names)
        return np.array([_k(r + 1, u) for r in range(count)]).reshape(count, len(x)).T

    def prepare(self, x: Array) -> Array:
        return self.prepare_unit(self.unit(x))

    def prepare_unit(self, u: Array) -> Array:
        """Return u clipped to the interval, the distance beyond it, and k_m continued."""
        inside = np.clip(u, 0, 1)
        beyond = u - inside
        top = sum(_k(self.m - r, inside) * beyond**r / factorial(r) for r in range(self.m))
        return np.array([inside, beyond, top])

    def kernel(self, a: Array, b: Array) -> Array:
        """Return R, with k_2m evaluated by Horner's rule in (|u - v| - 1/2)²."""
        centred = np.abs(a[0] - b[0])
        centred -= 0.5
        centred *= centred
        even = (-1) ** (self.m - 1) * np.array(_K[2 * self.m][::2])
        R = centred * even[-1]
        for coefficient in even[-2:0:-1]:
            R += coefficient
            R *= centred
        R += even[0]
        if not self.periodic:
            R += a[2] * b[2]
            if a[1].any() or b[1].any():
                R += self._continuation(a, b)
        return R

    def _continuation(self, a: Array, b: Array) -> Array:
        """Return what inputs beyond the interval add to (-1)^(m-1) k_2m(|u - v|)."""
        m, gap = self.m, a[0] - b[0]
        total = np.zeros(gap.shape)
        for i in range(m):
            for j in range(i == 0, m):
                # k_r(|gap|) is differentiated as k_r of the gap's fractional part.
                derivative = (-1) ** (m - 1 + j) * _k(2 * m - i - j, gap + (gap < 0))
                total += derivative * a[1] ** i * b[1] ** j / (factorial(i) * factorial(j))
        s, t = np.abs(a[1]), np.abs(b[1])
        near, apart = np.minimum(s, t) * (a[1] * b[1] > 0), np.abs(s - t)
        for r in range(m):
            term = comb(m - 1, r) * apart ** (m - 1 - r) * near ** (m + r) / (m + r)
            total += term / factorial(m - 1) ** 2
        return total

    def basis(self, x: Array, weights: Array, rank: int) -> SplineBasis:
        null = [_K[r + 1] for r in range(len(self.null_names))]
        return spline_basis(self, null, x, weights, rank)
