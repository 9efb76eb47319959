"""Seeded small designs with the features that make smoothing parameters hard to choose."""

import numpy as np
import pandas as pd

FORMULAS = [
    "y ~ s(x1)",
    "y ~ s(x1) + s(x2)",
    "y ~ s(x1) + s(x2) + s(x3) + z",
    "y ~ s(x1) * s(x2)",
    "y ~ s(x1) * s(x2) + s(x3)",
    "y ~ s(x1) * s(g)",
    "y ~ s(x1, m=1) * s(x2, m=1)",
    "y ~ s(x1, m=3) + s(x2, period=1)",
    "y ~ s(x1) * s(o) + s(x2)",
    "y ~ s(x1) + z + s(x1):z",
    "y ~ tp(x1, x2) + s(x3)",
    "y ~ s(x1) + re(g) + re(g):s(x1)",
]


def random_design(seed):
    """Return a formula and a frame: ties, imbalance, correlation, pure noise or none, by chance."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(20, 121))
    x = rng.random((3, n))
    if rng.random() < 0.3:
        x[1] = 0.85 * x[0] + 0.15 * x[1]
    if rng.random() < 0.2:
        x[0] = x[0] ** 3
    if rng.random() < 0.3:
        x = np.round(x * (steps := rng.integers(5, 15))) / steps
    shares = rng.dirichlet(np.full(4, 1.0 if rng.random() < 0.5 else 20.0))
    g = np.append(np.arange(4), rng.choice(4, n - 4, p=shares))
    z = rng.standard_normal(n)
    pieces = [
        np.sin(rng.uniform(2, 15) * x[0]),
        np.exp(2 * x[1]) / 3,
        np.cos(rng.uniform(2, 9) * x[2]),
        np.sin(5 * x[0] * x[1]),
        (g - 1.5) * x[0] / 2,
        z / 2,
    ]
    signal = (rng.random(6) < 0.6) @ np.array(pieces)
    kind = rng.random()
    noise = 0.0 if kind < 0.1 else rng.choice([0.1, 0.3, 1.0])
    y = (kind < 0.85) * signal + noise * rng.standard_normal(n)
    frame = pd.DataFrame({"x1": x[0], "x2": x[1], "x3": x[2], "z": z, "y": y})
    frame["g"] = pd.Categorical.from_codes(g, list("abcd"))
    frame["o"] = frame["g"].cat.as_ordered()
    return FORMULAS[seed % len(FORMULAS)], frame
