"""Cut the responses into tasks, and run those here or in other processes.

Much of a response's time is the interpreter's, so threads would not share it.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import numpy as np
import pandas as pd

from ssanova._each.batches import BatchFitter
from ssanova._each.finding import Finding
from ssanova._each.responses import fault_of
from ssanova._each.separate import Separate
from ssanova._linalg import Array, slices
from ssanova._messages import progress_bar
from ssanova._threads import thread_count

_SEPARATE_FITS = 8  # in a task, if there are no batches
_WORTH_PROCESSES = 5.0  # seconds of work that is left, which repay the two that they take to start


def _task(
    separate: Separate, kept: Array, inputs: pd.DataFrame, batches: BatchFitter | None
) -> list[Finding]:
    """Fit all the responses of a small table at the ``kept`` rows, which have these ``inputs``."""
    table, found = separate.responses, dict[int, Finding | None]()
    numbers = np.flatnonzero(table.are_numbers)
    columns = dict(zip(numbers.tolist(), table.dense(numbers)[:, kept], strict=True))
    for i, name in enumerate(table.names):
        values = columns[i] if i in columns else np.asarray(table.column(i))[kept]
        if fault := fault_of(values, inputs.get(name)):
            found[i] = Finding(fault)
    admitted = [i for i, y in columns.items() if batches and i not in found and batches.admits(y)]
    with progress_bar(False):
        if batches and admitted:
            y = np.array([columns[i] for i in admitted])
            found |= zip(admitted, batches.findings(y), strict=True)
        return [found.get(i) or separate.finding(i) for i in range(len(table.names))]


def findings_of(separate: Separate) -> Iterator[Finding]:
    """Yield the finding of each response in turn. The first tasks show how long the rest take."""
    table, batches = separate.table, separate.batch_fitter()
    task = partial(_task, kept=table.kept, inputs=table.frame, batches=batches)
    spans = slices(len(separate.responses.names), batches.size if batches else _SEPARATE_FITS)
    parts = (replace(separate, responses=separate.responses.only(span)) for span in spans)
    may_share = thread_count() > 1 and find_spec("joblib") is not None
    for done, part in enumerate(parts, 1):
        start = time.perf_counter()
        yield from task(part)
        if may_share and (time.perf_counter() - start) * (len(spans) - done) > _WORTH_PROCESSES:
            from joblib import Parallel, delayed

            run = Parallel(thread_count(), "loky", return_as="generator", max_nbytes=None)
            for findings in run(map(delayed(task), parts)):
                yield from findings
            return
