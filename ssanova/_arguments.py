"""Checks of the plain arguments that public functions take."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from ssanova._messages import SSANOVAError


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


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise SSANOVAError(
            f"seed must be a non-negative integer or a numpy Generator, not {seed!r}."
        ) from None
