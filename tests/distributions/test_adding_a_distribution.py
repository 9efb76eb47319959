"""A new distribution needs its class and an entry in the table, as the manual says.

The one here is the log-logistic. Its name is among those for which ``family=`` otherwise has only
advice, and scipy knows it as Fisk's.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

from ssanova import SSANOVA, Hurdle, SSANOVAError, load
from ssanova._likelihoods.distributions.distribution import (
    LOG,
    Distribution,
    Predictor,
    centre_and_log_spread,
)
from ssanova._likelihoods.distributions.table import DISTRIBUTIONS


@dataclass(frozen=True)
class Loglogistic(Distribution):
    """P(Y ≤ y) = expit(log(y / location) / scale)."""

    name = "loglogistic"
    predictors = (Predictor("location", LOG), Predictor("scale", LOG))
    support = (0.0, np.inf)
    weight_is_cases = True
    predicts_mean = False

    def log_tails(self, y, eta, w):
        z = (np.log(y) - eta[0]) * np.exp(-eta[1])
        return special.log_expit(z), special.log_expit(-z)

    def log_density(self, y, eta, w):
        below, above = self.log_tails(y, eta, w)
        return below + above - eta[1] - np.log(y)

    def log_variance(self, y, eta, w):
        return 2 * (eta[1] + np.log(y))

    def quantile(self, p, eta, w):
        return np.exp(eta[0] + np.exp(eta[1]) * special.logit(p))

    def mean(self, eta):
        return np.where(eta[1] < 0, np.exp(eta[0]) / np.sinc(np.exp(eta[1])), np.inf)

    def start(self, y, w):
        return [*centre_and_log_spread(np.log(y))]


@pytest.fixture(autouse=True)
def entry_in_the_table(monkeypatch):
    monkeypatch.setitem(DISTRIBUTIONS, Loglogistic.name, Loglogistic)


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.random((800, 3)), columns=["x", "z", "idle"])
    return frame.assign(y=fisk([1, 0.8, -1.8, 0.7], frame).rvs(random_state=rng))


def fisk(b, data):
    """Return scipy's distribution, with a location that is log-linear in x and a scale in z."""
    return stats.fisk(np.exp(-b[2] - b[3] * data.z), scale=np.exp(b[0] + b[1] * data.x))


def maximum(loglik):
    """Return the best coefficients, and their covariance."""
    b = optimize.minimize(lambda b: -loglik(b), [1, 1, -1, 0], tol=1e-10).x
    return b, np.linalg.inv(-approx_hess(b, loglik))


def fit(data, formula="y ~ x", family="loglogistic", method="ml"):
    return SSANOVA(formula, data, family=family, varying={"scale": "~ z"}).fit(method)


def test_it_has_the_estimates_and_the_predictions_of_maximum_likelihood(data):
    b, V = maximum(lambda b: fisk(b, data).logpdf(data.y).sum())
    result, new = fit(data), data[:20] * 0.9
    assert_allclose(result.params, b[:2], atol=1e-4)
    assert_allclose(result.cov_params(), V[:2, :2], rtol=2e-3)
    assert result.llf == pytest.approx(fisk(b, data).logpdf(data.y).sum())
    assert_allclose(result.predict(new, which="scale"), np.exp(b[2] + b[3] * new.z), rtol=1e-4)
    assert_allclose(result.predict(new), fisk(b, new).mean(), rtol=1e-4)
    assert_allclose(result.cdf(new), fisk(b, new).cdf(new.y), atol=1e-4)
    assert_allclose(result.ppf(0.9, new), fisk(b, new).ppf(0.9), rtol=1e-4)

    steps = 1e-5 * np.eye(4)
    slopes = np.array([fisk(b + h, new).mean() - fisk(b - h, new).mean() for h in steps]) / 2e-5
    se = np.sqrt(np.einsum("ji,jk,ki->i", slopes, V, slopes))
    assert_allclose(result.get_prediction(new).se_mean, se, rtol=2e-3)


def test_its_tests_are_walds(data):
    b, V = maximum(lambda b: fisk(b, data).logpdf(data.y).sum())
    found = fit(data).anova().pvalue[["x", "scale: z"]]
    assert_allclose(stats.chi2.isf(found, 1), (b**2 / V.diagonal())[[1, 3]], rtol=0.01)


def test_it_finds_a_curve_and_is_saved(data, tmp_path):
    data["y"] *= np.exp(curve := 0.5 * np.sin(6 * data.x))
    result = fit(data, "y ~ s(x) + s(idle)", method="reml")
    band = result.get_prediction(which="linear")
    assert np.mean(((band.predicted_mean - 1 - 0.8 * data.x - curve) / band.se_mean) ** 2) < 3
    assert result.anova().pvalue["s(x)"] < 1e-6 and result.anova().pvalue["s(idle)"] > 0.01
    assert not result.check().advice.any()
    for rows in True, False:
        result.save(tmp_path / "fit", rows=rows)
        again = load(tmp_path / "fit")
        assert str(again.summary()) == str(result.summary())
        frames = (each.get_prediction(data[:20]).summary_frame() for each in (again, result))
        assert_allclose(*frames, rtol=1e-7)


def test_it_may_be_censored(data):
    data = data.assign(time=data.y.clip(upper=6), event=data.y < 6)

    def loglik(b):
        law = fisk(b, data)
        return np.where(data.event, law.logpdf(data.time), law.logsf(data.time)).sum()

    result, (b, V) = fit(data, "Surv(time, event) ~ x"), maximum(loglik)
    assert_allclose(result.params, b[:2], atol=1e-4)
    assert_allclose(result.cov_params(), V[:2, :2], rtol=2e-3)


def test_the_hurdle_that_its_zeros_are_told_to_use_takes_it(data):
    data["y"] *= data.idle > 0.2
    with pytest.raises(SSANOVAError, match=r"family=Hurdle\('loglogistic'\)\.$"):
        fit(data)
    positive, result = data[data.y > 0], fit(data, family=Hurdle("loglogistic"))
    b, _ = maximum(lambda b: fisk(b, positive).logpdf(positive.y).sum())
    assert_allclose(result.params, b[:2], atol=1e-4)
    assert_allclose(result.predict(which="zero"), np.mean(data.y == 0), rtol=1e-3)
