"""Races at tasks other than one large fit. Run on an otherwise idle machine.

python tests/benchmarks/tasks.py [standard-errors | long-spline | small-fits | cold-start
                                  | dask-reads ...]
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import shapes

from ssanova import SSANOVA

from peers import Run, in_r, race

sys.path.insert(0, str(Path(__file__).parents[1]))
from responses import RESPONSES

SMALL_FITS, TURNS = 30, 7


def timed(call):
    start = time.perf_counter()
    found = call()
    return time.perf_counter() - start, found


def standard_errors():
    """At 200,000 new rows, of a fit to as many."""
    for name in ("four-curves", "paper"):
        shape = shapes.SHAPES[name]
        data, new = (shapes.simulate(shape, 200_000, seed) for seed in (1, 2))
        shapes.fit(shape, new).get_prediction(data).summary_frame()
        result = shapes.fit(shape, data)
        seconds = timed(lambda result=result, new=new: result.get_prediction(new).se_mean)[0]
        call = f"""{{fit <- bam(y ~ {shape.bam}, data=d, discrete=TRUE); d[, 1] <- rev(d[, 1])
            fit$seconds <- system.time(predict(fit, d, se.fit=TRUE))[["elapsed"]]; fit}}"""
        peer = in_r("mgcv", call, data, "fit$seconds", warm_up=3_000).score
        print(f"errors, {name}: {seconds:.3g} s against {peer:.3g} s, ratio {peer / seconds:.1f}")


def long_spline():
    def simulate(n):
        rng = np.random.default_rng(1)
        truth = np.sin(2_000 * np.pi * (x := rng.random(n)))
        return pd.DataFrame({"x": x, "truth": truth, "y": rng.normal(truth)})

    def here(data):
        seconds, result = timed(lambda: SSANOVA("y ~ s(x)", data).fit())
        return Run(seconds, result.score, result.fittedvalues.to_numpy())

    here(simulate(100_000))
    data = simulate(1_000_000)
    call = "with(d, list(fitted=predict(smooth.spline(x, y, all.knots=TRUE), x)$y))"
    theirs = partial(in_r, "stats", call, data, warm_up=1_000)
    race("1,000 cycles, smooth.spline", data, partial(here, data), theirs, turns=1)


def small_fits():
    """Two smooths at n = 250, with their tests: the mean over some draws."""
    for family, peer in (
        ("poisson", "poisson"),
        ("binomial", "binomial"),
        ("negativebinomial", "nb"),
    ):
        rng = np.random.default_rng(1)
        data = pd.DataFrame(rng.random((250 * SMALL_FITS, 2)), columns=["a", "b"])
        data["y"] = RESPONSES[family](rng, np.sin(5 * data.a.to_numpy()) + data.b.to_numpy() ** 2)
        data["run"] = data.index // 250

        def fit_all(data, family=family):
            for _, own in data.groupby("run"):
                SSANOVA("y ~ s(a) + s(b)", own, family=family).fit().anova()

        def ours(data=data):
            fit_all(data[:250])
            return timed(partial(fit_all, data))[0]

        call = f"""list(fitted=d$y, tests=lapply(split(d, d$run),
            function(d) summary(gam(y ~ s(a) + s(b), {peer}, d, method="REML"))))"""
        turns = [(ours(), in_r("mgcv", call, data, warm_up=250).seconds) for _ in range(TURNS)]
        fast, slow = np.median(turns, axis=0) / SMALL_FITS
        print(f"small {family}: {fast:.3g} s against {slow:.3g} s, ratio {slow / fast:.2f}")


def cold_start():
    """What the first large fit of a process takes more than the second."""
    script = """
import time, ssanova
data = ssanova.datasets.simulate_interaction(200_000)
def fit(data):
    start = time.perf_counter()
    ssanova.SSANOVA("y ~ s(x1) * s(x2) + s(x3)", data).fit().predict()
    return time.perf_counter() - start
fit(data[:500])
print(f"{fit(data) - fit(data):.2g} s")"""
    with tempfile.TemporaryDirectory() as folder:
        for when in ("to compile", "to load what was compiled"):
            environment = os.environ | {"NUMBA_CACHE_DIR": folder}
            print(
                when,
                subprocess.check_output([sys.executable, "-c", script], env=environment, text=True),
            )


def dask_reads():
    """How often a fit reads a frame that it keeps in memory, on disk, or has no room for."""
    import dask.dataframe as dd

    rng, reads = np.random.default_rng(1), []
    data = pd.DataFrame(rng.random((200_000, 2)), columns=["a", "b"])
    data["g"], eta = rng.choice([*"xyz"], len(data)), np.sin(5 * data.a) + data.b**2

    class Read:
        def __call__(self, _):
            reads.append(1)
            return data

        def __dask_tokenize__(self):
            return id(data)

    def count(family):
        reads.clear()
        SSANOVA("y ~ s(a) + s(b) + g", dd.from_map(Read(), [0], meta=data[:0]), family=family).fit()
        return len(reads)

    cases = {name: name for name in RESPONSES if not name.startswith("quasi")}
    for title, family in (cases | {"separated": "poisson"}).items():
        y = RESPONSES[family](rng, eta.to_numpy())
        data = data.assign(y=y * (data.g != "z") if title == "separated" else y)
        with warnings.catch_warnings(action="ignore"):
            in_memory = count(family)
            with mock.patch("ssanova._data.kept._IN_MEMORY", 0):
                on_disk = count(family)
                with mock.patch("ssanova._data.kept._SHARE_OF_DISK", 0):
                    no_room = count(family)
        print(f"reads, {title}: {in_memory} in memory, {on_disk} on disk, {no_room} with no room")


if __name__ == "__main__":
    tasks = [standard_errors, long_spline, small_fits, cold_start, dask_reads]
    for task in [globals()[name.replace("-", "_")] for name in sys.argv[1:]] or tasks:
        task()
