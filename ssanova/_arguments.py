"""Checks of the plain arguments that public functions take."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, listing


def positive(argument: str, value: Any) -> float:
    """Return the value as a float, or refuse one that is not a finite positive number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise SSANOVAError(f"{argument} must be a positive number, not {value!r}.")
    return float(value)


def whole_number(argument: str, value: Any, least: int) -> int:
    """Return the value as an int, or refuse one that is not a whole number from ``least`` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise SSANOVAError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def require_callback(callback: Any) -> None:
    """Refuse a ``callback=`` that is neither None nor a function."""
    if callback is not None and not callable(callback):
        raise SSANOVAError(f"callback must be a function of one record, not {callback!r}.")


def generator(seed: Any) -> np.random.Generator:
    """Return numpy's random generator for a seed, or refuse one that it cannot take."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise SSANOVAError(
            f"seed must be a non-negative integer or a numpy Generator, not {seed!r}."
        ) from None


def probabilities(argument: str, value: Any) -> Array:
    """Return one probability, or several, as a vector."""
    chances = np.ravel(value)
    if chances.dtype.kind not in "iuf" or not ((chances >= 0) & (chances <= 1)).all():
        raise SSANOVAError(
            f"{argument} must be probabilities from 0 to 1, not {listing(chances.tolist())}."
        )
    return chances
