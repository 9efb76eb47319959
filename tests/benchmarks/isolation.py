"""Run a function in a process of its own, so that a crash, a hang or its memory stays there."""

import multiprocessing
import re
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from ssanova import SSANOVA

CRASHED, TIMED_OUT = "crashed", "timed out"


class Outcome(NamedTuple):
    value: Any = None
    failure: str = ""  # CRASHED, TIMED_OUT, or an exception's class and message


def _send_outcome(pipe, function, arguments):
    try:
        pipe.send(Outcome(function(*arguments)))
    except Exception as error:
        pipe.send(Outcome(failure=f"{type(error).__name__}: {error}"))


def forked(function, *arguments, limit):
    """Call a function in a copy of this process, and end the copy after ``limit`` seconds."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_send_outcome, args=(sender, function, arguments))
    child.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(limit) else Outcome(failure=TIMED_OUT)
    except EOFError:
        return Outcome(failure=CRASHED)
    finally:
        child.kill()
        child.join()
        receiver.close()


def in_new_process(function, *arguments):
    """Call a function in a fresh interpreter, whose peak memory owes nothing to this one."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def peak_gib(process="self"):
    """Return the peak resident memory of a process. getrusage would count its parent's too."""
    status = Path(f"/proc/{process}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) / 2**20


def watched_fit(formula, data, clock=time.perf_counter, **model):
    """Return a fit, its seconds from the formula to the result, and the warnings that it gave."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        start = clock()
        result = SSANOVA(formula, data, **model).fit()
        seconds = clock() - start
    return result, seconds, [str(warning.message) for warning in caught]
