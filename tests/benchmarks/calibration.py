"""The size and power of tests, and the coverage of bands, beside mgcv's on the same draws.

    python tests/benchmarks/calibration.py [STUDY...] [--runs N] [--cache FOLDER] [--only WHO]

Every study fits by REML, and all but those of tokens have 200 rows.
mgcv's side needs R. With ``--cache``, runs that are already in the folder are not repeated, so a
long simulation can be made in pieces.
"""

import argparse
import subprocess
import tempfile
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

from ssanova import AR1, SSANOVA, SSANOVAWarning, compare

N = 200
GRID = pd.DataFrame({"x1": np.linspace(0.02, 0.98, 50)})


@dataclass(frozen=True, kw_only=True)
class Study:
    formula: str
    mgcv: str
    truth: Callable
    runs: int
    family: str = "gaussian"
    correlation: float = 0.0
    levels: int = 2
    inputs: Callable = lambda data, rng: data

    def draw(self, name, run):
        rng = np.random.default_rng([zlib.crc32(name.encode()), run])
        x = rng.random((3, N))
        # Mixing in a share w of x1 gives the correlation w / sqrt(w² + (1 - w)²).
        w = self.correlation / (self.correlation + np.sqrt(1 - self.correlation**2))
        x[1:] = w * x[0] + (1 - w) * x[1:]
        data = pd.DataFrame({"run": run, "x1": x[0], "x2": x[1], "x3": x[2]})
        data["code"] = np.arange(N) % self.levels
        data = self.inputs(data, rng)
        data["g"] = "g" + data["code"].astype(str)
        f = self.truth(data)
        noisy = rng.binomial(1, expit(f)) if self.family == "binomial" else rng.normal(f)
        return data.assign(y=noisy)

    def fit(self, data):
        return SSANOVA(self.formula, data, family=self.family).fit()

    def run_mgcv(self, draws, task, terms=(), **frames):
        with tempfile.TemporaryDirectory() as folder:
            for name, frame in {"draws": pd.concat(draws), **frames}.items():
                frame.to_csv(Path(folder, f"{name}.csv"), index=False)
            script = Path(__file__).with_suffix(".R")
            subprocess.run(
                ["Rscript", script, folder, task, self.mgcv, self.family, *terms], check=True
            )
            return np.loadtxt(Path(folder, "mgcv.csv"), delimiter=",", ndmin=2)


@dataclass(frozen=True, kw_only=True)
class Rejection(Study):
    """How often some terms, given with mgcv's names for them, are rejected at the 5% level."""

    terms: dict

    @property
    def measures(self):
        return list(self.terms)

    def ours(self, draws):
        return np.array([self.fit(d).anova().loc[self.measures, "pvalue"] for d in draws]) < 0.05

    def theirs(self, draws):
        return self.run_mgcv(draws, "tests", self.terms.values()) < 0.05


@dataclass(frozen=True, kw_only=True)
class MainEffect(Study):
    """How often s(x1) is rejected; and the coverage and the width of its effect's 95% band."""

    effect: Callable
    measures = ("s(x1)", "pointwise", "width")

    def _measured(self, data, pvalue, lower, upper):
        f = np.asarray(self.effect(data))
        return pvalue < 0.05, np.mean((lower <= f) & (f <= upper)), np.mean(upper - lower)

    def ours(self, draws):
        def one(data):
            result = self.fit(data)
            limits = result.effect("s(x1)").conf_int().to_numpy().T
            return self._measured(data, result.anova().pvalue["s(x1)"], *limits)

        return np.array([one(data) for data in draws])

    def theirs(self, draws):
        def one(data, row):
            mean, se = row[1:].reshape(2, -1)
            return self._measured(data, row[0], mean - 1.96 * se, mean + 1.96 * se)

        return np.array([*map(one, draws, self.run_mgcv(draws, "effect", ["s(x1)"]))])


