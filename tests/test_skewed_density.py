"""Densities of skewed and crowded data, judged by their distance from the sample and the truth."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from ssanova import Density, SSANOVAWarning, load

SAMPLES = {
    "lognormal 2": lambda rng, n: rng.lognormal(0, 2, n),
    "lognormal 3": lambda rng, n: rng.lognormal(0, 3, n),
    "skewed to the left": lambda rng, n: 1e3 - rng.lognormal(0, 2, n),
    "exponential": lambda rng, n: rng.exponential(size=n),
    "pareto": lambda rng, n: 1 + rng.pareto(0.7, n),
    "cauchy": lambda rng, n: rng.standard_cauchy(n),
    "pole": lambda rng, n: rng.gamma(0.3, size=n),
    "two poles": lambda rng, n: rng.beta(0.3, 0.3, n),
    "far value": lambda rng, n: np.append(rng.normal(size=n - 1), 99_999),
    "far on both sides": lambda rng, n: np.append(rng.normal(size=n - 2), [-1e9, 1e12]),
    "far cluster": lambda rng, n: rng.normal(1e6 * (rng.random(n) < 0.2)),
}


def distance(probabilities):
    """Return Kolmogorov's statistic, of which the true distribution passes 1.36 one time in 20."""
    return stats.kstest(probabilities, "uniform").statistic * np.sqrt(len(probabilities))


def simulate(n=600):
    rng = np.random.default_rng(0)
    z = rng.normal(size=n)
    data = pd.DataFrame({"z": z, "size": np.exp(2.5 * z), "y": rng.lognormal(z, 2)})
    return data.assign(coded=np.append(z[:-1], 99_999), near=rng.normal(z))


DATA = simulate()


@pytest.mark.parametrize("n", [60, 3_000])
@pytest.mark.parametrize("name", SAMPLES)
def test_the_distribution_function_follows_the_sample(name, n):
    x = SAMPLES[name](np.random.default_rng(n), n)
    result = Density("~ s(x)", {"x": x}).fit()
    assert result.converged
    assert distance(result.cdf(x)) < 1


@pytest.mark.parametrize("formula", ["~ s(y)", "~ s(y, domain=(0, 1e5))"])
def test_the_density_is_in_the_units_of_the_variable(formula, tmp_path):
    result, truth = Density(formula, DATA).fit(), stats.lognorm(np.sqrt(5))
    at = truth.ppf(q := np.array([0.1, 0.3, 0.5, 0.7, 0.9]))
    assert_allclose(result.pdf(at), truth.pdf(at), rtol=0.25)
    ends = result.ppf([0, *q, 1]).to_numpy()
    for a, b, share in zip(ends, ends[1:], np.diff([0, *q, 1]), strict=False):
        x = a + (b - a) * np.linspace(0, 1, 2_001) ** 3
        assert integrate.simpson(result.pdf(x), x=x) == pytest.approx(share, abs=1e-4)
    assert "domain" not in formula or ends[[0, -1]].tolist() == [0, 1e5]
    assert distance(result.cdf(result.sample(2_000, seed=0))) < 1.36
    reported = re.search(r"Log-Likelihood: +(\S+)", result.summary().as_text())[1]
    assert float(reported) == pytest.approx(result.logpdf().sum(), abs=2)
    result.save(tmp_path / "fit", rows=False)
    assert_allclose(load(tmp_path / "fit").pdf(at), result.pdf(at))


def test_a_skewed_density_ignores_order_and_units():
    wanted = Density("~ s(y)", DATA).fit().pdf(DATA)
    moved = 1e3 + 1e-3 * DATA[["y"]]
    assert_allclose(1e-3 * Density("~ s(y)", moved[::-1]).fit().pdf(moved), wanted, rtol=1e-3)


def test_an_exponential_sample_is_fitted_by_a_line():
    x = np.random.default_rng(0).exponential(size=2_000)
    result = Density("~ s(x)", {"x": x}).fit()
    assert_allclose(result.pdf(at := np.array([0.01, 0.1, 1, 3])), np.exp(-at), rtol=0.08)
    assert result.cdf([0]).item() < 0.005


def test_a_bell_keeps_the_default_domain():
    ends = Density("~ s(z)", DATA).fit().ppf([0, 1])
    assert_allclose(ends, [DATA.z.min(), DATA.z.max()] + np.ptp(DATA.z) * np.array([-0.05, 0.05]))


def test_a_heap_of_zeros_stays_at_zero():
    x = DATA.y.where(DATA.index % 4 > 0, 0)
    result, at = Density("~ s(x)", {"x": x}).fit(), np.array([-0.01, 0.01, 0.1, 1, 10])
    assert_allclose(result.cdf(at), [np.mean(x <= value) for value in at], atol=0.03)


@pytest.mark.parametrize(("y", "x"), [("y", "z"), ("y", "size"), ("near", "coded")])
def test_a_conditional_density_is_right_on_each_side(y, x):
    found = Density(f"~ s({y}) * s({x})", DATA, given=x).fit().cdf()
    assert max(distance(found[side]) for side in (DATA.z < -0.5, DATA.z > 0.5)) < 1.36


@pytest.mark.parametrize("formula", ["~ s(y) * s(size)", "~ tp(y, size)"])
def test_a_joint_density_follows_the_sample(formula):
    result = Density(formula, DATA).fit()
    corners = DATA[["y", "size"]][:100]
    shares = [(DATA[["y", "size"]] <= corner).all(axis=1).mean() for corner in corners.to_numpy()]
    assert_allclose(result.cdf(corners), shares, atol=0.04)


def test_a_plain_term_that_prevents_the_warp_is_warned_of():
    with pytest.warns(SSANOVAWarning, match=r"too skewed.*as in s\(y\) \* z"):
        Density("~ s(y) + y:z", DATA, given="z")
    assert distance(Density("~ s(y) * z", DATA, given="z").fit().cdf()) < 1.36
