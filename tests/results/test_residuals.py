"""Pearson, deviance and quantile residuals, against statsmodels and scipy's distributions."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats

from ssanova import AR1, SSANOVA

N = 1500
# Each family's draw of a response, and the law of that response times its weight.
LAWS = {
    "gaussian": lambda m, w, r: stats.norm(m * w, np.sqrt(w * (r.scale if r else 0.3))),
    "poisson": lambda m, w, r: stats.poisson(m * w),
    "binomial": lambda m, w, r: stats.binom(w, m),
    "gamma": lambda m, w, r: stats.gamma(w / (s := r.scale if r else 0.3), scale=m * s),
    "negativebinomial": lambda m, w, r: stats.nbinom(
        w / (a := r.family.alpha if r else 0.8), 1 / (1 + a * m)
    ),
}


def simulate(family):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(N), "w": rng.integers(1, 4, N)})
    if family == "negativebinomial":  # whose α is estimated with the weights as frequencies
        data["w"] = 1
    mean = {"gaussian": data.x, "binomial": special.expit(3 * data.x - 2)}.get(
        family, np.exp(data.x)
    )
    return data.assign(y=LAWS[family](mean, data.w, None).rvs(random_state=rng) / data.w)


@pytest.mark.parametrize("family", LAWS)
def test_pearson_and_deviance_residuals_are_those_of_statsmodels(family):
    data = simulate(family)[:200]
    ours = SSANOVA("y ~ x", data, family=family, weights="w").fit()
    theirs = smf.glm("y ~ x", data, family=ours.family, var_weights=data.w).fit(tol=1e-12)
    assert_allclose(ours.resid_pearson, theirs.resid_pearson, atol=1e-3)
    assert_allclose(ours.resid_deviance, theirs.resid_deviance, atol=1e-3)


@pytest.mark.parametrize("family", LAWS)
def test_quantile_residuals_are_normal_and_lie_within_each_responses_probability(family):
    data = simulate(family)
    result = SSANOVA("y ~ x", data, family=family, weights="w").fit()
    law, total = LAWS[family](result.fittedvalues, data.w, result), data.y * data.w
    places = special.ndtr(result.resid_quantile)
    if hasattr(law.dist, "pmf"):
        assert np.all(
            (law.cdf(total.round() - 1) - 1e-9 <= places)
            & (places <= law.cdf(total.round()) + 1e-9)
        )
    else:
        assert_allclose(places, law.cdf(total), atol=1e-9)
    assert stats.kstest(places, "uniform").pvalue > 0.05
    assert abs(np.corrcoef(places, data.x)[0, 1]) < 0.06  # x has the simulation's own first draws
    assert result.resid_quantile.equals(result.resid_quantile)


def test_a_far_outlier_keeps_its_size():
    data = simulate("gaussian")
    data.loc[0, "y"] = 20
    result = SSANOVA("y ~ x", data).fit()
    assert_allclose(result.resid_quantile, result.resid / np.sqrt(result.scale), atol=1e-9)


def test_only_quantile_residuals_are_whitened():
    data = simulate("gaussian")[:200].assign(t=range(200))
    result = SSANOVA("y ~ x", data, errors=AR1("t", rho=0.3)).fit()
    assert_allclose(result.resid_pearson, result.resid)
    assert_allclose(result.resid_quantile, result.wresid / np.sqrt(result.scale), atol=1e-9)


def test_quasi_families_and_dask():
    data = simulate("poisson").assign(y=lambda d: 3 * d.y)
    family = sm.families.Poisson()
    result = SSANOVA("y ~ x", dd.from_pandas(data, 3), family="quasipoisson", weights="w").fit()
    assert result.resid_quantile.compute().std() == pytest.approx(1, abs=0.07)
    theirs = smf.glm("y ~ x", data, family=family, var_weights=data.w).fit()
    assert_allclose(result.resid_deviance.compute(), theirs.resid_deviance, atol=1e-3)