@dataclass(frozen=True, kw_only=True)
class Nested(Study):
    """How often compare() rejects a model for one with a further term, and its AIC prefers that."""

    added: tuple[str, str]  # the term, here and in mgcv
    measures = ("rejected", "AIC")

    def ours(self, draws):
        def one(data):
            larger = SSANOVA(f"{self.formula} + {self.added[0]}", data, family=self.family).fit()
            table = compare(self.fit(data), larger)
            return table.pvalue.iloc[1] < 0.05, table.aic.diff().iloc[1] < 0

        return np.array([one(data) for data in draws])

    def theirs(self, draws):
        return self.run_mgcv(draws, "nested", self.added[1:]) < [0.05, 0]


@dataclass(frozen=True, kw_only=True)
class Coverage(Study):
    """How often 95% bands cover the curve, or the difference between two groups' curves."""

    difference: bool = False
    measures = ("pointwise", "simultaneous")

    @property
    def grids(self):
        a, b = GRID.assign(g="g1", code=1), GRID.assign(g="g0", code=0)
        return {"a": a, "b": b} if self.difference else {"a": a}

    def _covered(self, pointwise, simultaneous):
        values = [self.truth(grid).to_numpy() for grid in self.grids.values()]
        f = values[0] - sum(values[1:])
        inside = [(lower <= f) & (f <= upper) for lower, upper in (pointwise, simultaneous)]
        return inside[0].mean(), inside[1].all()

    def covered_by(self, result):
        method = result.difference if self.difference else result.get_prediction
        random = [term for term in result.edf.index if term.startswith("re(")]
        prediction = method(*self.grids.values(), which="linear", exclude=random)
        return self._covered(*[prediction.conf_int(simultaneous=s).to_numpy().T for s in (0, 1)])

    def ours(self, draws):
        return np.array([self.covered_by(self.fit(data)) for data in draws])

    def theirs(self, draws):
        def one(row):
            mean, se = row[1:].reshape(2, -1)
            return self._covered(*[(mean - c * se, mean + c * se) for c in (1.96, row[0])])

        return np.array([one(row) for row in self.run_mgcv(draws, "band", **self.grids)])


@dataclass(frozen=True, kw_only=True)
class Tokens(Coverage):
    """Two groups of 12 tokens, each a series of 25 points whose errors are AR(1).

    It measures the tests of the groups' difference in shape and in height, and the bands of that
    difference. mgcv has no part in it.
    """

    rho: float = 0.8
    difference: bool = True
    measures = ("s(x1, g)", "s(g)", "pointwise", "simultaneous", "rho")

    def draw(self, name, run):
        rng = np.random.default_rng([zlib.crc32(name.encode()), run])
        token, x = np.repeat(np.arange(24), 25), np.tile(np.linspace(0, 1, 25), 24)
        data = pd.DataFrame({"token": token, "x1": x, "code": token % 2})
        noise = rng.normal(size=(24, 25))
        noise[:, 1:] *= np.sqrt(1 - self.rho**2)
        errors = lfilter([1], [1, -self.rho], noise).ravel()
        return data.assign(g="g" + data["code"].astype(str), y=self.truth(data) + errors)

    def fit(self, data):
        return SSANOVA(self.formula, data, errors=AR1("x1", by="token")).fit()

    def ours(self, draws):
        def one(result):
            _, low, high = result.hyperparams.loc["rho"]
            rejected = result.anova().loc[list(self.measures[:2]), "pvalue"] < 0.05
            return *rejected, *self.covered_by(result), low < self.rho < high

        return np.array([one(self.fit(data)) for data in draws])

    def theirs(self, draws):
        return np.full((len(draws), len(self.measures)), np.nan)


def tokens(extra, random=""):
    return Tokens(
        formula="y ~ s(x1) * s(g)" + random,
        mgcv="",
        truth=lambda d: 2 * wave(d.x1, 1) + d.code * extra(d),
        runs=1000,
    )


def wave(x, cycles):
    return np.sin(2 * np.pi * cycles * x)


def bumps(x):
    """The roughest of Gu and Wahba's test functions, scaled to a range of about 3."""
    return (1e6 * x**11 * (1 - x) ** 6 / 5 + 1e4 * x**3 * (1 - x) ** 10) / 3


