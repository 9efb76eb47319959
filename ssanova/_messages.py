"""What the package says to its user: errors, warnings and the progress bar."""

import contextlib
import difflib
import functools
import inspect
import os
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

# Our files, and those of the wrappers through which they call each other, such as cached_property.
_INSIDE = (f"{Path(__file__).parent}{os.sep}", functools.__file__, contextlib.__file__)
_PATIENCE = 2.0  # seconds before the bar appears by itself
# What a missing (as under pythonw), closed or broken sys.stderr raises. None may stop a fit.
_NO_STREAM = (AttributeError, OSError, ValueError)


class SSANOVAError(ValueError):
    """A formula, data set, argument or file that cannot be used. The message says why.

    Examples
    --------
    >>> import ssanova
    >>> try:
    ...     ssanova.SSANOVA("y ~ s(x)", {"y": [1, 2, 3]})
    ... except ssanova.SSANOVAError as error:
    ...     cause = str(error)
    """

    __module__ = "ssanova"


class SSANOVAWarning(UserWarning):
    """A fit that went through but may not be what was meant, or did not converge.

    Examples
    --------
    >>> import warnings
    >>> import ssanova
    >>> warnings.simplefilter("error", ssanova.SSANOVAWarning)
    """

    __module__ = "ssanova"


@contextmanager
def filters_restored() -> Iterator[None]:
    """Put back the warning filters after work in threads.

    pandas mutes warnings for moments at a time. Threads can undo that out of order, which leaves
    ours muted for good.
    """
    with warnings.catch_warnings():
        yield


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_INSIDE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SSANOVAWarning, stacklevel=level)


def listing(items: Iterable[Any], most: int = 6) -> str:
    """Quote the first few items."""
    quoted = [repr(item)[:60] for item in items]
    more = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more


def suggestion(name: Any, choices: Iterable[Any]) -> str:
    """Return a sentence with the nearest of the choices, or with all of them if none is near."""
    folded = {str(choice).strip("\ufeff \t\xa0").lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).lower(), folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    return f"The choices are {listing(folded.values(), 12)}." if folded else "There are none."


def choose(argument: str, value: Any, choices: Iterable[str]) -> str:
    """Return the choice that ``value`` names, in any letter case."""
    choices = list(choices)
    if isinstance(value, str) and value.lower() in choices:
        return value.lower()
    raise SSANOVAError(f"Unknown {argument} {value!r}. {suggestion(value, choices)}")


@cache
def _bar_class() -> type:
    """Return a tqdm that survives a broken stream. Its own would then keep a lock for ever."""
    from tqdm.auto import tqdm

    class Tolerant(tqdm):
        def display(self, *args: Any, **options: Any) -> Any:
            with suppress(*_NO_STREAM):
                return super().display(*args, **options)

    return Tolerant


class _Bar:
    """A tqdm bar that is not created until the work has gone on for a while."""

    def __init__(self, delay: float, total: int | None) -> None:
        self.total = total
        self.due = time.monotonic() + delay
        self.steps = 0
        self.shown: Any = None

    def advance(self, stage: str) -> None:
        self.steps += 1
        with suppress(*_NO_STREAM):
            self._show(stage)

    def close(self) -> None:
        if self.shown is not None:
            with suppress(*_NO_STREAM):
                self.shown.close()

    def _show(self, stage: str) -> None:
        if self.shown is None and time.monotonic() >= self.due:
            self.shown = _bar_class()(
                desc=stage, total=self.total, initial=self.steps - 1, unit=" steps", leave=False
            )
        if self.shown is not None:
            self.shown.set_description_str(stage, refresh=False)
            self.shown.update()


_bar: ContextVar[_Bar | None] = ContextVar("bar", default=None)


def _is_shown(wanted: bool | None) -> bool:
    """Whether to show a bar: if it is asked for, or by default on a terminal or in a notebook."""
    with suppress(*_NO_STREAM):
        if sys.stderr is not None and not getattr(sys.stderr, "closed", False):
            watched = wanted is None and ("ipykernel" in sys.modules or sys.stderr.isatty())
            return bool(wanted or watched)
    return False


@contextmanager
def progress_bar(wanted: bool | None = None, total: int | None = None) -> Iterator[None]:
    """Show the enclosed work always, never, or (None) once it is long and someone is watching.

    ``total`` is the number of its steps, if that is known.
    """
    bar = _Bar(0 if wanted else _PATIENCE, total) if _is_shown(wanted) else None
    token = _bar.set(bar)
    try:
        yield
    finally:
        _bar.reset(token)
        if bar is not None:
            bar.close()


def advance(stage: str) -> None:
    """Count one step of work on the bar, if there is one."""
    if (bar := _bar.get()) is not None:
        bar.advance(stage)
