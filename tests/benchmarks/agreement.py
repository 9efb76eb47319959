"""The low-rank engine against the exact one, against ample ranks at scale, and on fine waves."""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from ssanova import SSANOVA
from ssanova.datasets import simulate_interaction

from isolation import watched_fit
from sizes import sized

sys.path.insert(0, str(Path(__file__).parents[1]))
from hard_shapes import disagreement, hard_shapes

SMOOTH = "s(x1, x2)[smooth, smooth]"


def against_exact():
    for name, shape in hard_shapes(sized(2000, 200)).items():
        model = SSANOVA(*shape)
        if (exact := model.fit(engine="exact")).engine != "exact":
            continue  # kernel matrices cannot resolve this shape, so there is nothing to compare
        lowrank = model.fit(engine="lowrank")
        shift, spread = disagreement(exact, lowrank)
        yield {
            "Shape": name[0].upper() + name[1:] if name[:2] != "m " else name,
            "Fit": f"{shift:.3f}",
            "Standard error": f"{spread:.1%}",
            "`edf`": f"{(lowrank.edf / exact.edf - 1).abs().max():.1%}",
        }


def against_ample_ranks():
    data = simulate_interaction(sized(1_000_000), seed=1)
    model, new = SSANOVA("y ~ s(x1) * s(x2) + s(x3)", data), data[:2000]
    ranks = {"s(x1)": 80, "s(x2)": 120, "s(x3)": 120, "s(x1, x2)": 100, SMOOTH: sized(1200, 100)}
    ample, automatic = (model.fit(rank=rank).get_prediction(new) for rank in (ranks, None))
    shifts = (automatic.predicted_mean - ample.predicted_mean) / ample.se_mean
    errors = [((side.predicted_mean - new.truth) ** 2).mean() for side in (automatic, ample)]
    yield {
        "Fit": f"{(shifts**2).mean() ** 0.5:.3f}",
        "Standard error": f"{(automatic.se_mean / ample.se_mean - 1).abs().max():.1%}",
        "Error over that of ample ranks": f"{errors[0] / errors[1]:.2f}",
    }


def fine_wave(n, cycles):
    """Fit a wave beside another smooth. A fit that smooths it away has an error of 0.5."""
    rng = np.random.default_rng(cycles)
    data = pd.DataFrame(rng.random((n, 2)), columns=["x", "z"])
    truth = np.sin(2 * np.pi * cycles * data.x) + np.sin(6 * data.z)
    result, _, warnings = watched_fit("y ~ s(x) + s(z)", data.assign(y=rng.normal(truth)))
    error = ((result.fittedvalues - truth) ** 2).mean()
    verdict = "Followed" if error < 0.25 else "Smoothed away"
    asks = any("rank=" in warning for warning in warnings)
    said = ", asks for `rank=`" if asks else ", warns" * bool(warnings)
    return f"{verdict}, error {error:.2g}{said}"


def fine_waves():
    for cycles in (100, 200, 300, 500, 1000):
        fits = {f"{n:,} rows": fine_wave(sized(n, 500), cycles) for n in (15_000, 100_000)}
        yield {"Cycles": f"{cycles:,}", **fits}
