"""Data whose criterion has no proper minimum: repeated rows, confounded terms and separation."""

import warnings
from dataclasses import replace

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter
from scipy.sparse import csr_array
from scipy.special import expit

from ssanova import AR1, SSANOVA, SSANOVAWarning
from ssanova._fitting import repose
from ssanova._likelihoods.likelihood import Curvature
from ssanova._objectives.mode import IRLSState, find_mode

ENGINES = pytest.mark.parametrize("engine", ["exact", "lowrank"])
NOTE = "repeat other rows exactly"


def simulate(n, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(n), "z": rng.random(n), "g": np.resize([*"abc"], n)})
    f = np.cos(7 * data.x) + data.z**2
    data["area"] = np.where(data.g == "c", 1, 200)
    return data.assign(
        y=rng.normal(f, 0.4),
        size=rng.gamma(5, np.exp(f)),
        count=rng.poisson(data.area * np.exp(f - 3)) * (data.g != "c"),
        share=rng.binomial(500, expit(2 * f)) / 500 * (data.g != "c"),
        trials=500,
    )


def words(result):
    return " ".join(str(result.summary()).split())


@ENGINES
@pytest.mark.parametrize("method", ["reml", "ml", "gcv"])
@pytest.mark.parametrize("repeat", ["resample", "five", "join"])
def test_repeated_rows_are_not_interpolated(repeat, method, engine):
    data = simulate(100)
    rows = {
        "resample": np.random.default_rng(1).integers(0, 100, 100),
        "five": np.r_[:100, :5],
        "join": np.repeat(range(100), 4),
    }[repeat]
    result = SSANOVA("y ~ s(x) + s(z)", data.iloc[rows]).fit(method, engine=engine)
    assert 0.08 < result.scale < 0.32
    assert result.df_model < 20
    assert NOTE in words(result)


@pytest.mark.parametrize("response, family", [("y", "gaussian"), ("size", "gamma")])
def test_a_join_that_repeats_every_row_gives_the_curve_of_the_distinct_rows(response, family):
    data = simulate(60)
    plain, joined = (
        SSANOVA(f"{response} ~ s(x) + s(z)", frame, family=family).fit()
        for frame in (data, pd.concat([data] * 20))
    )
    shift = (joined.predict(data) - plain.predict(data)) / plain.get_prediction().se_mean
    assert np.abs(shift).max() < 0.05
    assert joined.scale == pytest.approx(plain.scale, rel=1e-3)
    assert NOTE not in words(plain)


def test_repeated_rows_on_dask():
    joined = pd.concat([simulate(80)] * 3, ignore_index=True)
    lazy, eager = (
        SSANOVA("y ~ s(x)", frame).fit(engine="lowrank")
        for frame in (dd.from_pandas(joined, 3), joined)
    )
    assert lazy.scale == pytest.approx(eager.scale, rel=1e-3)
    assert "160 rows repeat" in words(lazy)


@ENGINES
def test_a_resample_of_whole_series_is_not_interpolated(engine):
    rng = np.random.default_rng(2)
    data = simulate(120).assign(t=np.tile(range(10), 12))
    errors = lfilter([0.3], [1, -0.5], rng.normal(size=(12, 10))).ravel()
    data["y"] = np.cos(7 * data.x) + data.z**2 + errors
    rows = (10 * rng.integers(0, 12, 12)[:, None] + np.arange(10)).ravel()
    resample = data.iloc[rows].assign(who=np.repeat(range(12), 10))
    result = SSANOVA("y ~ s(x) + s(z)", resample, errors=AR1("t", "who")).fit(engine=engine)
    assert 0.06 < result.scale < 0.24
    assert 0.2 < result.hyperparams.estimate["rho"] < 0.8
    assert NOTE in words(result)


