"""Seeded models with a known truth, whose data have the awkward traits of real data.

A design's features say what is in the model. Its traits change only the data, so the same design
without them is a plain twin, which should cost about as much to fit.
"""

import sys
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from ssanova import Quantile

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("", "distributions")]
from responses import RESPONSES, TRIALS
from simulated import CASES

FEWEST_ROWS = 40
COMMON = ["gaussian", "binomial", "poisson", "negativebinomial", "gamma", "cox"]
FAMILIES = [*RESPONSES, "cox", "hazard"]
# The distributions in which a second predictor has a curve, and the quantiles.
JOINT = {f"joint {name}": case for name, case in CASES.items()}
QUANTILES = {f"quantile {q}": q for q in (0.05, 0.5, 0.9)}
WHOLE = [*JOINT, *QUANTILES]
OF_EVENTS = ["binomial", "poisson", "negativebinomial", "quasipoisson", "cox"]
WITH_PRECISIONS = ["gaussian", "gamma"]
WITHOUT_INTERCEPT = ["cox", "ordinal"]
# `RESPONSES` draws these with a mean of twice exp(eta).
DOUBLED = ["gamma", "negativebinomial", "quasipoisson"]
MOST_HAZARD_ROWS = 10_000  # each row becomes many intervals

# The fewest rows with which each feature is drawn.
FEATURES = {
    "factor": 0,
    "offset": 0,
    "clusters": 100,
    "interaction": 200,
    "curves by level": 400,
    "wide": 1_000,
    "twenty cycles": 5_000,
}
# The fewest rows with which each trait is drawn, and its families.
TRAITS = {
    "skewed": (0, FAMILIES + WHOLE),
    "far code": (200, FAMILIES + WHOLE),
    "zero spike": (100, FAMILIES + WHOLE),
    "heaped": (0, FAMILIES + WHOLE),
    "ties": (0, FAMILIES + WHOLE),
    "correlated inputs": (0, FAMILIES + WHOLE),
    "rare events": (1_000, OF_EVENTS),
    "rare levels": (500, FAMILIES + WHOLE),
    "uneven clusters": (100, FAMILIES + WHOLE),
    "sorted by response": (0, FAMILIES + WHOLE),
    "sorted by group": (0, FAMILIES + WHOLE),
    "uneven precisions": (0, WITH_PRECISIONS),
    "weights by level": (0, WITH_PRECISIONS),
    "survey weights": (1_000, ["gaussian", "gamma", "cox"]),
    "class weights": (200, ["binomial"]),
}
NEEDS = {"rare levels": "factor", "weights by level": "factor", "uneven clusters": "clusters"}


@dataclass(frozen=True)
class Design:
    seed: int
    rows: int
    family: str
    features: tuple = ()
    traits: tuple = ()

    @property
    def twin(self):
        return replace(self, traits=())

    def __str__(self):
        return ", ".join([f"{self.rows:,} rows", self.family, *self.features, *self.traits])


def draw(seed, most_rows, is_whole=False):
    """Return a design of up to three traits. Small sizes are the likeliest, on a log scale."""
    rng = np.random.default_rng([seed, 0])
    rows = round(FEWEST_ROWS * (most_rows / FEWEST_ROWS) ** min(1.03 * rng.random() ** 1.5, 1))
    family = str(rng.choice(WHOLE if is_whole else COMMON if rng.random() < 0.6 else FAMILIES))
    rows = min(rows, MOST_HAZARD_ROWS) if family == "hazard" else rows
    apt = [name for name, (fewest, kinds) in TRAITS.items() if rows >= fewest and family in kinds]
    traits = rng.permutation(apt)[: rng.choice(4, p=[0.1, 0.3, 0.3, 0.3])].tolist()
    needed = {NEEDS.get(trait) for trait in traits}
    features = [
        name
        for name, fewest in FEATURES.items()
        if (rng.random() < 0.25 and rows >= fewest) or name in needed
    ]
    if "curves by level" in features and "factor" not in features:
        features.append("factor")
    return Design(seed, rows, family, tuple(features), tuple(sorted(traits)))


def _inputs(design, rng):
    """Return the inputs x and z, with x also as u, on the scale in which the truth is written."""
    traits, (a, b) = design.traits, rng.standard_normal((2, design.rows))
    if "correlated inputs" in traits:
        correlation = rng.choice([0.9, 0.99, 0.999])
        b = correlation * a + np.sqrt(1 - correlation**2) * b
    u, z = special.ndtr([a, b])
    if "zero spike" in traits:
        share = rng.uniform(0.5, 0.9)
        u = np.maximum(u - share, 0) / (1 - share)
    if "ties" in traits:
        steps = rng.integers(5, 40)
        u = np.round(u * steps) / steps
    if "heaped" in traits:
        steps = rng.choice([4, 20, 100], design.rows, p=[0.4, 0.4, 0.2])
        z = np.round(z * steps) / steps
    x = np.exp(1.5 * special.ndtri(0.0002 + 0.9996 * u)) if "skewed" in traits else u
    return pd.DataFrame({"x": x, "z": z, "u": u})


def _levels(design, rng):
    """Return four common levels, and perhaps five more of 15 rows each."""
    levels = rng.permutation(design.rows) % 4
    if "rare levels" in design.traits:
        levels[rng.choice(design.rows, 75, replace=False)] = 4 + np.arange(75) % 5
    return levels


