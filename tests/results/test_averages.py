"""Averages, tests by level and the likelihood of rates, against direct calculations."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

from ssanova import AR1, SSANOVA, SSANOVAError, SSANOVAWarning


def sample(n=300, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"x": rng.gamma(3, 1, n), "z": rng.random(n), "g": rng.choice(list("abc"), n)}
    )
    f = np.sin(data.x) * (data.g == "a") + data.x / 4 * (data.g == "b") + data.z
    return data.assign(y=rng.normal(f, 0.5), hit=rng.binomial(1, expit(f)))


def test_average_slopes_of_a_logit_are_statsmodels_marginal_effects():
    data = sample()
    expected = smf.logit("hit ~ x + z + g", data).fit(disp=False).get_margeff().summary_frame()
    result = SSANOVA("hit ~ x + z + g", data, family="binomial").fit()
    found = result.derivative(data, "z").average().summary_frame()
    assert found.index.tolist() == ["average"]
    assert_allclose(found.iloc[0, :2], expected.loc["z"].iloc[:2], rtol=1e-3)


@pytest.mark.parametrize("engine, n", [("exact", 200), ("lowrank", 200), ("lowrank", 2_500)])
def test_an_average_has_the_error_of_the_average_of_joint_draws(engine, n):
    data = sample(n)
    result = SSANOVA("y ~ s(x) * s(z) + re(g)", data).fit(engine=engine)
    new = data.assign(g=data.g.replace("c", "unseen"))
    found = result.get_prediction(new).average("g").summary_frame()
    draws = result.simulate(new[:200] if n <= 200 else new, 2_000, seed=0).groupby(new.g).mean()
    assert_allclose(found["mean"], result.predict(new).groupby(new.g).mean())
    assert_allclose(found.mean_se, draws.std(axis=1), rtol=0.06)


@pytest.mark.parametrize("unconditional", [False, True])
def test_the_average_of_one_row_is_that_row(unconditional):
    data = sample()
    result = SSANOVA("hit ~ s(x) + g", data, family="binomial").fit()
    rows = result.get_prediction(data[:4].assign(x=[1, 2, 30, np.nan]), unconditional=unconditional)
    averages = rows.average(by=range(4)).summary_frame()
    assert_allclose(averages, rows.summary_frame().iloc[:3, :4], rtol=1e-6)


def test_groups_of_several_columns_label_the_averages():
    data = sample().assign(high=lambda frame: frame.z > 0.5)
    result = SSANOVA("y ~ s(x) + z", data).fit()
    found = result.get_prediction(data).average(["g", "high"])
    pd.testing.assert_series_equal(
        found.predicted_mean,
        result.predict(data).groupby([data.g, data.high]).mean().rename("mean"),
    )
    assert found.average().predicted_mean.iloc[0] == pytest.approx(data.y.mean())
    assert found.conf_int(simultaneous=True).shape == (6, 2)
    with pytest.raises(SSANOVAError, match="no column 'gg'"):
        result.get_prediction(data).average("gg")
    with pytest.raises(SSANOVAError, match="no complete rows"):
        result.get_prediction(data.assign(x=np.nan)).average()


@pytest.mark.parametrize(
    "fit", [{"engine": "exact"}, {"engine": "lowrank"}, {"cov_type": "robust"}]
)
def test_each_level_s_curve_is_tested_as_it_would_be_alone(fit):
    data = sample(600)
    result = SSANOVA("y ~ g + s(x, by=g) + z", data).fit(**fit)
    table = result.anova(levels=True)
    names = [f"s(x, by=g)[{level}]" for level in "abc"]
    assert table.index.tolist() == ["g", "z", "s(x, by=g)", *names]
    pd.testing.assert_frame_equal(table.drop(names), result.anova())
    assert table.edf[names].sum() == pytest.approx(table.edf["s(x, by=g)"])
    alone = [
        SSANOVA("y ~ s(x) + z", rows).fit(**fit).anova().pvalue["s(x)"]
        for _, rows in data.groupby("g")
    ]
    assert (table.pvalue[names[:2]] < 1e-5).all()
    assert table.pvalue[names[2]] == pytest.approx(alone[2], abs=0.1)


def test_the_cells_of_two_factors_and_surfaces_have_a_row_each():
    data = sample(600).assign(side=np.resize(["linear", "smooth"], 600))
    cells = SSANOVA("y ~ g * side + s(x, by=g:side) + z", data).fit().anova(levels=True)
    assert cells.index[-1] == "s(x, by=g:side)[c:smooth]" and len(cells) == 11
    surfaces = SSANOVA("y ~ side + s(x, by=side) + s(z, by=side) + s(x, z, by=side)", data).fit()
    names = surfaces.anova(levels=True).index[-2:].tolist()
    assert names == ["s(x, z, by=side)[linear]", "s(x, z, by=side)[smooth]"]


def test_the_likelihood_of_rates_is_that_of_their_counts():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(400), "years": rng.uniform(0.5, 15, 400)})
    counts = rng.negative_binomial(data.years / 0.8, 1 / (1 + 0.8 * np.exp(0.5 + data.x)))
    data["rate"] = counts / data.years
    result = SSANOVA("rate ~ x", data, family="negativebinomial", weights="years").fit("ml")

    def loss(alpha):
        chance = 1 / (1 + alpha * result.fittedvalues)
        return -stats.nbinom.logpmf(counts, data.years / alpha, chance).sum()

    best = optimize.minimize_scalar(loss, bounds=(0.1, 5))
    assert result.hyperparams.estimate["alpha"] == pytest.approx(best.x, rel=0.01)
    assert result.llf == pytest.approx(-best.fun, abs=0.01)
    with pytest.warns(SSANOVAWarning, match="overdispersed"):
        poisson = SSANOVA("rate ~ x", data, family="poisson", weights="years").fit()
    expected = stats.poisson.logpmf(counts, poisson.fittedvalues * data.years).sum()
    assert poisson.llf == pytest.approx(expected)


def test_frequencies_of_counts_are_not_silently_taken_for_exposures():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": rng.choice(list("ab"), 500), "k": rng.negative_binomial(2, 0.4, 500)})
    table = data.value_counts().reset_index()
    with pytest.warns(SSANOVAWarning, match="Repeat the rows"):
        SSANOVA("k ~ g", table, family="negativebinomial", weights="count").fit()
    rows = table.loc[table.index.repeat(table["count"])]
    result = SSANOVA("k ~ g", rows, family="negativebinomial").fit()
    assert result.hyperparams.estimate["alpha"] == pytest.approx(0.5, rel=0.25)


@pytest.mark.parametrize("term", ["s(t)", "t"])
def test_a_trend_is_seldom_found_in_a_short_correlated_series(term):
    """At the ρ of the fit, a fifth of these series had a curve, one of them with p = 1e-17."""
    t = np.arange(80)
    root = np.linalg.cholesky(0.8 ** np.abs(np.subtract.outer(t, t)))
    series = np.random.default_rng(1).normal(size=(60, 80)) @ root.T

    def pvalue(y):
        return SSANOVA(f"y ~ {term}", {"t": t, "y": y}, errors=AR1("t")).fit().anova().pvalue[term]

    pvalues = np.array([*map(pvalue, series)])
    assert np.mean(pvalues < 0.05) <= 0.1 and pvalues.min() > 1e-4
    assert np.median([pvalue(y + t / 12) for y in series[:9]]) < 0.02
