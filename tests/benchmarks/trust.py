"""How often a fit warns, of sound data and of data that break its assumptions; and the bootstrap.

python tests/benchmarks/trust.py [STUDY ...] [--runs N] [--seed SEED]
"""

import argparse
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

from ssanova import SSANOVA, SSANOVAWarning

RESPONSES = {
    "gaussian": lambda rng, f: rng.normal(f, rng.choice([0.1, 0.3, 1.0])),
    "binomial": lambda rng, f: rng.binomial(1, expit(f)),
    "poisson": lambda rng, f: rng.poisson(np.exp(f + rng.choice([-1, 1, 3]))),
    "gamma": lambda rng, f: rng.gamma(3, np.exp(f)),
    "negativebinomial": lambda rng, f: rng.poisson(rng.gamma(2, np.exp(f + 1))),
    "quasipoisson": lambda rng, f: rng.poisson(rng.gamma(np.exp(f + 1.5) / 2, 2)),
}
TERMS = ["s(t)", "s(t) + s(x)", "s(x) + g", "s(t) * s(x)", "s(t) + re(k)", "s(t) * s(g) + x"]


def inputs(rng, n, terms):
    """Return a regular time, a scattered input, two factors, and a truth that the terms can fit."""
    data = pd.DataFrame({"t": np.arange(n) / n, "x": rng.random(n)})
    data["g"], data["k"] = rng.choice([*"abc"], n), rng.integers(0, 10, n)
    pieces = {
        "s(t)": np.sin(rng.uniform(0, 20) * data.t),
        "s(x)": np.cos(rng.uniform(0, 8) * data.x),
        "g": 0.5 * (data.g == "b"),
        "re(k)": rng.normal(0, 0.4, 10)[data.k],
    }
    return data, sum(piece for name, piece in pieces.items() if name in terms)


def said(formula, data, **model):
    """Return the first words of each warning of a fit."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        SSANOVA(formula, data, **model).fit()
    return [" ".join(str(w.message).split()[:4]) for w in caught if w.category is SSANOVAWarning]


def sound_model(rng, run):
    family, terms = [*RESPONSES][run % len(RESPONSES)], rng.choice(TERMS)
    data, truth = inputs(rng, rng.choice([60, 100, 200, 500, 1000]), terms)
    return f"y ~ {terms}", data.assign(y=RESPONSES[family](rng, truth)), family


def sound(rng, run):
    formula, data, family = sound_model(rng, run)
    return said(formula, data, family=family)


def advised(rng, run):
    """Return the checks of a sound model that give advice."""
    formula, data, family = sound_model(rng, run)
    with warnings.catch_warnings(action="ignore", category=SSANOVAWarning):
        table = SSANOVA(formula, data, family=family).fit().check()
    return list(table.index[table.advice != ""])


def autocorrelated(rng, run):
    data, truth = inputs(rng, 200, terms := TERMS[run % len(TERMS)])
    errors = lfilter([1], [1, -0.6], rng.normal(0, rng.choice([0.1, 0.3, 1.0]), 250))[50:]
    return said(f"y ~ {terms}", data.assign(y=truth + errors))


def overdispersed(rng, run):
    data, truth = inputs(rng, 200, terms := TERMS[run % len(TERMS)])
    mean = np.exp(truth + rng.choice([0, 1.5, 3]))
    return said(
        f"y ~ {terms}", data.assign(y=rng.poisson(rng.gamma(mean / 2, 2))), family="poisson"
    )


def bootstrap(runs, seed):
    for n in (30, 100, 300):
        for formula in ("y ~ s(a)", "y ~ s(a) + s(b)"):
            for method in ("reml", "gcv"):
                ratios = []
                for run in range(runs):
                    rng = np.random.default_rng([seed, n, run])
                    data = pd.DataFrame(rng.random((n, 2)), columns=["a", "b"])
                    truth = np.sin(6 * data.a) + ("b" in formula) * data.b**2
                    data = data.assign(y=rng.normal(truth, 0.3)).iloc[rng.integers(0, n, n)]
                    with warnings.catch_warnings(action="ignore", category=SSANOVAWarning):
                        ratios.append(SSANOVA(formula, data).fit(method).scale / 0.09)
                within = np.mean(np.abs(np.log(ratios)) < np.log(3))
                print(
                    f"bootstrap, n = {n}, {formula}, {method}: {within:.1%} within a factor of 3",
                    flush=True,
                )


def warnings_of(study, runs, seed):
    found = [study(np.random.default_rng([seed, run]), run) for run in range(runs)]
    kinds = dict(Counter(text for own in found for text in own))
    print(
        f"{study.__name__}: {np.mean([*map(bool, found)]):.1%} of {runs} warn; {kinds}", flush=True
    )


STUDIES = {
    "sound": lambda runs, seed: warnings_of(sound, runs or 1000, seed),
    "advised": lambda runs, seed: warnings_of(advised, runs or 300, seed),
    "autocorrelated": lambda runs, seed: warnings_of(autocorrelated, runs or 300, seed),
    "overdispersed": lambda runs, seed: warnings_of(overdispersed, runs or 300, seed),
    "bootstrap": lambda runs, seed: bootstrap(runs or 200, seed),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--runs", type=int)
    parser.add_argument("--seed", type=int, default=2026)
    options = parser.parse_args()
    for name in options.studies:
        STUDIES[name](options.runs, options.seed)
