"""The low-rank engine against the exact one, against ample ranks at scale, and on fine waves.

python tests/benchmarks/agreement.py [ROWS]
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from ssanova import SSANOVA
from ssanova.datasets import simulate_interaction

sys.path.insert(0, str(Path(__file__).parents[1]))
from hard_shapes import disagreement, hard_shapes

SMOOTH = "s(x1, x2)[smooth, smooth]"


def against_exact(n):
    print("shape: rms difference in standard errors, largest change in a standard error and an edf")
    for name, shape in hard_shapes(n).items():
        model = SSANOVA(*shape)
        if (exact := model.fit(engine="exact")).engine != "exact":
            continue  # kernel matrices cannot resolve this shape, so there is nothing to compare
        lowrank = model.fit(engine="lowrank")
        shift, spread = disagreement(exact, lowrank)
        edf = (lowrank.edf / exact.edf - 1).abs().max()
        print(f"{name}: {shift:.3f}, {spread:.1%}, {edf:.1%}", flush=True)


def against_ample_ranks():
    data = simulate_interaction(1_000_000, seed=1)
    model, new = SSANOVA("y ~ s(x1) * s(x2) + s(x3)", data), data[:2000]
    ample = model.fit(
        rank={"s(x1)": 80, "s(x2)": 120, "s(x3)": 120, "s(x1, x2)": 100, SMOOTH: 1200}
    )
    a, b = ample.get_prediction(new), model.fit().get_prediction(new)
    shift = (((b.predicted_mean - a.predicted_mean) / a.se_mean) ** 2).mean() ** 0.5
    errors = [((side.predicted_mean - new.truth) ** 2).mean() for side in (b, a)]
    spread = (b.se_mean / a.se_mean - 1).abs().max()
    print(f"a million rows against ample ranks: {shift:.3f}, {spread:.1%}")
    print("  errors against the truth: {:.3g} and {:.3g}".format(*errors))


def fine_wave(n, cycles):
    """Fit a wave beside another smooth. A fit that smooths it away has an error of 0.5."""
    rng = np.random.default_rng(cycles)
    data = pd.DataFrame(rng.random((n, 2)), columns=["x", "z"])
    truth = np.sin(2 * np.pi * cycles * data.x) + np.sin(6 * data.z)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = SSANOVA("y ~ s(x) + s(z)", data.assign(y=rng.normal(truth))).fit()
    error = ((result.fittedvalues - truth) ** 2).mean()
    warns = any("rank=" in str(own.message) for own in caught)
    print(f"{cycles} cycles in {n:,} rows: error {error:.3f}, asks for rank=: {warns}", flush=True)


if __name__ == "__main__":
    against_exact(int(sys.argv[1]) if sys.argv[1:] else 2000)
    against_ample_ranks()
    for n in (15_000, 100_000):
        for cycles in (100, 200, 300, 500, 1000):
            fine_wave(n, cycles)
