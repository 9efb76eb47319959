"""Many shapes of model, raced against bam(discrete=TRUE). Run on an otherwise idle machine.

    python tests/benchmarks/shapes.py [SHAPE ...] [--rows N ...] [--seed N] [--turns N]
                                      [--costly] [--alone]

bam has cubic regression splines of 20 knots, and products of 10 by 10.
"""

import argparse
import time
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from ssanova import SSANOVA, datasets

from peers import INTERACTION, Run, in_r, in_seconds, race
from sizes import sized

ROWS = 10_000, 100_000, 1_000_000
WARM_UP = 3_000  # rows, which each side fits just before it is timed


class Shape(NamedTuple):
    title: str
    formula: str
    bam: str
    truth: object
    family: str = "gaussian"
    inputs: object = None
    more: str = ""


def curves(count):
    return [f"x{i + 1}" for i in range(count)]


def ours(count):
    return " + ".join(f"s({x})" for x in curves(count))


def theirs(count):
    return " + ".join(f"s({x}, bs='cr', k=20)" for x in curves(count))


def waves(d, count):
    return sum(np.sin((3 + i % 4 * 2) * d[x] + i) for i, x in enumerate(curves(count)))


def twists(d, *pairs):
    return sum(np.sin(4 * d[f"x{a}"] * d[f"x{b}"]) for a, b in pairs)


def products(name, *pairs):
    return "".join(f" + {name}(x{a}, x{b}{', k=10' * (name == 'ti')})" for a, b in pairs)


THREE = (1, 2), (1, 3), (2, 3)
SHAPES = {
    "one-curve": Shape("One curve", ours(1), theirs(1), partial(waves, count=1)),
    "four-curves": Shape("Four curves", ours(4), theirs(4), partial(waves, count=4)),
    "ten-curves": Shape("Ten curves", ours(10), theirs(10), partial(waves, count=10)),
    "paper": Shape(
        "Gu and Wahba's interaction model",
        INTERACTION[4:],
        theirs(3) + products("ti", (1, 2)),
        None,
    ),
    "interaction": Shape(
        "One interaction",
        ours(2) + products("s", (1, 2)),
        theirs(2) + products("ti", (1, 2)),
        lambda d: waves(d, 2) + twists(d, (1, 2)),
    ),
    "three-interactions": Shape(
        "Three interactions",
        ours(3) + products("s", *THREE),
        theirs(3) + products("ti", *THREE),
        lambda d: waves(d, 3) + twists(d, *THREE),
    ),
    "by-group": Shape(
        "Curves for eight groups, as `s(x) * g`",
        "s(x1) * C(g)",
        "g + s(x1, by=g, bs='cr', k=20)",
        lambda d: np.sin((3 + d.g / 2) * d.x1),
    ),
    "by": Shape(
        "The same with `by=`",
        "C(g) + s(x1, by=C(g))",
        "g + s(x1, by=g, bs='cr', k=20)",
        lambda d: np.sin((3 + d.g / 2) * d.x1),
    ),
    "periodic": Shape(
        "A periodic curve and another",
        "s(x1, period=1) + s(x2)",
        "s(x1, bs='cc', k=20) + s(x2, bs='cr', k=20)",
        lambda d: np.exp(np.sin(2 * np.pi * d.x1)) + d.x2**2,
        more=", knots=list(x1=c(0, 1))",
    ),
    "skewed": Shape(
        "Three lognormal inputs",
        ours(3),
        theirs(3),
        lambda d: np.log1p(d.x1) + np.tanh(d.x2) + np.sqrt(d.x3),
        inputs=lambda rng, n: rng.lognormal(size=n),
    ),
    "random-effect": Shape(
        "Two curves and 200 random intercepts",
        ours(2) + " + re(who)",
        theirs(2) + " + s(who, bs='re')",
        lambda d: waves(d, 2) + np.sin(d.who**2) / 2,
    ),
    "surface": Shape(
        "A thin plate",
        "tp(x1, x2)",
        "s(x1, x2, k=100)",
        lambda d: np.sin(5 * d.x1) * np.cos(4 * d.x2) + np.exp(-30 * (d.x1 - d.x2) ** 2),
    ),
    "two-surfaces": Shape(
        "Two thin plates",
        "tp(x1, x2) + tp(x3, x4)",
        "s(x1, x2, k=60) + s(x3, x4, k=60)",
        lambda d: np.sin(5 * d.x1) * np.cos(4 * d.x2) + np.exp(-8 * (d.x3 - d.x4) ** 2),
    ),
    "binomial": Shape(
        "Four curves, binomial", ours(4), theirs(4), lambda d: waves(d, 4) / 2, "binomial"
    ),
    "poisson": Shape(
        "Four curves, Poisson", ours(4), theirs(4), lambda d: waves(d, 4) / 2, "poisson"
    ),
    "factor": Shape(
        "Two curves and a factor of 200 levels",
        ours(2) + " + C(who)",
        theirs(2) + " + who",
        lambda d: waves(d, 2) + np.sin(d.who**2) / 2,
    ),
}
# The shapes on which we gain least. They run only when they are named, or with --costly.
COSTLY = {
    "three-way": Shape(
        "Three curves fully crossed, against 6 by 6 by 6",
        "s(x1) * s(x2) * s(x3)",
        "te(x1, x2, x3, k=6)",
        lambda d: np.sin(4 * d.x1 * d.x2 * d.x3),
    ),
    "interaction-by-group": Shape(
        "An interaction for each of eight groups, against 6 by 6",
        "s(x1) * s(x2) * C(g)",
        "g + te(x1, x2, by=g, k=6)",
        lambda d: np.sin((3 + d.g / 4) * d.x1 * d.x2),
    ),
    "lines-by-group": Shape(
        "A curve, and a line for each of 200 groups",
        "s(x1) + x2 * C(who)",
        theirs(1) + " + x2 * who",
        lambda d: waves(d, 1) + d.x2 * np.sin(d.who**2) / 2,
    ),
    "skewed-surface": Shape(
        "A thin plate in lognormal inputs",
        "tp(x1, x2)",
        "s(x1, x2, k=100)",
        lambda d: np.log1p(d.x1 * d.x2),
        inputs=lambda rng, n: rng.lognormal(size=n),
    ),
    "wiggly": Shape(
        "A curve of 13 cycles and another, against 100 and 20 knots",
        ours(2),
        "s(x1, bs='cr', k=100) + s(x2, bs='cr', k=20)",
        lambda d: np.sin(80 * d.x1) + d.x2**2,
    ),
    "map-in-time": Shape(
        "A thin plate crossed with a curve, against 30 by 6",
        "tp(x1, x2) * s(x3)",
        "s(x1, x2, k=60) + s(x3, bs='cr', k=20) + ti(x1, x2, x3, d=c(2, 1), k=c(30, 6))",
        lambda d: np.sin(4 * d.x1) * np.sin(3 * d.x2) * (1 + d.x3) + np.sin(6 * d.x3),
    ),
    "volume": Shape(
        "A thin plate in three inputs",
        "tp(x1, x2, x3)",
        "s(x1, x2, x3, k=100)",
        lambda d: twists(d, (1, 2)) + d.x3,
    ),
}


