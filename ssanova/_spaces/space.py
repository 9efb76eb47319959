"""What a marginal space provides.

A space of functions of one input splits into the constant, an unpenalised part with a finite
basis, and a penalised part with a reproducing kernel. Inputs are (n,) floats, (n, d) floats or
(n,) integer codes of levels.
"""

from typing import Protocol

import numpy as np

from ssanova._linalg import Array, matmul


class Basis(Protocol):
    """Features of a space: its unpenalised functions, then z_j with Σ z_j(x) z_j(y) ≈ R(x, y).

    The z_j are ordered from the smoothest. They are combinations of *raw* functions of which only
    a few are non-zero at any one x, so that neighbouring rows need only a small matrix.
    """

    @property
    def rank(self) -> int:
        """The number of z_j."""

    @property
    def band(self) -> tuple[int, int]:
        """The number of raw functions that are non-zero at one x, and their number in all."""

    def position(self, x: Array) -> Array:
        """Return the first raw function that is non-zero at each input."""

    def local(self, x: Array) -> tuple[Array, Array | None]:
        """Return the raw functions in use (w, n), and their loadings on the features (w, ·).

        The loadings are None if the raw functions are the features.
        """


class Space(Protocol):
    """A marginal space."""

    @property
    def null_names(self) -> tuple[str, ...]:
        """A name for each unpenalised function."""

    @property
    def null_units(self) -> Array:
        """The matrix that turns their coefficients into the data's units."""

    @property
    def penalised(self) -> bool:
        """Whether there is a penalised part."""

    @property
    def decay(self) -> float:
        """The j-th eigenvalue of the kernel falls as j^-decay; zero if all are to be kept."""

    def null(self, x: Array) -> Array:
        """Return the unpenalised functions, (n, M)."""

    def prepare(self, x: Array) -> Array:
        """Return what ``kernel`` needs to know of each input, (·, n)."""

    def kernel(self, a: Array, b: Array) -> Array:
        """Return R at prepared inputs, broadcasting over all but their first axis."""

    def basis(self, x: Array, weights: Array, rank: int) -> Basis:
        """Return a basis with about ``rank`` accurate features for inputs distributed as x."""


def features(basis: Basis, x: Array) -> Array:
    """Evaluate every feature of a basis, (features, n)."""
    values, loadings = basis.local(x)
    return values if loadings is None else matmul(loadings.T, values)


def distinct(x: Array, weights: Array) -> tuple[Array, Array]:
    """Return the distinct inputs in sorted order, and the share of the weight on each."""
    values, index = np.unique(x, axis=None if x.ndim == 1 else 0, return_inverse=True)
    return values, np.bincount(index.ravel(), weights) / weights.sum()
