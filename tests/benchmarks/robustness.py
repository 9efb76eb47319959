"""Fit many random small designs; count failures, and lower minima found from random starts.

python tests/benchmarks/robustness.py [--fits N] [--method M] [--starts N] [--family F]
"""

import argparse
import sys
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
from scipy.special import expit

import ssanova

sys.path.insert(0, str(Path(__file__).parents[1]))
from random_designs import random_design

RESPONSES = {
    "gaussian": lambda rng, y: y,
    "binomial": lambda rng, y: rng.binomial(1, expit(y)),
    "poisson": lambda rng, y: rng.poisson(np.exp(y)),
    "gamma": lambda rng, y: rng.gamma(2, np.exp(y)),
    "negativebinomial": lambda rng, y: rng.poisson(rng.gamma(2, np.exp(y))),
}


def fault(seed, options):
    formula, data = random_design(seed)
    rng = np.random.default_rng([seed, 1])
    data["y"] = RESPONSES[options.family](rng, data.y)
    model = ssanova.SSANOVA(formula, data, family=options.family)
    result = model.fit(options.method, engine=options.engine)
    numbers = [result.score, result.scale, *result.get_prediction().summary_frame().values.flat]
    if not np.isfinite(numbers).all():
        return "not finite"
    if not result.converged:
        return "not converged"
    for _ in range(options.starts):
        start = 10 ** rng.uniform(-9, 0, len(result.smoothing))
        if model.fit(options.method, start=start).score < result.score - 1e-4 * abs(result.score):
            return "a random start found a lower score"
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    defaults = {
        "fits": 2000,
        "method": "reml",
        "starts": 10,
        "family": "gaussian",
        "engine": "auto",
    }
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    options = parser.parse_args()
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", ssanova.SSANOVAWarning)
    seeds = defaultdict(list)
    for seed in range(options.fits):
        try:
            seeds[fault(seed, options)].append(seed)
        except Exception as error:
            seeds[f"{type(error).__name__}: {str(error)[:90]}"].append(seed)
    print(f"{len(seeds.pop(None, []))} of {options.fits} without fault")
    for name, found in seeds.items():
        print(f"{len(found)} {name}: seeds {found[:20]}")


if __name__ == "__main__":
    main()
