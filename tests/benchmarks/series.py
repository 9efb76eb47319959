"""Series with a latent AR(1) process: tests, warnings, bias, forecasts, speed and memory."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import signal, special

from ssanova import AR1, SSANOVA

from isolation import in_new_process, peak_gib
from peers import digits, in_r, in_seconds, time_cells, timed
from sizes import sized

SLOPE, TRIALS = 0.3, 20
RESPONSES = {
    "poisson": lambda rng, eta: rng.poisson(np.exp(1.5 + eta)),
    "negativebinomial": lambda rng, eta: rng.poisson(
        np.exp(1.5 + eta) * rng.gamma(5, 0.2, len(eta))
    ),
    "binomial": lambda rng, eta: rng.binomial(TRIALS, special.expit(eta)) / TRIALS,
    "binary": lambda rng, eta: rng.binomial(1, special.expit(eta)),
    "rare": lambda rng, eta: rng.binomial(1, special.expit(eta - 3)),
}
IN_R = {"poisson": "poisson", "negativebinomial": "nbinom2", "binomial": "binomial"}


def simulate(name, n, seed, rho=0.7, sd=0.5, wave=0.0):
    rng = np.random.default_rng(seed)
    u = signal.lfilter([sd * np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=n + 500))[500:]
    t, x, w = np.arange(n), rng.normal(size=n), TRIALS if name == "binomial" else 1
    y = RESPONSES[name](rng, SLOPE * x + u + wave * np.sin(2 * np.pi * t / n))
    return pd.DataFrame({"t": t, "x": x, "y": y, "w": w})


def fit(formula, data, name, errors=True):
    family = "binomial" if name in ("binary", "rare") else name
    return SSANOVA(
        formula, data, family=family, weights="w", errors=AR1("t") if errors else None
    ).fit()


def _one_series(name, seed):
    whole = simulate(name, 301, seed)
    data, last = whole[:300], whole[300:]
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        curve, line = (fit(formula, data, name) for formula in ("y ~ x + s(t)", "y ~ x + t"))
        own, limits = len(told), line.conf_int()
        fit("y ~ x + s(t)", data, name, errors=False)
    band = curve.forecast(last, weights="w").summary_frame()
    return {
        "Curve rejected": curve.anova().pvalue["s(t)"] < 0.05,
        "Line rejected": line.pvalues["t"] < 0.05,
        "Slope covered": limits.loc["x"].iloc[0] < SLOPE < limits.loc["x"].iloc[1],
        "Forecast covered": last.y.between(band.obs_ci_lower, band.obs_ci_upper).all(),
        "Warns": own > 0,
        "Warns without `errors=`": len(told) > own,
    }


def calibration():
    for name in IN_R:
        runs = Parallel(2)(delayed(_one_series)(name, 1_000 + i) for i in range(sized(500, 2)))
        yield {"Family": name, **pd.DataFrame(runs).mean().map("{:.1%}".format)}


def _one_binary(name, n, seed, rho, sd):
    result = fit("y ~ x", simulate(name, n, seed, rho, sd), name)
    process, (lower, upper) = result._fitted.process, result.conf_int().loc["x"]
    return result.params["x"], process.errors.rho, process.variance, lower < SLOPE < upper


def binary_bias():
    designs = ("binary", 300, 0.7, 1), ("binary", 2_000, 0.7, 1), ("rare", 2_000, 0.7, 1)
    for name, n, rho, sd in (*designs, ("binary", 2_000, 0.95, 2)):
        runs = Parallel(2)(delayed(_one_binary)(name, n, i, rho, sd) for i in range(sized(100, 2)))
        slope, found, variance, _ = np.median(runs, axis=0)
        yield {
            "Events": "7%" if name == "rare" else "50%",
            "Rows": f"{n:,}",
            f"Slope, of {SLOPE}": f"{slope:.2f}",
            "ρ": f"{found:.2f} of {rho}",
            "Variance": f"{variance:.2f} of {sd**2}",
            "Slope covered": f"{np.mean(runs, axis=0)[-1]:.0%}",
        }


def _large(n):
    fit("y ~ x + s(t)", simulate("poisson", 300, 0), "poisson")
    data = simulate("poisson", n, 1, wave=0.5)
    return timed(lambda: fit("y ~ x + s(t)", data, "poisson"))[0], peak_gib()


def races():
    """mgcv's gamm forms the correlation matrix of a whole series, so glmmTMB is quicker."""
    for name, family in IN_R.items():
        data = simulate(name, sized(5_000, 300), 0)
        call = (
            "glmmTMB(y ~ x + t + ar1(time + 0 | g), transform(d, time = factor(t), g = factor(1), "
            f"t = t / 5000), {family}, weights = w)"
        )
        theirs = in_r("glmmTMB", call, data, score="fixef(fit)$cond[2]")
        fit("y ~ x + t", data[:300], name)
        seconds, result = timed(partial(fit, "y ~ x + t", data, name))
        apart = digits(abs(result.params["x"] - theirs.score) / result.bse["x"], 1)
        cells = time_cells(seconds, theirs.seconds, "glmmTMB") | {"Slopes apart, in errors": apart}
        yield {"Model": f"{name}, 5,000 rows", **cells}
    for n in 100_000, 1_000_000:
        seconds, memory = in_new_process(_large, sized(n))
        cells = {"ssanova": in_seconds(seconds), "Peak memory": f"{digits(memory)} GiB"}
        yield {"Model": f"poisson with a curve, {n:,} rows", **cells}