def _clusters(design, count, rng):
    """Return each row's cluster. Uneven ones range from single rows to a large share of all."""
    if "uneven clusters" not in design.traits:
        return rng.permutation(design.rows) % count
    shares = 1 / np.arange(1, count + 1) ** 1.2
    others = rng.choice(count, design.rows - count, p=shares / shares.sum())
    return rng.permutation(np.append(np.arange(count), others))


def _add_terms(design, data, rng):
    """Add the column "truth" and the inputs of the features, and return the model's terms."""
    n, features = design.rows, design.features
    shape = np.random.default_rng([design.seed, 1])  # what the twin must share
    cycles = 20 if "twenty cycles" in features else shape.uniform(0.3, 1.3)
    truth = 0.7 * np.sin(2 * np.pi * cycles * data.z) + 0.6 * np.cos(shape.uniform(2, 7) * data.u)
    terms, data["g"] = ["s(x)", "s(z)"], _levels(design, rng)
    if "factor" in features:
        terms.append("C(g)")
        truth += 0.3 * np.cos(2 * data.g)
    if "curves by level" in features:
        terms.append("s(x):C(g)")
        truth += 0.4 * np.sin(4 * data.u + data.g)
    if "interaction" in features:
        terms.append("s(x, z)")
        truth += 0.6 * np.sin(4 * data.u * data.z)
    if "wide" in features:
        for j in range(shape.integers(6, 25)):
            terms.append(f"s(v{j})")
            data[f"v{j}"] = rng.random(n)
            truth += 0.3 * np.sin(5 * data[f"v{j}"] + j) * (j % 3 == 0)
    if "clusters" in features:
        count = round(8 * (n / 24) ** shape.random())  # of three rows each, up to an eighth of all
        terms.append("re(site)")
        data["site"] = _clusters(design, count, rng)
        truth += rng.normal(0, 0.4, count)[data.site]
    if "offset" in features:
        terms.append("offset(exposure)")
        data["exposure"] = np.log(rng.uniform(0.2, 2, n))
        truth += data.exposure
    if "rare events" in design.traits:
        truth += np.log(shape.uniform(50, 200) / n)
    data["truth"] = truth
    return terms


def _precisions(design, data, rng):
    """Return the factor by which each row's variance is truly smaller."""
    precisions = np.ones(design.rows)
    if "uneven precisions" in design.traits:
        precisions *= rng.lognormal(0, 1.2, design.rows).clip(0.05)
    if "weights by level" in design.traits:
        precisions *= rng.choice([1.01, 2, 10]) ** (data.g.to_numpy() % 2)
    return precisions


def _responses(family, eta, precisions, rng):
    if family in ("cox", "hazard"):
        due, censored = rng.exponential(np.exp(-eta)), rng.uniform(0, 3, len(eta))
        return {"y": np.minimum(due, censored), "event": 1 * (due < censored)}
    if family == "gaussian":
        return {"y": rng.normal(eta, 0.5 / np.sqrt(precisions))}
    if family == "gamma":
        return {"y": rng.gamma(4 * precisions, np.exp(eta) / (4 * precisions))}
    return {"y": RESPONSES[family](rng, eta - np.log(2) * (family in DOUBLED))}


def _whole_distribution(family, data, rng):
    """Return the response, the left side and the other arguments for one of the `WHOLE`."""
    f, g = data.truth.to_numpy(), 0.6 * np.cos(5 * data.u.to_numpy())
    if q := QUANTILES.get(family):
        errors = rng.gamma(3, size=len(f)) - special.gammaincinv(3, q)
        return f + 0.3 * np.exp(g) * errors, "y", {"family": Quantile(q)}
    case = JOINT[family]
    model = {"family": case.family, "varying": {case.varied: "~ s(x)"}}
    return case.draw(rng, f - case.level, g), case.response, model


def simulate(design):
    """Return a formula, a frame and the other arguments of `SSANOVA`.

    The column "truth" is the linear predictor. It is missing where x holds a code and not a value.
    """
    rng, traits, family = np.random.default_rng([design.seed, 2]), design.traits, design.family
    data = _inputs(design, rng)
    terms = _add_terms(design, data, rng)
    weights = _precisions(design, data, rng)
    if family in WHOLE:
        data["y"], response, model = _whole_distribution(family, data, rng)
    else:
        data = data.assign(**_responses(family, data.truth.to_numpy(), weights, rng))
        response, model = "Surv(y, event)" if "event" in data else "y", {"family": family}
    if family == "quasibinomial":
        weights *= TRIALS
    if "survey weights" in traits:
        weights *= rng.lognormal(0, 1.5, design.rows)
    if "class weights" in traits:
        ratio = rng.choice([1.01, 3, (1 - data.y.mean()) / data.y.mean()])
        weights *= ratio ** data.y.to_numpy()
        data["truth"] += np.log(ratio)
    data["w"] = weights
    if "far code" in traits:
        coded = rng.choice(design.rows, rng.integers(1, 11), replace=False)
        data.loc[coded, ["x", "truth"]] = rng.choice([-999, 99_999]), np.nan
    if "sorted by group" in traits:
        data = data.sort_values(["site" if "site" in data else "g", "z"])
    if "sorted by response" in traits:
        data = data.sort_values("event" if "event" in data else "y", kind="stable")
    formula = f"{response} ~ {' + '.join(['s(y)'] * (family == 'hazard') + terms)}"
    model |= {"weights": "w" if (weights != 1).any() else None}
    return formula, data.reset_index(drop=True), model