def simulate(shape, n, seed):
    if shape.truth is None:
        return datasets.simulate_interaction(n, seed=seed)
    rng = np.random.default_rng(seed)
    draw = partial(shape.inputs or np.random.Generator.random, rng, n)
    data = pd.DataFrame({x: draw() for x in curves(10) if x in shape.formula})
    for name, levels in ("g", 8), ("who", 200):
        if f"({name})" in shape.formula:
            data[name] = rng.integers(levels, size=n)
    f = shape.truth(data)
    if shape.family == "binomial":
        return data.assign(truth=expit(f), y=rng.binomial(1, expit(f)))
    if shape.family == "poisson":
        return data.assign(truth=np.exp(f), y=rng.poisson(np.exp(f)))
    return data.assign(truth=f, y=rng.normal(f))


def fit(shape, data):
    return SSANOVA(f"y ~ {shape.formula}", data, family=shape.family).fit()


def here(shape, data):
    fit(shape, data[:WARM_UP])
    start = time.perf_counter()
    result = fit(shape, data)
    seconds = time.perf_counter() - start
    assert result.converged
    return Run(seconds, result.score, result.fittedvalues.to_numpy())


def bam(shape, data):
    factors = "".join(f", {name}=factor({name})" for name in ("g", "who") if name in data)
    frame = f"transform(d{factors})"
    call = f"bam(y ~ {shape.bam}, {shape.family}, {frame}, discrete=TRUE{shape.more})"
    return in_r("mgcv", call, data, warm_up=WARM_UP)


def raced(shape, sizes=ROWS, seed=1, turns=1):
    """Return a table's row: the ratio of times at each size, and more about the last size."""
    fit(shape, simulate(shape, sized(150_000), 0))  # which loads all the code
    row = {"Shape": shape.title}
    for n in sizes:
        data = simulate(shape, sized(n), seed)
        ours, theirs = race(partial(here, shape, data), partial(bam, shape, data), turns)
        row[f"Ratio at {n:,}"] = f"{theirs.seconds / ours.seconds:.1f}"
    error = ours.error(data) / theirs.error(data)
    return row | {"Our time there": in_seconds(ours.seconds), "Error there": f"{error:.2f}"}


def common_shapes():
    return (raced(shape, turns=3) for shape in SHAPES.values())


def costly_shapes():
    return map(raced, COSTLY.values())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shapes", nargs="*", default=list(SHAPES))
    parser.add_argument("--rows", nargs="+", type=int, default=[1_000_000])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--turns", type=int, default=1)
    parser.add_argument("--alone", action="store_true", help="leave out bam")
    parser.add_argument("--costly", action="store_true", help="race the shapes that cost us most")
    options = parser.parse_args()
    for name in COSTLY if options.costly else options.shapes:
        shape = (SHAPES | COSTLY)[name]
        if not options.alone:
            print(raced(shape, options.rows, options.seed, options.turns), flush=True)
            continue
        fit(shape, simulate(shape, 150_000, 0))
        for n in options.rows:
            run = here(shape, data := simulate(shape, n, options.seed))
            print(f"{name}, n = {n:,}: {run.seconds:.3g} s, error {run.error(data):.3g}")
