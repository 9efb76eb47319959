"""The low-rank engine against the exact one, on hard shapes; and against ample ranks at scale.

python tests/benchmarks/agreement.py [ROWS]
"""

import sys
from pathlib import Path

from ssanova import SSANOVA
from ssanova.datasets import simulate_interaction

sys.path.insert(0, str(Path(__file__).parents[1]))
from hard_shapes import disagreement, hard_shapes

SMOOTH = "s(x1, x2)[smooth, smooth]"

if __name__ == "__main__":
    print("shape: rms difference in standard errors, largest change in a standard error")
    for name, shape in hard_shapes(int(sys.argv[1]) if sys.argv[1:] else 2000).items():
        model = SSANOVA(*shape)
        if (exact := model.fit(engine="exact")).engine != "exact":
            continue  # kernel matrices cannot resolve this shape, so there is nothing to compare
        shift, spread = disagreement(exact, model.fit(engine="lowrank"))
        print(f"{name}: {shift:.3f}, {spread:.1%}", flush=True)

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
