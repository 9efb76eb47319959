"""Fits with several predictors, against other programs, invariances and the truth."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.signal import lfilter
from statsmodels.tools.numdiff import approx_hess

from ssanova import SSANOVA, Hurdle, SSANOVAError, SSANOVAWarning, ZeroInflated, compare, load

from distributions.simulated import CASES, model, simulate

VARYING = {"scale": "~ s(z)"}


@pytest.mark.parametrize("name", CASES)
def test_both_curves_are_found_and_reported(name, tmp_path):
    data = simulate(name, 1500)
    result, other = model(name, data).fit(), f"{CASES[name].varied}: s(z)"
    assert result.converged
    curve = result.effect("s(x)")
    assert (
        np.sqrt(np.mean(((curve.predicted_mean - data.f + data.f.mean()) / curve.se_mean) ** 2)) < 2
    )
    assert abs(np.corrcoef(result.effect(other).predicted_mean, data.g)[0, 1]) > 0.85
    assert result.anova().pvalue[["s(x)", other]].max() < 0.01
    assert stats.kstest(result.resid_quantile, "norm").pvalue > 0.01
    assert result.logpdf().sum() == pytest.approx(result.llf)
    assert_allclose(result.logpdf(data), result.logpdf(), rtol=1e-7)
    assert (result.check().advice == "").all()
    for rows in (True, False):
        result.save(tmp_path / "fit", rows=rows)
        again = load(tmp_path / "fit")
        assert str(again.summary()) == str(result.summary())
        assert_allclose(again.cdf(data[:50]), result.cdf()[:50], rtol=1e-7)
        which = "a" if name == "multinomial" else "mean"
        bands = (r.get_prediction(data[:9], which=which).summary_frame() for r in (again, result))
        assert_allclose(*bands, rtol=1e-7)


def test_zero_inflation_is_that_of_statsmodels():
    data = simulate("inflated poisson")
    ours = model("inflated poisson", data, "f", "g").fit("ml")
    X, Z = (sm.add_constant(data[[name]]) for name in "fg")
    theirs = sm.ZeroInflatedPoisson(data.y, X, Z).fit(method="newton", disp=False)
    assert_allclose(ours.params, theirs.params[2:], rtol=1e-5)
    assert ours.llf == pytest.approx(theirs.llf)
    assert_allclose(ours.fittedvalues, theirs.predict(), rtol=1e-5)
    V = np.linalg.inv(-approx_hess(theirs.params.to_numpy(), theirs.model.loglike))
    assert_allclose(ours.cov_params(), V[2:, 2:], rtol=1e-3)
    mean, zero = ours.predict(), ours.predict(which="zero")
    slopes = np.hstack([-Z.mul(zero, axis=0), X]) * mean.to_numpy()[:, None]
    se = np.sqrt(np.einsum("ij,jk,ik->i", slopes, V, slopes))
    assert_allclose(ours.get_prediction().se_mean, se, rtol=1e-3)


def test_classes_are_those_of_statsmodels():
    data = simulate("multinomial")
    ours = SSANOVA("y ~ f + g", data, family="multinomial").fit()
    theirs = sm.MNLogit(data.y, sm.add_constant(data[["f", "g"]])).fit(disp=False)
    assert_allclose([ours.params, ours.bse], [theirs.params[0], theirs.bse[0]], rtol=1e-4)
    assert_allclose(ours.predict_proba(), theirs.predict(), rtol=1e-5)
    assert (ours.predict() == ours.predict_proba().idxmax(axis=1)).all()
    assert set(ours.sample(seed=0).y) == set("abc")
    assert ours.df_resid == pytest.approx(theirs.df_resid)


def test_censored_ends_of_every_kind_maximise_their_likelihood():
    data = simulate("weibull", 400)
    data["lower"] = np.select(
        [data.y < 0.5, data.y > 2, data.z < 0.3], [0, 2, data.y / 1.3], data.y
    )
    data["upper"] = np.select([data.y < 0.5, data.y > 2], [0.5, np.inf], data.y)
    ours = SSANOVA("Interval(lower, upper) ~ f", data, family="weibull").fit("ml")

    def loglik(b):
        law = stats.weibull_min(np.exp(-b[2]), scale=np.exp(b[0] + b[1] * data.f))
        chance = law.sf(data.lower) - law.sf(data.upper)
        return np.log(np.where(data.lower == data.upper, law.pdf(data.y), chance)).sum()

    best = optimize.minimize(lambda b: -loglik(b), [0, 1, -0.5], tol=1e-10)
    assert_allclose([*ours.params, np.log(ours.scale)], best.x, atol=1e-5)
    assert ours.llf == pytest.approx(-best.fun)
    assert_allclose(
        ours.bse, np.sqrt(np.diag(np.linalg.inv(-approx_hess(best.x, loglik))))[:2], 1e-3
    )


@pytest.mark.parametrize("terms", ["f + z", "s(x)", "f + re(group)"])
def test_a_constant_scale_is_that_of_reml(terms):
    """Without the tilt, the scale beside these random effects would be a quarter too small."""
    rng, data = np.random.default_rng(0), simulate("lognormal", 450)
    data["group"] = np.arange(450) % 150
    data["y"] *= np.exp(rng.normal(0, 0.6, 150))[data.group]
    ours = SSANOVA(f"y ~ {terms}", data, family="lognormal").fit()
    plain = SSANOVA(f"np.log(y) ~ {terms}", data).fit()
    assert ours.scale == pytest.approx(plain.scale, rel=0.02)
    assert_allclose(ours.variances, plain.variances, rtol=0.04)
    found, wanted = ours.get_prediction(which="linear"), plain.get_prediction()
    assert_allclose((found.predicted_mean - wanted.predicted_mean) / wanted.se_mean, 0, atol=0.1)
    assert_allclose(found.se_mean, wanted.se_mean, rtol=0.05)


@pytest.mark.parametrize("name", ["gaussian", "shash", "gev"])
@pytest.mark.parametrize("unit, origin", [(1e-12, 0), (1e12, 0), (1, 1e8)])
def test_units_origins_and_order_change_nothing(name, unit, origin):
    data = simulate(name, 500)
    first = model(name, data).fit()
    second = model(name, data.assign(y=data.y * unit + origin)[::-1]).fit()
    assert_allclose(second.cdf()[::-1], first.cdf(), atol=2e-3)
    assert_allclose(second.anova().edf, first.anova().edf, rtol=0.02)
    se = second.get_prediction(data).se_mean / unit
    assert_allclose(se, first.get_prediction().se_mean, rtol=0.02)


@pytest.mark.parametrize("name", ["lognormal", "multinomial", "inflated poisson"])
@pytest.mark.filterwarnings("ignore:The errors look autocorrelated")  # as the copies are neighbours
def test_a_weight_repeats_its_row(name):
    data = simulate(name, 300).assign(w=np.arange(300) % 3 + 1)
    weighted = model(name, data, "x", "z", weights="w").fit()
    repeated = model(name, data.loc[data.index.repeat(data.w)], "x", "z").fit()
    assert_allclose([weighted.params, weighted.bse], [repeated.params, repeated.bse], rtol=2e-3)
    assert_allclose([weighted.llf, weighted.rsquared], [repeated.llf, repeated.rsquared], rtol=1e-5)


def test_weights_that_cannot_repeat_their_rows_are_named():
    data = simulate("weibull", 300)
    with pytest.warns(SSANOVAWarning, match="not whole numbers.*does not support sampling_weights"):
        model("weibull", data, "f", "g", weights=100 * data.idle).fit()


def test_a_fit_to_partitions_is_the_fit_in_memory():
    data = simulate("weibull", 600).eval("event = y < 2").assign(y=lambda d: d.y.clip(upper=2))
    whole, parts = (
        SSANOVA("Surv(y, event) ~ s(x)", d, family="weibull", varying=VARYING).fit()
        for d in (data, dd.from_pandas(data, 3))
    )
    assert_allclose(parts.fittedvalues.compute(), whole.fittedvalues, rtol=0.01)
    assert_allclose(parts.predict(dd.from_pandas(data, 2)).compute(), parts.predict(data))


def test_many_rows_with_fine_detail():
    data = simulate("gaussian", 45_000)
    data["y"] += (wave := 0.5 * np.sin(200 * data.x))
    result = model("gaussian", data).fit()
    assert result.converged
    assert np.sqrt(np.mean((result.predict() - data.f - wave) ** 2)) < 0.07
    assert_allclose(np.log(result.predict(which="scale")), 2 * data.g, atol=0.15)


def test_a_level_that_the_sample_lacks_is_fitted_from_its_rows():
    data = simulate("lognormal", 45_000)
    data["kind"] = np.where(data.index < 4, "rare", "common")
    result = model("lognormal", data, "s(x) + kind", "g").fit()
    assert result.converged
    assert abs(result.tvalues["kind[T.rare]"]) < 3 and result.bse["kind[T.rare]"] < 0.3


def test_rare_events_are_not_taken_for_detail():
    data = simulate("gaussian", 20_000)
    data["y"] = np.random.default_rng(1).poisson(np.exp(data.f - 4))
    result = SSANOVA("y ~ s(x)", data, family=ZeroInflated("poisson")).fit()
    assert result._fitted.estimate.ranks.max() < 100
    assert np.std(np.log(result.predict()) - data.f) < 0.2


@pytest.mark.parametrize(
    "family, plain, draw, note",
    [
        (ZeroInflated("poisson"), "poisson", lambda rng, f: 1 + rng.poisson(np.exp(f)), "no extra"),
        ("t", "gaussian", lambda rng, f: f + rng.uniform(-1, 1, len(f)), "tails are normal"),
        ("negativebinomial", "poisson", lambda rng, f: rng.binomial(9, 0.5 + f / 4), "Poisson"),
    ],
)
def test_a_parameter_at_its_limit_gives_the_limiting_fit(family, plain, draw, note):
    data = simulate("gaussian", 500)
    data["y"] = draw(np.random.default_rng(0), data.f)
    name = {"t": "df", "negativebinomial": "alpha"}.get(family, "zero")
    ours = SSANOVA("y ~ f", data, family=family, varying={name: "~ 1"}).fit()
    limit = SSANOVA("y ~ f", data, family=plain).fit()
    assert ours.converged and note in " ".join(str(ours.summary()).split())
    assert ours.hyperparams.loc[name].isna().tolist() == [False, True, True]
    assert_allclose([ours.params, ours.bse], [limit.params, limit.bse], rtol=5e-3, atol=1e-4)


def test_responses_on_a_floor_make_no_spike():
    data = simulate("gaussian", 800)
    data["y"] = (6 * data.x - 1.5 + 0.3 * (data.y - data.f)).clip(lower=0)
    result = SSANOVA("y ~ s(x)", data, varying={"scale": "~ s(x)"}).fit()
    assert result.converged
    assert result.predict(which="scale").min() > 1e-4
    assert "The spread is at its lower limit" in str(result.summary())
    assert np.abs(result.predict() - (6 * data.x - 1.5).clip(lower=0)).max() < 0.3


def test_a_constant_response_has_next_to_no_spread():
    result = SSANOVA("y ~ x", simulate("t", 50).assign(y=3.0), family="lognormal").fit()
    assert result.converged and result.scale < 1e-12
    assert_allclose(result.ppf(0.9), 3)


def test_the_motorcycle_shape_is_not_interpolated():
    """A quiet start and a wild middle leave single rows with a score and hardly any curvature."""
    for seed in range(4):
        rng = np.random.default_rng(seed)
        t = rng.uniform(0, 60, 133).round()
        f = -120 * np.exp(-((t - 21) ** 2) / 25) + 40 * np.exp(-((t - 32) ** 2) / 25)
        data = {"t": t, "y": rng.normal(f, 1.5 + 30 * np.exp(-((t - 30) ** 2) / 120))}
        joint = SSANOVA("y ~ s(t)", data, varying={"scale": "~ s(t)"}).fit()
        in_turns = SSANOVA("y ~ s(t)", data, variance="~ s(t)").fit().get_prediction()
        assert joint.converged
        assert np.abs((joint.predict() - in_turns.predicted_mean) / in_turns.se_mean).max() < 0.5


def test_the_mean_has_the_errors_slopes_and_contrasts_of_any_other():
    data = simulate("hurdle gamma").assign(side=lambda d: np.where(d.idle > 0.5, "r", "l"))
    result = model("hurdle gamma", data, "s(x) + side", "s(z) + side").fit()
    assert_allclose(
        result.predict(), result.predict(which="location") * (1 - result.predict(which="zero"))
    )
    change = (
        result.difference(data.assign(side="r"), data.assign(side="l")).average().summary_frame()
    )
    assert_allclose(result.contrasts("side").iloc[0, :2], change.iloc[0, :2], rtol=0.01)
    grid = result.grid("z", n=400, x=0.3)
    slopes = result.derivative(grid, "z").predicted_mean
    assert_allclose(slopes[1:-1], np.gradient(result.predict(grid), grid.z)[1:-1], atol=0.01)
    draws = result.sample(4000, grid[::200], seed=0)
    assert_allclose(draws.y.groupby(level=0).mean(), result.predict(grid[::200]), rtol=0.05)


def test_checks_and_compare_point_to_what_is_missing():
    data = simulate("shash", 2000)
    fits = [
        SSANOVA("y ~ s(x) + z", data).fit(),
        SSANOVA("y ~ s(x) + z", data, varying=VARYING).fit(),
        SSANOVA("y ~ s(x) + z", data, family="shash").fit(),
        SSANOVA("y ~ s(x) + z", data, family="shash", varying=VARYING).fit(),
    ]
    assert "'shash'" in fits[1].check().advice["skew"]
    assert "s(z) to the formula of 'scale'" in fits[2].check().advice["changing variance"]
    assert (fits[3].check().advice == "").all()
    aic = compare(*fits).aic
    assert (aic.argmax(), aic.argmin()) == (0, 3)


def test_the_plots_show_the_fitted_distribution():
    data = simulate("inflated poisson", 400)
    result = model("inflated poisson", data).fit()
    assert [ax.get_ylabel() for ax in result.plot()] == ["s(x)", "logit zero: s(z)"]
    *_, worm, roots = result.plot_residuals()
    z, deviations = worm.lines[0].get_data()
    assert_allclose(z + deviations, np.sort(result.resid_quantile))
    assert roots.lines[0].get_ydata()[0] == pytest.approx(result.cdf(data.assign(y=0)).sum())
    ax = result.plot_curves("x", quantiles=[0.5, 0.9], observations=True, n=30)
    assert_allclose(ax.lines[1].get_ydata(), result.ppf(0.9, result.grid("x", n=30)))


COUNTS = simulate("inflated poisson", 100)
CLASSES = pd.Categorical(np.where(COUNTS.y > 0, "a", "b"), ["a", "b", "c"])


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("y ~ x", {"varying": {"skew": "~ x"}}, "no parameter 'skew'.*'scale'"),
        ("y ~ x", {"family": "poisson", "varying": VARYING}, "no parameter 'scale'"),
        ("y ~ x", {"family": "quasipoisson", "varying": VARYING}, "no parameter for varying"),
        ("y ~ x", {"varying": "~ x"}, "must be a dict"),
        ("y ~ x", {"varying": {"scale": "y ~ x"}}, "must be a formula"),
        ("y ~ x", {"varying": VARYING, "variance": "~ x"}, "does not support variance="),
        ("y ~ x", {"family": "lognormal"}, r"must be positive.*Hurdle\('lognormal'\)"),
        ("f ~ x", {"family": Hurdle("gamma")}, "zero or more"),
        ("y ~ x", {"family": Hurdle("beta")}, "less than 1"),
        ("y ~ x", {"family": ZeroInflated("gamma")}, "takes one of"),
        ("y ~ x", {"family": Hurdle}, "needs a family"),
        ("Interval(z, x) ~ f", {}, "lower end is above the upper"),
        ("Interval(y, y) ~ f", {"family": "poisson"}, "continuous distribution"),
        ("Surv(z, y < 0) ~ f", {"family": "weibull"}, "censored on the same side"),
        ("Surv(x, z, y > 0) ~ f", {"family": "weibull"}, "family='cox'"),
        ("kind ~ x", {"family": "multinomial"}, "no usable row of the class 'c'"),
        ("x ~ z", {"family": "multinomial"}, "the limit is 30"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA(formula, COUNTS.assign(kind=CLASSES), **options)


def test_nested_parametric_fits_have_the_usual_likelihood_ratio():
    data = simulate("lognormal", 300).assign(log_y=lambda d: np.log(d.y))
    small, large = (SSANOVA(f"y ~ {f}", data, family="lognormal").fit() for f in ("f", "f + idle"))
    ols = [sm.OLS.from_formula(f"log_y ~ {f}", data).fit() for f in ("f", "f + idle")]
    statistic, pvalue, _ = ols[1].compare_lr_test(ols[0])
    found = compare(small, large).iloc[1]
    assert_allclose([found.statistic, found.pvalue], [statistic, pvalue], atol=2e-3)
    assert found.loglik == pytest.approx(ols[1].llf - data.log_y.sum(), abs=2e-3)


def test_a_varying_parameter_is_tested_against_the_family_with_one_predictor():
    data = simulate("negativebinomial")
    plain = SSANOVA("y ~ s(x)", data, family="negativebinomial").fit()
    constant, needless, true = (
        model("negativebinomial", data, other=terms).fit() for terms in ("1", "idle", "s(z)")
    )
    assert compare(plain, constant).loglik.diff().abs().iloc[1] < 0.2
    assert compare(plain, needless).pvalue.iloc[1] > 0.05
    assert compare(plain, true).pvalue.iloc[1] < 1e-6
    assert np.isnan(compare(needless, true).pvalue.iloc[1])


@pytest.mark.parametrize("seed", range(4))
def test_a_strong_curve_does_not_lead_the_skew_astray(seed):
    found = model("bct", simulate("bct", 1500, seed)).fit().hyperparams.estimate
    assert found["skew"] == pytest.approx(-0.5, abs=0.7) and 5 < found["df"] < 20


def test_a_far_row_is_not_taken_as_exact():
    data = simulate("lognormal", 80)
    data.loc[0, ["x", "f"]] = 30.0, 0.0
    data["y"] = np.random.default_rng(0).lognormal(data.f, np.exp(-1 - 2 * data.x.clip(0, 0.6)))
    result = model("lognormal", data, other="s(x)").fit()
    far = result.get_prediction(data[:1], which="linear")
    assert result.converged and abs(far.predicted_mean[0]) < 3 * far.se_mean[0]


def test_many_groups_give_the_fit_of_dense_products(monkeypatch):
    data = simulate("gamma", 1500).assign(who=np.arange(1500) % 400)
    data["y"] *= np.exp(0.4 * np.sin(data.who))
    sparse = model("gamma", data, "s(x) + re(who)").fit()
    monkeypatch.setattr("ssanova._engines.lowrank.joint.passes._WIDE", np.inf)
    assert_allclose(model("gamma", data, "s(x) + re(who)").fit().predict(), sparse.predict(), 1e-6)


def test_a_series_is_warned_of():
    noise = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=400))
    with pytest.warns(SSANOVAWarning, match="autocorrelated"):
        SSANOVA("y ~ t", {"t": range(400), "y": np.exp(noise)}, family="lognormal").fit()


def test_a_weak_random_effect_has_the_variance_that_reml_gives_it():
    rng, groups = np.random.default_rng(0), np.arange(600) % 150
    y = 0.4 * rng.normal(size=150)[groups] + rng.normal(size=600)
    data = {"g": groups, "z": rng.random(600), "y": y}
    joint = SSANOVA("y ~ re(g)", data, varying={"scale": "~ z"}).fit()
    assert_allclose(
        joint.variances, SSANOVA("y ~ re(g)", data, variance="~ z").fit().variances, 0.05
    )


@pytest.mark.filterwarnings("ignore:The responses are overdispersed")
def test_a_family_is_tested_against_one_that_has_it_as_a_limit():
    data = simulate("inflated poisson", 500)
    families = "poisson", ZeroInflated("poisson"), ZeroInflated("negativebinomial")
    table = compare(*(SSANOVA("y ~ f", data, family=each).fit("ml") for each in families))
    assert table.pvalue.iloc[1] < 1e-9 and table.pvalue.iloc[2] > 0.05
    assert table.pvalue.iloc[1] == pytest.approx(stats.chi2.sf(table.statistic.iloc[1], 1) / 2)


def test_a_density_that_piles_up_on_small_counts_is_warned_of_and_not_advised():
    rng = np.random.default_rng(0)
    data = {"x": rng.random(800), "y": rng.negative_binomial(1.5, 0.55, 800)}
    assert "shash" not in SSANOVA("y ~ x", data).fit().check().advice["skew"]
    with pytest.warns(SSANOVAWarning, match="piles up on tied responses"):
        SSANOVA("y ~ x", data, family="shash").fit()


def test_the_observations_of_a_class_are_drawn_as_zeros_and_ones():
    data = simulate("multinomial", 200)
    result = SSANOVA("y ~ x", data, family="multinomial").fit()
    ax = result.plot_curves("x", which="c", observations=True)
    drawn = [line.get_ydata() for line in ax.lines] + [
        c.get_offsets()[:, 1] for c in ax.collections
    ]
    assert any(np.array_equal(values, data.y == "c") for values in drawn)


def test_a_skew_that_runs_to_its_bound_is_warned_of_and_has_no_interval():
    data = {"y": 1 + np.random.default_rng(0).pareto(12, 60)}  # whose density has an edge
    with pytest.warns(SSANOVAWarning, match="skew has run to its limit"):
        found = SSANOVA("y ~ 1", data, family="bct").fit().hyperparams.loc["skew"]
    assert found.estimate == pytest.approx(-10, abs=0.1) and found.iloc[1:].isna().all()


def test_a_curve_that_is_fitted_as_a_line_has_the_errors_of_that_line():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": np.linspace(-1, 1, 48)})
    data["y"] = stats.genextreme.rvs(-0.25, data.x, random_state=rng)
    line = SSANOVA("y ~ x", data, family="gev").fit("ml")
    curve = SSANOVA("y ~ s(x)", data, family="gev").fit("ml", smoothing=np.inf)
    found, wanted = (fit.get_prediction(which="location").se_mean for fit in (curve, line))
    assert_allclose(found, wanted, rtol=0.01)


@pytest.mark.parametrize("zero", [0.1, 0.5])
def test_a_new_groups_counts_with_extra_zeros_stay_below_their_limit(zero):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(1000) // 10})
    data["y"] = rng.poisson(np.exp(rng.normal(2.5, 1, 100))[data.g]) * (rng.random(1000) > zero)
    result = SSANOVA("y ~ re(g)", data, family=ZeroInflated("poisson")).fit()
    upper = result.get_prediction({"g": [-1]}).summary_frame().obs_ci_upper.item()
    eta = result.get_prediction({"g": [-1]}, which="linear").summary_frame().iloc[0]
    new = rng.poisson(np.exp(rng.normal(eta["mean"], eta.mean_se, 100_000)))
    assert 0.01 < (1 - zero) * np.mean(new > upper) < 0.028
