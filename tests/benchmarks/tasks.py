"""Races at tasks other than one large fit, and the costs of starting."""

import os
import re
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import pandas as pd

from ssanova import SSANOVA

import shapes
import speed
from peers import Run, here, in_r, in_seconds, race, time_cells, timed
from sizes import sized

SMOOTH_SPLINE = "with(d, list(fitted=predict(smooth.spline(x, y, all.knots=TRUE), x)$y))"


def task(title, peer, ours, theirs):
    return {"Task": title, "Peer": peer, **time_cells(ours, theirs)}


def standard_errors(shape):
    """Return our seconds and bam's at 200,000 new rows, of a fit to as many."""
    data, new = (shapes.simulate(shape, sized(200_000), seed) for seed in (1, 2))
    shapes.fit(shape, new).get_prediction(data).summary_frame()
    result = shapes.fit(shape, data)
    seconds = timed(lambda: result.get_prediction(new).se_mean)[0]
    call = f"""{{fit <- bam(y ~ {shape.bam}, data=d, discrete=TRUE); d[, 1] <- rev(d[, 1])
        fit$seconds <- system.time(predict(fit, d, se.fit=TRUE))[["elapsed"]]; fit}}"""
    return seconds, in_r("mgcv", call, data, "fit$seconds", warm_up=3_000).score


def long_wave(noise, n=1_000_000, power=1):
    """Return 1,000 cycles, which with a ``power`` of two come ever faster."""
    rng = np.random.default_rng(1)
    truth = np.sin(2 * np.pi * sized(1_000, 5) * (x := rng.random(sized(n))) ** power)
    return pd.DataFrame({"x": x, "truth": truth, "y": rng.normal(truth, noise)})


def spline_here(data, method="reml"):
    seconds, result = timed(lambda: SSANOVA("y ~ s(x)", data).fit(method))
    return Run(seconds, result.score, result.fittedvalues.to_numpy())


def long_spline(power):
    spline_here(long_wave(1.0, 100_000))
    data = long_wave(1.0, power=power)
    return spline_here(data).seconds, in_r("stats", SMOOTH_SPLINE, data, warm_up=1_000).seconds


def thin_plate():
    data = speed.surface(sized(2000, 200))
    theirs = partial(in_r, "fields", 'Tps(cbind(d$a, d$b), d$y, scale.type="unscaled")', data)
    return [run.seconds for run in race(partial(here, "y ~ tp(a, b)", data, method="gcv"), theirs)]


def other_tasks():
    for title, name in (
        ("Standard errors of four curves at 200,000 new rows", "four-curves"),
        ("The same for the interaction model", "paper"),
    ):
        yield task(title, "`predict.bam`", *standard_errors(shapes.SHAPES[name]))
    for power, title in enumerate(
        ["One spline of 1,000 cycles, n = 1,000,000", "The same as a chirp"], 1
    ):
        yield task(title, "`smooth.spline(all.knots=TRUE)`", *long_spline(power))
    yield task("`tp(a, b)` by GCV, n = 2,000", "`fields::Tps`, unscaled", *thin_plate())


def long_spline_errors():
    for noise in 0.3, 1, 3:
        data = long_wave(noise)
        theirs = in_r("stats", SMOOTH_SPLINE, data, warm_up=0).error(data)
        yield {"Standard deviation of the noise": noise} | {
            method: f"{spline_here(data, method).error(data) / theirs:.2f}"
            for method in ("REML", "GCV")
        }


def compilation():
    """What the first large fit of a process takes more than the second."""
    script = """
import time, ssanova
data = ssanova.datasets.simulate_interaction(200_000)
def fit(data):
    start = time.perf_counter()
    ssanova.SSANOVA("y ~ s(x1) * s(x2) + s(x3)", data).fit().predict()
    return time.perf_counter() - start
fit(data[:500])
print(fit(data) - fit(data))"""
    with tempfile.TemporaryDirectory() as folder:
        for when in ("After installing, to compile", "In each later process, to load"):
            environment = os.environ | {"NUMBA_CACHE_DIR": folder}
            seconds = subprocess.check_output([sys.executable, "-c", script], env=environment)
            yield {"The first large fit": when, "Extra time": in_seconds(float(seconds))}


def imports():
    """Medians of what ``python -X importtime`` gives for the libraries, and then for ssanova."""
    names = "numpy", "scipy.linalg", "pandas", "ssanova"
    command, runs = [sys.executable, "-X", "importtime", "-c", f"import {', '.join(names)}"], []
    for _ in range(sized(21, 1)):
        log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
        micros = {name: int(time) for time, name in re.findall(r"(\d+) \| (\S+)$", log, re.M)}
        runs.append([sum(micros[name] for name in names[:-1]), micros["ssanova"]])
    libraries, ours = np.median(runs, axis=0) / 1e6
    yield {"Import": "numpy, scipy.linalg and pandas", "Time": in_seconds(libraries)}
    yield {"Import": "ssanova, after those", "Time": in_seconds(ours)}
