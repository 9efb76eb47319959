"""Matérn's stationary processes (Stein, 1999), with a range that the fit may estimate."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from ssanova._linalg import Array
from ssanova._spaces.knots import Stationary, squared_distance
from ssanova._spaces.space import Request, Tuning

_POLYNOMIALS = {0.5: (1.0,), 1.5: (1.0, 1.0), 2.5: (1 / 3, 1.0, 1.0)}  # by ν, highest power first
# The limits of an estimated range, as shares of the distance to the nearest site and of that across
# all of them. Below the one the process is white noise. Above the other it is a polynomial spline.
_SHORTEST, _LONGEST = 0.5, 2.0
_START = 0.1  # of the distance across the sites


@dataclass(frozen=True)
class Matern(Stationary):
    """A process on Rᵈ whose correlation is a polynomial in r times exp(-r).

    Here r is the distance over the ``range``. There is no ``tuning`` if the caller gave that.
    """

    axes: int
    nu: float
    range: float
    tuning: Tuning | None = None

    @property
    def decay(self) -> float:
        return 1 + 2 * self.nu / self.axes

    def tuned(self, value: float, tuning: Tuning) -> "Matern":
        return replace(self, range=value, tuning=tuning)

    @property
    def parameter(self) -> tuple[str, float]:
        return "range", self.range

    def kernel(self, a: Array, b: Array) -> Array:
        r = np.sqrt(squared_distance(a, b)) / self.range
        return np.exp(-r) * (np.polyval(_POLYNOMIALS[self.nu], r) if self.nu > 0.5 else 1.0)


def is_valid(nu: object, length: object) -> bool:
    """Whether these are the ν and the range of a process."""
    are_numbers = all(isinstance(x, Real) and not isinstance(x, bool) for x in (nu, length))
    return are_numbers and nu in _POLYNOMIALS and 0 < length < np.inf  # type: ignore[operator]


def choose_matern(request: Request) -> Matern:
    """Return the space of ``gp(...)``."""
    from scipy.spatial import cKDTree

    sites, nu = np.unique(request.sites(), axis=0), request.options.get("nu", 1.5)
    if not is_valid(nu, 1.0):
        raise request.error(f"nu must be 0.5, 1.5 or 2.5, not {nu!r}")
    if len(sites) < 2:
        raise request.error("the position is constant. Remove it from the formula")
    if (given := request.options.get("range")) is not None:
        if not is_valid(nu, given):
            raise request.error(f"range must be a positive number, or None, not {given!r}")
        return Matern(sites.shape[1], float(nu), float(given))
    across = float(np.linalg.norm(np.ptp(sites, axis=0)))
    nearest = float(np.median(cKDTree(sites).query(sites, 2)[0][:, 1]))
    tuning = Tuning(_SHORTEST * nearest, _LONGEST * across, np.empty(0), np.empty(0))
    return Matern(sites.shape[1], float(nu), max(_START * across, tuning.lower), tuning)
