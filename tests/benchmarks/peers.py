"""Time a fit here and in R on the same data, taking turns so that both meet the same machine."""

import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import ssanova

INTERACTION = "y ~ s(x1) + s(x2) + s(x3) + s(x1, x2)"
BAM = """bam(y ~ s(x1,bs="cr") + s(x2,bs="cr") + s(x3,bs="cr") + ti(x1,x2,k=10),
             data=d, discrete=TRUE{})"""

SCRIPT = """
suppressMessages(library({package}))
d <- as.data.frame(matrix(readBin("data", "double", {size}), ncol = {width}))
names(d) <- c({names})
{prelude}
run <- function(d) {call}
if ({warm_up} > 0) invisible(try(run(d[seq_len(min(nrow(d), {warm_up})), ]), silent = TRUE))
seconds <- system.time(fit <- try(run(d)))[["elapsed"]]
failed <- inherits(fit, "try-error")
writeBin(c(seconds, if (failed) rep(NA, nrow(d) + 1) else c({score}, fitted(fit))), "result")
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


def race(title, data, ours, theirs, turns=3):
    """Print the median time of each side, with its error against the truth and its score."""
    pairs = [(ours(), theirs()) for _ in range(turns)]
    (a, b), (fast, slow) = pairs[0], np.median([[run.seconds for run in p] for p in pairs], axis=0)
    scores = "" if np.isnan(b.score) else f", score {a.score / b.score - 1:+.1e} relative"
    print(
        f"{title}: {fast:.3g} s against {slow:.3g} s, {slow / fast:.1f} times faster; "
        f"error {a.error(data):.3g} against {b.error(data):.3g}{scores}",
        flush=True,
    )
    return a, b
