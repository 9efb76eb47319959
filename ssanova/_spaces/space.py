"""What a marginal space provides.

A space of functions of one input splits into the constant, an unpenalised part with a finite
basis, and a penalised part with a reproducing kernel. Inputs are (n,) floats, (n, d) floats or
(n,) integer codes of levels. A curve is a row of floats.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np
import scipy.sparse

from ssanova._linalg import Array


class Basis(Protocol):
    """Features of a space: its unpenalised functions, then z_j with Σ z_j(x) z_j(y) ≈ R(x, y).

    The z_j are ordered from the smoothest. They are combinations of *raw* functions, of which a
    consecutive band is non-zero at any one x: four cubic B-splines, one indicator, or all of them.
    """

    @property
    def rank(self) -> int:
        """The number of z_j."""

    @property
    def band(self) -> tuple[int, int]:
        """The number of raw functions in the band, and their number in all."""

    @property
    def loadings(self) -> Array | None:
        """The (raw, features) matrix of the combinations; None for the identity."""

    def first(self, x: Array) -> Array:
        """Return the first raw function of each input's band."""

    def raw(self, x: Array) -> tuple[Array, Array]:
        """Return ``first``, and the values of the band, (band, n)."""


class Space(Protocol):
    """A marginal space."""

    @property
    def null_names(self) -> tuple[str, ...]:
        """A name for each unpenalised function."""

    @property
    def null_units(self) -> Array:
        """The matrix that turns the unpenalised functions' coefficients into the data's units."""

    @property
    def penalised(self) -> bool:
        """Whether there is a penalised part."""

    @property
    def decay(self) -> float:
        """The j-th eigenvalue of the kernel falls as j^-decay; zero if all are to be kept."""

    @property
    def count(self) -> int:
        """The number of levels of a penalised space on a finite set; zero for any other."""

    @property
    def dimension(self) -> int:
        """The number of penalised features if they decay, and are the same for any data; or 0."""

    @property
    def null_degree(self) -> int:
        """The highest degree among the unpenalised functions, as polynomials of the input."""

    @property
    def knots(self) -> Array | None:
        """The knots of the low-rank basis, if the caller chose them."""

    def position(self, x: Array) -> Array:
        """Return coordinates in which inputs that the kernel finds alike lie close together."""

    def null(self, x: Array) -> Array:
        """Return the unpenalised functions, (n, M)."""

    def prepare(self, x: Array) -> Array:
        """Return what ``kernel`` needs to know of each input, (·, n)."""

    def kernel(self, a: Array, b: Array) -> Array:
        """Return R at prepared inputs, broadcasting over all but their first axis."""

    def basis(self, x: Array, weights: Array, rank: int) -> Basis:
        """Return a basis with about ``rank`` accurate features for inputs distributed as x."""


@dataclass(frozen=True)
class Tuning:
    """The limits of a space's parameter, the logarithms that were tried, and their deviances."""

    lower: float
    upper: float
    tried: Array
    excess: Array


@runtime_checkable
class Tunable(Protocol):
    """A space with a positive parameter of its own, which is estimated if it has a ``tuning``."""

    @property
    def tuning(self) -> Tuning | None: ...

    @property
    def parameter(self) -> tuple[str, float]:
        """The parameter's name and value."""

    def tuned(self, value: float, tuning: Tuning) -> Space: ...


class WhollyPenalised:
    """The members of `Space` that are the same for every space without unpenalised functions."""

    penalised = True
    null_degree = 0
    dimension = 0
    knots = None

    @property
    def null_names(self) -> tuple[str, ...]:
        return ()

    @property
    def null_units(self) -> Array:
        return np.empty((0, 0))

    def position(self, x: Array) -> Array:
        return x

    def null(self, x: Array) -> Array:
        return np.empty((len(x), 0))


class Request(Protocol):
    """A call in a formula, with what is known of its variables when its space is chosen."""

    @property
    def label(self) -> str: ...

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the factor's variables."""

    @property
    def options(self) -> dict[str, Any]: ...

    @property
    def counts(self) -> Array:
        """The number of rows at each of the `sites`."""

    @property
    def levels(self) -> tuple[Any, ...]:
        """The levels of its groups, with those that only an option names."""

    def codes(self, labels: Sequence[Any]) -> list[int | None]:
        """Return the place of each label among the `levels`, or None where it has none."""

    def places(self, labels: Sequence[Any], where: str) -> Array:
        """Return the place of each level among some labels, which must have each just once."""

    def sites(self) -> Array:
        """Return the sampled values of its variables, (points, variables)."""

    def span(self, axis: int = 0) -> tuple[float, float]:
        """Return the least and the greatest value of one variable."""

    def order(self, default: int, allowed: range) -> int:
        """Return the option m, the order of the derivative that is penalised."""

    def flag(self, name: str) -> bool:
        """Return an option that is True or False, and by default False."""

    def require_varying(self) -> None:
        """Refuse a variable that is constant."""

    def error(self, complaint: str) -> Exception:
        """Return an error that names the call."""


def band_matrix(first: Array, offsets: Array, values: Array, total: int) -> scipy.sparse.csr_array:
    """Return the raw functions (points, total), whose ``values`` lie at offsets from the first."""
    entries = values.T.ravel(), (first[:, None] + offsets).ravel()
    starts = len(offsets) * np.arange(len(first) + 1)
    return scipy.sparse.csr_array((*entries, starts), (len(first), total))


def distinct(x: Array, weights: Array) -> tuple[Array, Array]:
    """Return the distinct inputs in sorted order, and the share of the weight on each."""
    if x.ndim == 1 and (x[1:] > x[:-1]).all():
        return x, weights / weights.sum()
    order = np.argsort(leading := x.reshape(len(x), -1)[:, 0])
    if np.diff(leading[order]).all():  # only ties need the slower way
        return x[order], weights[order] / weights.sum()
    values, index = np.unique(x, axis=None if x.ndim == 1 else 0, return_inverse=True)
    return values, np.bincount(index.ravel(), weights) / weights.sum()
