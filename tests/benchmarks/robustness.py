"""Fit sound models to data with the traits of real data, and count what goes wrong.

    python tests/benchmarks/robustness.py [--first SEED] [--fits N] [--most-rows N]
                                          [--only FAMILY|FEATURE|TRAIT] [--whole]

To debug one alone: ``formula, data, model = simulate(draw(seed, most_rows))``.
"""

import argparse
import re
import sys
import time
from itertools import islice

import numpy as np

from isolation import TIMED_OUT, forked, watched_fit
from page import markdown
from realistic_designs import (
    FAMILIES,
    FEATURES,
    OF_EVENTS,
    QUANTILES,
    TRAITS,
    WHOLE,
    WITHOUT_INTERCEPT,
    Design,
    draw,
    simulate,
)
from sizes import sized

FITS, MOST_ROWS = 200, 1_000_000
FAULTS = ["Error", "Not converged", "False warning", "Silent miss", "Slow"]
TIMES_THE_TWIN, ALWAYS_QUICK = 8, 1.0  # a fit is slow past both this ratio and these seconds
TWIN_LIMIT = 120  # seconds
# What a fit may rightly say of each trait.
TRUE_WARNINGS = {
    "far code": r"\bfar\b|outl",
    "survey weights": "weight",
    "class weights": "weight",
}


def is_true(warning, design, data):
    patterns = [TRUE_WARNINGS[trait] for trait in design.traits if trait in TRUE_WARNINGS]
    if design.family in QUANTILES and design.rows < 1_000:
        patterns.append("beyond this quantile")
    if design.family in [*OF_EVENTS, "tweedie", "hazard"]:
        has_event = data.get("event", data.y) > 0
        shares = has_event.groupby(data.g).mean()
        is_one_sided = shares.min() == 0 or (design.family == "binomial" and shares.max() == 1)
        few = min(has_event.sum(), (~has_event).sum()) < 20 and design.family == "binomial"
        if few or "far code" in design.traits or (is_one_sided and "factor" in design.features):
            patterns.append("separat|infinit")
    return any(re.search(pattern, warning) for pattern in patterns)


def distance_from_truth(result, design, data):
    """Return the root mean square of the errors of the linear predictor, in standard errors."""
    rows = data.dropna(subset="truth")
    rows = rows.sample(min(len(rows), 2_000), random_state=0)
    band = result.get_prediction(rows, which="linear")
    errors, se = (band.predicted_mean - rows.truth).to_numpy(), band.se_mean.to_numpy()
    if design.family in WITHOUT_INTERCEPT:
        errors = errors - np.median(errors)
    return np.sqrt(np.mean((errors / se) ** 2))


def judged_fit(design, formula, data, model, allowed):
    """Return the processor seconds of a fit, and what is wrong with it by the kind of fault."""
    result, seconds, warnings = watched_fit(formula, data, time.process_time, **model)
    if allowed < seconds < allowed + 2:  # which the loading of code could explain
        seconds = watched_fit(formula, data, time.process_time, **model)[1]
    faults = {}
    if not np.isfinite(distance := distance_from_truth(result, design, data)):
        faults["Error"] = "a prediction or its standard error is not finite"
    if not result.converged:
        faults["Not converged"] = warnings[0] if warnings else "with no warning"
    elif false := [warning for warning in warnings if not is_true(warning, design, data)]:
        faults["False warning"] = false[0]
    # A warning of far codes does not excuse a wrong curve for the other rows.
    is_silent = all(re.search(TRUE_WARNINGS["far code"], warning) for warning in warnings)
    # A small fit has few degrees of freedom, so its distance varies more.
    if is_silent and distance > (2.2 if design.rows >= 1_000 else 3):
        faults["Silent miss"] = f"{distance:.1f} standard errors from the truth"
    if seconds > allowed:
        faults["Slow"] = f"{seconds:.1f} s, where {allowed:.1f} s is allowed"
    return seconds, faults


def faults_of(design):
    """Return what is wrong with a design's fit, by the kind of fault."""
    twin, failure = forked(
        judged_fit, design.twin, *simulate(design.twin), np.inf, limit=TWIN_LIMIT
    )
    if not failure:
        allowed = max(ALWAYS_QUICK, TIMES_THE_TWIN * twin[0])
        if not design.traits:
            return twin[1]
        found, failure = forked(
            judged_fit, design, *simulate(design), allowed, limit=2 * allowed + 10
        )
        if not failure:
            return found[1]
    detail = failure + " (the plain twin)" * (twin is None)
    return {"Slow" if failure == TIMED_OUT else "Error": detail}


def load_code(designs):
    """Fit plain designs, so that the forked processes inherit the imports and compiled loops."""
    for family in {design.family for design in designs}:
        most = max(design.rows for design in designs if design.family == family)
        for rows in {300, min(most, 200_000)}:
            formula, data, model = simulate(Design(0, rows, family, ("factor",)))
            watched_fit(formula, data, **model)[0].get_prediction(data[:10], which="linear")


def study(first=0, fits=FITS, most_rows=MOST_ROWS, only=None, whole=False):
    """Return each design with its faults, and print those that have any."""
    drawn = (draw(seed, most_rows, whole) for seed in range(first, first + 1_000 * fits))
    wanted = (d for d in drawn if only in (None, d.family, *d.features, *d.traits))
    designs, found = list(islice(wanted, fits)), {}
    load_code(designs)
    for design in designs:
        found[design] = faults_of(design)
        if found[design]:
            arguments = f"--first {design.seed} --fits 1 --most-rows {most_rows}"
            print(f"{arguments}{' --whole' * whole}  # {design}")
        for fault, detail in found[design].items():
            print(f"    {fault}: {detail[:150]}", flush=True)
    return found


def _counts(faults):
    counts = {name: sum(name in some for some in faults) for name in FAULTS}
    return {"Fits": len(faults), "Sound": sum(not some for some in faults), **counts}


def tally(found):
    """Yield a row of counts for each size, each trait, and all the designs."""
    groups = {
        "Under 1,000 rows": lambda design: design.rows < 1e3,
        "1,000 to 50,000 rows": lambda design: 1e3 <= design.rows < 5e4,
        "More rows": lambda design: design.rows >= 5e4,
        "No trait": lambda design: not design.traits,
        **{name.capitalize(): lambda design, name=name: name in design.traits for name in TRAITS},
        "All": lambda design: True,
    }
    for title, belongs in groups.items():
        if faults := [faults for design, faults in found.items() if belongs(design)]:
            yield {"Designs": title, **_counts(faults)}


def table():
    return tally(study(fits=sized(FITS, 5), most_rows=sized(MOST_ROWS)))


def table_of_distributions():
    return tally(study(fits=sized(FITS, 5), most_rows=sized(10_000), whole=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--fits", type=int, default=FITS)
    parser.add_argument("--most-rows", type=int, default=MOST_ROWS)
    parser.add_argument("--only", choices=[*FAMILIES, *WHOLE, *FEATURES, *TRAITS])
    parser.add_argument("--whole", action="store_true", help="several predictors, and quantiles")
    found = study(**vars(parser.parse_args()))
    print(f"\n{markdown([*tally(found)])}")
    return int(any(found.values()))


if __name__ == "__main__":
    sys.exit(main())