def tensor(extra, runs=200, **options):
    """Test s(x3) and s(x1, x2), when ``extra`` is all that they have to find."""
    return Rejection(
        formula="y ~ s(x1) * s(x2) + s(x3)",
        mgcv="y ~ s(x1, bs='cr') + s(x2, bs='cr') + ti(x1, x2) + s(x3, bs='cr')",
        terms={"s(x3)": "s(x3)", "s(x1, x2)": "ti(x1,x2)"},
        truth=lambda d: wave(d.x1, 1) + np.exp(2 * d.x2) / 3 + extra(d),
        runs=runs,
        **options,
    )


def groups(extra):
    return Rejection(
        formula="y ~ s(x1) * s(g)",
        mgcv="y ~ g + s(x1) + s(x1, by=ordered(g))",
        terms={"s(x1, g)": "s(x1):ordered(g)g1"},
        truth=lambda d: wave(d.x1, 1) + d.code * (0.5 + extra(d)),
        runs=200,
    )


def random_effect(size, runs=200):
    return Rejection(
        formula="y ~ s(x1) + re(g)",
        mgcv="y ~ s(x1) + s(g, bs='re')",
        terms={"re(g)": "s(g)"},
        truth=lambda d: wave(d.x1, 1) + size * np.sin(d.code),
        runs=runs,
        levels=20,
    )


def centred(values):
    return values - values.mean()


def contained(formula, mgcv, rest, effect, runs, **options):
    """Study s(x1), whose ``effect`` comes on top of a ``rest`` that has none over the rows."""
    return MainEffect(
        formula=formula,
        mgcv=mgcv,
        truth=lambda d: rest(d) + centred(effect(d)),
        effect=lambda d: centred(effect(d)),
        runs=runs,
        **options,
    )


def lognormal(data, rng):
    return data.assign(x1=rng.lognormal(0, 0.6, N), x2=rng.lognormal(0, 0.6, N))


def skewed(effect, runs=1000):
    return contained(
        "y ~ s(x1) * s(x2)",
        "y ~ s(x1, bs='cr') + s(x2, bs='cr') + ti(x1, x2)",
        lambda d: np.log(d.x2) + 2 * centred(np.log(d.x1)) * centred(np.log(d.x2)),
        effect,
        runs,
        inputs=lognormal,
    )


def one_in_five(data, rng):
    code = (np.arange(N) % 5 == 0).astype(int)
    return data.assign(x1=rng.beta(2, 4, N), code=code, centred=centred(code))


def unbalanced(effect, runs=1000):
    return contained(
        "y ~ s(x1) * g",
        "y ~ centred + s(x1) + ti(x1, by=centred, k=10)",
        lambda d: d.centred * (1 + 2 * centred(wave(d.x1, 1))),
        effect,
        runs,
        inputs=one_in_five,
    )


def with_random_curves(data, rng):
    orders = np.arange(4)
    heights = rng.normal(0, [0.7, 0.7, 0.35, 0.15], (10, 4))[data.code]
    return data.assign(curve=np.sum(heights * np.cos(np.pi * np.outer(data.x1, orders)), axis=1))


def population(effect, runs=1000):
    return contained(
        "y ~ s(x1) + re(g) + re(g):s(x1)",
        "y ~ s(x1) + s(x1, g, bs='fs', k=6)",
        lambda d: d.curve,
        effect,
        runs,
        inputs=with_random_curves,
        levels=10,
    )


def nested(ours, theirs, extra=lambda d: 0, runs=1000, **options):
    return Nested(
        formula="y ~ s(x1)",
        mgcv="y ~ s(x1)",
        added=(ours, theirs),
        truth=lambda d: wave(d.x1, 1) + extra(d),
        runs=runs,
        levels=20,
        **options,
    )


def curve(truth):
    return Coverage(formula="y ~ s(x1)", mgcv="y ~ s(x1, k=20)", truth=truth, runs=400)


