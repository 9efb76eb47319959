"""The partitions of a Dask frame, computed once and kept in memory or on disk for many passes."""

import pickle
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import dask
import pandas as pd

from ssanova._messages import filters_restored

_IN_MEMORY = 2**29  # bytes, which any worker can spare
_SHARE_OF_DISK = 0.5  # of the free space, since Dask and other programs need the rest


def _write(partition: pd.DataFrame, path: Path, reserve: float) -> bool:
    """Write a partition, unless the worker cannot see the folder or the disk is filling up."""
    with suppress(OSError):
        if shutil.disk_usage(path.parent).free > reserve:
            with path.open("wb") as file:
                pickle.dump(partition, file, pickle.HIGHEST_PROTOCOL)
            return True
    return False


def _read(path: Path) -> pd.DataFrame:
    """Read a partition. `pd.read_pickle` would mute the warnings of every other thread."""
    with path.open("rb") as file:
        return pickle.load(file)


def _on_disk(frame: Any, size: int, cleanup: ExitStack) -> list[Any]:
    """Write the partitions to a folder that only this user can open, and return their readers."""
    try:
        parent = dask.config.get("temporary-directory", None)
        made = TemporaryDirectory(prefix="ssanova-", dir=parent, ignore_cleanup_errors=True)
        folder = Path(cleanup.enter_context(made)).absolute()
        free = shutil.disk_usage(folder).free
    except OSError:
        return []
    if size > _SHARE_OF_DISK * free:
        return []
    parts = {folder / f"{i}.pkl": part for i, part in enumerate(frame.to_delayed())}
    write, reserve = dask.delayed(_write), (1 - _SHARE_OF_DISK) * free
    if all(dask.compute(*(write(part, path, reserve) for path, part in parts.items()))):
        return [dask.delayed(_read)(path) for path in parts]
    cleanup.close()
    return []


@contextmanager
def kept_partitions(frame: Any, size: int) -> Iterator[list[Any]]:
    """Give a delayed copy of each partition, or none if there is no room for ``size`` bytes.

    The list is emptied at the end, so whatever still holds it goes back to the frame.
    """
    with ExitStack() as cleanup:
        is_small = size <= _IN_MEMORY
        with filters_restored():
            copies = frame.persist().to_delayed() if is_small else _on_disk(frame, size, cleanup)
        cleanup.callback(copies.clear)
        yield copies
