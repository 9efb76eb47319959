"""The time of summary() beside that of the fit, on the benchmark models. Run on an idle machine.

python tests/benchmarks/summary.py [CASE ...]
"""

import sys
import time

import numpy as np

from ssanova import AR1, SSANOVA

import multilevel
import release
import speed

TURNS, SECONDS = 3, 5.0  # a slow case has one turn


def random_curves(subjects):
    return multilevel.CURVES, multilevel.random_curves(subjects), {}, {}


def of_release(name):
    formula, data, family, options = release.CASES[name]()[0]
    return formula, data, {"family": family}, options


def series(index):
    _, formula, _, data = [*speed.series_models(500_000, 0.6, 1)][index]
    return formula, data, {"errors": AR1("t", by="g")}, {}


CASES = {
    **{name: lambda name=name: of_release(name) for name in release.CASES},
    **{f"curves-{count}": lambda count=count: random_curves(count) for count in (20, 200, 5000)},
    "phonetic": lambda: (
        multilevel.PHONETIC,
        multilevel.phonetic_data(),
        {"errors": AR1("t", "token")},
        {},
    ),
    **{f"series-{index}": lambda index=index: series(index) for index in range(4)},
}


def times(formula, data, model, options):
    start = time.perf_counter()
    result = SSANOVA(formula, data, **model).fit(**options)
    middle = time.perf_counter()
    str(result.summary())
    return middle - start, time.perf_counter() - middle


if __name__ == "__main__":
    times(*random_curves(5))  # which makes the imports
    for name in sys.argv[1:] or CASES:
        case, found = CASES[name](), []
        while len(found) < TURNS and np.sum(found) < SECONDS:
            found.append(times(*case))
        fit, summary = np.min(found, axis=0)
        share = summary / max(fit, 0.1)
        print(f"{name}: fit {fit:.3g} s, summary {summary:.3g} s, share {share:.2f}", flush=True)
