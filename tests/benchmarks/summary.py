"""The time of summary() beside that of the fit, on the models of the races."""

import time

import numpy as np

from cases import MODELS
from sizes import sized

TURNS, SECONDS = 3, 5.0  # a slow case has one turn
QUICK = 0.1  # a quicker fit counts as this many seconds


def times(case):
    start = time.perf_counter()
    result = case.fit(case.frames[0])
    middle = time.perf_counter()
    str(result.summary())
    return middle - start, time.perf_counter() - middle


def table():
    times(MODELS["curves-20"]())  # which makes the imports
    shares = {}
    for name, build in MODELS.items():
        case, found = build(), []
        while len(found) < sized(TURNS, 1) and np.sum(found) < SECONDS:
            found.append(times(case))
        fit, summary = np.min(found, axis=0)
        shares[name] = summary / max(fit, QUICK)
        print(f"{name}: fit {fit:.3g} s, summary {summary:.3g} s", flush=True)
    worst = max(shares, key=shares.get)
    yield {
        "Models": len(shares),
        "Summary no slower than the fit": sum(share <= 1 for share in shares.values()),
        "Largest ratio of summary to fit": f"{shares[worst]:.2f}",
        "Its model": f"`{worst}`",
    }