@pytest.mark.parametrize("form", [np.asarray, csr_array])
def test_repeated_observations_of_an_operator_are_not_interpolated(form):
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 200)
    blur = np.maximum(1 - np.abs(rng.random((40, 1)) - x) / 0.02, 0) / 4
    y = rng.normal(blur @ np.cos(7 * x), 0.2)
    plain, joined = (
        SSANOVA("~ s(x)", {"x": x}, operator=form(blur[rows]), response=y[rows]).fit()
        for rows in (np.arange(40), np.repeat(range(40), 4))
    )
    assert joined.scale == pytest.approx(plain.scale, rel=1e-3)
    assert "120 rows repeat" in words(joined)


def test_true_replicates_are_not_copies():
    rng = np.random.default_rng(0)
    x = np.repeat(np.arange(12.0), 15)
    rounded = SSANOVA("y ~ s(x)", {"x": x, "y": np.round(rng.normal(np.sin(x)))}).fit()
    x = np.exp(rng.normal(0, 2, 30_000))  # skewed, so that many rows are nearly equal
    skewed = SSANOVA("y ~ x", {"x": x, "y": rng.normal(x, 0.5)}).fit()
    assert NOTE not in words(rounded) + words(skewed)


@ENGINES
@pytest.mark.parametrize("terms, rest", [("re(row)", "1"), ("re(g) / re(plot)", "re(g)")])
def test_a_random_effect_for_each_row_is_left_to_the_error(terms, rest, engine):
    data = simulate(60).assign(row=range(60), plot=np.arange(60) // 3)
    with pytest.warns(SSANOVAWarning, match="cannot be told from"):
        result = SSANOVA(f"y ~ s(x) + {terms}", data).fit(engine=engine)
    without = SSANOVA(f"y ~ s(x) + {rest}", data).fit(engine=engine)
    assert result.scale == pytest.approx(without.scale, rel=1e-3)
    assert result.anova().pvalue.iloc[-1] > 0.5


def test_a_random_effect_for_each_row_is_allowed_with_a_known_scale():
    data = simulate(200).assign(row=range(200))
    whole = SSANOVA("y ~ s(x) + s(z)", data).fit().scale
    result = SSANOVA("y ~ s(x) + s(z) + re(row)", data).fit(scale=0.05)
    assert result.variances["re(row)"] + 0.05 == pytest.approx(whole, rel=0.01)


def test_a_random_effect_for_each_row_is_a_remedy_for_overdispersion():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(150), "row": range(150)})
    data["trials"] = np.ceil(rng.lognormal(6, 1.5, 150))
    data["y"] = rng.binomial(data.trials.astype(int), expit(rng.normal(data.x, 0.4))) / data.trials
    result = SSANOVA("y ~ s(x) + re(row)", data, family="binomial", weights="trials").fit()
    assert result.variances["re(row)"] == pytest.approx(0.16, rel=0.3)
    assert "overdispersion" not in result.check().index


@ENGINES
@pytest.mark.parametrize(
    "formula, options",
    [
        ("count ~ s(x) + z + g + offset(np.log(area))", {"family": "poisson"}),
        ("count ~ s(x) + z + g + offset(np.log(area))", {"family": "negativebinomial"}),
        ("share ~ s(x) + s(z) + g", {"family": "binomial", "weights": "trials"}),
        (
            "share ~ s(x) + s(z) + g",
            {"family": sm.families.Binomial(sm.families.links.Probit()), "weights": "trials"},
        ),
    ],
    ids=["poisson", "negative binomial", "logit", "probit"],
)
def test_a_level_without_events_leaves_the_others_as_without_it(formula, options, engine):
    data = simulate(120)
    others = data[data.g != "c"]
    with pytest.warns(SSANOVAWarning, match="separated"):
        result = SSANOVA(formula, data, **options).fit(engine=engine)
    wanted = SSANOVA(formula, others, **options).fit(engine=engine).get_prediction()
    trials = 500 if "share" in formula else 1
    assert trials * result.fittedvalues[data.g == "c"].sum() < 0.05
    assert np.max(np.abs(result.predict(others) - wanted.predicted_mean) / wanted.se_mean) < 0.1
    assert result.params["g[T.c]"] < -3
    assert "separated" in words(result)


