"""Sound models of data with ordinary awkward traits get the right fit, and no false finding."""

from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from responses import CUTS, RESPONSES
from scipy import optimize, special, stats

from ssanova import SSANOVA, Monotone, SSANOVAError, load
from ssanova._fitting.steering import route

from steering import CURVES, errors_in_se, mean_square_error, run, two_curves

ENGINES = pytest.mark.parametrize("engine", ["exact", "lowrank"])
MANY = 45_000  # rows, of which a sample gives the start values


def words(result):
    return " ".join(str(result.summary()).split())


def assert_sound(fit, data):
    assert fit.warnings == []
    assert fit.result.converged
    assert len(fit.attempts) <= 10
    assert errors_in_se(fit.result, data) < 1.6


@pytest.mark.parametrize("family", ["poisson", "binomial", "negativebinomial"])
def test_rare_levels_whose_events_the_sample_misses(family):
    rng, data = two_curves(MANY, 2)
    data["g"] = rng.choice([*"abc"], MANY)
    data.loc[:239, "g"] = np.repeat([f"rare{i}" for i in range(6)], 40)
    data["f"] = data.x - 3
    shape = 2 if family == "negativebinomial" else 1  # which multiplies the mean of its draws
    data["y"] = RESPONSES[family](rng, data.f - np.log(shape))
    data.loc[:239, "y"] = np.resize([1, 1] + 38 * [0], 240)
    fit = run("y ~ s(x) + g", data, family=family)
    sample = fit.result._fitted.observations.data.summary.sample
    assert np.bincount(sample.columns["g"].astype(int), sample.y).min() == 0
    assert_sound(fit, data[240:2_000])
    if family != "negativebinomial":  # under a canonical link, each level's events are matched
        assert_allclose(
            fit.result.fittedvalues.groupby(data.g).sum(), data.groupby("g").y.sum(), 0.01
        )
    line = sm.GLM.from_formula("y ~ x + g", data, family=sm.families.Poisson()).fit()
    rare = [f"g[T.rare{i}]" for i in range(6)]
    assert_allclose(fit.result.params[rare], line.params[rare], atol=0.1)


@pytest.mark.parametrize(
    "family, seed", [("binomial", 1), ("binomial", 3), ("poisson", 0), ("quasipoisson", 0)]
)
def test_rare_events_ask_for_few_features(family, seed):
    rng, data = two_curves(MANY, seed)
    data["f"] = 0.7 * data.f - 7.2
    data["y"] = RESPONSES[family.removeprefix("quasi")](rng, data.f)
    assert data.y.sum() < 60
    fit = run(CURVES, data, family=family)
    assert_sound(fit, data[:2_000])
    assert fit.ranks.max() < 100
    assert fit.result.fittedvalues.sum() == pytest.approx(data.y.sum(), rel=0.01)


@pytest.mark.parametrize("family", ["binomial", "poisson", "quasipoisson"])
def test_events_so_rare_that_the_sample_has_none(family):
    data = two_curves(60_000)[1].assign(y=0)
    data.loc[:2, "y"] = 1
    model = SSANOVA(CURVES, data, family=family)
    assert not model._observed.data.summary.sample.y.any()
    assert model.fit().fittedvalues.sum() == pytest.approx(3, rel=0.01)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_a_lognormal_input(family):
    rng, data = two_curves(MANY)
    data["x"] = rng.lognormal(0, 1.5, MANY)
    data["f"] = 0.5 * np.sin(np.log1p(data.x)) + np.cos(4 * data.z) - 1
    fit = run(CURVES, data.assign(y=RESPONSES[family](rng, data.f)), family=family)
    assert_sound(fit, data[:2_000])
    assert fit.ranks.max() < 400


def coded(family, n=MANY):
    """Return data in whose first ten rows x is the code for a missing value."""
    rng, data = two_curves(n)
    data["y"] = RESPONSES[family](rng, data.f)
    data.loc[:9, "x"] = 99_999
    return data


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_a_far_code_leaves_the_curves_of_the_other_rows(family):
    data = coded(family)
    fit, clean = (run(CURVES, rows, family=family).result for rows in (data, data[10:]))
    others = data[10:2_000]
    assert mean_square_error(fit, others) < 2 * mean_square_error(clean, others)
    assert errors_in_se(fit, others) < 1.6
    assert fit.edf["s(z)"] == pytest.approx(clean.edf["s(z)"], rel=0.05)
    assert fit.scale == pytest.approx(clean.scale, rel=0.01)


