"""``select=True``, ``warp=True``, ``df=`` and the dot, each against an independent calculation."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from responses import RESPONSES
from scipy import optimize

from ssanova import SSANOVA, Monotone, Quantile, SSANOVAError, compare, load


def simulate(n=300, seed=0, family="gaussian"):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(n), "z": rng.random(n), "t": rng.lognormal(0, 2, n)})
    data["g"], data["f"] = rng.choice([*"abc"], n), np.sin(6 * data.x)
    return data.assign(y=RESPONSES[family](rng, data.f.to_numpy()))


def skewed(n=300, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 2, n)
    return pd.DataFrame(
        {"x": x, "f": np.sin(np.log(x)), "y": np.sin(np.log(x)) + rng.normal(0, 0.3, n)}
    )


def cubic_kernels(x):
    """Return the kernels of the line and of the rest, on the default domain."""
    u = (x - x.min() + 0.05 * np.ptp(x)) / (1.1 * np.ptp(x)) - 0.5
    gap = np.abs(np.subtract.outer(u, u)) - 0.5
    k2 = (u**2 - 1 / 12) / 2
    return np.outer(u, u), np.outer(k2, k2) - (gap**4 - gap**2 / 2 + 7 / 240) / 24


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
def test_selection_is_reml_with_a_variance_for_each_line(engine):
    data = simulate(80)
    kernels, y = (
        [*cubic_kernels(data.x.to_numpy()), *cubic_kernels(data.z.to_numpy())],
        data.y.values,
    )

    def solved(log_theta):
        V = np.eye(80) + np.tensordot(np.exp(log_theta), kernels, 1)
        P = np.linalg.inv(V)
        total = P.sum()
        P -= np.outer(P.sum(0), P.sum(0)) / total
        return 79 * np.log(y @ P @ y) + np.linalg.slogdet(V)[1] + np.log(total), y - P @ y

    best = optimize.minimize(lambda t: solved(t)[0], [2, 8, 0, 0], bounds=[(-15, 15)] * 4)
    result = SSANOVA("y ~ s(x) + s(z)", data, select=True).fit(engine=engine)
    assert list(result.params.index) == ["Intercept"]
    assert_allclose(result.fittedvalues, solved(best.x)[1], atol=5e-3)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "negativebinomial", "gamma", "ordinal"])
def test_idle_terms_vanish_under_selection(family):
    fits = [
        SSANOVA("y ~ s(x) + s(z)", simulate(500, seed, family), family=family, select=True).fit()
        for seed in range(5)
    ]
    assert min(fit.edf["s(z)"] for fit in fits) == 0 and min(fit.edf["s(x)"] for fit in fits) > 2
    assert np.mean([fit.edf["s(z)"] for fit in fits]) < 1
    assert fits[0].anova().pvalue["s(x)"] < 1e-4 < fits[0].anova().pvalue["s(z)"]


def test_selection_reaches_products_levels_and_further_predictors():
    data = simulate(400)
    result = SSANOVA("y ~ s(x) * s(z) + g + s(x, by=g)", data, select=True).fit()
    assert list(result.params.index) == ["Intercept", "g[T.b]", "g[T.c]"]
    assert result.anova(levels=True).pvalue.notna().all()
    joint = SSANOVA("y ~ s(x)", data, varying={"scale": "~ s(z)"}, select=True).fit()
    assert joint.anova().edf["scale: s(z)"] < 1
    small, large = (
        SSANOVA(f"y ~ {terms}", data, select=True).fit() for terms in ("s(z)", "s(z) + s(x)")
    )
    assert compare(small, large).pvalue.iloc[1] < 1e-9


def test_a_cox_model_takes_all_three():
    data = simulate(500).assign(
        time=lambda d: np.random.default_rng(1).exponential(np.exp(-d.f)), event=1
    )
    formula = "Surv(time, event) ~ s(x, df=4) + s(z) + s(t, warp=True)"
    edf = SSANOVA(formula, data, family="cox", select=True).fit().edf
    assert edf["s(x)"] == pytest.approx(4, abs=0.02) and edf["s(z)"] + edf["s(t)"] < 2.5


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
def test_a_warped_spline_is_a_spline_in_the_warp(engine):
    data = skewed()
    result = SSANOVA("y ~ s(x, warp=True)", data).fit(engine=engine)
    data["u"] = result._fitted.design.marginals[1].space.unit(data.x.to_numpy())
    assert data.u.corr(data.x, "spearman") == 1 and data.u.corr(data.x.rank()) > 0.98
    plain = SSANOVA("y ~ s(u, domain=(0, 1))", data).fit(engine="exact")
    assert_allclose(
        result.get_prediction().conf_int(), plain.get_prediction().conf_int(), atol=5e-3
    )
    assert np.std(result.fittedvalues - data.f) < 0.12


def test_a_warp_knows_nothing_of_units_or_order():
    data = skewed(3_000)
    result = SSANOVA("y ~ s(x, warp=True)", data).fit()
    moved = SSANOVA("y ~ s(x, warp=True)", data.assign(x=1e3 * data.x + 5).iloc[::-1]).fit()
    assert_allclose(moved.fittedvalues[::-1], result.fittedvalues, atol=1e-5)


def test_slopes_and_constraints_of_a_warped_spline_are_in_the_inputs_units():
    data, at = skewed(3_000), pd.DataFrame({"x": [0.5, 1.0, 2.0, 20.0]})
    result = SSANOVA("y ~ s(x, warp=True)", data).fit()
    slopes, steps = (
        result.derivative(at, "x"),
        result.predict(at + 1e-5) - result.predict(at - 1e-5),
    )
    assert_allclose(slopes.predicted_mean, steps / 2e-5, rtol=0.01)
    assert (abs(slopes.predicted_mean - np.cos(np.log(at.x)) / at.x) < 2.5 * slopes.se_mean).all()
    held = SSANOVA("y ~ s(x, warp=True)", data[:300], constraints=[Monotone("x")]).fit()
    assert np.diff(held.predict({"x": np.geomspace(0.05, 50, 400)})).min() > -1e-3


@pytest.mark.filterwarnings("ignore::ssanova.SSANOVAWarning")
def test_check_advises_the_warp_only_where_it_helps():
    data = skewed()
    assert "s(x, warp=True)" in SSANOVA("y ~ s(x)", data).fit().check().advice["skewed input"]
    assert "skewed input" not in SSANOVA("y ~ s(x, warp=True)", data).fit().check().index
    straight = data.assign(y=data.y - data.f + data.x / 20)
    assert not SSANOVA("y ~ s(x)", straight).fit().check().advice["skewed input"]


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
@pytest.mark.parametrize("df", [1, 2.5, 7, 30])
def test_df_is_the_trace_of_the_hat_matrix(engine, df):
    result = SSANOVA(f"y ~ s(x, df={df})", simulate(120)).fit(engine=engine)
    assert result.hat_diag.sum() - 1 == pytest.approx(df, abs=0.01)
    same = SSANOVA("y ~ s(x)", simulate(120)).fit(engine=engine, smoothing=result.smoothing)
    assert_allclose(result.fittedvalues, same.fittedvalues, atol=5e-3)
    assert_allclose(result.anova().statistic, same.anova().statistic, rtol=0.01)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "negativebinomial", "t", "ordinal"])
@pytest.mark.parametrize("n", [300, 50_000])
def test_df_holds_beside_free_terms(family, n):
    data = simulate(n, family=family)
    result = SSANOVA("y ~ s(x) + s(z, df=6) + s(t, df=3, warp=True)", data, family=family).fit()
    assert result.converged and result.edf["s(x)"] > 2.5
    assert_allclose(result.edf[["s(z)", "s(t)"]], [6, 3], atol=0.03)


def test_df_holds_for_each_level_in_any_predictor_and_after_a_refit(tmp_path):
    data = simulate(600)
    result = SSANOVA("y ~ g + s(x, by=g, df=5)", data).fit()
    result.save(tmp_path / "model")
    for fit in result, load(tmp_path / "model").refit(data.y**2):
        assert_allclose(fit.anova(levels=True).edf.iloc[2:], 5, atol=0.02)
    for model in {"varying": {"scale": "~ s(z, df=3)"}}, {"variance": "~ s(z, df=3)"}:
        assert_allclose(
            SSANOVA("y ~ s(x, df=8)", data, **model).fit().anova().edf, [8, 3], atol=0.05
        )
    assert SSANOVA("y ~ s(x, df=8)", data, family=Quantile(0.7)).fit().edf.sum() == pytest.approx(
        8, abs=0.05
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("s(x, df=0.5)", {}, "at least 1"),
        ("s(x, df=300)", {}, "below 299"),
        ("s(x, df='a')", {}, "must be a number"),
        ("s(x, z, df=4)", {}, "one curve"),
        ("s(x, df=4)", {"smoothing": 1.0}, "has df="),
        ("s(x, df=4)", {"algorithm": "gu-wahba"}, "does not support df="),
        ("s(x, warp=1)", {}, "True or False"),
        ("s(x, warp=True, period=1)", {}, "takes no period"),
        ("s(g, warp=True)", {}, "is a factor"),
    ],
)
def test_bad_options_are_named(formula, options, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA(f"y ~ {formula}", simulate()).fit(**options)


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ .", ["x", "`a b`", "g"]),
        ("y ~ s(.)", ["s(x)", "s(`a b`)", "s(g)"]),
        ("y ~ s(.) + g", ["s(x)", "s(`a b`)", "g"]),
        ("np.log(y + 9) ~ s(., m=1) - g - `a b`", ["s(x)"]),
        ("y ~ (.)**2 - g", ["x", "`a b`", "x:`a b`"]),
        ("y ~ . + I(x * 0.5) + I(g > 'a.')", ["`a b`", "I(x * 0.5)", "I(g > 'a.')"]),
    ],
)
def test_a_dot_stands_for_the_columns_that_are_not_used_otherwise(formula, terms):
    data = simulate()[["x", "z", "g", "y"]].rename(columns={"z": "a b"}).assign(w=2.0)
    assert list(SSANOVA(formula, data, weights="w").fit().edf.index) == terms


def test_a_dot_in_a_further_predictor_leaves_out_only_the_response():
    result = SSANOVA("y ~ s(x)", simulate()[[*"xzy"]], varying={"scale": "~ ."}).fit()
    assert list(result.anova().index) == ["s(x)", "scale: x", "scale: z"]
    with pytest.raises(SSANOVAError, match="the data have none"):
        SSANOVA("y ~ x + .", simulate()[[*"xy"]])
