"""Run loops over the rows on all the cores."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

CACHED_ROWS = 2**17  # for a task of numpy's: enough to hide the interpreter, and few for the cache


def thread_count() -> int:
    """Return the cores that this process may use, within any limit such as joblib's workers get."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = (os.environ.get(name, "") for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"))
    return max(min([cores or 1, *(int(limit) for limit in limits if limit.isdecimal())]), 1)


def in_threads(work: Callable[[T], R], tasks: Iterable[T]) -> Iterator[R]:
    """Yield the results in the order of the tasks, with few of them held at any time."""
    tasks = iter(tasks)
    tasks = chain(first := list(islice(tasks, 2)), tasks)
    if (threads := thread_count()) == 1 or len(first) < 2:
        yield from map(work, tasks)
        return
    with ThreadPoolExecutor(threads) as pool:
        waiting = deque[Future[R]]()
        for task in tasks:
            waiting.append(pool.submit(work, task))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        yield from (future.result() for future in waiting)
