"""Entropy loss of `CholeskyCovariance`, for 40 subjects seen about 12 times.

Usage: python tests/benchmarks/covariance.py [REPLICATES [DESIGN ...]]
"""

import sys

import numpy as np
import pandas as pd

from ssanova import CholeskyCovariance

GRID = np.arange(12.0)
TRUTHS = {
    "AR(1), changing variance": lambda t: (
        np.outer(1 + t / 11, 1 + t / 11) * 0.7 ** np.abs(t - t[:, None])
    ),
    "compound symmetry": lambda t: 0.5 + 0.5 * np.eye(len(t)),
    "smooth curves with noise": lambda t: (
        np.exp(-(((t - t[:, None]) / 4) ** 2)) + 0.2 * np.eye(len(t))
    ),
}
DESIGNS = {
    "balanced": lambda rng: GRID,
    "missed": lambda rng: GRID[rng.uniform(size=12) > 0.25],
    "irregular": lambda rng: np.sort(rng.uniform(0, 11, rng.integers(9, 16))),
}


def simulate(truth, design, rng, subjects=40):
    frames = []
    for subject in range(subjects):
        t = design(rng)
        y = 10 + np.sin(t / 3) + np.linalg.cholesky(truth(t)) @ rng.normal(size=len(t))
        frames.append(pd.DataFrame({"y": y, "t": t, "id": subject}))
    return pd.concat(frames, ignore_index=True)


def entropy_loss(truth, estimate):
    ratio = np.linalg.solve(truth, estimate)
    return np.trace(ratio) - np.linalg.slogdet(ratio)[1] - len(truth)


def losses(truth, design, seed):
    data = simulate(truth, DESIGNS[design], np.random.default_rng(seed))
    estimates = {
        surface: CholeskyCovariance(data, response="y", time="t", subject="id", surface=surface)
        .fit()
        .covariance(GRID)
        for surface in ["tensor", "thin-plate"]
    }
    if design == "balanced":
        estimates["sample"] = data.pivot(index="id", columns="t", values="y").cov().to_numpy()
    return {name: entropy_loss(truth(GRID), estimate) for name, estimate in estimates.items()}


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if sys.argv[1:] else 20
    for design in sys.argv[2:] or DESIGNS:
        for name, truth in TRUTHS.items():
            found = pd.DataFrame([losses(truth, design, seed) for seed in range(replicates)])
            means = "  ".join(f"{column} {mean:.2f}" for column, mean in found.mean().items())
            if "sample" in found:
                means += f"  worst tensor/sample {(found['tensor'] / found['sample']).max():.2f}"
            print(f"{design:10} {name:25} {means}", flush=True)
