"""Fit many random small designs; count failures, and lower minima found from random starts.

python tests/benchmarks/small_designs.py [--fits N] [--first SEED] [--starts N] [--family F]
                                         [--method M] [--engine E] [--trouble T] [--terms T]

Whatever is left at "any" is drawn at random for each fit.
"""

import argparse
import signal
import sys
import time
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import ssanova

from peers import in_seconds
from sizes import sized

sys.path.insert(0, str(Path(__file__).parents[1]))
from responses import RESPONSES, TRIALS

from random_constraints import random_constraints
from random_designs import random_design

PATIENCE = 60  # seconds of processor time, after which a fit counts as hung
SLOW = 5
LOWER_SCORE = "a random start found a lower score"
# Errors that no family expects, which are added to the linear predictor.
ERRORS = {
    "autocorrelated": lambda rng, data: lfilter([0.3], [1, -0.8], rng.normal(size=len(data)))[
        data.x1.rank(method="first").to_numpy(int) - 1
    ],
    "heavy tails": lambda rng, data: np.clip(0.3 * rng.standard_t(1.5, len(data)), -8, 8),
    "changing variance": lambda rng, data: rng.normal(0, 2 * data.x1**2),
}
MULTILEVEL = [
    "y ~ s(x1) + (1 + z | who)",
    "y ~ s(x1) + (x1 + z | who) + (1 | g)",
    "y ~ s(x1) * g + re(who) + re(who):s(x1)",
    "y ~ s(x2) + (z | g/who)",
    "y ~ g + s(x1, by=g) + re(who)",
    "y ~ s(x1, m=2) + re(g) + s(x1, m=1, by=g)",
    "y ~ x1 + (g | who)",
]
CHOICES = {
    "terms": ["plain"] * 5 + ["multilevel"],
    "family": ["gaussian"] * 3 + [*RESPONSES],
    "method": ["reml", "reml", "gcv"],
    "engine": ["auto", "auto", "auto", "lowrank"],
    # A constrained fit costs some twenty others, so it is drawn less often.
    "trouble": [*["none", "none", "repeated rows", "ar1", "variance", *ERRORS] * 4, "constraints"],
}
DEFAULTS = {"fits": 2_000, "first": 0, "starts": 0} | dict.fromkeys(CHOICES, "any")


def in_groups(data, rng):
    """Add up to 200 groups of uneven sizes, which may have intercepts and slopes of their own."""
    data = pd.concat([data] * rng.integers(1, 6), ignore_index=True)
    who = (rng.integers(5, min(len(data) // 3, 200)) * rng.random(len(data)) ** 2).astype(int)
    a, b = rng.normal(size=(2, 200)) * rng.choice([0, 0.3], (2, 1))
    return data.assign(who=who, y=rng.normal(data.y + a[who] + b[who] * data.z, 0.3))


def random_model(seed, options):
    """Return a model, and the arguments to fit it with."""
    formula, data = random_design(seed)
    rng = np.random.default_rng([seed, 1])
    terms, family, method, engine, trouble = (
        str(rng.choice(choices)) if getattr(options, name) == "any" else getattr(options, name)
        for name, choices in CHOICES.items()
    )
    more = {}
    if terms == "multilevel" and trouble != "constraints":
        formula, data = str(rng.choice(MULTILEVEL)), in_groups(data, rng)
    if trouble == "constraints":
        more = {"constraints": random_constraints(seed, formula, data)}
    elif trouble == "variance":
        family, more = "gaussian", {"variance": str(rng.choice(["~ s(x1)", "~ s(x2) + g"]))}
        data["y"] += ERRORS["changing variance"](rng, data) * rng.integers(2)
    elif trouble == "ar1":
        family, method, more = "gaussian", "reml", {"errors": ssanova.AR1("time")}
        data = data.assign(
            time=data.x1.rank(method="first"), y=data.y + ERRORS["autocorrelated"](rng, data)
        )
    elif trouble in ERRORS:
        data["y"] += ERRORS[trouble](rng, data)
    if family != "gaussian":  # whose designs have their noise, or none
        data["y"] = RESPONSES[family](rng, data.y.to_numpy())
    if trouble == "repeated rows":
        data = data.iloc[np.append(range(len(data)), rng.choice(len(data), len(data)))]
    if family == "quasibinomial":
        more["weights"] = np.full(len(data), TRIALS)
    model = ssanova.SSANOVA(formula, data, family=family, **more)
    return model, {"method": method, "engine": engine}


def fault(seed, options):
    model, arguments = random_model(seed, options)
    result = model.fit(**arguments)
    numbers = [result.score, result.scale, result.aic, *result.edf, *result.check().statistic]
    numbers += [*result.anova().pvalue, *result.hyperparams.estimate]
    if not np.isfinite([*numbers, *result.get_prediction().summary_frame().values.flat]).all():
        return "not finite"
    if not result.converged:
        return "not converged"
    rng = np.random.default_rng([seed, 2])
    for _ in range(options.starts):
        start = 10 ** rng.uniform(-9, 0, len(result.smoothing))
        if model.fit(**arguments, start=start).score < result.score - 1e-4 * abs(result.score):
            return LOWER_SCORE
    return None


def give_up(*_):
    raise TimeoutError("hung")


def study(**given):
    """Return the seeds by their fault, which is None for a sound fit, and the seconds of each."""
    options = argparse.Namespace(**DEFAULTS | given)
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", ssanova.SSANOVAWarning)
    signal.signal(signal.SIGVTALRM, give_up)
    seeds, seconds = defaultdict(list), []
    for seed in range(options.first, options.first + options.fits):
        signal.setitimer(signal.ITIMER_VIRTUAL, PATIENCE)
        start = time.process_time()
        try:
            found = fault(seed, options)
        except Exception as error:
            found = f"{type(error).__name__}: {str(error)[:90]}"
        seeds[found].append(seed)
        seconds.append(time.process_time() - start)
        if found or seconds[-1] > SLOW:
            print(f"seed {seed}: {found or 'slow'}, {seconds[-1]:.1f} s", flush=True)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    print(*(f"{len(some)} {name or 'without fault'}" for name, some in seeds.items()), sep="\n")
    return seeds, seconds


def faults(**given):
    seeds, seconds = study(**{"fits": sized(DEFAULTS["fits"], 10)} | given)
    counts = {name: len(some) for name, some in seeds.items() if name not in (None, LOWER_SCORE)}
    refused = sum(counts.pop(name) for name in [*counts] if name.startswith("SSANOVAError"))
    times = map(in_seconds, np.percentile(seconds, [50, 99, 100]))
    yield {
        "Fits": f"{len(seconds):,}",
        "Not finite": counts.pop("not finite", 0),
        "Not converged": counts.pop("not converged", 0),
        "Refused": refused,
        "Other errors": sum(counts.values()),
        **dict(zip(["Median time", "99th percentile", "Slowest"], times, strict=True)),
    }


def random_starts():
    fixed = {"family": "gaussian", "method": "reml", "engine": "auto", "trouble": "none"}
    for title, terms in ("All", "any"), ("None multilevel", "plain"):
        seeds, seconds = study(fits=sized(1_000, 2), starts=10, terms=terms, **fixed)
        lower = len(seeds[LOWER_SCORE])
        yield {"Designs": title, "Fits": f"{len(seconds):,}", "With a lower minimum": lower}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in DEFAULTS.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    print(*faults(**vars(parser.parse_args())))
