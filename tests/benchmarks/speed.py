"""Races against gss, mgcv, fields and pyGAM. Run on an otherwise idle machine.

python tests/benchmarks/speed.py [RACE ...]
"""

import sys
import time
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

import ssanova
from ssanova.datasets import simulate_interaction

from peers import BAM, INTERACTION, Run, here, in_r, race


def exact_sides(n, method, seed):
    data = simulate_interaction(n, seed=seed)
    call = f'ssanova0(y ~ x1 + x2 + x3 + x1:x2, data=d, method="{"v" if method == "gcv" else "m"}")'
    ours = partial(here, INTERACTION, data, method=method, engine="exact")
    return data, ours, partial(in_r, "gss", call, data, "fit$score")


def exact(n, method, turns=3):
    title = f"exact, n = {n:,}, {method}, gss::ssanova0"
    race(title, *exact_sides(n, method, seed=1), turns)


def small(method, draws=20):
    """At this size the time depends on the draw, and gss stops with an error on some."""
    pairs = []
    for seed in range(draws):
        _, ours, theirs = exact_sides(100, method, seed)
        pairs.append((ours(), theirs()))
    fast, slow = np.mean([[run.seconds for run in pair] for pair in pairs], axis=0)
    excess = [a.score / b.score - 1 for a, b in pairs if not np.isnan(b.score)]
    print(
        f"exact, n = 100, {method}, gss::ssanova0: mean {fast:.3g} s against {slow:.3g} s; slower "
        f"on {sum(a.seconds > b.seconds for a, b in pairs)} of {draws} draws, gss failed on "
        f"{draws - len(excess)}; score at most {max(excess, default=np.nan):+.1e} relative"
    )


def ten_thousand():
    data = simulate_interaction(10_000, seed=1)
    theirs = partial(in_r, "gss", "{set.seed(1); ssanova(y ~ x1 + x2 + x3 + x1:x2, data=d)}", data)
    race("n = 10,000, gss::ssanova", data, partial(here, INTERACTION, data), theirs)


def pygam():
    from pygam import LinearGAM, s, te

    data = simulate_interaction(10_000, seed=1)
    X = data[["x1", "x2", "x3"]].to_numpy()

    def theirs():
        start = time.perf_counter()
        fit = LinearGAM(s(0) + s(1) + s(2) + te(0, 1)).gridsearch(X, data.y, progress=False)
        return Run(time.perf_counter() - start, np.nan, fit.predict(X))

    race("n = 10,000, pyGAM gridsearch", data, partial(here, INTERACTION, data), theirs)


def million():
    data = simulate_interaction(1_000_000, seed=1)
    theirs = partial(in_r, "mgcv", BAM.format(""), data, warm_up=2000)
    race("n = 1,000,000, bam", data, partial(here, INTERACTION, data), theirs, turns=5)


def binary_data(divisor):
    data = simulate_interaction(1_000_000, seed=1)
    data["truth"] = expit((data.truth - data.truth.mean()) / divisor)
    return data.assign(y=np.random.default_rng(2).binomial(1, data.truth))


def binomial(divisor):
    data = binary_data(divisor)
    race(
        f"binomial, n = 1,000,000, logit = centred truth / {divisor}, bam",
        data,
        partial(here, INTERACTION, data, "binomial"),
        partial(in_r, "mgcv", BAM.format(", family=binomial"), data, warm_up=2000),
    )


def many_terms_model():
    rng, numbers, pairs = np.random.default_rng(1), range(10), [(0, 1), (2, 3), (4, 5)]
    x = rng.random((10, 100_000))
    truth = sum(np.sin((2 + i) * x[i]) for i in numbers[:8])
    truth += sum(np.cos(2 * np.pi * (x[i] - x[j])) for i, j in pairs)
    data = pd.DataFrame({f"x{i}": x[i] for i in numbers}).assign(truth=truth, y=rng.normal(truth))
    ours = [f"s(x{i})" for i in numbers] + [f"s(x{i}, x{j})" for i, j in pairs]
    theirs = [f's(x{i}, bs="cr")' for i in numbers] + [f"ti(x{i}, x{j}, k=10)" for i, j in pairs]
    return "y ~ " + " + ".join(ours), data, "y ~ " + " + ".join(theirs)


def many_terms():
    ours, data, theirs = many_terms_model()
    race(
        "10 smooths and 3 interactions, n = 100,000, bam",
        data,
        partial(here, ours, data),
        partial(in_r, "mgcv", f"bam({theirs}, data=d, discrete=TRUE)", data),
    )


def surface(n):
    rng = np.random.default_rng(1)
    a, b = rng.random((2, n))
    truth = np.sin(6 * a) * np.cos(5 * b) + 2 * np.exp(-50 * ((a - 0.3) ** 2 + (b - 0.6) ** 2))
    return pd.DataFrame({"a": a, "b": b, "truth": truth, "y": rng.normal(truth, 0.3)})


