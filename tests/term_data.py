"""Simulated lags, spectra, maps, families and fields, for tests and benchmarks."""

import numpy as np
import pandas as pd
from scipy import signal, spatial

# The effect of a temperature x at a lag, against 15 degrees. Each is summed over lags 0 to 21.
SURFACES = {
    "plane": lambda x, lag: 0.0006 * (x - 15) * (1 - lag / 22),
    "valley": lambda x, lag: 1e-4 * (x - 15) ** 2 * np.exp(-lag / 4) * 2,
    "cold and heat": lambda x, lag: (
        0.0012 * np.logaddexp(0, (5 - x) / 2) * 2 * np.exp(-((lag - 6) ** 2) / 32)
        + 0.02 * np.logaddexp(0, x - 24) * np.exp(-lag / 1.5)
    ),
}


def histories(x, longest):
    """Return each row's values at the lags from zero, with NaN where it has none."""
    return np.column_stack([pd.Series(x).shift(lag) for lag in range(longest + 1)])


def daily_deaths(days, seed, surface="cold and heat", longest=21):
    rng, t = np.random.default_rng(seed), np.arange(days)
    weather = signal.lfilter([3.0], [1, -0.7], rng.normal(size=days))
    temp = 11 - 11 * np.cos(2 * np.pi * t / 365.25) + weather
    effect = SURFACES[surface](np.nan_to_num(histories(temp, longest)), np.arange(longest + 1))
    y = rng.poisson(100 * np.exp(effect.sum(axis=1) + 0.05 * np.sin(t / 58.13)))
    return pd.DataFrame({"t": t, "temp": temp, "y": y})


def spectra(n, size, seed):
    """Return curves that are sums of peaks, their columns, their positions and the true β."""
    rng, at = np.random.default_rng(seed), np.linspace(0, 1, size)
    peaks = np.exp(-(((at - np.linspace(0, 1, 25)[:, None]) / 0.04) ** 2))
    X = 3 + rng.lognormal(0, 0.5, (n, 25)) @ peaks + rng.normal(0, 0.02, (n, size))
    beta = 20 * np.exp(-(((at - 0.3) / 0.08) ** 2)) - 10 * np.exp(-(((at - 0.7) / 0.15) ** 2))
    data = pd.DataFrame(X, columns=(names := [f"b{j}" for j in range(size)]))
    truth = X @ beta / (size - 1)
    return data.assign(truth=truth, y=truth + rng.normal(0, 0.4, n)), names, at, beta


def areas(count, seed):
    """Return one row for each area of an irregular map, with its cases, and the neighbours."""
    rng = np.random.default_rng(seed)
    places = rng.random((count, 2))
    starts, linked = spatial.Delaunay(places).vertex_neighbor_vertices
    near = {i: linked[starts[i] : starts[i + 1]].tolist() for i in range(count)}
    risk = 0.5 * np.sin(5 * places[:, 0]) * np.cos(4 * places[:, 1])
    expected = rng.lognormal(2, 0.7, count)
    data = pd.DataFrame({"area": range(count), "expected": expected, "truth": risk})
    return data.assign(y=rng.poisson(expected * np.exp(risk))), near


def kinship(count, seed):
    """Return the relationship matrix of a pedigree whose first fifth are unrelated founders."""
    rng, A = np.random.default_rng(seed), np.eye(count)
    for i in range(count // 5, count):
        a, b = rng.choice(i, 2, replace=False)
        A[i, :i] = A[:i, i] = (A[a, :i] + A[b, :i]) / 2
        A[i, i] = 1 + A[a, b] / 2
    return pd.DataFrame(A, *[[f"n{i}" for i in range(count)]] * 2)


def matern(a, b, nu, length):
    r = spatial.distance.cdist(a, b) / length
    return np.exp(-r) * {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r**2 / 3}[nu]


def field(n, seed, nu=1.5, length=0.12, noise=0.5):
    """Return a Matérn process at clustered sites, from waves whose frequencies are Student's t."""
    rng = np.random.default_rng(seed)
    sites = rng.beta(1.5, 1.5, (n, 2))
    waves = rng.normal(size=(2, 600)) / np.sqrt(rng.chisquare(2 * nu, 600)) / length
    phases, parts = rng.uniform(0, 2 * np.pi, 600), np.array_split(sites, n // 5_000 + 1)
    truth = np.concatenate([np.cos(x @ waves + phases).sum(axis=1) for x in parts]) / np.sqrt(300)
    data = pd.DataFrame(sites, columns=["east", "north"]).assign(truth=truth)
    return data.assign(y=truth + rng.normal(0, noise, n))
