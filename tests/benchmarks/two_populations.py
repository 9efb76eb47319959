"""Villalobos and Wahba's (1985) two populations, over many draws.

    python tests/benchmarks/two_populations.py [DRAWS] [METHOD]

Each draw has 70 points from each population. Errors are taken on a 41 × 41 grid over the data's
range, weighted by the density of the two populations together.
"""

import sys
import warnings

import numpy as np
import pandas as pd

from ssanova import SSANOVA, Bounds, SSANOVAWarning

FORMULA = "first ~ tp(u, v)"


def draw(seed):
    rng = np.random.default_rng([1985, seed])
    points = rng.normal(size=(140, 2))
    points[70:] += np.column_stack([np.full(70, 1.5), rng.choice([-2.5, 2.5], 70)])
    return pd.DataFrame({"u": points[:, 0], "v": points[:, 1], "first": np.repeat([1, 0], 70)})


def densities(frame):
    def normal(u, v):
        return np.exp(-((frame.u - u) ** 2 + (frame.v - v) ** 2) / 2)

    return normal(0, 0), (normal(1.5, -2.5) + normal(1.5, 2.5)) / 2


def compare(seed, method):
    data = draw(seed)
    free = SSANOVA(FORMULA, data).fit(method)
    coarse, fine = free.grid("u", "v", n=15), free.grid("u", "v", n=41)
    fits = {
        "unconstrained": free,
        "bounded": SSANOVA(FORMULA, data, constraints=[Bounds(0, 1, at=coarse)]).fit(method),
        "logistic": SSANOVA(FORMULA, data, family="binomial").fit(),
    }
    first, second = densities(fine)
    for name, fit in fits.items():
        p, on_grid = fit.predict(fine), fit.predict(coarse)
        squares = (p - first / (first + second)) ** 2
        yield {
            "seed": seed,
            "fit": name,
            "error": np.sqrt(np.average(squares, weights=first + second)),
            "outside, on the grid": max(-on_grid.min(), on_grid.max() - 1, 0),
            "outside, between": max(-p.min(), p.max() - 1, 0),
        }


def main(draws=100, method="gcv"):
    warnings.simplefilter("ignore", SSANOVAWarning)  # a few draws are separable
    rows = pd.DataFrame([row for seed in range(int(draws)) for row in compare(seed, method)])
    by_fit = rows.drop(columns="seed").groupby("fit", sort=False)
    print(by_fit.agg(["mean", "median", "max"]).to_string(float_format="{:.3g}".format))
    errors = rows.pivot(index="seed", columns="fit", values="error")
    closer = (errors["bounded"] < errors["unconstrained"]).sum()
    print(f"The bounded fit is closer than the unconstrained in {closer} of {draws} draws.")


if __name__ == "__main__":
    main(*sys.argv[1:])
