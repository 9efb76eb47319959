"""Special functions that scipy lacks, or computes too slowly."""

import numpy as np
from scipy.special import gammaln

from ssanova._linalg import Array

LOG_ROOT_2PI = float(np.log(2 * np.pi) / 2)
_STIRLING_FROM = 50  # where three terms of Stirling's series are exact to rounding


def stirling_remainder(x: Array) -> Array:
    """Return log Γ(x) - (x - ½) log x + x - ½ log 2π, which for large x would cancel."""
    x = np.atleast_1d(x)
    if (small := x < _STIRLING_FROM).all():
        return gammaln(x) - (x - 0.5) * np.log(x) + x - LOG_ROOT_2PI
    inverse = 1 / np.maximum(x, 1)
    remainder = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    remainder[small] = stirling_remainder(x[small])
    return remainder


def trigamma(x: Array) -> Array:
    """Return ψ'(x) to eight digits, in a tenth of scipy's time."""
    z = 1 / (x + 4)
    series = z * (1 + z * (1 / 2 + z * (1 / 6 - z * z * (1 / 30 - z * z * (1 / 42 - z * z / 30)))))
    return series + sum(1 / (x + shift) ** 2 for shift in range(4))
