"""Race the working tree against a commit or another checkout, on the models of all the races.

    python tests/benchmarks/release.py COMMIT|CHECKOUT [PATTERN ...] [--toy]

A pattern such as 'poisson*' or '*@10000' chooses cases by name. Each side has a process of its own,
they take turns, and their least times are compared. Ratios are the working tree's over the other's.
"""

import argparse
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from fnmatch import fnmatch
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sizes import TOY

ROOT = Path(__file__).resolve().parents[2]
TOLERATED = 1.1  # the ratio of times, or of errors, past which a case is listed at the end
SECONDS = 2.0  # a quick case takes turns for this long
ONE_TURN_ROWS = 500_000  # a smaller case has a second turn, since its first may load code
MORE_TURNS = 2  # before a case is called slower


class Turn(NamedTuple):
    seconds: float
    rows: int
    error: float
    fitted: np.ndarray
    se: np.ndarray


# The next four functions run in the process of a side, which must choose its ssanova first.


def use_checkout(checkout):
    sys.path.insert(0, str(checkout))
    import ssanova

    assert Path(ssanova.__file__).is_relative_to(checkout), ssanova.__file__
    warnings.simplefilter("ignore", ssanova.SSANOVAWarning)


def builders():
    import cases

    return cases.MODELS | cases.MORE_MODELS


def case_names():
    return list(builders())


@lru_cache(maxsize=1)
def case_named(name):
    return builders()[name]()


def take_turn(name):
    case, start = case_named(name), time.perf_counter()
    results = [case.fit(data) for data in case.frames]
    seconds, errors = time.perf_counter() - start, []
    for result, data in zip(results, case.frames, strict=True):
        rows = data[:: 1 + len(data) // 2_000]
        band = result.get_prediction(rows, **{"which": "linear"} if case.truth_is_linear else {})
        fitted = band.predicted_mean.to_numpy()
        misses = fitted - rows.truth.to_numpy()
        errors.append(np.var(misses) if case.truth_is_linear else np.mean(misses**2))
    return Turn(seconds, len(data), np.mean(errors), fitted, band.se_mean.to_numpy())


def race(name, sides):
    """Print a case's race, and return the ratios of the times and of the errors."""
    times = []

    def both_take_turn():
        turns = [side.submit(take_turn, name).result() for side in sides]
        times.append([turn.seconds for turn in turns])
        return turns

    start = time.perf_counter()
    ours, theirs = both_take_turn()
    while time.perf_counter() - start < SECONDS or (len(times) < 2 and ours.rows < ONE_TURN_ROWS):
        both_take_turn()
    for _ in range(MORE_TURNS):
        if np.divide(*np.min(times, axis=0)) > TOLERATED:
            both_take_turn()
    (new, old), errors = np.min(times, axis=0), ours.error / theirs.error
    shift = np.sqrt(np.mean(((ours.fitted - theirs.fitted) / theirs.se) ** 2))
    print(f"{name:30}{new:9.3f}{old:9.3f}{new / old:8.2f}{errors:8.2f}{shift:12.2f}", flush=True)
    return new / old, errors


def checkout_of(other, stack):
    """Return the folder that is named, or a temporary one with the package as of that commit."""
    if Path(other, "ssanova").is_dir():
        return Path(other).resolve()
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    archive = subprocess.check_output(["git", "archive", other, "ssanova"], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other")
    parser.add_argument("patterns", nargs="*", default=["*"])
    parser.add_argument("--toy", action="store_true", help="only see that it runs")
    options, ratios, failed = parser.parse_intermixed_args(), {}, []
    os.environ[TOY] = "1" if options.toy else ""
    with ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        sides = [
            stack.enter_context(ProcessPoolExecutor(1, spawn, use_checkout, (checkout,)))
            for checkout in (ROOT, checkout_of(options.other, stack))
        ]
        known = sides[0].submit(case_names).result()
        if not (names := [n for n in known if any(fnmatch(n, p) for p in options.patterns)]):
            parser.error(f"No case matches. The cases are {' '.join(known)}.")
        for side in sides:  # so that neither compiles its loops in a case's only turn
            side.submit(take_turn, "poisson-200000").result()
        print(f"{'Case':30}{'Here, s':>9}{'There, s':>9}{'Time':>8}{'Error':>8}{'Shift, se':>12}")
        for name in names:
            try:
                ratios[name] = race(name, sides)
            except Exception as error:
                print(f"{name:30}{type(error).__name__}: {error}", flush=True)
                failed.append(name)
    worse = {"Failed": failed}
    for column, title in enumerate(["Slower", "Less accurate"]):
        worse[title] = [name for name, pair in ratios.items() if pair[column] > TOLERATED]
    if ratios:
        means = np.exp(np.log([*ratios.values()]).mean(axis=0))
        print("Geometric means: time {:.2f}, error {:.2f}".format(*means))
    for title, names in worse.items():
        print(f"{title}: {' '.join(names) or 'none'}")
    return int(any(worse.values()))


if __name__ == "__main__":
    sys.exit(main())
