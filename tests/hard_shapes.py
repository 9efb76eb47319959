"""Seeded data on which a truncated basis is most likely to differ from the exact spline."""

import numpy as np
import pandas as pd


def hard_shapes(n):
    """Return a formula and a frame for each shape, by name."""
    rng = np.random.default_rng(0)
    x, z, t = rng.random((3, n))
    u, v, noise = rng.standard_normal((3, n))
    g = rng.integers(0, 30, n)
    near, far = 0.95 * u + 0.3 * v, np.append(1000, x[1:])
    doppler = np.sqrt(x * (1 - x)) * np.sin(2.1 * np.pi / (x + 0.05))
    shapes = {
        "40 oscillations": ("s(x)", x, z, np.sin(80 * np.pi * x)),
        "Doppler": ("s(x)", x, z, 3 * doppler),
        "heavy skew": ("s(x)", np.exp(2 * u), z, np.sin(2 * u)),
        "skewed interaction": ("s(x) * s(z)", np.exp(u), np.exp(v), np.sin(u) * v),
        "far outlier": ("s(x)", far, z, np.sin(6 * far)),
        "correlation 0.95": ("s(x) * s(z)", u, near, np.sin(2 * u) + np.sin(5 * (u - near))),
        "30 groups": ("s(x) * s(g)", x, z, np.sin(6 * x + g / 5)),
        "30 random curves": ("s(x) + re(g) + re(g):s(x)", x, z, np.sin(6 * x + g / 5)),
        "m = 1": ("s(x, m=1)", x, z, np.sin(12 * x)),
        "m = 1 interaction": ("s(x, m=1) * s(z, m=1)", x, z, np.sin(4 * x * z)),
        "m = 3, periodic": (
            "s(x, m=3) + s(z, period=1)",
            x,
            z,
            np.sin(30 * x) + np.cos(4 * np.pi * z),
        ),
        "varying coefficient": ("s(x) + z + s(x):z", x, z, np.sin(20 * x) * z),
        "three-way": ("s(x) * s(z) * s(t)", x, z, np.sin(4 * x * z * t)),
        "rough interaction": ("s(x) * s(z)", x, z, np.sin(25 * x) * np.sin(25 * z)),
        "thin plate": ("tp(x, z)", x, z, np.sin(6 * x) * np.cos(5 * z)),
        "skewed thin plate": ("tp(x, z)", np.exp(u), np.exp(v), np.log1p(np.exp(u + v))),
        "thin plate by time": ("tp(x, z) * s(t)", x, z, np.sin(3 * x + 2 * t) * z),
        "sphere": ("sphere(x, z)", 170 * x - 85, 360 * z, np.sin(8 * x) * np.cos(2 * np.pi * z)),
    }
    return {
        name: (
            f"y ~ {terms}",
            pd.DataFrame(
                {"x": a, "z": b, "t": t, "g": pd.Categorical(g), "y": truth + 0.3 * noise}
            ),
        )
        for name, (terms, a, b, truth) in shapes.items()
    }


def disagreement(exact, other):
    """Return the rms difference in standard errors, and the largest relative change in them."""
    a, b = exact.get_prediction(), other.get_prediction()
    shift = (b.predicted_mean - a.predicted_mean) / a.se_mean
    return np.sqrt(np.mean(shift**2)), np.max(np.abs(b.se_mean / a.se_mean - 1))
