"""`check()` and the warnings of a fit find each fault, and their advice cures it."""

import re
import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from responses import RESPONSES
from scipy import stats
from scipy.signal import lfilter
from scipy.special import expit

import ssanova
from ssanova import AR1, SSANOVA, Bounds, SSANOVAError, SSANOVAWarning
from ssanova._engines.posterior import covariance
from ssanova._inference.checks.orderings import orderings
from ssanova._inference.checks.spectrum import ResidualSpectrum
from ssanova._inference.checks.windows import fitted_windows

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


def test_a_short_series_that_the_spline_has_absorbed_is_found():
    estimates = []
    for seed in range(10):
        rng, data = simulate(100, seed)
        result, said = fit("y ~ s(t)", data.assign(y=autoregressive(rng, 0.8, 100)))
        if "AR1('t')" in said:
            assert result.resid.autocorr() < 0.55
            estimates.append(result.check().statistic["autocorrelation"])
    assert len(estimates) >= 6
    assert np.mean(estimates) == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize("time", ["t / 240", "x"])
def test_a_clean_wave_of_many_cycles_is_not_autocorrelation(time):
    for seed in range(5):
        rng, data = simulate(seed=seed)
        data["u"] = data.eval(time)
        assert fit("y ~ s(u)", data.assign(y=rng.normal(np.sin(60 * data.u), 0.3)))[1] == ""


