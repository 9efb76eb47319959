"""The tests of terms, against statsmodels, dense likelihoods and direct simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

from ssanova import SSANOVA, SSANOVAWarning, compare
from ssanova._inference.hypotheses import anova, narrowing
from ssanova._inference.hypotheses.null_distribution import NullDistribution, logdet_discount

from marks import arbitrary_weights

FORMULA = "y ~ s(x1) * s(x2) + z + re(g)"
both_engines = pytest.mark.parametrize("engine", ["exact", "lowrank"])


def simulate(n=120):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((n, 3)), columns=["x1", "x2", "z"])
    data = data.assign(g=[f"g{i % 6}" for i in range(n)], w=rng.uniform(0.5, 2, n))
    signal = np.sin(6 * data.x1) + 0.6 * np.cos(np.arange(n) % 6)
    return data.assign(y=rng.normal(signal), k=rng.poisson(np.exp(signal)))


DATA = simulate()


@both_engines
def test_parametric_terms_get_statsmodels_tests(engine):
    """The groups are of one size, so their effects are those of contrasts that sum to zero."""
    ours = SSANOVA("y ~ g * z + x1", DATA, weights="w").fit(engine=engine).anova()
    centred = smf.wls("y ~ C(g, Sum) * center(z) + x1", DATA, weights=DATA.w).fit()
    theirs = sm.stats.anova_lm(centred, typ=3).iloc[[1, 2, 4, 3]]
    assert_allclose(ours.loc[["g", "z", "x1", "g:z"]], theirs[["df", "F", "PR(>F)"]])

    ours = SSANOVA("k ~ g + z", DATA, family="poisson").fit(engine=engine).anova()
    theirs = smf.glm("k ~ g + z", DATA, family=sm.families.Poisson()).fit(tol=1e-12)
    expected = theirs.wald_test_terms(scalar=True).table.loc[ours.index, "pvalue"]
    assert_allclose(ours.pvalue, expected.astype(float), rtol=1e-3)


@both_engines
@pytest.mark.parametrize("effect", [0.5, 1, 6])
def test_balanced_random_effect_has_the_p_value_of_the_f_test(engine, effect):
    """The likelihood ratio is then a monotone function of F, even far in the tail."""
    data = DATA.assign(y=DATA.y + (effect - 1) * DATA.groupby("g").y.transform("mean"))
    found = SSANOVA("y ~ re(g)", data).fit(engine=engine).anova().pvalue["re(g)"]
    assert found == pytest.approx(smf.ols("y ~ g", data).fit().f_pvalue, rel=0.08, abs=0)


@both_engines
@pytest.mark.parametrize("scale", [None, 1.3])
def test_statistic_is_the_restricted_likelihood_ratio(engine, scale):
    data = DATA.assign(h=np.digitize(DATA.x1, [0.2, 0.5, 0.7]))
    result = SSANOVA("y ~ z + re(g) + re(h)", data, weights="w").fit(
        engine=engine, scale=scale, smoothing={"re(h)": 0.02}
    )
    G, H = (np.equal.outer(*[data[name].to_numpy()] * 2) for name in "gh")
    contrasts = np.linalg.qr(sm.add_constant(data.z), "complete")[0][:, 2:]
    others = np.diag(1 / data.w) + H * result.variances["re(h)"] / result.scale

    def deviance(ratio):
        V, u = contrasts.T @ (others + ratio * G) @ contrasts, data.y.to_numpy() @ contrasts
        misfit = u @ np.linalg.solve(V, u)
        return np.linalg.slogdet(V)[1] + (misfit / scale if scale else len(u) * np.log(misfit))

    expected = deviance(0) - optimize.minimize_scalar(deviance, bounds=(0, 5)).fun
    assert result.anova().statistic["re(g)"] == pytest.approx(expected)


@pytest.mark.parametrize(("fixed", "known"), [(0, False), (1, False), (3, True)])
def test_null_distribution_against_direct_simulation(fixed, known):
    mu, contrasts = np.arange(1.5, 41) ** -4.0, 50
    squares = np.random.default_rng(0).chisquare(1, (20_000, fixed + contrasts))
    grown = np.outer(np.append(0, np.geomspace(0.1, 1e10, 120)), mu)
    total, cost = squares.sum(axis=1, keepdims=True), np.log1p(grown).sum(axis=1)
    left = total - squares[:, :fixed].sum(axis=1, keepdims=True)
    left = left - squares[:, fixed : fixed + 40] @ (grown / (1 + grown)).T
    gain = total - left if known else contrasts * np.log(total / left)
    statistics = (gain - cost + logdet_discount(cost)).max(axis=1)
    law = NullDistribution(mu, (0.1, 1e10), fixed, contrasts, known, discounted=True)
    for level in (0.25, 0.05, 0.02):
        assert law.tail(np.quantile(statistics, 1 - level)) == pytest.approx(level, rel=0.15)


@both_engines
def test_null_p_values_are_uniform(engine):
    result, rng = SSANOVA("y ~ s(x2)", DATA[:40]).fit(engine=engine), np.random.default_rng(0)
    found = [result.refit(rng.normal(size=40)).anova().pvalue.iloc[0] for _ in range(60)]
    assert stats.kstest(found, "uniform").pvalue > 0.01


@both_engines
def test_units_and_order_do_not_matter(engine):
    data = DATA.assign(y=1e-12 * (DATA.y + 1e6), x1=DATA.x1 + 1.7e6, x2=1e-9 * DATA.x2)
    data = data.assign(w=1000 * DATA.w).sample(frac=1, random_state=0)
    tables = [SSANOVA(FORMULA, d, weights="w").fit(engine=engine).anova() for d in (DATA, data)]
    assert_allclose(*tables, rtol=1e-4)


@pytest.mark.parametrize(("n", "family"), [(120, "gaussian"), (120, "poisson"), (500, "gaussian")])
@arbitrary_weights
def test_engines_agree(n, family):
    model = SSANOVA(FORMULA.replace("y", "k"), simulate(n), weights="w", family=family)
    exact, lowrank = (model.fit(engine=engine).anova() for engine in ("exact", "lowrank"))
    assert_allclose(exact.statistic, lowrank.statistic, rtol=0.01, atol=0.05)
    assert_allclose(np.log(exact.pvalue), np.log(lowrank.pvalue), rtol=0.02, atol=0.05)
    assert exact.pvalue["s(x1)"] < 1e-6


@both_engines
def test_a_term_is_tested_whatever_its_own_smoothing(engine):
    model = SSANOVA("y ~ s(x1) + z", DATA)
    chosen, line = (model.fit(engine=engine, smoothing=s).anova() for s in (None, np.inf))
    assert line.edf["s(x1)"] == 1
    assert line.statistic["s(x1)"] == pytest.approx(chosen.statistic["s(x1)"], rel=1e-3)


@both_engines
def test_null_term_that_stands_in_for_another_is_not_significant(engine):
    data = DATA.assign(x2=0.9 * DATA.x1 + 0.1 * DATA.x2, y=DATA.y + 2 * np.sin(6 * DATA.x1))
    model = SSANOVA("y ~ s(x1) + s(x2)", data)
    with pytest.warns(SSANOVAWarning, match="did not converge"):
        stuck = model.fit(engine=engine, start=[1e3, 1e-5], maxiter=0)
    assert stuck.edf["s(x2)"] > 4 > stuck.edf["s(x1)"]
    assert stuck.anova().pvalue["s(x2)"] > 0.05


@both_engines
def test_operator_that_picks_rows_is_those_rows(engine):
    formula, picked = "~ s(x1, domain=(0, 1)) + s(x2, domain=(0, 1))", DATA[::2]
    direct = SSANOVA("y" + formula, picked).fit(engine=engine)
    model = SSANOVA(
        formula, DATA, operator=3 * np.eye(len(DATA))[::2], response=picked.y.to_numpy()
    )
    assert_allclose(model.fit(engine=engine).anova(), direct.anova(), rtol=0.03)


def test_dask_gives_the_same_tests_and_diagnostics():
    frame = pytest.importorskip("dask.dataframe").from_pandas(DATA, npartitions=2)
    lazy, eager = (SSANOVA("y ~ s(x1) + s(x2)", d).fit(engine="lowrank") for d in (frame, DATA))
    assert_allclose(lazy.anova(), eager.anova(), rtol=0.02)
    assert_allclose(lazy.diagnostics(), eager.diagnostics(), atol=1e-3)
    assert lazy.project("s(x2)") == pytest.approx(eager.project("s(x2)"), rel=1e-3)


@both_engines
@pytest.mark.parametrize("shape", [np.zeros_like, np.positive, np.sin])
def test_response_without_noise(engine, shape):
    table = SSANOVA(FORMULA, DATA.assign(y=3.3 + shape(6 * DATA.x1))).fit(engine=engine).anova()
    assert np.isfinite(table).all(axis=None)
    assert list(table.index[table.pvalue < 0.05]) == ["s(x1)"] * (shape is not np.zeros_like)


@both_engines
def test_term_that_others_span_is_not_significant(engine):
    table = SSANOVA("y ~ g + re(h)", DATA.assign(h=DATA.g)).fit(engine=engine).anova()
    assert table.pvalue["re(h)"] == 1


@both_engines
def test_a_factor_without_an_intercept_is_tested_for_equal_levels(engine):
    with_one, without = (SSANOVA(f"y ~ {own} + g + z", DATA).fit(engine=engine) for own in "10")
    columns = ["statistic", "pvalue"]
    assert_allclose(without.anova()[columns], with_one.anova()[columns])


@both_engines
def test_a_contained_term_is_tested_where_its_interaction_averages_zero(engine):
    """s(x1):z is the same model whatever the origin of z, if only its prior is centred."""
    data = DATA.assign(z=DATA.z + 3, y=DATA.y + 4 * (DATA.z - DATA.z.mean()) * np.cos(5 * DATA.x1))
    tables = [
        SSANOVA(f"y ~ s(x1) * {z}", data).fit(engine=engine, smoothing={f"s(x1):{z}": 1e-5}).anova()
        for z in ("z", "center(z)")
    ]
    assert tables[0].statistic["s(x1)"] == pytest.approx(tables[1].statistic["s(x1)"], rel=1e-4)


@both_engines
@pytest.mark.parametrize("formula", ["s(a) * s(b)", "s(a) * h", "s(a) + s(b) + a:b", "s(a) * s(k)"])
def test_an_interaction_is_not_taken_for_a_main_effect(engine, formula):
    rng = np.random.default_rng(3)
    data = pd.DataFrame(rng.lognormal(0, 0.5, (150, 2)), columns=["a", "b"])
    data = data.assign(h=data.b > 1.5, k=pd.cut(data.b, [0, 1.2, 1.8, 99], labels=[*"uvw"]))
    other = data.h if "h" in formula else data.k.cat.codes if "k" in formula else data.b
    data["y"] = rng.normal(4 * (data.a - data.a.mean()) * (other - other.mean()))
    pvalues = SSANOVA(f"y ~ {formula}", data).fit(engine=engine).anova().pvalue
    assert pvalues.iloc[-1] < 1e-8
    assert pvalues["s(a)"] > 0.02


@both_engines
def test_a_factor_between_groups_gets_the_f_test_of_the_groups_means(engine):
    data = DATA.assign(arm=DATA.g.map(dict(zip(sorted({*DATA.g}), "aabbcc", strict=True))))
    result = SSANOVA("y ~ arm + re(g)", data).fit(engine=engine)
    means = smf.ols("y ~ arm", data.groupby(["g", "arm"], as_index=False).y.mean()).fit()
    assert_allclose(result.anova().iloc[0, 1:], [means.fvalue, means.f_pvalue], rtol=5e-3)
    assert_allclose(result.contrasts("arm").pvalue, means.pvalues.iloc[1:], rtol=5e-3)


def test_a_population_curve_beside_random_curves_is_tested_like_a_refit():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(range(6), 20), "t": np.tile(np.arange(20.0), 6)})
    data["y"] = rng.normal(np.cos(np.pi * data.t / 10 + rng.normal(0, 0.9, 6)[data.g]), 0.2)
    small, large = (
        SSANOVA(f"y ~ re(g):s(t, period=20){more}", data).fit()
        for more in ("", " + s(t, period=20)")
    )
    gain = compare(small, large).statistic.iloc[1]
    assert gain > 6
    assert gain - 0.1 < large.anova().statistic["s(t)"] < gain + 5


def test_a_term_of_many_features_gets_the_ratio_of_two_fits():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.repeat(range(700), 3), "x": rng.random(2100)})
    data["y"] = rng.normal(np.sin(5 * data.x) + rng.normal(0, 0.25, 700)[data.g])
    small, large = (SSANOVA(f"y ~ s(x){more}", data).fit() for more in ("", " + re(g)"))
    expected = compare(small, large).iloc[1][["statistic", "pvalue"]]
    assert_allclose(large.anova().iloc[1, 1:], expected, rtol=0.01)


def test_the_tests_are_the_same_whether_or_not_the_summary_came_first():
    for formula in "k ~ s(x1) + s(x2)", "k ~ s(x1) + z":
        first, second = (SSANOVA(formula, DATA, family="poisson").fit() for _ in range(2))
        second.summary()
        pd.testing.assert_frame_equal(first.anova(), second.anova())
        changed = first.anova()
        changed.iloc[:] = 0.0
        pd.testing.assert_frame_equal(first.anova(), second.anova())


@pytest.mark.parametrize(
    "more, family",
    [
        ("", "gaussian"),
        (" + re(who)", "gaussian"),
        (" + g + s(a):g", "poisson"),
        (" + s(a, c) + s(c, d)", "gaussian"),
    ],
)
def test_holding_the_other_terms_still_changes_no_test(monkeypatch, more, family):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.random((500, 5)), columns=[*"abcde"])
    data = data.assign(who=np.arange(500) % 100, g=np.resize([*"uvw"], 500))
    data["mimicked"] = rng.normal(np.cos(6 * data.b), 0.1)
    eta = np.sin(6 * data.a) + data.mimicked / 2 + rng.normal(0, 0.2, 100)[data.who]
    data["y"] = rng.normal(eta, 0.5) if family == "gaussian" else rng.poisson(np.exp(eta + 1))
    formula, tables = f"y ~ s(a) + s(b) + s(c) + s(d) + s(e) + s(mimicked){more}", []
    for fewest in (0, np.inf):
        monkeypatch.setattr(narrowing, "_FEW_IDLE", fewest)
        if fewest:
            monkeypatch.setattr(anova, "with_others_integrated", lambda ratio, *_: ratio)
        result = SSANOVA(formula, data, family=family).fit(engine="lowrank")
        tables.append(result.anova())
    assert result.smoothing["s(b)"] == np.inf  # though it can take over most of s(mimicked)
    assert tables[0].statistic["s(mimicked)"] < 40
    np.testing.assert_allclose(tables[0].statistic, tables[1].statistic, rtol=0.01, atol=0.05)
    np.testing.assert_allclose(tables[0].pvalue, tables[1].pvalue, atol=0.01)
