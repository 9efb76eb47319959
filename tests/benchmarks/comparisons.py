"""How well compare() chooses between a common curve and curves that differ by group."""

import warnings
from itertools import product

import numpy as np
import pandas as pd

from ssanova import SSANOVA, SSANOVAWarning, compare

from sizes import sized

SEED = 2026
SERIES, LENGTHS = 12, (5, 7, 12)
TIE = 1e-3  # as a share of the error


def fits(data, *formulas):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SSANOVAWarning)
        return [SSANOVA(formula, data).fit() for formula in formulas]


def short_series(rng, length, has_curves, noise):
    g, x = np.repeat(range(SERIES), length), np.tile(np.linspace(0, 1, length), SERIES)
    spreads = np.array([0.3, 0.12, 0.08, 0.05]) * [1, *[has_curves] * 3]
    waves = rng.normal(0, spreads, (SERIES, 4))[g] * np.cos(np.pi * np.outer(x, range(4)))
    truth = 1 - np.exp(-4 * x) + waves.sum(axis=1)
    return pd.DataFrame({"g": g, "x": x, "truth": truth, "y": rng.normal(truth, noise)})


def excess_error(data):
    """Return by what share the fit with the lower AIC has more error than the better one."""
    both = fits(data, "y ~ s(x) + re(g)", "y ~ s(x) + re(g) + re(g):s(x)")
    errors = [np.mean((result.fittedvalues - data.truth) ** 2) for result in both]
    return errors[compare(*both).aic.argmin()] / min(errors) - 1


def random_curves():
    rng, runs, everything = np.random.default_rng(SEED), sized(60, 3), []

    def row(curves, noise, excess):
        return {
            "Curves of their own": curves,
            "Noise": noise,
            "Runs": len(excess),
            "Chose the lower error": f"{np.mean(np.less(excess, TIE)):.0%}",
            "Excess error": f"{np.mean(excess):.0%}",
        }

    for has_curves, noise in product([False, True], [0.02, 0.05, 0.1, 0.2]):
        lengths = np.resize(LENGTHS, runs)
        excess = [excess_error(short_series(rng, n, has_curves, noise)) for n in lengths]
        everything += excess
        yield row("Yes" if has_curves else "No", noise, excess)
    yield row("All", "", everything)


def rejects(rng, levels, is_wiggly, differs):
    sizes = np.linspace(20, 40, levels).round().astype(int)
    g, x = np.repeat(range(levels), sizes), rng.random(sizes.sum())
    truth = x + is_wiggly * np.sin(9 * x) + differs * (g == 0) * 0.6 * np.cos(6 * x)
    data = pd.DataFrame({"g": g.astype(str), "x": x, "y": rng.normal(truth, 0.4)})
    return compare(*fits(data, "y ~ s(x) + g", "y ~ g + s(x, by=g)")).pvalue.iloc[1] < 0.05


def curves_by_level():
    rng = np.random.default_rng(SEED)
    for is_wiggly, levels in product([False, True], [2, 3, 5]):
        row = {"Common curve": "x + sin 9x" if is_wiggly else "x", "Levels": levels}
        for heading, differs, runs in [("Same curves", False, 100), ("One differs", True, 20)]:
            found = [rejects(rng, levels, is_wiggly, differs) for _ in range(sized(runs, 2))]
            row[heading] = f"{sum(found)} of {len(found)}"
        yield row
