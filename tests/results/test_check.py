"""`check()` and the warnings of a fit find each fault, and their advice cures it."""

import re
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from responses import RESPONSES
from scipy import stats
from scipy.signal import lfilter
from scipy.special import expit

import ssanova
from ssanova import AR1, SSANOVA, SSANOVAError, SSANOVAWarning

ENGINES = pytest.mark.parametrize("engine", ["exact", "lowrank"])


def simulate(n=240, seed=0):
    """Return a generator, and a frame with a time, a scattered input and the truth f."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"t": np.arange(n), "x": rng.random(n), "g": np.resize([*"abc"], n)})
    return rng, data.assign(f=np.sin(6 * data.x) + data.t / n)


def fit(formula, data, options=(), **model):
    """Return a result, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SSANOVAWarning)
        result = SSANOVA(formula, data, **model).fit(**dict(options))
    return result, " ".join(str(warning.message) for warning in caught)


def findings(result):
    table = result.check()
    assert list(table.columns) == ["statistic", "pvalue", "advice"]
    assert np.isfinite(table.statistic).all()
    return set(table.index[table.advice != ""])


def autoregressive(rng, rho, shape):
    return 0.3 * lfilter([1], [1, -rho], rng.standard_normal(shape)).ravel()


@ENGINES
@pytest.mark.parametrize(
    "family", ["gaussian", "poisson", "quasipoisson", "nb", "binomial", "gamma"]
)
def test_sound_data_pass(family, engine):
    rng, data = simulate()
    data["y"] = {
        "gaussian": rng.normal(data.f, 0.3),
        "binomial": rng.binomial(1, expit(data.f)),
        "gamma": rng.gamma(4, np.exp(data.f)),
    }.get(family, rng.poisson(np.exp(data.f)))
    result = SSANOVA("y ~ s(x) + s(t) + g", data, family=family).fit(engine=engine)
    assert findings(result) == set()