STUDIES = {
    "null": tensor(lambda d: 0, runs=1000),
    "linear": tensor(lambda d: 0.6 * d.x3 + 2.2 * (d.x1 - 0.5) * (d.x2 - 0.5), 1000),
    "smooth": tensor(lambda d: 0.7 * wave(d.x3, 0.5) + 0.6 * wave(d.x1, 1) * np.cos(np.pi * d.x2)),
    "wiggly": tensor(lambda d: 0.45 * wave(d.x3, 2.5) + 0.8 * wave(d.x1, 1.5) * wave(d.x2, 1)),
    "correlated-null": tensor(lambda d: 0, correlation=0.8),
    "binomial-null": Rejection(
        formula="y ~ s(x1) + s(x3)",
        mgcv="y ~ s(x1) + s(x3)",
        terms={"s(x3)": "s(x3)"},
        truth=lambda d: wave(d.x1, 1),
        runs=200,
        family="binomial",
    ),
    "groups-null": groups(lambda d: 0),
    "groups": groups(lambda d: 1.4 * wave(d.x1, 0.5)),
    "random-null": random_effect(0, runs=1000),
    "random": random_effect(0.45),
    "skewed-null": skewed(lambda d: 0 * d.x1),
    "skewed-linear": skewed(lambda d: 0.25 * d.x1),
    "skewed-curved": skewed(lambda d: 0.35 * np.sin(2 * d.x1)),
    "skewed-strong": skewed(lambda d: 1.5 * np.sin(2 * d.x1), runs=400),
    "unbalanced-null": unbalanced(lambda d: 0 * d.x1),
    "unbalanced": unbalanced(lambda d: 0.3 * np.cos(2 * np.pi * d.x1)),
    "unbalanced-strong": unbalanced(lambda d: 1.5 * np.cos(2 * np.pi * d.x1), runs=400),
    "population-null": population(lambda d: 0 * d.x1),
    "population": population(lambda d: 0.5 * wave(d.x1, 1)),
    "population-strong": population(lambda d: 1.5 * wave(d.x1, 1), runs=400),
    "nested-random-null": nested("re(g)", "s(g, bs='re')"),
    "nested-random": nested("re(g)", "s(g, bs='re')", lambda d: 0.45 * np.sin(d.code), 200),
    "nested-smooth-null": nested("s(x2)", "s(x2)"),
    "nested-smooth": nested("s(x2)", "s(x2)", lambda d: 0.7 * wave(d.x2, 0.5), 200),
    "nested-binomial-null": nested("s(x2)", "s(x2)", runs=400, family="binomial"),
    "sine": curve(lambda d: wave(d.x1, 1)),
    "bumps": curve(lambda d: bumps(d.x1)),
    "difference": Coverage(
        formula="y ~ s(x1) * s(g)",
        mgcv="y ~ g + s(x1) + s(x1, by=ordered(g))",
        truth=lambda d: wave(d.x1, 1) + d.code * 1.5 * wave(d.x1, 0.5),
        runs=400,
        difference=True,
    ),
    "tokens-null": tokens(lambda d: 0),
    "tokens": tokens(lambda d: 1.5 * wave(d.x1, 0.5)),
    "tokens-random-null": tokens(lambda d: 0, " + re(token)"),
}


def outcomes(name, who, runs, cache):
    """Return a row for each run, adding to those in the cache fifty at a time."""
    study, path = STUDIES[name], Path(cache, f"{name}-{who}.npy")
    done = np.load(path) if path.exists() else np.empty((0, len(study.measures)))
    while len(done) < runs:
        draws = [study.draw(name, run) for run in range(len(done), min(len(done) + 50, runs))]
        done = np.vstack([done, study.ours(draws) if who == "ssanova" else study.theirs(draws)])
        np.save(path, done)
    return done[:runs]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="*", default=list(STUDIES), help=", ".join(STUDIES))
    parser.add_argument("--runs", type=int)
    parser.add_argument("--cache", type=Path)
    parser.add_argument("--only", choices=["ssanova", "mgcv"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", SSANOVAWarning)
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.studies:
            runs = options.runs or STUDIES[name].runs
            shares = {
                who: outcomes(name, who, runs, options.cache or scratch).mean(axis=0)
                for who in ([options.only] if options.only else ["ssanova", "mgcv"])
            }
            for i, measure in enumerate(STUDIES[name].measures):
                form = "6.3f" if measure == "width" else "6.1%"
                cells = "  ".join(f"{who} {share[i]:{form}}" for who, share in shares.items())
                print(f"{name:20} {measure:13} {runs:5} runs  {cells}", flush=True)


if __name__ == "__main__":
    main()
