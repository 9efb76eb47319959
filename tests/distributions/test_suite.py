"""What every distribution must satisfy, at parameters from ordinary to nearly at their limits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from ssanova._likelihoods.distributions.censoring import log_chance_between
from ssanova._likelihoods.distributions.table import DISTRIBUTIONS
from ssanova._likelihoods.distributions.taylor import variables
from ssanova._likelihoods.distributions.zeros import Truncation, ZeroInflation

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # of branches that are not chosen

ALL = {name: cls().with_labels(tuple("abcd")) for name, cls in DISTRIBUTIONS.items()}
ALL |= {
    f"inflated {k}": ZeroInflation(ALL[k]) for k in ("poisson", "negativebinomial", "betabinomial")
}
ALL |= {f"hurdle {k}": Truncation(ALL[k]) for k in ("negativebinomial", "gamma", "bct", "beta")}
CONTINUOUS = [name for name, each in ALL.items() if each.is_continuous]
ROWS = 12
# The range of each predictor. The first rows have any shape or skew at and next to zero.
RANGES = {"scale": (-2.5, 0), "df": (1.2, 6), "shape": (-0.4, 0.4), "precision": (1, 4)}


def drawn(name):
    """Return a distribution, and predictors, weights and responses for some rows."""
    rng, distribution, eta = np.random.default_rng(0), ALL[name], []
    for predictor in distribution.predictors:
        eta.append(rng.uniform(*RANGES.get(predictor.name, (-0.7, 0.7)), ROWS))
        if predictor.name in ("shape", "skew"):
            eta[-1][:3] = 0, 1e-7, -0.01
    w = np.ones(ROWS) if distribution.weight_is_cases else rng.integers(1, 9, ROWS) * 1.0
    return distribution, eta, w, distribution.quantile(rng.uniform(0.02, 0.98, ROWS), eta, w)


def assert_has_its_derivatives(function, eta):
    found, h = function(variables(eta, range(len(eta)))), 2e-4
    steps = h * np.eye(len(eta))[:, :, None]
    assert_allclose(found.value, function(eta), rtol=1e-10)
    for i, a in enumerate(steps):
        slope = (function([*eta + a]) - function([*eta - a])) / (2 * h)
        assert_allclose(found.first.get(i, 0), slope, rtol=2e-4, atol=2e-5)
        for j, b in enumerate(steps[i:], i):
            corners = [u * v * function([*eta + u * a + v * b]) for u in (1, -1) for v in (1, -1)]
            assert_allclose(found.second.get((i, j), 0), sum(corners) / (4 * h * h), 1e-3, 1e-3)


@pytest.mark.parametrize("name", ALL)
def test_the_derivatives_are_those_of_differences(name):
    distribution, eta, w, y = drawn(name)
    assert_has_its_derivatives(lambda eta: distribution.log_density(y, eta, w), eta)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_censored_row_has_the_chance_of_its_range(name):
    distribution, eta, w, _ = drawn(name)
    p = np.tile([[0, 0.05, 0.7, 0.8], [0.3, 0.4, 0.9, 1]], ROWS // 4)
    lower, upper = (distribution.quantile(end.clip(0.01, 0.99), eta, w) for end in p)
    lower[p[0] == 0], upper[p[1] == 1] = -np.inf, np.inf

    def chance(eta):
        return log_chance_between(distribution, lower, upper, eta, w)

    assert_allclose(np.exp(chance(eta)), p[1] - p[0], rtol=1e-6)
    assert_has_its_derivatives(chance, eta)


@pytest.mark.parametrize("name", ALL)
def test_the_density_sums_to_its_tails_and_its_mean(name):
    distribution, etas, weights, responses = drawn(name)
    for row in range(0, ROWS, 2):
        y, w = responses[row], weights[row]

        def at(method, values, row=row):
            return method(values, [0 * values + x[row] for x in etas], 0 * values + weights[row])

        if distribution.is_discrete:
            top = 3 if name == "multinomial" else w if distribution.has_trials else 1000
            values = np.arange(top + 1) / w
            chances = np.exp(at(distribution.log_density, values))
            is_below, is_above = values < y - 1e-9, values > y + 1e-9
        else:  # by the midpoint rule, between the quantiles of evenly spaced normal deviates
            zero = 0.0 if distribution.is_continuous else at(distribution.mass, np.zeros(1))[0]
            p = special.ndtr(np.linspace(-5.2, 5.2, 801 if name == "tweedie" else 8001))
            edges = np.union1d(at(distribution.quantile, zero + (1 - zero) * p), y or [])
            values = (edges[1:] + edges[:-1]) / 2
            chances = np.exp(at(distribution.log_density, values)) * np.diff(edges)
            values, chances = np.append(values, 0), np.append(chances, zero)
            is_below, is_above = values < y, values > y
        tails = np.ravel(at(distribution.tails, np.array([y])))
        assert chances.sum() == pytest.approx(1, abs=3e-4)
        assert_allclose([chances[is_below].sum(), chances[is_above].sum()], tails, atol=3e-4)
        if name != "multinomial" and "bct" not in name:
            mean = distribution.mean([x[[row]] for x in etas])[0]
            assert values @ chances == pytest.approx(mean, rel=5e-3, abs=1e-3)


@pytest.mark.parametrize("name", ALL)
def test_a_quantile_is_the_least_response_with_its_chance(name):
    distribution, eta, w, _ = drawn(name)
    p = np.linspace(0.001, 0.999, ROWS)
    y = distribution.quantile(p, eta, w)
    below, above = distribution.tails(y, eta, w)
    assert_allclose(below + distribution.mass(y, eta, w) + above, 1, rtol=1e-7)
    assert np.all((below < p + 1e-7) & (p < 1 - above + 1e-7))


def test_the_mean_of_a_box_cox_t_is_that_of_its_middle():
    distribution, eta, _, _ = drawn("bct")
    for row, mean in enumerate(distribution.mean(eta)):

        def integrand(z, row=row):
            p = special.ndtr([z])
            return distribution.quantile(p, [x[[row]] for x in eta], 1)[0] * stats.norm.pdf(z)

        middle = integrate.quad(integrand, *special.ndtri([1e-4, 1 - 1e-4]))[0] / (1 - 2e-4)
        assert mean == pytest.approx(middle, rel=0.01)


@pytest.mark.parametrize(
    "name, theirs",
    [
        ("gaussian", lambda m, s, w: stats.norm(m, np.sqrt(np.exp(s) / w))),
        ("lognormal", lambda m, s, w: stats.lognorm(np.exp(s / 2), scale=np.exp(m))),
        ("weibull", lambda m, s, w: stats.weibull_min(np.exp(-s), scale=np.exp(m))),
        ("gev", lambda m, s, k, w: stats.genextreme(-k, m, np.exp(s))),
        ("gamma", lambda m, s, w: stats.gamma(w * np.exp(-s), scale=np.exp(m + s) / w)),
        ("inversegaussian", lambda m, s, w: stats.invgauss(np.exp(m + s) / w, 0, w * np.exp(-s))),
    ],
)
def test_the_parameters_mean_what_they_do_in_scipy(name, theirs):
    distribution, eta, w, y = drawn(name)
    assert_allclose(distribution.log_density(y, eta, w), theirs(*eta, w).logpdf(y), rtol=1e-7)
