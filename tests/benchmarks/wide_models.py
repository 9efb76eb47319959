"""Models of very many terms, with their summaries, raced against bam with its summary.

python tests/benchmarks/wide_models.py [--seed N]
"""

import argparse
import signal
import time
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

from ssanova import SSANOVA

from peers import Run, in_r, in_seconds, race, race_cells, timed
from shapes import curves, twists, waves
from sizes import sized


def simulate(inputs, n, seed, truth):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((sized(n), inputs)), columns=curves(inputs))
    return data.assign(truth=(f := truth(data)), y=rng.normal(f))


def all_pairs(seed, inputs=8, n=5_000):
    """Five inputs have curves, and two pairs of them interact."""
    names = curves(inputs := sized(inputs, 5))
    data = simulate(inputs, n, seed, lambda d: waves(d, 5) + twists(d, (1, 2), (3, 4)))
    pairs = [", ".join(pair) for pair in combinations(names, 2)]
    ours = " + ".join(f"s({x})" for x in [*names, *pairs])
    theirs = " + ".join([*(f"s({x}, bs='cr')" for x in names), *(f"ti({x})" for x in pairs)])
    return data, ours, theirs


def many_curves(seed, inputs=100, n=20_000):
    """A fifth of the inputs have curves."""
    names = curves(inputs := sized(inputs, 10))
    data = simulate(inputs, n, seed, lambda d: waves(d, inputs // 5) / 2)
    return data, *(" + ".join(f"s({x}{basis})" for x in names) for basis in ("", ", bs='cr'"))


MODELS = {
    "All pairs of eight inputs, 5,000 rows": all_pairs,
    "100 curves, 20,000 rows": many_curves,
}


def here(data, formula):
    def fit():
        result = SSANOVA(f"y ~ {formula}", data).fit()
        result.summary()
        return result

    seconds, result = timed(fit)
    assert result.converged
    return Run(seconds, result.score, result.fittedvalues.to_numpy())


def longest_wait(data, formula):
    """Return the longest time for which a signal, such as that of Ctrl-C, goes unanswered."""
    times = [time.perf_counter()]
    signal.signal(signal.SIGALRM, lambda *_: times.append(time.perf_counter()))
    signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
    here(data, formula)
    signal.setitimer(signal.ITIMER_REAL, 0)
    return np.diff([*times, time.perf_counter()]).max()


def races(seed=1):
    here(*many_curves(0, 10)[:2])  # which loads the code
    for title, model in MODELS.items():
        data, ours, theirs = model(seed)
        call = f"{{fit <- bam(y ~ {theirs}, data=d, discrete=TRUE); summary(fit); fit}}"
        runs = race(partial(here, data, ours), partial(in_r, "mgcv", call, data, warm_up=0), 1)
        wait = {"Longest wait for Ctrl-C": in_seconds(longest_wait(data, ours))}
        yield {"Model": title} | race_cells(data, *runs) | wait


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    for row in races(parser.parse_args().seed):
        print(row, flush=True)