@pytest.mark.parametrize("code", [0.5, 99_999])
@pytest.mark.parametrize("change", ["order", "units", "dask"])
def test_the_sample_is_the_same_however_the_rows_are_given(change, code):
    data = coded("binomial", 25_000).replace({"x": {99_999: code}})
    other = {
        "order": lambda: data.sort_values(["y", "z"]),
        "units": lambda: data.assign(x=2.54 * data.x + 32),
        "dask": lambda: dd.from_pandas(data, npartitions=3),
    }[change]()
    first, second = (
        SSANOVA(CURVES, rows, family="binomial")._observed.data.summary.sample
        for rows in (data, other)
    )
    assert len(first) < len(data)
    assert_array_equal(np.sort(first.columns["z"]), np.sort(second.columns["z"]))


def test_the_sample_of_a_lone_input_with_a_far_code_is_even_in_any_units():
    data = coded("binomial", 25_000)
    first, second = (
        SSANOVA("y ~ s(x)", rows, family="binomial")._observed.data.summary.sample.columns["x"]
        for rows in (data, data.assign(x=2.54 * data.x))
    )
    assert stats.kstest(first, "uniform").statistic < 0.02
    assert stats.kstest(second / 2.54, "uniform").statistic < 0.02


def test_a_far_code_on_dask_gives_the_fit_in_memory():
    data = coded("gaussian")
    eager, lazy = (run(CURVES, rows).result for rows in (data, dd.from_pandas(data, npartitions=3)))
    wanted = eager.get_prediction(data[:300])
    assert np.max(np.abs(lazy.predict(data[:300]) - wanted.predicted_mean) / wanted.se_mean) < 0.01


@pytest.mark.parametrize("method", ["reml", "gcv"])
@pytest.mark.parametrize(
    "family, rate",
    [(name, 0.004) for name in ("binomial", "poisson", "negativebinomial", "quasipoisson")]
    + [("quasibinomial", 0.004), ("ordinal", 0.004), ("poisson", 0.5)],
)
def test_independent_people_with_few_events_are_not_called_repeats(family, rate, method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"age": rng.integers(20, 90, 3_000), "y": rng.binomial(1, rate, 3_000)})
    if family == "ordinal":
        data["y"] *= rng.integers(1, 3, 3_000)
    fit = run("y ~ s(age)", data, {"method": method}, family=family)
    assert "repeat" not in words(fit.result)


