"""Simulated series with a latent AR(1) process, and dense formulas for them."""

import numpy as np
import pandas as pd
from scipy import special

from ssanova import AR1, SSANOVA

RESPONSES = {
    "gaussian": lambda rng, eta: eta + rng.normal(0, 0.4, len(eta)),
    "poisson": lambda rng, eta: rng.poisson(np.exp(1.5 + eta)),
    "negativebinomial": lambda rng, eta: rng.poisson(np.exp(2 + eta) * rng.gamma(5, 0.2, len(eta))),
    "binomial": lambda rng, eta: rng.binomial(1, special.expit(eta - 1)),
    "gamma": lambda rng, eta: np.exp(eta) * rng.gamma(5, 0.2, len(eta)),
    "t": lambda rng, eta: eta + 0.3 * rng.standard_t(4, len(eta)),
    "beta": lambda rng, eta: rng.beta(30 * special.expit(eta), 30 * special.expit(-eta)),
    "inversegaussian": lambda rng, eta: rng.wald(np.exp(eta), 10),
    "tweedie": lambda rng, eta: rng.gamma(rng.poisson(3 * np.exp(eta / 2)), np.exp(eta / 2) / 3),
    "quasipoisson": lambda rng, eta: 2 * rng.poisson(np.exp(1.5 + eta)),
}


def covariance(a, b, rho, variance=1.0):
    """Return that of the process between the rows of two frames."""
    gaps = np.abs(np.subtract.outer(a.t.to_numpy(), b.t.to_numpy()))
    return variance * rho**gaps * np.equal.outer(a.g.to_numpy(), b.g.to_numpy())


def simulate(family, groups=3, length=60, seed=0, rho=0.7, sd=0.6, gaps=(1, 1, 1, 2, 5)):
    """Return series with gaps, in no order. The slope of the skewed x is 0.3."""
    rng, n = np.random.default_rng(seed), groups * length
    data = pd.DataFrame({"g": np.repeat([f"site {i}" for i in range(groups)], length)})
    data["t"] = rng.choice(gaps, (groups, length)).cumsum(axis=1).ravel()
    carry, u = rho ** data.t.diff().where(data.g == data.g.shift(), 1e4), np.zeros(n)
    for i, phi in enumerate(carry):
        u[i] = phi * u[i - 1] + sd * np.sqrt(1 - phi**2) * rng.normal()
    data = data.assign(x=rng.exponential(size=n) - 1, w=rng.uniform(0.5, 2, n), u=u)
    data["y"] = RESPONSES[family](rng, (0.3 * data.x + u).to_numpy())
    return data.sample(frac=1, random_state=seed)


def fit(data, family, formula="y ~ x", method="reml", **model):
    errors = AR1("t", "g", step=1, nugget=family == "gaussian")
    return SSANOVA(formula, data, family=family, **{"errors": errors} | model).fit(method)


def on_a_grid(data, density, rho, variance):
    """Return the exact log likelihood, by a filter over a fine grid of the process.

    ``density`` takes a row and the grid.
    """
    grid, total = np.sqrt(variance) * np.linspace(-7, 7, 281), 0.0
    for _, series in data.sort_values("t").groupby("g"):
        chances, before = np.ones(len(grid)) / len(grid), -np.inf
        for row in series.itertuples():
            phi, before = rho ** (row.t - before), row.t
            moves = np.exp(-((grid - phi * grid[:, None]) ** 2) / (2 * variance * (1 - phi**2)))
            chances = chances @ (moves / moves.sum(axis=1, keepdims=True)) * density(row, grid)
            total, chances = total + np.log(chances.sum()), chances / chances.sum()
    return total