@pytest.mark.parametrize("terms, series", [("s(t)", 1), ("s(t) + re(g)", 4), ("s(t) + C(g)", 30)])
def test_the_correlation_that_smoothing_leaves_is_that_of_the_hat_matrix(terms, series):
    rng, data = simulate(120)
    data["t"], data["g"] = data.t % (120 // series), data.t // (120 // series)
    data["y"] = rng.normal(np.sin(12 * data.t / data.t.max()) + np.cos(data.g), 0.2)
    result = SSANOVA(f"y ~ {terms}", data).fit()
    fitted = result._fitted
    rows, ordering = next(orderings(fitted.design, fitted_windows(fitted)))
    whole = fitted.estimate.posterior.sum_of(fitted.design.everything)
    left = np.eye(120) - covariance(whole, [(1.0, rows.columns)])
    wanted = left[ordering.later, ordering.earlier].sum() / np.trace(left)
    found = ResidualSpectrum.of(fitted.estimate, ordering).null_correlation
    assert wanted < -0.1
    assert found == pytest.approx(wanted, abs=0.015)


def test_advice_for_a_series_with_a_few_ties_has_a_nugget():
    rng, data = simulate()
    data["y"], data.loc[5, "t"] = autoregressive(rng, 0.7, 240), 4
    said = {fit("y ~ s(t)", rows)[1] for rows in (data, data.sort_values("y"), data[::-1])}
    assert len(said) == 1 and re.search(r"AR1\('t', nugget=True\)", said.pop())


def test_autocorrelated_counts_are_found():
    rng, data = simulate(300)
    data["y"] = rng.poisson(np.exp(2.5 + autoregressive(rng, 0.7, 300)))
    assert "AR1('t')" in fit("y ~ s(t)", data, family="negativebinomial")[1]


def test_many_short_series_are_found_in_any_order_of_many_rows():
    rng, data = simulate(24_000)
    data["t"], data["g"] = data.t % 8, data.t // 8
    data["y"] = np.sin(6 * data.x) + autoregressive(rng, 0.6, (3000, 8))
    said = {fit("y ~ s(x) + t + re(g)", rows)[1] for rows in (data, data.sort_values("y"))}
    assert len(said) == 1 and "AR1('t', by='g')" in said.pop()


@pytest.mark.parametrize("n", [400, 21_000])
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_sorted_rows_are_not_a_series(family, n):
    rng, data = simulate(n)
    data = data.assign(y=RESPONSES[family](rng, np.sin(6 * data.x.to_numpy())), site=data.t % 20)
    data = data.assign(unused=data.t % 7, falling=-data.y, high=data.y > data.y.median())
    orders = ["y"], ["site", "falling"], ["unused", "y"], ["site", "x"], ["high"]
    for order in orders:
        rows = data.sort_values(order, kind="stable")
        assert fit("y ~ s(x) + re(site)", rows, family=family)[1] == "", order


def test_a_window_without_events_is_not_a_series():
    rng, data = simulate(30_000)
    data["y"] = rng.binomial(1, 0.02 * (2 * data.x - 1) ** 4)
    assert "autocorrelated" not in fit("y ~ s(x)", data, family="binomial")[1]


def test_rising_curves_without_their_random_effect_are_not_taken_for_sorted():
    rng, data = simulate()
    data["age"] = data.t % 6 + data.x / 2
    data["y"] = rng.normal(3 * data.age + rng.normal(size=40)[data.t // 6], 0.3)
    assert "need re()" in fit("y ~ s(age)", data)[1]


def test_the_checks_fit_no_model():
    folder = Path(ssanova.__file__).parent / "_inference" / "checks"
    sources = [path.read_text() for path in folder.glob("*.py")]
    assert sources and not any(
        re.search(r"_fitting\.(steering|estimator)", text) for text in sources
    )


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
def test_weights_that_are_not_precisions_are_named(family):
    rng, data = simulate(600)
    data["w"], mean = rng.lognormal(0, 1, 600), np.exp(np.sin(6 * data.x))

    def responses(precision):
        if family == "gamma":
            return data.assign(y=rng.gamma(5 * precision, mean / (5 * precision)))
        return data.assign(y=rng.normal(mean, precision**-0.5))

    result, said = fit("y ~ s(x)", responses(1.0), family=family, weights="w")
    assert said.startswith("The weights are not precisions") and "autocorrelated" not in said
    wanted = np.mean(data.w**2) / np.mean(data.w) ** 2
    assert result.check().statistic["imprecise weights"] == pytest.approx(wanted, rel=0.35)
    assert fit("y ~ s(x)", responses(1.0), family=family)[1] == ""
    precise = SSANOVA("y ~ s(x)", responses(data.w), family=family, weights="w").fit().check()
    assert precise.statistic["imprecise weights"] == pytest.approx(1, abs=0.2)
    assert precise.advice["imprecise weights"] == ""


def test_weights_that_hardly_differ_are_harmless():
    rng, data = simulate(10_000)
    data = data.assign(y=rng.normal(np.sin(6 * data.x)), w=1 + 0.5 * (data.g == "a"))
    found = SSANOVA("y ~ s(x)", data, weights="w").fit().check().loc["imprecise weights"]
    assert found.pvalue < 1e-6 and found.advice == ""


def test_dispersion_that_a_rough_fit_has_absorbed_is_found():
    rng, data = simulate()
    data["y"] = rng.poisson(rng.gamma(np.exp(6 + data.f) / 19, 19))
    result, said = fit("y ~ s(x) * s(t)", data, family="poisson")
    assert result.df_model > 100 and "overdispersed" in said
    assert result.check().statistic["overdispersion"] == pytest.approx(20, rel=0.25)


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
    assert "sampling_weights=" in said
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


FAR = [Bounds(lower=-100)]


@pytest.mark.parametrize(
    "response, check, model, advised",
    [
        ("wild", "heavy tails", {"errors": AR1("t"), "constraints": FAR}, {"family": "t"}),
        ("wild", "heavy tails", {"variance": "~ x"}, {"family": "t"}),
        (
            "amount",
            "impossible responses",
            {"errors": AR1("t"), "constraints": FAR},
            {"family": "gamma"},
        ),
        ("amount", "changing variance", {"variance": "~ g"}, {"family": "gamma"}),
        (
            "series",
            "autocorrelation",
            {"sampling_weights": np.arange(500) % 2 + 9},
            {"errors": AR1("t")},
        ),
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
        options = {"method": "gcv", "start": 1e-6 if seed == 0 else None}
        result, said = fit("y ~ s(x, m=1) * s(z, m=1)", data, options, family=family)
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


def test_a_curve_through_one_outlier_among_zeros_is_not_taken_for_precise_data():
    data = {"x": np.random.default_rng(0).random(200), "y": np.eye(200)[0]}
    with pytest.warns(SSANOVAWarning, match="nearly interpolates"):
        SSANOVA("y ~ s(x)", data).fit()
