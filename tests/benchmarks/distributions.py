"""The families with parameters of their own, and variance=, beside mgcv on the same draws.

    python tests/benchmarks/distributions.py accuracy|outliers [FAMILY ...] [--runs N]

Errors are on the scale of the link, about their mean for ratings.
"""

import argparse
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from ssanova import SSANOVA

from peers import time_cells, timed
from sizes import sized

sys.path.insert(0, str(Path(__file__).parents[1]))
from responses import RESPONSES

FORMULA = "y ~ s(x1) + s(x2) + s(x3)"
PEERS = {
    "t": "scat()",
    "tweedie": "tw()",
    "beta": "betar()",
    "inversegaussian": "inverse.gaussian('log')",
    "ordinal": "ocat(R=4)",
    "variance": "gaulss()",
}
SCRIPT = """
suppressMessages(library(mgcv))
all <- read.csv("data.csv")
f <- y ~ s(x1, bs="cr", k=20) + s(x2, bs="cr", k=20) + s(x3, bs="cr", k=20)
if ({is_variance}) f <- list(f, ~ s(x1, bs="cr", k=20))
out <- sapply(split(all, all$run), function(d) {{
  seconds <- system.time(fit <- suppressWarnings({fitter}(f, data=d, family={family}, {more})))
  c(seconds[["elapsed"]], as.matrix(fit$linear.predictors)[, 1])
}})
writeBin(as.vector(out), "result")
"""


def simulate(name, n, seed):
    """x3 has no effect."""
    rng = np.random.default_rng([seed, n])
    data = pd.DataFrame(rng.random((n, 3)), columns=["x1", "x2", "x3"])
    f = np.sin(2 * np.pi * data.x1) + np.exp(2 * data.x2) / 4 - 1
    if name == "variance":
        return data.assign(truth=f, y=rng.normal(f, 0.3 * np.exp(np.sin(4 * data.x1))))
    return data.assign(truth=f, y=RESPONSES[name](rng, f.to_numpy()))


def model_of(name):
    return {"variance": "~ s(x1)"} if name == "variance" else {"family": name}


def ours(name, data):
    return SSANOVA(FORMULA, data, **model_of(name)).fit()


def theirs(name, frames, fitter="gam", more="method='REML'"):
    """Return the seconds and the linear predictor of each fit."""
    is_variance, family = str(name == "variance").upper(), PEERS[name]
    with tempfile.TemporaryDirectory() as folder:
        pd.concat(dict(enumerate(frames)), names=["run"]).to_csv(Path(folder, "data.csv"))
        Path(folder, "run.R").write_text(SCRIPT.format(**locals()))
        subprocess.run(["Rscript", "run.R"], cwd=folder, check=True, capture_output=True)
        found = np.fromfile(Path(folder, "result")).reshape(len(frames), -1)
    return found[:, 0], found[:, 1:]


def error(name, eta, data):
    return np.var(eta - data.truth) + (name != "ordinal") * np.mean(eta - data.truth) ** 2


def accuracy(name, runs):
    frames, rows = [simulate(name, 400, seed) for seed in range(runs)], []
    for seed, (data, eta) in enumerate(zip(frames, theirs(name, frames)[1], strict=True)):
        result, new = ours(name, data), simulate(name, 1_200, seed)
        band = result.get_prediction(which="linear").summary_frame()
        found = result.get_prediction(new).summary_frame()
        inside = new.y.between(found.obs_ci_lower, found.obs_ci_upper)
        rows.append(
            [
                *(error(name, side, data) for side in (band["mean"], eta)),
                data.truth.between(band.mean_ci_lower, band.mean_ci_upper).mean(),
                result.anova().pvalue["s(x3)"] < 0.05,
                *inside.groupby(np.floor(3 * new.x1)).mean(),
            ]
        )
    here, there, covered, rejected, *thirds = np.mean(rows, axis=0)
    return (
        f"error {here / there:.2f} of mgcv's, bands cover {covered:.1%}, null rejected "
        f"{rejected:.1%}, new responses covered {', '.join(f'{share:.1%}' for share in thirds)}"
    )


def outliers(name, runs):
    """One row in twenty is moved by 10 to 40 standard deviations, all in one direction."""
    errors = []
    for seed in range(runs):
        clean, rng = simulate("gaussian", 400, seed), np.random.default_rng(seed)
        dirty = clean.assign(y=clean.y + (clean.index % 20 == 0) * rng.uniform(5, 20, 400))
        fits = ours(name, dirty), ours("gaussian", clean)
        errors.append([error(name, fit.fittedvalues, clean) for fit in fits])
    return f"error {np.divide(*np.sum(errors, axis=0)):.2f} of a Gaussian fit's to the clean data"


def speed(name):
    ours(name, simulate(name, sized(50_000), 0))  # which loads all the code
    data = simulate(name, sized(100_000), 0)
    seconds, result = timed(lambda: ours(name, data))
    is_variance = name == "variance"
    quickest = ("gam", "optimizer='efs'") if is_variance else ("bam", "discrete=TRUE")
    (_, peer), (_, eta) = theirs(name, [data, data], *quickest)
    errors = [error(name, side, data) for side in (result.predict(which="linear"), eta)]
    peaks = []
    for frame in (data, simulate(name, 4 * len(data), 0)):
        tracemalloc.start()
        ours(name, frame)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    return {
        "Family": "`variance=`" if is_variance else f'`"{name}"`',
        "Peer": "`gam` with `gaulss`" if is_variance else "`bam`",
        **time_cells(seconds, peer),
        "Error over the peer's": f"{errors[0] / errors[1]:.2f}",
        "Growth of memory": f"{peaks[1] / peaks[0]:.1f}",
    }


def speeds():
    return map(speed, PEERS)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["accuracy", "outliers"])
    parser.add_argument("families", nargs="*")
    parser.add_argument("--runs", type=int, default=200)
    options = parser.parse_args()
    for name in options.families or (["t"] if options.study == "outliers" else PEERS):
        print(f"{name}: {globals()[options.study](name, options.runs)}", flush=True)