@ENGINES
@pytest.mark.parametrize("series", [1, 3])
def test_autocorrelation_is_found_in_shuffled_rows_and_its_advice_is_code(series, engine):
    rng, data = simulate()
    data["t"], data["g"] = data.t % (240 // series), data.t // (240 // series)
    data["y"] = np.sin(6 * data.x) + autoregressive(rng, 0.7, (series, 240 // series))
    data, formula = data.sample(frac=1, random_state=0), "y ~ s(x) + s(t)"
    formula += " + re(g)" * (series > 1)
    result, said = fit(formula, data, {"engine": engine})
    code = re.search(r"errors=(AR1\(.*?\))", said)[1]
    assert code == ("AR1('t')" if series == 1 else "AR1('t', by='g')")
    assert "autocorrelated" in str(result.summary())
    assert result.check().statistic["autocorrelation"] == pytest.approx(0.7, abs=0.12)
    assert findings(SSANOVA(formula, data, errors=eval(code, {"AR1": AR1})).fit()) == set()


@pytest.mark.parametrize("lazy", [False, True])
def test_autocorrelation_is_found_in_many_rows(lazy):
    rng, data = simulate(24_000)
    data = data.assign(y=data.f + autoregressive(rng, 0.4, 24_000)).sample(frac=1, random_state=0)
    assert "AR1('t')" in fit("y ~ s(x) + t", dd.from_pandas(data, 2) if lazy else data)[1]


def test_a_wrong_rho_leaves_autocorrelation():
    rng, data = simulate()
    data["y"] = np.sin(6 * data.x) + autoregressive(rng, 0.8, 240)
    assert "autocorrelation" in findings(SSANOVA("y ~ s(x)", data, errors=AR1("t", rho=0.1)).fit())


@pytest.mark.parametrize("order", [["y"], ["g", "y"]])
def test_rows_sorted_by_the_response_are_not_a_series(order):
    rng, data = simulate()
    data = data.assign(y=rng.normal(np.sin(6 * data.x))).sort_values(order)
    assert fit("y ~ s(x)", data)[1] == ""


@ENGINES
@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_overdispersion_names_its_family(family, engine):
    rng, data = simulate()
    mean, chance = np.exp(2 + data.f), expit(data.f)
    data["poisson"] = rng.poisson(rng.gamma(mean / 3, 3))
    data["binomial"] = rng.binomial(31, rng.beta(9 * chance, 9 - 9 * chance)) / 31
    weights = np.full(240, 31) if family == "binomial" else None
    formula = f"{family} ~ s(x) + t"
    result, said = fit(formula, data, {"engine": engine}, family=family, weights=weights)
    assert f"quasi{family}" in said
    assert result.check().statistic["overdispersion"] == pytest.approx(4, rel=0.25)
    assert fit(formula, data, family=f"quasi{family}", weights=weights)[1] == ""


def test_the_dispersion_is_pearsons():
    rng, data = simulate()
    result = SSANOVA(
        "y ~ f", data.assign(y=rng.poisson(np.exp(data.f + 2))), family="poisson"
    ).fit()
    wanted = np.sum(result.resid**2 / result.fittedvalues) / 238
    assert result.check().statistic["overdispersion"] == pytest.approx(wanted)


def test_a_frequency_table_is_not_overdispersed():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 12, 3000)
    table = pd.DataFrame({"x": x, "y": rng.poisson(2 + np.sin(x / 2))}).value_counts().reset_index()
    result = SSANOVA("y ~ s(x)", table, family="poisson", weights="count").fit()
    assert result.check().statistic["overdispersion"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("n", [300, 22_000])
def test_class_weights_are_named(n):
    rng, data = simulate(n)
    data["y"] = rng.binomial(1, expit(data.f - 2.5))
    result, said = fit("y ~ s(x)", data, family="binomial", weights=1 + 7 * data.y)
    assert "Leave out weights=" in said
    assert result.df_model < 100


def test_changing_variance_heavy_tails_and_zeros_are_found_without_a_warning():
    rng, data = simulate(500)
    spread = 0.1 + data.x
    data["fan"], data["wild"] = rng.normal(data.f, spread), data.f + rng.standard_t(3, 500)
    data["zeros"] = rng.poisson(np.exp(data.f / 4 + 0.7)) * (rng.random(500) > 0.2)
    fan, wild = (SSANOVA(f"{y} ~ s(x) + t", data).fit() for y in ("fan", "wild"))
    assert "changes with x" in fan.check().advice["changing variance"]
    assert findings(SSANOVA("fan ~ s(x) + t", data, weights=spread**-2).fit()) == set()
    assert findings(wild) == {"heavy tails"}
    assert wild.check().statistic["heavy tails"] == pytest.approx(stats.kurtosis(wild.resid))
    result = SSANOVA("zeros ~ s(x) + t", data, family="poisson").fit()
    assert "excess zeros" in findings(result)
    expected = np.exp(-result.fittedvalues).sum()
    assert result.check().statistic["excess zeros"] == pytest.approx(
        (data.zeros == 0).sum() / expected, rel=0.01
    )


@pytest.mark.parametrize(
    "response, check, model, advised",
    [
        ("wild", "heavy tails", {"errors": AR1("t")}, {"family": "t"}),
        ("wild", "heavy tails", {"variance": "~ x"}, {"family": "t"}),
        ("amount", "impossible responses", {"errors": AR1("t")}, {"family": "gamma"}),
        ("amount", "changing variance", {"variance": "~ g"}, {"family": "gamma"}),
        ("series", "autocorrelation", {"variance": "~ x"}, {"errors": AR1("t")}),
    ],
)
def test_advice_that_the_model_would_refuse_says_so(response, check, model, advised):
    rng, data = simulate(500)
    data["wild"], data["amount"] = data.f + rng.standard_t(3, 500), rng.exponential(np.exp(data.f))
    data["series"] = data.f + autoregressive(rng, 0.7, 500)
    formula = f"{response} ~ s(x) + t"
    with pytest.raises(SSANOVAError) as refusal:
        SSANOVA(formula, data, **model, **advised).fit()
    remedy = str(refusal.value).split(". ", 1)[1]
    assert remedy in fit(formula, data, **model)[0].check().advice[check]
    plain = fit(formula, data)[0].check().advice[check]
    assert plain and remedy not in plain


def test_rows_that_come_in_groups_are_told_of_random_effects():
    rng, data = simulate()
    data["who"] = data.t // 4
    data["y"] = rng.normal(np.sin(6 * data.x) + rng.normal(size=60)[data.who], 0.5)
    assert "need re()" in fit("y ~ s(x)", data)[1]
    assert fit("y ~ s(x) + re(who)", data)[1] == ""


def test_concurvity_names_the_terms():
    rng, data = simulate()
    data["u"] = rng.normal(data.x, 0.01)
    data["y"] = rng.normal(data.x + data.u, 0.1)
    advice = SSANOVA("y ~ x + s(u)", data).fit().check().advice["concurvity"]
    assert advice.startswith("x and s(u)")


@ENGINES
def test_interpolating_noise_warns_but_interpolating_a_function_does_not(engine):
    rng, data = simulate(40)
    options = {"engine": engine, "method": "ubre", "scale": 1e-4}
    assert fit("f ~ s(x) + t", data, {"engine": engine})[1] == ""
    result = fit("y ~ s(x)", data.assign(y=rng.normal(data.f)), options)[0]
    assert result.check().statistic["near interpolation"] == pytest.approx(max(result.df_resid, 0))
    rough = {"engine": engine, "smoothing": 1e-13}
    assert "nearly interpolates" in fit("y ~ s(t)", data.assign(y=rng.normal(data.f)), rough)[1]
    assert fit("f ~ s(x) + t", data, rough)[1] == ""
    wide = data[:8].assign(y=rng.normal(size=8), **{name: rng.random(8) for name in "abcde"})
    assert (
        "nearly interpolates" in fit("y ~ s(x) + a + b + c + d + e", wide, {"smoothing": 1e-5})[1]
    )


def sparse_surface(seed):
    """Return a generator, and 30 rows with a truth f, which a rough surface can pass through."""
    rng, data = simulate(30, seed)
    data["z"] = rng.random(30)
    return rng, data.assign(f=2 * np.sin(5 * data.x) * np.cos(3 * data.z) + data.z)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("family", ["t", "beta"])
def test_interpolation_warns_if_the_spread_is_a_parameter_of_the_family(family, seed):
    rng, data = sparse_surface(seed)
    data["y"] = RESPONSES[family](rng, data.f.to_numpy())
    result, said = fit("y ~ s(x, m=1) * s(z, m=1)", data, {"smoothing": 1e-9}, family=family)
    assert result.df_resid < 3
    assert "nearly interpolates" in said and "scale=" not in said


@pytest.mark.parametrize("family", ["poisson", "quasipoisson", "negativebinomial", "tweedie"])
def test_gcv_warns_exactly_when_it_chases_zeros(family):
    outcomes = set()
    for seed in range(10):
        rng, data = sparse_surface(seed)
        data["y"] = RESPONSES[family](rng, data.f.to_numpy())
        result, said = fit("y ~ s(x, m=1) * s(z, m=1)", data, {"method": "gcv"}, family=family)
        is_wild = np.var(result.predict(which="linear") - data.f) > 10
        outcomes.add((is_wild, "nearly interpolates" in said))
    assert outcomes == {(False, False), (True, True)}


def test_gcv_keeps_its_fit_when_interpolation_leaves_a_beta_no_spread():
    rough = 0
    for seed in range(12):
        rng, data = sparse_surface(seed)
        data["y"] = rng.beta(30 * expit(data.f), 30 * expit(-data.f))
        result, said = fit("y ~ s(x, m=1) * s(z, m=1)", data, {"method": "gcv"}, family="beta")
        assert ("nearly interpolates" in said) == (result.df_resid < 3)
        rough += result.df_resid < 3
    assert rough


@pytest.mark.parametrize("terms", ["s(u)", "s(u) + s(x)"])
def test_a_fine_signal_is_found_or_named(terms):
    rng, data = simulate(25_000)
    data["u"] = rng.random(25_000)
    truth = np.sin(1400 * np.pi * data.u) + ("x" in terms) * np.sin(6 * data.x)
    result, said = fit(f"y ~ {terms}", data.assign(y=rng.normal(truth, 0.3)))
    assert "s(u)" in said or np.mean((result.fittedvalues - truth) ** 2) < 0.03


def test_a_rank_that_is_too_low_is_found():
    rng, data = simulate(600)
    model = SSANOVA("y ~ s(x)", data.assign(y=rng.normal(np.sin(150 * data.x), 0.3)))
    with warnings.catch_warnings(action="ignore", category=SSANOVAWarning):
        assert "signal beyond the features" in findings(model.fit(engine="lowrank", rank=10))
    assert findings(model.fit(engine="lowrank")) == set()


def test_warnings_are_saved_but_checks_need_the_rows(tmp_path):
    rng, data = simulate()
    data["y"] = rng.poisson(rng.gamma(1, np.exp(data.f + 2)))
    result = fit("y ~ s(x)", data, {"engine": "lowrank"}, family="poisson")[0]
    result.save(tmp_path / "whole")
    result.save(tmp_path / "bare", rows=False)
    pd.testing.assert_frame_equal(
        ssanova.load(tmp_path / "whole").check(), result.check(), rtol=1e-3
    )
    bare = ssanova.load(tmp_path / "bare")
    assert "overdispersed" in str(bare.summary())
    with pytest.raises(SSANOVAError, match=r"check\(\)"):
        bare.check()
