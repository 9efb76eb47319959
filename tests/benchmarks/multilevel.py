"""Races of multilevel models against mgcv and lme4, and their growth with the number of levels.

python tests/benchmarks/multilevel.py [RACE ...]

Run on an otherwise idle machine. InstEval comes from lme4, through R.
"""

import io
import resource
import subprocess
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from ssanova import AR1, SSANOVA

from peers import Run, in_r, race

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
    data = random_curves(200)
    call = """bam(y ~ s(t) + s(t, who, bs="fs", m=1), data=transform(d, who=factor(who)),
        discrete=TRUE)"""
    theirs = partial(in_r, "mgcv", call, data, warm_up=500)
    race("200 random curves, bam", data, partial(here, CURVES, data), theirs, turns=1)
    print(f"5,000 with the summary: {here(CURVES, random_curves(5000), True).seconds:.3g} s")


def insteval():
    script = """suppressMessages(library(lme4))
        invisible(lmer(Reaction ~ (1 | Subject), sleepstudy))
        time <- system.time(fit <- lmer(y ~ service + (1|s) + (1|d) + (1|dept), InstEval))
        cat(time[["elapsed"]], sigma(fit)^2, unlist(VarCorr(fit)), "\\n")
        write.csv(InstEval)"""
    first, table = subprocess.check_output(["Rscript", "-e", script], text=True).split("\n", 1)
    (seconds, *variances), data = map(float, first.split()), pd.read_csv(io.StringIO(table))
    formula = "y ~ service + re(s) + re(d) + re(dept)"
    ours, found = here(formula, data).seconds, SSANOVA(formula, data).fit().hyperparams.estimate
    print(
        f"InstEval, lme4: {ours:.3g} s against {seconds:.3g} s, {seconds / ours:.1f} times faster; "
        f"variances differ by at most {np.abs(found / variances - 1).max():.1e} relative"
    )


def phonetic_data(points=84):
    rng, t = np.random.default_rng(SEED), np.tile(np.linspace(0, 1, points), 1200)
    token = np.repeat(range(1200), points)
    who, item = token // 30, token % 30
    truth = np.sin(6 * t) + curves_of(rng, who, t) + curves_of(rng, item, t) / 2
    truth += rng.normal(0, 0.3, 1200)[token]
    noise = rng.normal(0, 0.4, (1200, points))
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
    race("the phonetic design, bam", data, ours, partial(in_r, "mgcv", call, data, warm_up=5000), 1)


SIZES = {
    "intercepts": (100_000, random_intercepts, "y ~ s(a) + s(b) + re(who)"),
    "curves": (20_000, random_curves, CURVES),
}


def measure(name, levels):
    _, simulate, formula = SIZES[name]
    seconds = here(formula, simulate(levels)).seconds
    print(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def growth():
    """Each size runs in a process of its own, whose peak memory includes the data."""
    for name, (levels, _, _) in SIZES.items():
        commands = (
            [sys.executable, __file__, "--measure", name, str(own)]
            for own in (levels // 10, levels)
        )
        (few, _), (many, peak) = (
            map(float, subprocess.check_output(own).split()) for own in commands
        )
        print(f"{levels:,} {name}: {many:.3g} s, {many / few:.1f} times a tenth; {peak:.2f} GiB")


RACES = {"curves": curves, "insteval": insteval, "phonetic": phonetic, "growth": growth}

if __name__ == "__main__" and sys.argv[1:2] == ["--measure"]:
    measure(sys.argv[2], int(sys.argv[3]))
elif __name__ == "__main__":
    for name in sys.argv[1:] or RACES:
        RACES[name]()
