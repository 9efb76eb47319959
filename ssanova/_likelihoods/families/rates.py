"""Families whose mean is a rate of events, in time or over the domain of a density.

Their rows are Poisson ones, with an exposure as the weight and the events over it as the response.
"""

from dataclasses import dataclass

import numpy as np

from ssanova._likelihoods.families.poisson import Poisson
from ssanova._linalg import Array


@dataclass(frozen=True)
class Rate(Poisson):
    """The base of the families whose mean is a rate of events."""

    is_rate = True
    counts_cases = True
    is_discrete = False
    takes_scale = False
    has_distribution = False

    def saturated(self, y: Array, weights: Array, scale: float) -> Array:
        return weights * y * (np.log(np.where(y > 0, y, 1)) - 1)

    def tails(self, y: Array, mean: Array, precision: Array) -> tuple[Array, Array]:
        """Return a time's two tails, given whether it is an event's and its cumulative hazard."""
        return -np.expm1(-mean), y * np.exp(-mean)

    def mass(self, y: Array, mean: Array, precision: Array) -> Array:
        """Return the chance of all the times that a censored one stands for."""
        return (1 - y) * np.exp(-mean)


@dataclass(frozen=True)
class Cox(Rate):
    """A hazard that is a multiple of a free baseline."""

    name = "cox"


@dataclass(frozen=True)
class Hazard(Rate):
    """A hazard that is modelled whole.

    Attributes
    ----------
    time : the column that its terms know time by.
    edges : of the intervals on which it is taken as constant.
    """

    time: str = ""
    edges: tuple[float, ...] = ()

    name = "hazard"


@dataclass(frozen=True)
class Intensity(Rate):
    """A multiple of a density.

    Attributes
    ----------
    edges : of the cells along each numeric variable that it is a density of, by key.
    factors : the keys of the others.
    warps : the key of each variable that the terms see warped, and the fields of its `Warp`.
    """

    edges: tuple[tuple[str, Array], ...] = ()
    factors: tuple[str, ...] = ()
    warps: tuple[tuple[str, float, float, Array, Array], ...] = ()

    name = "density"

    def __eq__(self, other: object) -> bool:
        return self is other

    def __hash__(self) -> int:
        return id(self)
