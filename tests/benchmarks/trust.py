"""How often a fit warns, of sound data and of faulty data; and fits to bootstrap resamples."""

import warnings
from collections import Counter
from itertools import product

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

from ssanova import SSANOVA, SSANOVAWarning

from sizes import sized

SEED = 2026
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


def resampled_scale(n, formula, method, run):
    """Return the scale that is estimated from a bootstrap resample, over the true scale."""
    rng = np.random.default_rng([SEED, n, run])
    data = pd.DataFrame(rng.random((n, 2)), columns=["a", "b"])
    truth = np.sin(6 * data.a) + ("b" in formula) * data.b**2
    data = data.assign(y=rng.normal(truth, 0.3)).iloc[rng.integers(0, n, n)]
    with warnings.catch_warnings(action="ignore", category=SSANOVAWarning):
        return SSANOVA(formula, data).fit(method).scale / 0.09


def bootstrap():
    for n in (30, 100, 300):
        shares = []
        for model in product(["y ~ s(a)", "y ~ s(a) + s(b)"], ["reml", "gcv"]):
            ratios = [resampled_scale(n, *model, run) for run in range(sized(200, 2))]
            shares.append(np.mean(np.abs(np.log(ratios)) < np.log(3)))
        yield {"n": n, "Lowest share": f"{min(shares):.0%}", "Highest": f"{max(shares):.0%}"}


def warning_rates():
    for title, by, study, runs in (
        ("Sound: six families, n from 60 to 1,000", "`fit()` warns", sound, 1000),
        ("The same", "`check()` advises", advised, 300),
        ("AR(1) errors with ρ = 0.6, n = 200", "`fit()` warns", autocorrelated, 300),
        (
            "Counts with three times the Poisson variance, n = 200",
            "`fit()` warns",
            overdispersed,
            300,
        ),
    ):
        found = [study(np.random.default_rng([SEED, run]), run) for run in range(sized(runs, 6))]
        print(f"{study.__name__}: {dict(Counter(text for texts in found for text in texts))}")
        share = np.mean([*map(bool, found)])
        yield {"Data": title, "Fits": f"{runs:,}", "Counted if": by, "Share": f"{share:.1%}"}