def thin_plate():
    data = surface(2000)
    theirs = partial(in_r, "fields", 'Tps(cbind(d$a, d$b), d$y, scale.type="unscaled")', data)
    for engine in ("auto", "exact"):
        ours = partial(here, "y ~ tp(a, b)", data, method="gcv", engine=engine)
        a, b = race(f"thin plate, n = 2,000, {engine}, fields::Tps", data, ours, theirs)
        print(f"  largest difference in fitted values: {np.abs(a.fitted - b.fitted).max():.1e}")


def large_surface():
    data = surface(100_000)
    for k in (100, 200, 400):
        theirs = partial(in_r, "mgcv", f"bam(y ~ s(a, b, k={k}), data=d, discrete=TRUE)", data)
        ours = partial(here, "y ~ tp(a, b)", data)
        race(f"thin plate, n = 100,000, bam with k = {k}", data, ours, theirs, turns=1)


def grouped_data():
    data = simulate_interaction(50_000, seed=1).assign(g=lambda d: d.index % 2000)
    effects = np.random.default_rng(2).normal(size=2000)[data.g]
    return data.assign(truth=data.truth + effects, y=data.y + effects)


def random_effect():
    run = here(INTERACTION + " + re(g)", grouped_data())
    print(f"2,000 random levels beside the smooths, n = 50,000: {run.seconds:.3g} s")


def series_models(n, rho, seed):
    """Yield a name, our formula, mgcv's, and series in the groups g whose errors are AR(1)."""
    rng = np.random.default_rng(seed)
    t, (x, z, w) = np.arange(n, dtype=float), rng.random((3, n))

    def frame(truth, length=n, **inputs):
        noise = rng.normal(size=(n // length, length))
        noise[:, 1:] *= np.sqrt(1 - rho**2)
        y = truth + lfilter([1], [1, -rho], noise).ravel()
        return pd.DataFrame({"t": t % length, "g": t // length, **inputs, "truth": truth, "y": y})

    trend = 's(t, bs="cr", k=20)'
    yield "a trend", "y ~ s(t)", f"y ~ {trend}", frame(np.sin(12 * t / n))
    yield (
        "trend, season and a covariate",
        "y ~ s(t) + s(day, period=365) + s(x)",
        f'y ~ {trend} + s(day, bs="cc", k=20) + s(x, bs="cr")',
        frame(np.sin(6 * t / n) + np.cos(2 * np.pi * t / 365) + np.sin(5 * x), day=t % 365, x=x),
    )
    kind = t // 50 % 2
    yield (
        "two curves from series of 50",
        "y ~ s(t) * C(kind)",
        'y ~ s(t, bs="cr") + s(t, by=kind, bs="cr")',
        frame(np.sin(t % 50 / 8) + kind * np.cos(t % 50 / 10), 50, kind=kind),
    )
    truth = 10 * np.sin(np.pi * z) + np.exp(3 * w) + 5 * np.cos(2 * np.pi * (x - z))
    theirs = 'y ~ s(x1, bs="cr") + s(x2, bs="cr") + s(x3, bs="cr") + ti(x1, x2, k=10)'
    yield "the interaction model", INTERACTION, theirs, frame(truth, x1=x, x2=z, x3=w)


def correlated(n, peer, rho=0.6, seed=1):
    """We estimate ρ, and so does gamm. bam is told it."""
    for name, ours, theirs, data in series_models(n, rho, seed):
        call = {
            "bam": f"bam({theirs}, data=d, discrete=TRUE, rho={rho}, AR.start=d$t == 0)",
            "gamm": f'gamm({theirs}, data=d, correlation=corAR1(form=~t|g), method="REML")$gam',
        }[peer]
        race(
            f"AR(1), n = {n:,}, {name}, {peer}",
            data,
            partial(here, ours, data, errors=ssanova.AR1("t", by="g")),
            partial(in_r, "mgcv", call, data, warm_up=2000 if peer == "bam" else 200),
            turns=3 if peer == "bam" else 1,
        )


RACES = {
    "small": lambda: [small(method) for method in ("gcv", "reml")],
    "exact": lambda: [exact(1000, method) for method in ("gcv", "reml")],
    "exact-3000": partial(exact, 3000, "gcv", turns=1),
    "ten-thousand": ten_thousand,
    "pygam": pygam,
    "million": million,
    "binomial": lambda: [binomial(divisor) for divisor in (2, 5)],
    "many-terms": many_terms,
    "thin-plate": thin_plate,
    "large-surface": large_surface,
    "random-effect": random_effect,
    "correlated-bam": partial(correlated, 500_000, "bam"),
    "correlated-gamm": partial(correlated, 2000, "gamm"),
}

if __name__ == "__main__":
    for name in sys.argv[1:] or RACES:
        RACES[name]()
