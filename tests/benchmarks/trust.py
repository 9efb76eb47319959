"""How often a fit warns, of sound data and of faulty data; and fits to bootstrap resamples."""

import warnings
from collections import Counter
from itertools import product

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

from ssanova import AR1, SSANOVA, SSANOVAWarning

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
MULTILEVEL = [
    "t + arm + (1 | who)",
    "t * arm + (t | who)",
    "t + s(x) + re(who)",
    "t + s(x) + (t || who)",
    "t + re(site) + re(who)",
]
SURVIVAL = ["x + g", "s(x) + g", "s(t) + s(x)", "re(k) + s(x)", "s(t) * g"]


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


def first_words(caught):
    return [" ".join(str(w.message).split()[:4]) for w in caught if w.category is SSANOVAWarning]


def said(formula, data, **model):
    """Return the first words of each warning of a fit."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        SSANOVA(formula, data, **model).fit()
    return first_words(caught)


def sound_model(rng, run):
    family, terms = [*RESPONSES][run % len(RESPONSES)], rng.choice(TERMS)
    data, truth = inputs(rng, rng.choice([60, 100, 200, 500, 1000]), terms)
    return f"y ~ {terms}", data.assign(y=RESPONSES[family](rng, truth)), {"family": family}


def multilevel_model(rng, run):
    """Return subjects with two to eight visits, of which some may be missed."""
    family = rng.choice(["gaussian"] * 4 + ["binomial", "poisson", "gamma"])
    terms, subjects = MULTILEVEL[run % len(MULTILEVEL)], rng.choice([20, 50, 120])
    who, t = np.indices((subjects, rng.choice([4, 8] if "t |" in terms else [2, 4, 8])))
    data = pd.DataFrame({"who": who.ravel(), "t": t.ravel(), "x": rng.random(t.size)})
    data = data[rng.random(t.size) < rng.choice([0.7, 1])]
    data = data.assign(arm=np.where(data.who % 2, "a", "b"), site=data.who % 7)
    own = rng.normal(0, rng.choice([0.3, 1]), (3, subjects))
    truth = own[0, data.who] + 0.1 * data.t + np.sin(5 * data.x) * ("s(x)" in terms)
    truth += own[1, data.who] * data.t / 4 * ("t |" in terms) + own[2, data.site] * (
        "site" in terms
    )
    return f"y ~ {terms}", data.assign(y=RESPONSES[family](rng, truth)), {"family": family}


def survival_model(rng, run):
    """Return Weibull times with proportional hazards, which may be rounded."""
    family, terms = ["cox", "cox", "hazard"][run % 3], rng.choice(SURVIVAL)
    data, truth = inputs(rng, n := rng.choice([100, 200, 500]), terms)
    due = (rng.exponential(np.exp(-truth))) ** rng.choice([0.7, 1])
    end = rng.uniform(0, rng.choice([2, 6]), n)
    data = data.assign(time=np.minimum(due, end), event=due < end)
    if family == "cox" and rng.random() < 0.5:
        data["time"], terms = data.time.round(1), f"{terms} + strata(k)".replace("re(k) + ", "")
    terms += " + s(np.log(time))" * (family == "hazard")
    return f"Surv(time, event) ~ {terms}", data, {"family": family}


def other_model(rng, run):
    """Return a response with AR(1) errors, a changing variance, or one of the rarer families."""
    data, f = inputs(rng, n := rng.choice([100, 300]), terms := rng.choice(TERMS[:3]))
    y, model = [
        (f + lfilter([0.3], [1, -0.6], rng.normal(size=n + 50))[50:], {"errors": AR1("t")}),
        (rng.normal(f, 0.2 * np.exp(data.x)), {"variance": "~ x"}),
        (f + 0.3 * rng.standard_t(4, n), {"family": "t"}),
        (rng.beta(20 * expit(f), 20 * expit(-f)), {"family": "beta"}),
        (rng.gamma(2 * rng.poisson(2 * np.exp(f * 2 / 3)), np.exp(f / 3)), {"family": "tweedie"}),
        (np.digitize(rng.logistic(f), [-1, 0, 1]), {"family": "ordinal"}),
    ][run % 6]
    return f"y ~ {terms}", data.assign(y=y), model


def findings(formula, data, model):
    """Return the first words of each warning of a fit, and the checks that give advice."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = SSANOVA(formula, data, **model).fit().check()
    return first_words(caught), list(table.index[table.advice != ""])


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


def _row(title, by, found):
    print(f"{title}, {by}: {dict(Counter(text for texts in found for text in texts))}")
    share = np.mean([*map(bool, found)])
    return {"Data": title, "Fits": f"{len(found):,}", "Counted if": by, "Share": f"{share:.1%}"}


def _runs(study, runs):
    return [study(np.random.default_rng([SEED, run]), run) for run in range(sized(runs, 6))]


def warning_rates():
    for title, study in (
        ("Sound: six families, n from 60 to 1,000", sound_model),
        ("Sound: multilevel, with 20 to 120 subjects", multilevel_model),
        ("Sound: Cox and hazard models, n from 100 to 500", survival_model),
        ("Sound: AR(1) errors, `variance=` and four more families", other_model),
    ):
        warned, advised = zip(*(findings(*model) for model in _runs(study, 300)), strict=True)
        yield _row(title, "`fit()` warns", warned)
        yield _row("The same", "`check()` advises", advised)
    for title, study in (
        ("AR(1) errors with ρ = 0.6, n = 200", autocorrelated),
        ("Counts with three times the Poisson variance, n = 200", overdispersed),
    ):
        yield _row(title, "`fit()` warns", _runs(study, 300))
