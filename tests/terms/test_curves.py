"""Lags and signals against dense calculations, and the histories against plain look-ups."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dense_terms import cubic_kernel, kriging
from numpy.testing import assert_allclose
from term_data import SURFACES, daily_deaths, histories, spectra

from ssanova import AR1, SSANOVA, SSANOVAError, compare, load
from ssanova.sklearn import SSANOVARegressor

from kriging import thetas
from marks import misspecified

LAGS = "lags(temp, 4, time=t)"


def series(n=150, seed=0):
    data, rng = daily_deaths(n, seed).assign(g=[*"ab"] * (n // 2)), np.random.default_rng([seed, 1])
    X = np.nan_to_num(histories(data.temp, 4))
    return data.assign(y=np.sin(X / 5) @ [1, 0.8, -0.3, 0.1, 0] + rng.normal(0, 0.2, n))


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
def test_a_signal_is_kriging_with_the_integrals_of_a_cubic_kernel(engine):
    data, names, at, _ = spectra(80, 30, 0)
    at, context = at**2 * 300 + 400, {"names": names}
    result = SSANOVA("y ~ signal(names, at=at)", data, context=context | {"at": at})
    result = result.fit(engine=engine)
    u, L = (at - 400) / 300, data[names].to_numpy() * np.gradient(at)
    S, K = np.column_stack([np.ones(80), L.sum(axis=1), L @ u]), L @ cubic_kernel(u, u) @ L.T
    mean, se = kriging(data.y, S, thetas(result).iloc[0] * K, np.arange(80))
    found = result.get_prediction().summary_frame()
    assert_allclose([found["mean"], found.mean_se], [mean, se * result.scale**0.5], rtol=1e-5)


def test_lags_are_kriging_with_sums_of_product_kernels():
    data, smoothing = series(), {"lags(temp)[low]": np.inf, "lags(temp)[high]": np.inf}
    smoothing |= {f"lags(temp)[{part}]": 1e-3 for part in ["line", "curve", "tilt", "surface"]}
    result = SSANOVA(f"y ~ {LAGS}", data).fit(smoothing=smoothing)
    X, roots = histories(data.temp, 4)[4:], np.sqrt(1 + np.arange(5))
    u, v = (X - X.min()) / np.ptp(X), (roots - 1) / np.ptp(roots)
    along, R = cubic_kernel(v, v), cubic_kernel(u.ravel(), u.ravel()).reshape(*u.shape * 2)
    K = X @ along @ X.T + np.einsum("iajb,ab->ij", R, 1 + np.outer(v - 0.5, v - 0.5) + along)
    S = np.column_stack([np.ones(146), X.sum(axis=1), X @ v])
    mean, se = kriging(data.y[4:], S, thetas(result).iloc[0] * K, np.arange(146))
    assert np.abs((result.fittedvalues - mean) / se).max() < 0.03 * result.scale**0.5
    assert_allclose(result.get_prediction().se_mean, se * result.scale**0.5, rtol=0.01)


def test_histories_follow_the_times_through_gaps_groups_and_any_order():
    data = pd.concat([series(60, seed).assign(g=seed) for seed in range(3)], ignore_index=True)
    data = data.drop([10, 70, 71]).sample(frac=1, random_state=0)
    data.loc[30, "temp"], data.loc[100, "y"] = np.nan, np.nan
    data["day"] = pd.Timestamp("2021-03-01", tz="Europe/Paris") + data.t * pd.DateOffset(days=1)
    result = SSANOVA("y ~ lags(temp, 4, time=day, by=g)", data).fit()
    known = data.set_index(["g", "t"]).temp
    wide = {
        f"temp lag {k}": known.reindex([*zip(data.g, data.t - k, strict=True)]) for k in range(5)
    }
    wide = pd.DataFrame({name: x.to_numpy() for name, x in wide.items()}, data.index)
    usable = wide.notna().all(axis=1) & data.y.notna()
    assert result.fittedvalues.index.equals(data.index[usable])
    assert_allclose(result.predict(data), result.predict(wide))
    assert_allclose(result.predict(data)[usable], result.fittedvalues)
    assert f"incomplete history of lags: {(~usable).sum()}." in result.summary().as_text()


def test_the_first_rows_are_dropped_even_if_missing_values_raise():
    assert SSANOVA(f"y ~ {LAGS}", series(), missing="raise").fit().nobs == 146
    with pytest.raises(SSANOVAError, match="'temp' is missing"):
        SSANOVA(
            f"y ~ {LAGS}", series().replace({"temp": {series().temp[9]: None}}), missing="raise"
        )


@pytest.mark.parametrize("terms", ["lags(np.exp(temp / 50), 4, time=t)", f"{LAGS} * g"])
def test_a_lag_effect_is_a_difference_of_predictions_and_the_sum_over_its_lags(terms):
    result, days = SSANOVA(f"y ~ {terms}", series()).fit(), pd.DataFrame({"t": range(5)})

    def last(temp):
        return np.mean([result.predict(days.assign(temp=temp, g=g))[4] for g in "ab"])

    whole, each = (result.lag_effect("temp", [2, 20], 9, lag=lag) for lag in (None, range(5)))
    assert_allclose(whole.predicted_mean, [last(2) - last(9), last(20) - last(9)], atol=1e-8)
    assert_allclose(each.predicted_mean.groupby("temp").sum(), whole.predicted_mean)
    assert each.predicted_mean[20, 1] == pytest.approx(last([9, 9, 9, 20, 9]) - last(9))
    assert result.lag_effect("temp", 9, 9).se_mean.iloc[0] == pytest.approx(0, abs=1e-6)


def test_cold_and_heat_are_recovered():
    formula = "y ~ lags(temp, 21, time=t) + s(t, period=365.25)"
    result, at = SSANOVA(formula, daily_deaths(3_000, 0), family="poisson").fit(), np.r_[-5, 5, 27]
    surface = SURFACES["cold and heat"]
    truth = (surface(at[:, None], np.arange(22)) - surface(15, np.arange(22))).sum(axis=1)
    found = result.lag_effect("temp", at, 15)
    assert (np.abs(found.predicted_mean - truth) < 3 * found.se_mean).all()
    assert found.se_mean.max() < 0.04 and result.anova().pvalue["lags(temp)"] < 1e-9
    assert list(result.explain()) == ["temp", "t", "baseline"]


@misspecified
def test_linear_lags_are_linear_in_the_exposure():
    result = SSANOVA("y ~ lags(temp, 4, time=t, linear=True)", series()).fit()
    found = result.lag_effect("temp", [1, 2, 30], 0, lag=2).predicted_mean
    assert_allclose(found, found.iloc[0] * np.array([1, 2, 30]))


@misspecified
def test_compare_tests_the_curve_of_the_exposure_and_then_another_term():
    terms = "lags(temp, 4, time=t, linear=True)", LAGS, f"{LAGS} + g"
    found = compare(*(SSANOVA(f"y ~ {each}", series()).fit() for each in terms)).pvalue
    assert found.iloc[1] < 1e-9 and found.iloc[2] > 0.01


def test_a_forecast_takes_the_start_of_its_history_from_the_fit():
    data = series()
    result = SSANOVA(f"y ~ {LAGS}", data[:140], errors=AR1("t", rho=0.0, step=1)).fit()
    assert_allclose(result.forecast(data[140:]).predicted_mean, result.predict(data)[140:])
    assert result.predict(data[140:]).isna().sum() == 4


@pytest.mark.parametrize("rows", [True, False])
def test_plots_and_saving(rows, tmp_path):
    curves, names, at, beta = spectra(150, 40, 0)
    data = series().join(curves[names]).assign(y=lambda d: d.y + curves.truth)
    model = SSANOVA(f"y ~ {LAGS} + signal(names, at=at)", data, context={"names": names, "at": at})
    (result := model.fit(engine="auto" if rows else "lowrank")).save(tmp_path / "fit", rows=rows)
    again = load(tmp_path / "fit")
    assert_allclose(again.predict(data), result.predict(data), rtol=1e-4)
    cumulative, surface, coefficient = again.plot()
    x, y = cumulative.lines[-1].get_data()
    assert_allclose(y, again.lag_effect("temp", x, data.temp[4:].mean()).predicted_mean, atol=1e-8)
    assert surface.get_ylabel() == "lag"
    x, y = coefficient.lines[-1].get_data()
    assert_allclose(x, at)
    assert np.std(y - beta) < 0.1 * beta.std()


def test_curves_of_one_total_lose_the_level_of_their_coefficient():
    data, names, _, _ = spectra(100, 20, 0)
    data[names] = data[names].div(data[names].sum(axis=1), axis=0)
    result = SSANOVA("y ~ signal(names)", data, context={"names": names}).fit()
    assert len(result.params) == 2


def test_scikit_learn_shares_a_signal_among_its_columns_and_refuses_lags():
    data, names, _, _ = spectra(100, 20, 0)
    X = data[names].assign(x=np.cos(range(100)))
    model = SSANOVARegressor("signal(names) + x", context={"names": names}).fit(X, data.y)
    assert_allclose(model.feature_importances_, [0.05] * 20 + [0], atol=0.01)
    with pytest.raises(SSANOVAError, match="reads other rows"):
        SSANOVARegressor(LAGS).fit(series()[["temp", "t"]], series().y)


def test_spellings_of_a_signal():
    data, names, _, _ = spectra(60, 4, 0)
    data = data.drop(columns="truth").assign(x=np.cos(range(60)))
    wanted = SSANOVA("y ~ signal(names) + x", data, context={"names": names}).fit().predict(data)
    for terms in "signal([b0, b1, b2, b3]) + .", f"signal({names}) + .", "signal(names) + .":
        result = SSANOVA(f"y ~ {terms}", data, context={"names": pd.Index(names)}).fit()
        assert_allclose(result.predict(data), wanted)
    lazy = SSANOVA("y ~ signal(names) + x", dd.from_pandas(data, 2), context={"names": names})
    assert_allclose(lazy.fit().predict(data), wanted, rtol=1e-4)


@pytest.mark.parametrize("name", ["lags", "signal", "gp"])
@misspecified
def test_a_function_of_the_callers_keeps_its_name(name):
    result = SSANOVA(f"y ~ s({name}(t), m=1) + {name}(temp)", series(), context={name: np.tanh})
    assert f"{name}(temp)" in result.fit().params


@pytest.mark.parametrize(
    "terms, message",
    [
        ("lags(temp, 150, time=t)", "longer than the series"),
        ("lags(temp, 4, time=t // 2)", r"tied times, as at t = 1\. "),
        ("lags(temp, 4, time=np.where(t == 9, 8.5, t))", "needs regular times"),
        ("lags(temp, 4)", "needs an exposure, the longest lag and a time"),
        ("lags(temp, 4, time='t')", "without quotes"),
        ("lags(temp, 2.5, time=t)", "whole number of steps"),
        ("lags(temp, 5000, time=t)", "the limit is 1,000"),
        ("lags(g, 4, time=t)", "one column of numbers"),
        ("lags(temp, 4, time=g)", "numbers or dates"),
        ("lags(0 * temp, 4, time=t)", "is constant"),
        ("lags(temp, 4, time=t, linear=1)", "True or False"),
        (f"{LAGS} + lags(temp, 9, time=t)", "twice"),
        (f"{LAGS}:signal([t, temp])", "multiplies two curves"),
        ("signal(3)", "list of the names of columns"),
        ("signal(['t', ['temp', 'y']])", "list of the names of columns"),
        ("signal([t])", "two or more columns"),
        ("signal([t, tmp])", "no column 'tmp'"),
        ("signal([t, g])", "takes numbers"),
        ("signal([t, temp], at=[1, 2, 3])", "for each of the 2 columns"),
        ("signal([t, temp], at=[1, 1])", "rise or fall"),
    ],
)
def test_errors_of_terms(terms, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA(f"y ~ {terms}", series())


def test_errors_of_use():
    result, lazy = SSANOVA(f"y ~ {LAGS}", series()).fit(), dd.from_pandas(series(), 2)
    calls = {
        "no term lags": lambda: result.lag_effect("tmp", 1, 0),
        "from 0 to 4": lambda: result.lag_effect("temp", 1, 0, lag=5),
        "finite number": lambda: result.lag_effect("temp", "hot", 0),
        "one number": lambda: result.lag_effect("temp", 1, [0, 1]),
        "Use lag_effect": lambda: result.derivative(series(), "temp"),
        "does not support Dask": lambda: result.predict(lazy),
        "Pass data.compute": lambda: SSANOVA(f"y ~ {LAGS}", lazy),
    }
    for message, call in calls.items():
        with pytest.raises(SSANOVAError, match=message):
            call()
