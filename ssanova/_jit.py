"""How numba compiles the package's loops. Importing this is slow, so it is done late."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache

_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}

# Under NUMBA_DISABLE_JIT=1 the loops run as Python, far more slowly than numpy's dense products.
IS_DISABLED = bool(numba.config.DISABLE_JIT)  # type: ignore[attr-defined]

inlined: Any = numba.njit(inline="always")
# For a sum that may be taken in any order, and so by vector instructions.
reordered: Any = numba.njit(fastmath={"contract", "reassoc"})


class _OptionalCache(FunctionCache):
    """numba's cache on disk, for which a damaged file or a full disk is a miss and no error."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            self._forget()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            self._forget()  # the index is written first, and may now name a file of older code

    def _forget(self) -> None:
        """Empty the index, so that the function's files are written anew."""
        with suppress(OSError):
            self.flush()


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that releases the interpreter's lock, and keep it on disk if possible."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # no folder is writable, so each process must compile
        dispatcher._cache = _OptionalCache(function)  # as cache=True does with numba's own class
    return dispatcher
