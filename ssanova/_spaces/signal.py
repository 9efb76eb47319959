"""Regression on a curve: ∫ X(t) β(t) dt, where β is a cubic spline (Ramsay and Dalzell, 1991)."""

from dataclasses import dataclass

import numpy as np

from ssanova._linalg import Array, matmul
from ssanova._spaces.functional import Functional, cubic_features
from ssanova._spaces.space import Request

_FEATURES = 200  # of β, which hold some seventy peaks
_ROUNDING = 1e-6  # of an integral, by which those of normalised curves in a file may differ
NULL_NAMES = "constant", "linear"


@dataclass(frozen=True)
class Signal(Functional):
    """Sums of a curve over its ``positions``, with a column of ``weights`` for each feature."""

    null_names: tuple[str, ...]
    positions: Array
    weights: Array

    @property
    def dimension(self) -> int:
        return int(self.weights.shape[1]) - len(self.null_names)

    def features(self, x: Array, size: int) -> Array:
        return matmul(self.weights[:, :size].T, x.T)


def widths_at(positions: Array) -> Array:
    """Return the stretch that each position stands for, which at either end is one whole gap."""
    return np.abs(np.gradient(positions))


def _positions(request: Request, size: int) -> Array:
    if (given := request.options.get("at")) is None:
        return np.arange(size, dtype=float)
    try:
        at = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        at = np.array(np.nan)
    if at.shape != (size,) or not np.isfinite(at).all():
        raise request.error(f"at must hold a finite number for each of the {size:,} columns")
    if not ((np.diff(at) > 0).all() or (np.diff(at) < 0).all()):
        raise request.error("at must rise or fall all the way. Put the columns in its order")
    return at


def choose_signal(request: Request) -> Signal:
    """Return the space of ``signal(columns)``.

    If all curves have the same integral, the intercept holds the level of β, which is left out.
    """
    curves = request.sites()
    at = _positions(request, curves.shape[1])
    if not np.ptp(curves, axis=0).any():
        raise request.error("every row has the same curve. Remove it from the formula")
    weights = widths_at(at)[:, None] * cubic_features(at, _FEATURES)
    size = matmul(np.abs(curves), weights[:, 0]).max()
    is_level = np.ptp(matmul(curves, weights[:, 0])) <= _ROUNDING * size
    return Signal(NULL_NAMES[int(is_level) :], at, weights[:, int(is_level) :])
