"""Races of the exact engine, of wide models and of correlated errors: gss, mgcv and pyGAM."""

import time
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.special import expit

import ssanova
from ssanova.datasets import simulate_interaction

from peers import INTERACTION, Run, here, in_r, in_seconds, race, race_cells, time_cells, timed
from sizes import sized


def exact_sides(n, method, seed):
    data = simulate_interaction(n, seed=seed)
    call = f'ssanova0(y ~ x1 + x2 + x3 + x1:x2, data=d, method="{"v" if method == "gcv" else "m"}")'
    ours = partial(here, INTERACTION, data, method=method, engine="exact")
    return data, ours, partial(in_r, "gss", call, data, "fit$score")


def small(method, draws=20):
    """At this size the time depends on the draw, and gss stops with an error on some."""
    pairs = [
        [side() for side in exact_sides(100, method, seed)[1:]] for seed in range(sized(draws, 2))
    ]
    row = {"n": f"100, mean of {draws} draws", "Criterion": method.upper()}
    if not (finished := [(ours, gss) for ours, gss in pairs if not np.isnan(gss.score)]):
        seconds = np.mean([ours.seconds for ours, _ in pairs])
        return row | {"ssanova": in_seconds(seconds), "gss": f"Fails on all {draws}"}
    means = np.mean([[run.seconds for run in pair] for pair in finished], axis=0)
    excess = max(ours.score / gss.score - 1 for ours, gss in finished)
    quicker = sum(gss.seconds < ours.seconds for ours, gss in finished)
    row |= time_cells(*means, peer="gss") | {"Score over gss's": f"At most {excess:.0e}"}
    return row | {"Draws on which gss is quicker": f"{quicker} of {len(finished)}"}


def exact(n, method, turns=3):
    data, *sides = exact_sides(sized(n, 150), method, seed=1)
    ours, gss = race(*sides, turns)
    tracemalloc.start()
    ssanova.SSANOVA(INTERACTION, data).fit(method, engine="exact")
    peak = tracemalloc.get_traced_memory()[1] / 8 / len(data) ** 2
    tracemalloc.stop()
    return {
        "n": f"{n:,}",
        "Criterion": method.upper(),
        **time_cells(ours.seconds, gss.seconds, peer="gss"),
        "Score over gss's": "" if np.isnan(gss.score) else f"{ours.score / gss.score - 1:.0e}",
        "Peak memory": f"{peak:.1f} n² doubles",
    }


def exact_engine():
    yield from map(small, ["gcv", "reml"])
    yield from (exact(1000, method) for method in ("gcv", "reml"))
    yield exact(3000, "gcv", turns=1)


def in_pygam(data):
    from pygam import LinearGAM, s, te

    X, start = data[["x1", "x2", "x3"]].to_numpy(), time.perf_counter()
    fit = LinearGAM(s(0) + s(1) + s(2) + te(0, 1)).gridsearch(X, data.y, progress=False)
    return Run(time.perf_counter() - start, np.nan, fit.predict(X))


def other_peers():
    data = simulate_interaction(sized(10_000, 300), seed=1)
    gss = partial(in_r, "gss", "{set.seed(1); ssanova(y ~ x1 + x2 + x3 + x1:x2, data=d)}", data)
    for peer, theirs in ("`gss::ssanova`", gss), ("pyGAM's `gridsearch`", partial(in_pygam, data)):
        runs = race(partial(here, INTERACTION, data), theirs)
        yield {"Data": "n = 10,000", "Peer": peer, **race_cells(data, *runs)}
    formula, data, in_mgcv = many_terms_model()
    bam = partial(in_r, "mgcv", f"bam({in_mgcv}, data=d, discrete=TRUE)", data)
    cells = race_cells(data, *race(partial(here, formula, data), bam))
    yield {"Data": "10 smooths and 3 interactions, n = 100,000", "Peer": "`bam`", **cells}


def binary_data(divisor):
    data = simulate_interaction(sized(1_000_000), seed=1)
    data["truth"] = expit((data.truth - data.truth.mean()) / divisor)
    return data.assign(y=np.random.default_rng(2).binomial(1, data.truth))


