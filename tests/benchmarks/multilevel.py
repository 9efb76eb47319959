"""Races of multilevel models against mgcv and lme4, and their growth with the number of levels.

InstEval comes from lme4, through R.
"""

import io
import subprocess
import time
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from ssanova import AR1, SSANOVA

from isolation import in_new_process, peak_gib
from peers import Run, in_r, in_seconds, race, race_cells, time_cells
from sizes import sized

CURVES = "y ~ s(t) + re(who) + re(who):s(t)"
SEED = 1


def curves_of(rng, codes, t, sizes=(0.7, 0.5, 0.3, 0.15)):
    heights = rng.normal(0, sizes, (codes.max() + 1, len(sizes)))[codes]
    return np.sum(heights * np.cos(np.pi * np.outer(t, range(len(sizes)))), axis=1)


def random_curves(subjects, points=50):
    rng = np.random.default_rng(SEED)
    who, t = np.repeat(range(subjects), points), np.tile(np.linspace(0, 1, points), subjects)
    truth = np.sin(6 * t) + curves_of(rng, who, t)
    return pd.DataFrame({"who": who, "t": t, "truth": truth, "y": rng.normal(truth, 0.3)})


def random_intercepts(levels):
    rng = np.random.default_rng(SEED)
    who, (a, b) = rng.permutation(10 * levels) % levels, rng.random((2, 10 * levels))
    truth = np.sin(6 * a) + np.exp(b) + rng.normal(0, 0.7, levels)[who]
    return pd.DataFrame({"who": who, "a": a, "b": b, "truth": truth, "y": rng.normal(truth)})


def here(formula, data, summary=False, **model):
    SSANOVA(CURVES, random_curves(50, 10)).fit().summary()  # makes the imports
    start = time.perf_counter()
    result = SSANOVA(formula, data, **model).fit()
    if summary:
        str(result.summary())
    seconds = time.perf_counter() - start
    assert result.converged
    return Run(seconds, result.score, result.fittedvalues.to_numpy())


def curves():
    data = random_curves(sized(200, 20))
    call = """bam(y ~ s(t) + s(t, who, bs="fs", m=1), data=transform(d, who=factor(who)),
        discrete=TRUE)"""
    theirs = partial(in_r, "mgcv", call, data, warm_up=500)
    cells = race_cells(data, *race(partial(here, CURVES, data), theirs, turns=1))
    return {"Model": "200 random curves of 50 points", "Peer": "`bam`", **cells}


def many_curves():
    seconds = here(CURVES, random_curves(sized(5000, 50)), summary=True).seconds
    return {"Model": "5,000 of them, with the summary", "ssanova": in_seconds(seconds)}


def insteval():
    script = f"""suppressMessages(library(lme4))
        InstEval <- head(InstEval, {sized(100_000)})
        invisible(lmer(Reaction ~ (1 | Subject), sleepstudy))
        time <- system.time(fit <- lmer(y ~ service + (1|s) + (1|d) + (1|dept), InstEval))
        cat(time[["elapsed"]], sigma(fit)^2, unlist(VarCorr(fit)), "\\n")
        write.csv(InstEval)"""
    first, table = subprocess.check_output(["Rscript", "-e", script], text=True).split("\n", 1)
    (seconds, *variances), data = map(float, first.split()), pd.read_csv(io.StringIO(table))
    formula = "y ~ service + re(s) + re(d) + re(dept)"
    ours, found = here(formula, data).seconds, SSANOVA(formula, data).fit().hyperparams.estimate
    return {
        "Model": "lme4's InstEval: 2,972 students, 1,128 lecturers, 14 departments",
        "Peer": "`lmer`",
        **time_cells(ours, seconds),
        "Variances differ by": f"{np.abs(found / variances - 1).max():.0e}",
    }


def phonetic_data():
    points, tokens = sized(84, 12), sized(1200, 150)
    rng, t = np.random.default_rng(SEED), np.tile(np.linspace(0, 1, points), tokens)
    token = np.repeat(range(tokens), points)
    who, item = token // 30, token % 30
    truth = np.sin(6 * t) + curves_of(rng, who, t) + curves_of(rng, item, t) / 2
    truth += rng.normal(0, 0.3, tokens)[token]
    noise = rng.normal(0, 0.4, (tokens, points))
    noise[:, 1:] *= np.sqrt(1 - 0.7**2)
    y = truth + lfilter([1], [1, -0.7], noise).ravel()
    return pd.DataFrame({"who": who, "item": item, "token": token, "t": t, "truth": truth, "y": y})


PHONETIC = CURVES + " + re(item) + re(item):s(t) + re(token)"


def phonetic():
    data = phonetic_data()
    call = """bam(y ~ s(t) + s(t, who, bs="fs", m=1) + s(t, item, bs="fs", m=1) + s(token, bs="re"),
        data=transform(d, who=factor(who), item=factor(item), token=factor(token)),
        discrete=TRUE, rho=0.7, AR.start=d$t == 0)"""
    ours = partial(here, PHONETIC, data, errors=AR1("t", by="token"))
    runs = race(ours, partial(in_r, "mgcv", call, data, warm_up=5000), turns=1)
    title = "Curves for 40 subjects and 30 items, 1,200 token intercepts, AR(1) errors, n = 100,800"
    return {"Model": title, "Peer": "`bam`", **race_cells(data, *runs)}


def races():
    return (row() for row in (curves, many_curves, insteval, phonetic))


SIZES = {
    "random intercepts and two smooths": (100_000, random_intercepts, "y ~ s(a) + s(b) + re(who)"),
    "random curves": (20_000, random_curves, CURVES),
}


def measure(name, levels):
    _, simulate, formula = SIZES[name]
    return here(formula, simulate(sized(levels, 100))).seconds, peak_gib()


def growth():
    """Each size runs in a process of its own, whose peak memory includes the data."""
    for name, (levels, _, _) in SIZES.items():
        few, _ = in_new_process(measure, name, levels // 10)
        many, peak = in_new_process(measure, name, levels)
        yield {
            "Model, at a million rows": f"{levels:,} {name}",
            "Time": in_seconds(many),
            "Over that of a tenth of the levels and rows": f"{many / few:.1f}",
            "Peak memory": f"{peak:.2f} GiB",
        }
