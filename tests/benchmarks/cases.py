"""The models of the speed benchmarks by name, for measurements that take them all alike."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ssanova import AR1, SSANOVA
from ssanova.datasets import simulate_interaction

import distributions
import multilevel
import rates
import shapes
import speed
import tasks
from peers import INTERACTION
from sizes import sized


class Case(NamedTuple):
    """A model, and the frames that it is fitted to in turn."""

    formula: str
    frames: list
    model: dict | None = None
    options: dict | None = None
    truth_is_linear: bool = False  # the column "truth" is the linear predictor, and not the mean

    def fit(self, data):
        return SSANOVA(self.formula, data, **self.model or {}).fit(**self.options or {})


def interaction(n, draws=1, **options):
    frames = [simulate_interaction(sized(n, 300), seed=1 + draw) for draw in range(draws)]
    return Case(INTERACTION, frames, options=options)


def counts_or_amounts(n, family):
    data, rng = simulate_interaction(sized(n), seed=1), np.random.default_rng(2)
    mean = np.exp(data.truth / 10)
    spread = mean if family == "poisson" else rng.gamma(3, mean / 3)
    y = spread if family == "gamma" else rng.poisson(spread)
    return Case("y ~ s(x1) + s(x2) + s(x3)", [data.assign(y=y, truth=mean)], {"family": family})


def other_family(name):
    frames = [distributions.simulate(name, sized(100_000), 0)]
    return Case(distributions.FORMULA, frames, distributions.model_of(name), truth_is_linear=True)


def many_terms():
    formula, data, _ = speed.many_terms_model()
    return Case(formula, [data])


def series(index):
    _, formula, _, data = [*speed.series_models(sized(500_000), 0.6, 1)][index]
    return Case(formula, [data], {"errors": AR1("t", by="g")})


def survival(formula, data, family):
    return Case(formula, [data], {"family": family}, truth_is_linear=True)


def of_shape(shape, n):
    frames = [shapes.simulate(shape, sized(n), 1)]
    return Case(f"y ~ {shape.formula}", frames, {"family": shape.family})


MODELS = {
    "small-gcv": partial(interaction, 100, 20, method="gcv", engine="exact"),
    "small-reml": partial(interaction, 100, 20, engine="exact"),
    "exact-gcv": partial(interaction, 1000, method="gcv", engine="exact"),
    "exact-reml": partial(interaction, 1000, engine="exact"),
    "exact-3000": partial(interaction, 3000, method="gcv", engine="exact"),
    "ten-thousand": partial(interaction, 10_000),
    "million": partial(interaction, 1_000_000),
    "binomial-2": lambda: Case(INTERACTION, [speed.binary_data(2)], {"family": "binomial"}),
    "binomial-5": lambda: Case(INTERACTION, [speed.binary_data(5)], {"family": "binomial"}),
    "many-terms": many_terms,
    "thin-plate": lambda: Case("y ~ tp(a, b)", [speed.surface(2000)], options={"method": "gcv"}),
    "large-surface": lambda: Case("y ~ tp(a, b)", [speed.surface(sized(100_000))]),
    "many-groups": lambda: Case(INTERACTION + " + re(g)", [speed.grouped_data()]),
    **{
        f"{family}-{n}": partial(counts_or_amounts, n, family)
        for family in ("poisson", "gamma", "negativebinomial")
        for n in (250, 5_000, 200_000)
    },
    **{
        f"curves-{n}": lambda n=n: Case(multilevel.CURVES, [multilevel.random_curves(sized(n, 20))])
        for n in (20, 200, 5000)
    },
    "phonetic": lambda: Case(
        multilevel.PHONETIC, [multilevel.phonetic_data()], {"errors": AR1("t", "token")}
    ),
    **{f"series-{index}": partial(series, index) for index in range(4)},
}
MORE_MODELS = {
    **{f"family-{name}": partial(other_family, name) for name in distributions.PEERS},
    "cox": lambda: survival(rates.COX, rates.proportional(sized(20_000), 0), "cox"),
    "hazard": lambda: survival(rates.HAZARD, rates.weibull(200, 0, True), "hazard"),
    "long-spline": lambda: Case("y ~ s(x)", [tasks.long_wave(1.0)]),
    **{
        f"{name}@{n}": partial(of_shape, shape, n)
        for name, shape in (shapes.SHAPES | shapes.COSTLY).items()
        for n in shapes.ROWS
    },
}
