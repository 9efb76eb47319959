"""Race this checkout against another, such as the last release, on the models of speed.py.

    python tests/benchmarks/release.py OTHER_CHECKOUT [CASE ...]

Each side runs in a process of its own, and they take turns. The least time of each is compared.
"""

import os
import pickle
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from ssanova import SSANOVA
from ssanova.datasets import simulate_interaction

import speed
from peers import INTERACTION

TURNS, SECONDS = 3, 2.0  # a quick case is repeated for that long in each turn


def interaction(n, seed=1, **options):
    return INTERACTION, simulate_interaction(n, seed=seed), "gaussian", options


def family(n, name):
    data, rng = simulate_interaction(n, seed=1), np.random.default_rng(2)
    mean = np.exp(data.truth / 10)
    spread = mean if name == "poisson" else rng.gamma(3, mean / 3)
    y = spread if name == "gamma" else rng.poisson(spread)
    return "y ~ s(x1) + s(x2) + s(x3)", data.assign(y=y), name, {}


# Each case is some fits: a formula, data, a family and the arguments of the fit.
CASES = {
    "small-gcv": lambda: [
        interaction(100, seed, method="gcv", engine="exact") for seed in range(20)
    ],
    "small-reml": lambda: [interaction(100, seed, engine="exact") for seed in range(20)],
    "exact-gcv": lambda: [interaction(1000, method="gcv", engine="exact")],
    "exact-reml": lambda: [interaction(1000, engine="exact")],
    "exact-3000": lambda: [interaction(3000, method="gcv", engine="exact")],
    "ten-thousand": lambda: [interaction(10_000)],
    "million": lambda: [interaction(1_000_000)],
    "binomial-2": lambda: [(INTERACTION, speed.binary_data(2), "binomial", {})],
    "binomial-5": lambda: [(INTERACTION, speed.binary_data(5), "binomial", {})],
    "many-terms": lambda: [(*speed.many_terms_model()[:2], "gaussian", {})],
    "thin-plate": lambda: [("y ~ tp(a, b)", speed.surface(2000), "gaussian", {"method": "gcv"})],
    "large-surface": lambda: [("y ~ tp(a, b)", speed.surface(100_000), "gaussian", {})],
    "random-effect": lambda: [(INTERACTION + " + re(g)", speed.grouped_data(), "gaussian", {})],
    **{
        f"{name}-{n}": lambda n=n, name=name: [family(n, name)]
        for name in ("poisson", "gamma", "negativebinomial")
        for n in (250, 5_000, 200_000)
    },
}


def run(name):
    """Return the least time of a case, with some fitted values and their standard errors."""
    fits, times = CASES[name](), []
    for formula, data, kind, options in fits[:1]:
        SSANOVA(formula, data[:300], family=kind).fit(**options)
    while sum(times) < SECONDS:
        start = time.perf_counter()
        results = [SSANOVA(f, data, family=kind).fit(**options) for f, data, kind, options in fits]
        times.append(time.perf_counter() - start)
    found = results[0].get_prediction(fits[0][1][:1000])
    return min(times), found.predicted_mean.to_numpy(), found.se_mean.to_numpy()


def run_in(checkout, name):
    command = [sys.executable, __file__, "--run", name]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    return pickle.loads(subprocess.check_output(command, env=environment))


if __name__ == "__main__" and sys.argv[1] == "--run":
    sys.stdout.buffer.write(pickle.dumps(run(sys.argv[2])))
elif __name__ == "__main__":
    sides = Path(__file__).parents[2], Path(sys.argv[1]).resolve()
    for name in sys.argv[2:] or CASES:
        turns = [[run_in(side, name) for side in sides] for _ in range(TURNS)]
        ours, theirs = np.min([[found[0] for found in turn] for turn in turns], axis=0)
        (_, mean, _), (_, wanted, se) = turns[0]
        print(
            f"{name}: {ours:.3g} s against {theirs:.3g} s, ratio {ours / theirs:.2f}; the fits "
            f"differ by {np.sqrt(np.mean(((mean - wanted) / se) ** 2)):.1g} standard errors",
            flush=True,
        )