@ENGINES
@pytest.mark.parametrize("family", RESPONSES)
def test_true_replicates_of_any_family_all_count(family, engine):
    """An input that is moved by a hair leaves no replicates, and must give the same fit."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": np.repeat(np.arange(12.0), 10)})
    data["y"] = RESPONSES[family](rng, np.sin(data.x.to_numpy() / 2))
    if family in ("gamma", "inversegaussian", "tweedie", "t", "gaussian"):
        data["y"] = np.ceil(4 * data.y) / 4
    assert family == "beta" or data.duplicated().sum() > 10
    apart = data.assign(x=data.x + rng.normal(0, 1e-4, len(data)))
    fit, wanted = (
        run("y ~ s(x)", rows, {"engine": engine}, family=family).result for rows in (data, apart)
    )
    assert "repeat" not in words(fit)
    got, band = fit.get_prediction(data), wanted.get_prediction(data)
    assert np.max(np.abs(got.predicted_mean - band.predicted_mean) / band.se_mean) < 0.1
    assert_allclose(got.se_mean, band.se_mean, rtol=0.02)


@ENGINES
@pytest.mark.parametrize("term", ["re(who)", "(1 | who)"])
@pytest.mark.parametrize("sizes", [8, [3, 5, 12, 8] * 10], ids=["even", "uneven"])
def test_a_response_that_is_constant_within_groups_gets_the_t_test_of_the_groups(
    sizes, term, engine
):
    level, who = np.random.default_rng(3).normal(size=40), np.repeat(range(40), sizes)
    data = pd.DataFrame({"who": who, "y": level[who], "arm": np.where(who % 2, "T", "C")})
    fit = run(f"y ~ arm + {term}", data, {"engine": engine})
    wanted, found = stats.ttest_ind(level[1::2], level[::2]), fit.result.contrasts("arm").loc["T"]
    assert fit.said("constant within each level")
    assert found.estimate == pytest.approx(level[1::2].mean() - level[::2].mean(), rel=1e-3)
    assert found.estimate / found.se == pytest.approx(wanted.statistic, rel=1e-3)
    assert found.pvalue == pytest.approx(wanted.pvalue, abs=0.01)


@ENGINES
@pytest.mark.parametrize("seed", [1, 2])
def test_rough_curves_for_many_short_series_do_not_interpolate_silently(seed, engine):
    rng = np.random.default_rng(seed)
    g, x = np.repeat(range(12), 7), np.tile(np.linspace(0, 1, 7), 12)
    heights = rng.normal(0, [0.3, 0.12, 0.08, 0.05], (12, 4))[g]
    f = 3 * (1 - np.exp(-4 * x)) + (heights * np.cos(np.pi * np.outer(x, range(4)))).sum(axis=1)
    data = pd.DataFrame({"g": g.astype(str), "x": x, "y": f + rng.normal(0, 0.05, 84)})
    formula = "y ~ s(x, m=2) + re(g) + s(x, m=1, by=g)"
    fit = run(formula, data, {"engine": engine})
    assert fit.said("nearly interpolates") and fit.said("fit(scale=...)")
    cured = run(formula, data, {"engine": engine, "scale": 0.05**2})
    assert cured.warnings == []
    assert np.mean((cured.result.fittedvalues - f) ** 2) < np.mean((data.y - f) ** 2)


def followed_up(n=300):
    rng = np.random.default_rng(6)
    data = pd.DataFrame({"x": rng.normal(size=n), "z": rng.random(n), "arm": np.arange(n) % 2})
    due, end = rng.exponential(np.exp(-0.6 * data.x - 0.7 * data.arm)), rng.uniform(0.5, 3, n)
    return data.assign(time=np.minimum(due, end), died=due < end, w=rng.uniform(2, 18, n))


@pytest.mark.parametrize("extreme", [-99.0, -9_999.0, -99_999.0])
def test_an_extreme_covariate_without_risk_leaves_a_cox_model_alone(extreme):
    data = followed_up()
    wanted = sm.PHReg(data.time, data[["x", "arm"]], data.died).fit()
    row = pd.DataFrame({"x": [extreme], "arm": 0, "time": 9.0, "died": False})
    fit = run("Surv(time, died) ~ x + arm", pd.concat([data, row]), family="cox")
    assert fit.warnings == []
    assert_allclose(fit.result.params[["x", "arm"]], wanted.params, rtol=1e-4)
    assert_allclose(fit.result.bse[["x", "arm"]], wanted.bse, rtol=1e-3)


def test_a_covariate_too_extreme_for_double_precision_is_named():
    row = pd.DataFrame({"x": [-99_999_999.0], "arm": 0, "time": 9.0, "died": False})
    fit = run("Surv(time, died) ~ x + arm", pd.concat([followed_up(), row]), family="cox")
    assert "far outliers in x" in " ".join(fit.warnings)


def partial_likelihood_maximum(data, columns):
    """Maximise the weighted partial likelihood of times without ties."""
    X, w, at_risk = data[columns].to_numpy(), data.w.to_numpy(), data.time.to_numpy()
    at_risk, events = np.less_equal.outer(at_risk, at_risk), w * data.died.to_numpy()

    def score(beta):
        risks = at_risk * w * np.exp(X @ beta)
        return events @ (X - risks @ X / risks.sum(axis=1, keepdims=True))

    return optimize.root(score, np.zeros(len(columns))).x


def test_weights_near_ten_in_a_cox_model():
    data = followed_up()
    wanted = partial_likelihood_maximum(data, ["x", "arm"])
    lines = run("Surv(time, died) ~ x + arm", data, family="cox", weights="w").result
    assert_allclose(lines.params[["x", "arm"]], wanted, rtol=1e-5)
    curves = run("Surv(time, died) ~ s(x) + s(z) + arm", data, family="cox", weights="w")
    assert curves.result.converged
    assert len(curves.attempts) <= 10
    assert curves.result.params["arm"] == pytest.approx(wanted[1], abs=0.25)


TABLE = pd.DataFrame({"arm": ["A", "B"], "hits": [120, 150], "misses": [880, 850], "n": 1_000})
CELLS = TABLE.melt("arm", ["hits", "misses"], "outcome", "count")


@pytest.mark.parametrize("engine", ["auto", "exact", "lowrank"])
@pytest.mark.parametrize(
    "formula, data, model, sign",
    [
        ("hits + misses ~ arm", TABLE, {"family": "binomial"}, 1),
        ("I(hits / n) ~ arm", TABLE, {"family": "binomial", "weights": "n"}, 1),
        ("count ~ arm * outcome", CELLS, {"family": "poisson"}, -1),
    ],
    ids=["totals", "proportions", "counts"],
)
def test_a_saturated_table_gets_woolfs_errors(formula, data, model, sign, engine):
    fit = run(formula, data, {"engine": engine}, **model)
    log_odds_ratio = special.logit(0.15) - special.logit(0.12)
    assert fit.warnings == []
    assert sign * fit.result.params.iloc[-1] == pytest.approx(log_odds_ratio, rel=1e-4)
    assert fit.result.bse.iloc[-1] == pytest.approx(np.sqrt(np.sum(1 / CELLS["count"])), rel=1e-3)
    assert fit.result.deviance == pytest.approx(0, abs=1e-5)
    assert "nan" not in words(fit.result).lower().split()


@pytest.mark.parametrize("family", ["gaussian", "gamma", "quasipoisson", "negativebinomial"])
def test_a_saturated_table_is_refused_if_a_spread_must_be_estimated(family):
    with pytest.raises(SSANOVAError, match="too few usable rows, 4, for 4 unpenalised"):
        SSANOVA("count ~ arm * outcome", CELLS, family=family)


def test_a_limit_on_the_size_of_the_variance_model_is_named():
    rng, data = two_curves(12_500)
    model = SSANOVA("y ~ x", data.assign(y=rng.normal(data.x)), variance="~ s(x) + s(z)")
    with pytest.raises(SSANOVAError, match=r"engine='exact' has a limit of [\d,]+ distinct points"):
        model.fit(engine="exact")


def ratings(n, curve):
    rng = np.random.default_rng(0)
    x = rng.random(n)
    return pd.DataFrame({"x": x, "y": np.digitize(rng.logistic(curve(x)), 2 * CUTS)})


def errors_of_eta(result, data):
    return result.get_prediction(data, which="linear").se_mean


def errors_at_known_cut_points(result, data):
    """Return the standard errors that would result if the correction for the cuts were lost."""
    fitted = result._fitted
    known = replace(fitted, estimate=replace(fitted.estimate, correction=None))
    return errors_of_eta(type(result)(known), data)


@ENGINES
def test_ordinal_intervals_allow_for_the_cut_points_when_a_constraint_binds(engine):
    """A slope of zero that must not be negative is held there, and leaves the other model."""
    data = ratings(400, lambda x: 2 * x)
    data["z"] = np.random.default_rng(1).normal(size=400) - 0.02 * data.y
    free = SSANOVA("y ~ s(x) + z", data, family="ordinal").fit(engine=engine)
    falls = bool(free.params["z"] > 0)
    held = SSANOVA(
        "y ~ s(x) + z", data, family="ordinal", constraints=[Monotone("z", increasing=not falls)]
    ).fit(engine=engine)
    assert held._fitted.estimate.active
    at = pd.DataFrame({"x": np.linspace(0.1, 0.9, 9), "z": 0.0})
    assert_allclose(errors_of_eta(held, at), errors_of_eta(free, at), rtol=0.03)
    assert np.max(errors_of_eta(held, at) / errors_at_known_cut_points(held, at)) > 1.15


def test_ordinal_intervals_allow_for_the_cut_points_in_a_long_spline_saved_without_rows(
    tmp_path, monkeypatch
):
    """The limits are lowered so that a short spline takes the way of a long one."""
    model = SSANOVA(
        "y ~ s(x)", data := ratings(300, lambda x: 3 * np.sin(12 * x)), family="ordinal"
    )
    dense = model.fit(engine="exact")
    monkeypatch.setattr(route, "_LONG_SPLINE", 100)
    monkeypatch.setattr(route, "_WORTH_BANDED", 10)
    banded = model.fit()
    banded.save(tmp_path / "fit", rows=False)
    again = load(tmp_path / "fit")
    assert (banded.engine, again.engine) == ("exact", "lowrank")
    assert_allclose(errors_of_eta(again, data), errors_of_eta(dense, data), rtol=0.01)
    assert np.max(errors_of_eta(again, data) / errors_at_known_cut_points(again, data)) > 1.05
