"""Splines on the sphere (Wahba, 1981)."""

from dataclasses import dataclass

import numpy as np

from ssanova._linalg import Array
from ssanova._messages import SSANOVAError
from ssanova._spaces.knots import Stationary, squared_distance
from ssanova._spaces.space import Request


@dataclass(frozen=True)
class Sphere(Stationary):
    """Functions of latitude and longitude in degrees, with mean zero over the globe.

    The kernel is q(z) - 1/3, where z is the cosine of the angle between two points and
    q(z) = ∫₀¹ (1 - h)² (1 - 2hz + h²)^(-1/2) dh. With w = (1 - z) / 2,

        2 q = (12 w² - 4 w) log(1 + w^(-1/2)) - 12 w^(3/2) + 6 w + 1.
    """

    decay = 2.0

    def coordinates(self, x: Array) -> Array:
        """Return unit vectors."""
        latitude, longitude = np.radians(x.T)
        ring = np.cos(latitude)
        return np.array([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])

    def kernel(self, a: Array, b: Array) -> Array:
        w = squared_distance(a, b) / 4
        root = np.sqrt(w)
        return w * ((6 * w - 2) * np.log1p(1 / (root + 1e-150)) - 6 * root + 3) + 1 / 6


def require_latitudes(label: str, south: float, north: float) -> None:
    if south < -90 or north > 90:
        raise SSANOVAError(
            f"In {label}, the latitude runs from {south:g} to {north:g}. It comes first, "
            "in degrees within ±90."
        )


def choose_sphere(request: Request) -> Sphere:
    """Return the space of ``sphere(lat, lon)``."""
    (south, north), (west, east) = request.span(0), request.span(1)
    require_latitudes(request.label, south, north)
    if south == north and west == east:
        raise request.error("the position is constant. Remove it from the formula")
    return Sphere()
