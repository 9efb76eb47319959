"""Both tails of every family, and the residuals that they give, out to twenty normal deviates.

The references are sums and integrals of log densities, which share no formula with the tails.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, special, stats

from ssanova import SSANOVA, SSANOVAWarning
from ssanova._likelihoods.families.beta import Beta
from ssanova._likelihoods.families.negative_binomial import NegativeBinomial
from ssanova._likelihoods.families.ordinal import Ordinal
from ssanova._likelihoods.families.student import StudentT
from ssanova._likelihoods.families.table import as_family
from ssanova._likelihoods.families.tweedie import Tweedie
from ssanova._likelihoods.links import Link

LOG, LOGIT = Link("log"), Link("logit")


def at(function, y, mean, precision):
    return np.squeeze(function(*np.array([[y], [mean], [precision]], dtype=float)))


def log_integral(distribution, y, end):
    """Return the log of the probability between y and an end of the support."""
    step = np.sign(end - y) * min(abs(end - y), abs(y))
    top = 1 if abs(end - y) <= abs(y) else np.inf
    ratio = integrate.quad(
        lambda u: np.exp(distribution.logpdf(y + step * u) - distribution.logpdf(y)), 0, top
    )[0]
    return distribution.logpdf(y) + np.log(ratio * abs(step))


@pytest.mark.parametrize(
    ("family", "mean", "precision", "distribution", "low", "high"),
    [
        (as_family("gaussian"), 1, 4, stats.norm(1, 0.5), -9, 11),
        (as_family("gamma"), 2, 3, stats.gamma(3, scale=2 / 3), 1e-30, 150),
        (as_family("inversegaussian"), 2, 3, stats.invgauss(2 / 3, scale=3), 0.007, 540),
        (as_family("inversegaussian"), 1, 0.01, stats.invgauss(100, scale=0.01), 2.5e-5, 4e4),
        (Beta(LOGIT, precision=40.0), 0.25, 1, stats.beta(10, 30), 1e-10, 0.9995),
        (StudentT(Link("identity"), sigma2=4.0, df=30.0), 0, 1, stats.t(30, 0, 2), -1e4, 1e4),
    ],
)
def test_continuous_tails(family, mean, precision, distribution, low, high):
    for side, (y, end) in enumerate(zip((low, high), distribution.support(), strict=True)):
        wanted = log_integral(distribution, y, end)
        assert wanted < -190
        assert np.log(at(family.tails, y, mean, precision)[side]) == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize(
    ("family", "mean", "precision", "distribution", "counts"),
    [
        (as_family("poisson"), 200, 1, stats.poisson(200), [0, 1, 199, 200, 550]),
        (as_family("poisson"), 1e-3, 10, stats.poisson(0.01), [0, 1, 28]),
        (as_family("binomial"), 0.4, 300, stats.binom(300, 0.4), [0, 3, 120, 290, 300]),
        (as_family("binomial"), 1e-12, 1, stats.binom(1, 1e-12), [0, 1]),
        (NegativeBinomial(LOG, 0.01), 700, 1, stats.nbinom(100, 1 / 8), [0, 2, 700, 3_300]),
        (NegativeBinomial(LOG, 2.0), 2, 1, stats.nbinom(0.5, 0.2), [0, 1, 900]),
    ],
)
def test_tails_and_probabilities_of_counts(family, mean, precision, distribution, counts):
    chances = distribution.pmf(np.arange(6_000))
    for k in counts:
        found = [*at(family.tails, k / precision, mean, precision)]
        found.append(at(family.mass, k / precision, mean, precision))
        wanted = [chances[:k].sum(), chances[k + 1 :].sum(), chances[k]]
        assert found == pytest.approx(wanted, rel=1e-8, abs=0)


def test_tails_and_probabilities_of_ratings():
    family = Ordinal(LOGIT, (0, 1, 2), (0.0, 1.0, 2.0), (2.0,))
    mean = family.link.mean(np.array([-15.0])).item()
    beyond = stats.logistic.sf([14, 16])
    assert at(family.tails, 1, mean, 1)[1] == pytest.approx(beyond[1], rel=1e-6)
    assert at(family.mass, 1, mean, 1) == pytest.approx(beyond[0] - beyond[1], rel=1e-6)


def tweedie_tails(y, mean, scale, power):
    """Sum Dunn and Smyth's (2005) series term by term."""
    rate, j = mean ** (2 - power) / (scale * (2 - power)), np.arange(1, 30_000)
    amounts = stats.gamma(
        j * (2 - power) / (power - 1), 0, scale * (power - 1) * mean ** (power - 1)
    )
    chances = stats.poisson.pmf(j, rate)
    return np.exp(-rate) * (y > 0) + chances @ amounts.cdf(y), chances @ amounts.sf(y)


@pytest.mark.parametrize("power", [1.01, 1.3, 1.7, 1.99])
@pytest.mark.parametrize("scale", [0.006, 0.3, 20.0])
def test_tweedie_tails(power, scale):
    family, deviates = Tweedie(LOG, power, variation=scale), []
    for y in [0, *np.geomspace(1e-3, 1e4, 22)]:
        wanted = tweedie_tails(y, 1.0, scale, power)
        assert at(family.tails, y, 1, 1) == pytest.approx(wanted, rel=1e-6, abs=1e-250)
        deviates.append(-special.ndtri(min(wanted[1], 1)))
    assert max(deviates) > 20


def test_a_precise_tweedie_has_no_chance_far_below_its_mean():
    assert at(Tweedie(LOG, 1.5, variation=1e-6).tails, 1e-60, 1, 1).tolist() == [0, 1]
    assert at(Tweedie(LOG, 1.5, variation=1e-12).tails, 1e-60, 1, 1e6).tolist() == [0, 1]


def test_a_tweedie_outlier_has_its_whole_residual():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(2_000), "y": rng.gamma(2 * rng.poisson(2, 2_000), 0.25)})
    data.loc[0, "y"] = 60.0
    result = SSANOVA("y ~ x", data, family=sm.families.Tweedie(var_power=4 / 3)).fit()
    wanted = -special.ndtri(tweedie_tails(60, result.fittedvalues[0], result.scale, 4 / 3)[1])
    assert wanted > 12
    assert result.resid_quantile[0] == pytest.approx(wanted, abs=1e-6)


def test_the_residual_of_a_far_count_lies_within_its_own_probability():
    y = np.append([0, 1, 40, 380, 450, 520], np.random.default_rng(0).poisson(190, 500))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SSANOVAWarning)  # of the dispersion that they bring
        result = SSANOVA("y ~ 1", {"y": y}, family="poisson").fit()
    fitted, found = stats.poisson(y.mean()), result.resid_quantile.to_numpy()
    lowest = fitted.cdf(y[:3] - 1) + 1e-3 * fitted.pmf(y[:3])
    assert (
        (lowest < special.ndtr(found[:3])) & (special.ndtr(found[:3]) < fitted.cdf(y[:3]))
    ).all()
    above = special.ndtr(-found[3:6])
    assert ((1.001 * fitted.sf(y[3:6]) < above) & (above < fitted.sf(y[3:6] - 1))).all()