def test_many_separated_rows_do_not_ask_for_many_features():
    x = np.random.default_rng(0).random(21_000)
    with pytest.warns(SSANOVAWarning, match="separated") as said:
        result = SSANOVA("y ~ s(x)", {"x": x, "y": x > 0.4}, family="binomial").fit()
    assert len(said) == 1
    assert result._fitted.estimate.ranks.sum() < 400


@ENGINES
@pytest.mark.parametrize("seed", range(4))
def test_a_gamma_fit_survives_vast_outliers(seed, engine):
    data = simulate(70, seed)
    data.loc[:1, "size"] *= [3000, 1 / 3000]
    with warnings.catch_warnings(action="ignore", category=SSANOVAWarning):
        result = SSANOVA("size ~ s(x) * s(z)", data, family="gamma").fit(engine=engine)
    assert result.converged
    assert np.mean(data["size"] / result.fittedvalues) == pytest.approx(1, abs=1e-3)  # its score


@pytest.mark.parametrize("shift", [-25, -8, 8, 25])
@pytest.mark.parametrize(
    "response, family", [("size", "gamma"), ("I(y > 0)", "binomial"), ("count", "nb")]
)
def test_the_mode_is_found_from_any_start(response, family, shift):
    fitted = SSANOVA(f"{response} ~ s(x) + s(z)", simulate(150), family=family).fit()._fitted
    data, estimate = fitted.with_eta, fitted.estimate
    astray = data.map(lambda rows: rows.at(rows.eta + shift * np.cos(9 * rows.columns["z"])))
    state = IRLSState.of(estimate.likelihood, data, astray, Curvature.OBSERVED)
    model = repose.as_fitted(estimate, state.quadratic)
    mode = find_mode(state, model, estimate.x, 1.0, 1e-10, precise=False)[0]
    np.testing.assert_allclose(mode.irls.data.rows.eta, data.rows.eta, atol=1e-3)


def test_a_step_that_drops_a_subspace_cannot_send_the_deviance_astray():
    """Beside a mean that is far too large, Newton's full step for the gamma is far too long."""
    fitted = SSANOVA("size ~ s(x) + s(z)", simulate(70), family="gamma").fit()._fitted
    data, estimate = fitted.with_eta, fitted.estimate
    astray = data.map(lambda rows: rows.at(rows.eta + 8))
    state = IRLSState.of(estimate.likelihood, data, astray, Curvature.OBSERVED)
    state = replace(state, norms=np.ones(2))
    model = repose.as_fitted(estimate, state.quadratic)
    moved = state.stepped(model, model.problem.factor(np.array([1.0, 0.0])).solution, scale=1.0)
    assert moved.deviance != state.deviance and moved.deviance < 10 * state.deviance


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("response, family", [("size", "gamma"), ("I(y > 0)", "binomial")])
def test_gcv_of_a_family_converges_on_repeated_rows(response, family, seed):
    data = simulate(50, seed).iloc[np.r_[:50, :45]]
    result = SSANOVA(f"{response} ~ s(x)", data, family=family).fit("gcv")
    assert result.converged
    assert result.df_model < 12


@pytest.mark.parametrize("size", [1e3, 1e5])
def test_a_gross_outlier_among_counts_gets_a_warning_and_no_more_features(size):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(2_000)})
    data["k"] = rng.poisson(np.exp(1 + np.sin(5 * data.x)))
    data.loc[5, "k"] = int(size)
    with pytest.warns(SSANOVAWarning) as caught:
        assert SSANOVA("k ~ s(x)", data, family="poisson").fit().edf.sum() < 30
    assert any("overdispersed" in str(own.message) for own in caught)