def many_terms_model():
    rng, numbers, pairs = np.random.default_rng(1), range(10), [(0, 1), (2, 3), (4, 5)]
    x = rng.random((10, sized(100_000)))
    truth = sum(np.sin((2 + i) * x[i]) for i in numbers[:8])
    truth += sum(np.cos(2 * np.pi * (x[i] - x[j])) for i, j in pairs)
    data = pd.DataFrame({f"x{i}": x[i] for i in numbers}).assign(truth=truth, y=rng.normal(truth))
    ours = [f"s(x{i})" for i in numbers] + [f"s(x{i}, x{j})" for i, j in pairs]
    theirs = [f's(x{i}, bs="cr")' for i in numbers] + [f"ti(x{i}, x{j}, k=10)" for i, j in pairs]
    return "y ~ " + " + ".join(ours), data, "y ~ " + " + ".join(theirs)


def surface(n):
    rng = np.random.default_rng(1)
    a, b = rng.random((2, n))
    truth = np.sin(6 * a) * np.cos(5 * b) + 2 * np.exp(-50 * ((a - 0.3) ** 2 + (b - 0.6) ** 2))
    return pd.DataFrame({"a": a, "b": b, "truth": truth, "y": rng.normal(truth, 0.3)})


def grouped_data():
    data = simulate_interaction(sized(50_000, 6_000), seed=1).assign(g=lambda d: d.index % 2000)
    effects = np.random.default_rng(2).normal(size=2000)[data.g]
    return data.assign(truth=data.truth + effects, y=data.y + effects)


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
    yield "A trend", "y ~ s(t)", f"y ~ {trend}", frame(np.sin(12 * t / n))
    yield (
        "Trend, season and a covariate",
        "y ~ s(t) + s(day, period=365) + s(x)",
        f'y ~ {trend} + s(day, bs="cc", k=20) + s(x, bs="cr")',
        frame(np.sin(6 * t / n) + np.cos(2 * np.pi * t / 365) + np.sin(5 * x), day=t % 365, x=x),
    )
    kind = t // 50 % 2
    yield (
        "Two curves, from series of 50",
        "y ~ s(t) * C(kind)",
        'y ~ s(t, bs="cr") + s(t, by=kind, bs="cr")',
        frame(np.sin(t % 50 / 8) + kind * np.cos(t % 50 / 10), 50, kind=kind),
    )
    truth = 10 * np.sin(np.pi * z) + np.exp(3 * w) + 5 * np.cos(2 * np.pi * (x - z))
    theirs = 'y ~ s(x1, bs="cr") + s(x2, bs="cr") + s(x3, bs="cr") + ti(x1, x2, k=10)'
    yield "The interaction model", INTERACTION, theirs, frame(truth, x1=x, x2=z, x3=w)


def correlated(n, peer, rho=0.6, seed=1):
    """Yield each model's name, data and two runs. We estimate ρ, and so does gamm. bam is told."""
    for name, formula, in_mgcv, data in series_models(n, rho, seed):
        call = {
            "bam": f"bam({in_mgcv}, data=d, discrete=TRUE, rho={rho}, AR.start=d$t == 0)",
            "gamm": f'gamm({in_mgcv}, data=d, correlation=corAR1(form=~t|g), method="REML")$gam',
        }[peer]
        ours = partial(here, formula, data, errors=ssanova.AR1("t", by="g"))
        theirs = partial(in_r, "mgcv", call, data, warm_up=2000 if peer == "bam" else 200)
        yield name, data, *race(ours, theirs, turns=3 if peer == "bam" else 1)


def correlated_errors():
    for n, peer in (500_000, "bam"), (2_000, "gamm"):
        for name, data, ours, theirs in correlated(sized(n, 150), peer):
            yield {
                "Model": name,
                "Rows": f"{n:,}",
                "Peer": f"`{peer}`",
                **race_cells(data, ours, theirs),
            }


def uneven_times():
    """Two curves with AR(1) errors, at a million times whose gaps all differ."""
    import dask.dataframe as dd

    rng, n = np.random.default_rng(1), sized(1_000_000)
    data = pd.DataFrame({"t": np.cumsum(rng.uniform(0.5, 1.5, n)), "x": rng.random(n)})
    errors = lfilter([1], [1, -0.6], rng.normal(size=n))
    data["y"] = np.sin(6 * data.t / n) + np.sin(5 * data.x) + errors

    def fit(rows):
        return ssanova.SSANOVA("y ~ s(t) + s(x)", rows, errors=ssanova.AR1("t")).fit()

    fit(data[: n // 10])
    for title, rows in ("In memory", data), ("In 8 partitions of Dask", dd.from_pandas(data, 8)):
        yield {"Rows": title, "Time": in_seconds(timed(partial(fit, rows))[0])}
