"""``ppf``, ``cdf``, ``logpdf`` and ``sample`` of the families that have one predictor."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ssanova import SSANOVA, SSANOVAError, load

from distributions.simulated import simulate
from marks import misspecified

pytestmark = misspecified
CHANCES = [0.01, 0.3, 0.9]


def law_of(name, result, mean, w):
    scale, family = result.scale, result.family
    return {
        "gaussian": lambda: stats.norm(mean, np.sqrt(scale / w)),
        "gamma": lambda: stats.gamma(w / scale, scale=mean * scale / w),
        "t": lambda: stats.t(family.df, mean, np.sqrt(scale / w)),
        "beta": lambda: stats.beta(*family.precision * np.array([w * mean, w * (1 - mean)])),
        "negativebinomial": lambda: stats.nbinom(1 / family.alpha, 1 / (1 + family.alpha * mean)),
    }[name]()


@pytest.mark.parametrize("name", ["gaussian", "gamma", "t", "beta", "negativebinomial"])
def test_they_are_those_of_scipy(name, tmp_path):
    is_count = name == "negativebinomial"
    data = simulate(name, 400).assign(w=1 if is_count else np.arange(400) % 2 + 1)
    SSANOVA("y ~ f", data[:300], family=name, weights="w").fit(engine="lowrank").save(
        tmp_path / "fit", rows=False
    )
    result, new = load(tmp_path / "fit"), data[300:]
    law = law_of(name, result, result.predict(new), new.w)
    assert_allclose(result.logpdf(new), (law.logpmf if is_count else law.logpdf)(new.y), atol=1e-5)
    assert_allclose(result.cdf(new.assign(y=new.y - 0.3)), law.cdf(new.y - 0.3), atol=1e-8)
    assert_allclose(result.ppf(CHANCES, new), law.ppf(np.c_[CHANCES]).T, rtol=1e-7)


def test_draws_of_trials_are_counts_of_them():
    data = simulate("betabinomial", 200).eval("misses = 20 - y")
    result = SSANOVA("y + misses ~ f", data, family="binomial").fit()
    assert result.logpdf(data).sum() == pytest.approx(result.llf)
    draws = result.sample(50, data, seed=1)
    assert (draws.y + draws.misses == 20).all()
    assert draws.y.mean() == pytest.approx(20 * result.predict().mean(), rel=0.01)


def test_a_modelled_variance_is_in_the_quantiles():
    data = simulate("gaussian", 400)
    result = SSANOVA("y ~ f", data, variance="~ g").fit()
    wanted = stats.norm.ppf(0.9, result.predict(), np.sqrt(result.predict(which="scale")))
    assert_allclose([result.ppf(0.9), result.ppf(0.9, data)], [wanted] * 2)


def test_ratings_keep_their_labels_and_incomplete_rows_their_place():
    data = simulate("gaussian", 300)
    data["y"] = pd.cut(data.y, [-np.inf, 0, 1, np.inf], labels=["low", "middle", "high"])
    result = SSANOVA("y ~ f", data, family="ordinal").fit()
    new = data[:5].assign(f=[-1, np.nan, 0, 1, 1], y=["low", "low", None, "middle", "high"])
    chances = result.predict_proba(new).to_numpy()
    wanted = [chances[0, 0], np.nan, np.nan, chances[3, :2].sum(), 1]
    assert_allclose(result.cdf(new), wanted, rtol=1e-4)
    assert result.ppf(0.999, new).fillna("").tolist() == ["high", "", "high", "high", "high"]


def test_a_family_without_a_distribution_is_refused():
    result = SSANOVA("y ~ f", simulate("negativebinomial", 100), family="quasipoisson").fit()
    with pytest.raises(SSANOVAError, match="needs a distribution"):
        result.ppf(0.5)
