"""Responses of every distribution with several predictors, drawn by numpy and scipy alone."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from ssanova import SSANOVA, Hurdle, ZeroInflated


class Case(NamedTuple):
    """``draw`` takes a generator, the first predictor f and the curve g of the ``varied`` one."""

    family: object
    varied: str
    draw: object
    response: str = "y"
    level: float = 0.0  # which the first predictor has beyond f


def _gamma(rng, f, g):
    return rng.gamma(np.exp(1.5 - g), np.exp(f + g - 1.5))


def _counts(rng, f, g):
    return rng.poisson(_gamma(rng, f + 1.5, g + 0.5))


def _tweedie(rng, f, g):
    mean, scale = np.exp(f), np.exp(g)
    return rng.gamma(rng.poisson(2 * np.sqrt(mean) / scale), scale * np.sqrt(mean) / 2)


def _beta(rng, f, g):
    return rng.beta(*np.exp(2.5 + g) * special.expit([f, -f]))


def _shash(rng, f, g):
    return f + np.exp(g) * 0.8 * np.sinh((np.arcsinh(rng.normal(size=len(f))) + 0.5) / 0.8)


def _box_cox(rng, f, g):
    z = rng.standard_t(8, len(f)).clip(-8, 8)
    return np.exp(f) * special.inv_boxcox(np.exp(g - 2.3) * z, -0.5)


def _positive_counts(rng, mean):
    return stats.poisson.ppf(rng.uniform(np.exp(-mean), 1), mean)


def _classes(rng, f, g):
    return np.array([*"abc"])[
        np.argmax(rng.gumbel(size=(3, len(f))) + np.array([0 * f, f, g]), axis=0)
    ]


def _kept(rng, g):
    return rng.random(len(g)) > special.expit(2 * g - 1)


CASES = {
    "gaussian": Case("gaussian", "scale", lambda rng, f, g: rng.normal(f, np.exp(g))),
    "t": Case("t", "scale", lambda rng, f, g: f + np.exp(g) * rng.standard_t(4, len(f))),
    "gamma": Case("gamma", "scale", _gamma),
    "inversegaussian": Case(
        "inversegaussian", "scale", lambda rng, f, g: rng.wald(np.exp(f), np.exp(2 - g))
    ),
    "tweedie": Case("tweedie", "scale", _tweedie),
    "beta": Case("beta", "precision", _beta),
    "negativebinomial": Case("negativebinomial", "alpha", _counts, level=1.5),
    "lognormal": Case("lognormal", "scale", lambda rng, f, g: rng.lognormal(f, np.exp(g - 1))),
    "weibull": Case("weibull", "scale", lambda rng, f, g: np.exp(f) * rng.weibull(np.exp(1 - g))),
    "betabinomial": Case(
        "betabinomial",
        "precision",
        lambda rng, f, g: rng.binomial(20, _beta(rng, f, g - 1)),
        "y + I(20 - y)",
    ),
    "gev": Case(
        "gev",
        "scale",
        lambda rng, f, g: stats.genextreme.rvs(-0.15, f, np.exp(g), random_state=rng),
    ),
    "shash": Case("shash", "scale", _shash),
    "bct": Case("bct", "scale", _box_cox),
    "multinomial": Case("multinomial", "c", _classes),
    "inflated poisson": Case(
        ZeroInflated("poisson"),
        "zero",
        lambda rng, f, g: _kept(rng, g) * rng.poisson(np.exp(f + 1.5)),
        level=1.5,
    ),
    "inflated negativebinomial": Case(
        ZeroInflated("negativebinomial"),
        "zero",
        lambda rng, f, g: _kept(rng, g) * _counts(rng, f, 0 * g),
        level=1.5,
    ),
    "hurdle poisson": Case(
        Hurdle("poisson"),
        "zero",
        lambda rng, f, g: _kept(rng, g) * _positive_counts(rng, np.exp(f + 0.5)),
        level=0.5,
    ),
    "hurdle gamma": Case(
        Hurdle("gamma"), "zero", lambda rng, f, g: _kept(rng, g) * _gamma(rng, f, 0 * g)
    ),
}


def simulate(name, n=1000, seed=0):
    """Return data in which x is skewed, z moves the varied parameter, and ``idle`` does nothing."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.beta(1.5, 3, n), "z": rng.random(n), "idle": rng.random(n)})
    data = data.assign(f=np.sin(7 * data.x), g=0.6 * np.cos(5 * data.z))
    return data.assign(y=CASES[name].draw(rng, data.f.to_numpy(), data.g.to_numpy()))


def model(name, data, first="s(x)", other="s(z)", **options):
    case = CASES[name]
    varying = {case.varied: f"~ {other}"}
    return SSANOVA(
        f"{case.response} ~ {first}", data, family=case.family, varying=varying, **options
    )


# The quantile function of each kind of noise, at a chance p and an input x.
NOISES = {
    "normal": lambda p, x: 0.5 * special.ndtri(p),
    "skewed": lambda p, x: 0.4 * special.gammaincinv(2, p),
    "spreading": lambda p, x: (0.1 + 1.2 * x) * special.ndtri(p),
    "heavy": lambda p, x: 0.3 * special.stdtrit(2, p),
    "reshaping": lambda p, x: 0.5 * np.sinh(np.arcsinh(special.ndtri(p)) + 1.2 * (x - 0.5)),
}


def quantile_data(noise, n=1000, seed=0):
    """Return data, and a function that gives their true quantiles at a chance."""
    x, z, idle, chances = np.random.default_rng([seed, len(noise)]).random((4, n))

    def truth(p):
        return np.sin(6 * x) + 4 * (z - 0.5) ** 2 + NOISES[noise](p, x)

    return pd.DataFrame({"x": x, "z": z, "idle": idle, "y": truth(chances)}), truth
