"""How numba compiles the package's loops. Importing this is slow, so it is done late."""

from collections.abc import Callable
from typing import Any

import numba

_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}

inlined: Any = numba.njit(inline="always")
# For a sum that may be taken in any order, and so by vector instructions.
reordered: Any = numba.njit(fastmath={"contract", "reassoc"})


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that releases the interpreter's lock, and keep it on disk if possible."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder is writable, so each process must compile
        return numba.njit(**_OPTIONS)(function)
