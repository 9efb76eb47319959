"""Time a fit here and in R on the same data, taking turns so that both meet the same machine."""

import subprocess
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import ssanova

from sizes import sized

INTERACTION = "y ~ s(x1) + s(x2) + s(x3) + s(x1, x2)"

SCRIPT = """
suppressMessages(library({package}))
d <- as.data.frame(matrix(readBin("data", "double", {size}), ncol = {width}))
names(d) <- c({names})
{prelude}
run <- function(d) {call}
if ({warm_up} > 0) invisible(try(run(d[seq_len(min(nrow(d), {warm_up})), ]), silent = TRUE))
seconds <- system.time(fit <- try(run(d)))[["elapsed"]]
failed <- inherits(fit, "try-error")
writeBin(if (failed) rep(NaN, nrow(d) + 2) else c(seconds, {score}, fitted(fit)), "result")
"""


@dataclass
class Run:
    seconds: float
    score: float
    fitted: np.ndarray

    def error(self, data):
        return np.mean((self.fitted - data.truth.to_numpy()) ** 2)


def in_r(package, call, data, score="NA", warm_up=100, prelude="", limit=None):
    """Time an R call on the frame ``d``, after a small fit that loads the code. NaN if it fails."""
    names = ", ".join(f'"{name}"' for name in data)
    script = SCRIPT.format(**locals(), size=data.size, width=data.shape[1])
    with tempfile.TemporaryDirectory() as folder:
        data.to_numpy(dtype=float).T.tofile(Path(folder, "data"))
        Path(folder, "run.R").write_text(script)
        subprocess.run(
            ["Rscript", "run.R"], cwd=folder, check=True, capture_output=True, timeout=limit
        )
        result = np.fromfile(Path(folder, "result"))
    return Run(result[0], result[1], result[2:])


def here(formula, data, family="gaussian", errors=None, **options):
    """Time from the formula to the result."""
    model = {"family": family} | ({"errors": errors} if errors else {})
    ssanova.SSANOVA(formula, data[:500], **model).fit(maxiter=99, **options)
    start = time.perf_counter()
    result = ssanova.SSANOVA(formula, data, **model).fit(**options)
    seconds = time.perf_counter() - start
    assert result.converged
    return Run(seconds, result.score, result.fittedvalues.to_numpy())


def timed(call):
    start = time.perf_counter()
    found = call()
    return time.perf_counter() - start, found


def race(ours, theirs, turns=3):
    """Return a run of each side, with the median of its times."""
    pairs = [(ours(), theirs()) for _ in range(sized(turns, 1))]
    medians = np.median([[run.seconds for run in pair] for pair in pairs], axis=0)
    return [replace(run, seconds=median) for run, median in zip(pairs[0], medians, strict=True)]


def digits(value, count=2):
    """Write a number to so many significant digits, with no exponent."""
    if not value or not np.isfinite(value):
        return f"{value:g}"
    rounded = float(f"{value:.{count}g}")
    return f"{rounded:,.{max(0, count - 1 - int(np.floor(np.log10(abs(rounded)))))}f}"


def in_seconds(value):
    return f"{digits(value)} s"


def time_cells(ours, theirs, peer="Peer's time"):
    """Return a table's cells for our seconds, the peer's, and their ratio."""
    if np.isnan(theirs):
        return {"ssanova": in_seconds(ours), peer: "Fails"}
    return {"ssanova": in_seconds(ours), peer: in_seconds(theirs), "Ratio": digits(theirs / ours)}


def error_cells(ours, theirs):
    return {"Error": digits(ours, 3), "Peer's error": digits(theirs, 3)}


def race_cells(data, ours, theirs):
    """Return a table's cells for the times and the errors of two runs."""
    errors = error_cells(ours.error(data), theirs.error(data))
    return time_cells(ours.seconds, theirs.seconds) | errors
