"""Autocorrelated errors, against generalised least squares with dense matrices."""

import copy
import json
import pickle
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.stats import multivariate_normal

import ssanova
from ssanova import AR1, SSANOVA, Monotone, SSANOVAError, SSANOVAWarning

from hard_shapes import disagreement
from kriging import cubic_kernel

R_OUTPUT = Path(__file__).parents[1] / "r_output"
FORMULA = "y ~ s(x, domain=(0, 1)) + z + re(g)"


def correlation(data, rho, step=1.0):
    gaps = np.abs(data.t.to_numpy()[:, None] - data.t.to_numpy()) / step
    return (data.g.to_numpy()[:, None] == data.g.to_numpy()) * rho**gaps


def simulate(times, rho=0.6, groups=5, size=16, seed=0):
    """Return shuffled, weighted series whose times are regular, have gaps, or are irregular."""
    rng, n = np.random.default_rng(seed), groups * size
    gaps = {
        "regular": np.ones(n),
        "replicated": np.ones(n),
        "gaps": rng.choice([1.0, 1, 1, 2, 5], n),
        "irregular": rng.exponential(size=n),
    }[times]
    data = pd.DataFrame({"g": np.repeat(np.arange(groups), size), "z": rng.normal(size=n)})
    data["t"], data["w"] = gaps.reshape(groups, size).cumsum(axis=1).ravel(), rng.uniform(1, 3, n)
    data["x"] = data.t // 4 / size * 3 if times == "replicated" else rng.random(n)
    errors = np.linalg.cholesky(correlation(data, rho)) @ rng.normal(size=n) / np.sqrt(data.w)
    data["y"] = np.sin(6 * data.x) + data.z + rng.normal(size=groups)[data.g] + 0.5 * errors
    return data.sample(frac=1, random_state=seed)


class Dense:
    """The model of FORMULA by textbook formulas."""

    def __init__(self, data, theta, rho):
        x, g, self.y = data.x.to_numpy(), data.g.to_numpy(), data.y.to_numpy()
        self.root = np.sqrt(data.w.to_numpy())
        self.R = correlation(data, rho)
        self.errors = self.R / np.outer(self.root, self.root)
        self.S = np.column_stack([np.ones(len(x)), x - 0.5, data.z])
        self.K = theta[0] * cubic_kernel(x, x) + theta[1] * (g[:, None] == g)
        F = scipy.linalg.null_space(self.S.T)
        self.P = F @ np.linalg.solve(F.T @ (self.K + self.errors) @ F, F.T)
        self.hat = np.eye(len(x)) - self.errors @ self.P

    def score(self, method):
        n, V = len(self.y), (self.K + self.errors) * np.outer(self.root, self.root)
        if method == "gcv":
            residuals = self.y - self.hat @ self.y
            return (
                n
                * residuals
                @ np.linalg.solve(self.errors, residuals)
                / (n - self.hat.trace()) ** 2
            )
        F = scipy.linalg.null_space(self.S.T * self.root) if method == "reml" else np.eye(n)
        return self.y @ self.P @ self.y / n * np.exp(np.linalg.slogdet(F.T @ V @ F)[1] / F.shape[1])


def dense_at(result, data, rho=None):
    rho = result.hyperparams.estimate["rho"] if rho is None else rho
    return Dense(data, 1 / (len(data) * result.smoothing.to_numpy()), rho)


def model(data, rho=None, formula=FORMULA, **options):
    return SSANOVA(formula, data, weights="w", errors=AR1("t", "g", rho=rho, step=1), **options)


CASES = [("regular", 0.6), ("replicated", 0.6), ("gaps", -0.5), ("irregular", 0.7)]


@pytest.mark.parametrize("engine, close", [("exact", 1e-7), ("lowrank", 2e-3)])
@pytest.mark.parametrize("method", ["reml", "ml", "gcv"])
@pytest.mark.parametrize("times, rho", CASES)
def test_a_given_correlation_gives_generalised_least_squares(times, rho, method, engine, close):
    data = simulate(times, rho)
    result = model(data, rho).fit(method, engine=engine, smoothing=[1e-4, 1e-2])
    dense = dense_at(result, data, rho)
    assert result.engine == engine
    assert result.score == pytest.approx(dense.score(method), rel=close)
    assert_allclose(result.fittedvalues, dense.hat @ data.y, atol=close)
    assert_allclose(result.hat_diag, dense.hat.diagonal(), atol=close)
    variances = result.scale * (dense.hat @ dense.errors).diagonal()
    assert_allclose(result.get_prediction().se_mean ** 2, variances, rtol=10 * close)
    assert "rho" not in result.hyperparams.index


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("times, rho", CASES)
def test_the_joint_estimate_is_the_dense_optimum(times, rho, method):
    data = simulate(times, rho)
    found = scipy.optimize.minimize(
        lambda p: np.log(Dense(data, np.exp(p[:2]), p[2]).score(method)),
        [5, 1, rho],
        bounds=[(-10, 15), (-10, 15), (-0.99 if rho < 0 else 1e-3, 0.99)],
        tol=1e-12,
    )
    exact, low = (model(data).fit(method, engine=engine) for engine in ("exact", "lowrank"))
    assert exact.converged and low.converged
    assert exact.score == pytest.approx(np.exp(found.fun), rel=1e-7)
    assert exact.hyperparams.estimate["rho"] == pytest.approx(found.x[2], abs=1e-3)
    assert max(disagreement(exact, low)) < 0.02
    assert_allclose(low.hyperparams, exact.hyperparams, rtol=0.02, atol=2e-3)


@pytest.mark.parametrize(
    "case", json.loads((R_OUTPUT / "nlme.json").read_text()), ids=lambda c: c["name"]
)
def test_against_nlme(case):
    data = pd.read_csv(R_OUTPUT / "correlated_data.csv")
    errors = AR1(case["time"], by="g", step=1)
    result = SSANOVA(case["formula"], data, errors=errors).fit(case["method"])
    assert_allclose(result.params, case["params"], rtol=1e-4)
    table = result.hyperparams
    # nlme's interval for continuous time is in another coordinate; see the next test for that.
    compared = 1 if case["time"] == "time" else 3
    assert_allclose(table.loc["rho"][:compared], case["rho"][:compared], atol=5e-3)
    assert_allclose(table.loc["scale"], case["scale"], rtol=0.04)
    assert table.estimate["scale"] == pytest.approx(case["scale"][0], rel=1e-3)


def test_the_interval_for_rho_has_the_curvature_of_the_profile_likelihood():
    data = simulate("irregular")
    rho, *limits = model(data).fit().hyperparams.loc["rho"]
    scores = [model(data, rho ** np.exp(h)).fit().score for h in (-0.02, 0, 0.02)]
    curvature = (len(data) - 3) * np.diff(np.log(scores), 2)[0] / 0.02**2
    half_width = 1.96 * np.sqrt(2 / curvature)
    assert_allclose(limits, rho ** np.exp([half_width, -half_width]), rtol=2e-3)


def test_no_correlation_is_the_ordinary_fit():
    data = simulate("irregular")
    got, wanted = model(data, 0).fit(), SSANOVA(FORMULA, data, weights="w").fit()
    assert got.score == pytest.approx(wanted.score)
    for name in ("fittedvalues", "wresid", "resid_loo", "cooks_distance", "hyperparams", "llf"):
        assert_allclose(getattr(got, name), getattr(wanted, name), rtol=1e-5, atol=1e-8)
    assert_allclose(got.anova(), wanted.anova(), rtol=1e-4)


@pytest.mark.parametrize("times, rho", CASES)
def test_residuals_and_likelihood(times, rho):
    data = simulate(times, rho).sort_values(["g", "t"])
    result = model(data).fit()
    dense = dense_at(result, data)
    whitened = np.linalg.solve(np.linalg.cholesky(dense.errors), result.resid)
    assert_allclose(result.resid, data.y - result.fittedvalues)
    assert_allclose(result.wresid, whitened, atol=1e-8)
    assert result.deviance == pytest.approx(whitened @ whitened)
    spread = result.deviance / len(data) * dense.errors
    assert result.llf == pytest.approx(multivariate_normal.logpdf(result.resid, cov=spread))


def test_a_linear_model_is_statsmodels_gls():
    data = simulate("gaps")
    got = model(data, 0.6, "y ~ x + z").fit()
    sigma = correlation(data, 0.6) / np.sqrt(np.outer(data.w, data.w))
    wanted = sm.GLS(data.y, sm.add_constant(data[["x", "z"]]), sigma).fit()
    for name in ("params", "bse", "pvalues", "scale", "rsquared", "llf", "aic"):
        assert_allclose(getattr(got, name), getattr(wanted, name), rtol=1e-7)
    assert_allclose(got.anova().pvalue, wanted.pvalues[1:], rtol=1e-6)


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
def test_leaving_a_row_out(engine):
    data = simulate("gaps")
    result = model(data, 0.6).fit(engine=engine)
    dense, n = dense_at(result, data, 0.6), len(data)
    precision = np.linalg.inv(dense.hat @ dense.errors + 1e-11 * np.eye(n))
    for row in (0, 7, 33):
        without = model(data.drop(data.index[row]), 0.6)
        other = without.fit(engine=engine, smoothing=result.smoothing * n / (n - 1)).predict(data)
        assert result.resid_loo.iloc[row] == pytest.approx((data.y - other).iloc[row], abs=1e-3)
        move = (other - result.fittedvalues).to_numpy()
        distance = move @ precision @ move / (result.scale * (result.df_model + 1))
        if engine == "exact":  # whose move lies in the range of that matrix, to rounding
            assert result.cooks_distance.iloc[row] == pytest.approx(distance, rel=1e-2)


def test_the_test_of_a_term_is_that_of_the_whitened_rows():
    data = simulate("regular").assign(y=lambda d: d.y - 0.8 * np.sin(6 * d.x))
    root = np.linalg.cholesky(correlation(data, 0.6) / np.sqrt(np.outer(data.w, data.w)))
    W = np.linalg.inv(root)
    whitened = SSANOVA(FORMULA[2:], data, operator=W, response=W @ data.y).fit()
    result = model(data, 0.6).fit()
    assert_allclose(result.anova(), whitened.anova(), rtol=1e-3)
    assert_allclose(result.diagnostics(), whitened.diagnostics(), atol=1e-4)
    a, b = data[:5], data[5:10]
    assert_allclose(result.difference(a, b).se_mean, whitened.difference(a, b).se_mean, rtol=1e-4)


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
def test_constraints_are_imposed_in_the_metric_of_the_errors(engine):
    data, shape = simulate("regular"), [Monotone("x", increasing=False)]
    W = np.linalg.inv(
        np.linalg.cholesky(correlation(data, 0.6) / np.sqrt(np.outer(data.w, data.w)))
    )
    whitened = SSANOVA(FORMULA[2:], data, operator=W, response=W @ data.y, constraints=shape)
    options = {"engine": engine, "smoothing": [1e-4, 1e-2]}
    got, wanted = model(data, 0.6, constraints=shape).fit(**options), whitened.fit(**options)
    assert_allclose(got.fittedvalues, wanted.predict(data), atol=2e-3)
    assert got.hat_diag.sum() == pytest.approx(got.df_model + 1, abs=1e-3)
    estimated = model(data, constraints=shape).fit(engine=engine)
    curve = estimated.predict(estimated.grid("x"), terms="s(x)")
    assert np.diff(curve).max() < 1e-4
    assert estimated.score > model(data).fit(engine=engine).score


def test_times_may_be_dates_in_any_units_and_groups_several_columns():
    data = simulate("gaps", -0.5)
    wanted = model(data).fit()
    data = data.assign(
        date=pd.Timestamp("2020-03-01", tz="UTC") + pd.to_timedelta(data.t, "h"),
        since=pd.to_timedelta(7 * data.t, "D"),
        clock=1.7e9 + data.t / 100,
        a=data.g // 2,
        b=(data.g % 2).map({0: "u", 1: "v"}),
    )
    for errors in (
        AR1("date", "g"),
        AR1("date", "g", step="1h"),
        AR1("since", "g", step=7),
        AR1("since", "g", step=pd.Timedelta(weeks=1)),
        AR1("clock", ["a", "b"]),
    ):
        got = SSANOVA(FORMULA, data.sort_values("x"), weights="w", errors=errors).fit()
        assert_allclose(got.hyperparams, wanted.hyperparams, rtol=1e-4)
        assert_allclose(got.fittedvalues[data.index], wanted.fittedvalues, atol=1e-5)


@pytest.mark.parametrize("step", [1e-4, 0.5, 3.0, 300.0])
def test_the_step_changes_only_the_meaning_of_rho(step):
    data = simulate("irregular")
    got = SSANOVA(FORMULA, data, weights="w", errors=AR1("t", "g", step=step)).fit()
    wanted = model(data).fit()
    assert got.score == pytest.approx(wanted.score)
    assert_allclose(
        np.log(got.hyperparams.loc["rho"]), step * np.log(wanted.hyperparams.loc["rho"]), rtol=1e-3
    )


def test_the_default_step_is_the_median_gap():
    data = simulate("irregular")
    median = data.sort_values("t").groupby("g").t.diff().median()
    got, wanted = (
        SSANOVA(FORMULA, data, errors=AR1("t", "g", rho=0.5, step=step)).fit()
        for step in (None, median)
    )
    assert got.score == pytest.approx(wanted.score, rel=1e-10)


def test_a_step_that_rules_out_a_negative_correlation_is_pointed_out():
    data = series(600, -0.8).sample(frac=0.35, random_state=1)
    with pytest.warns(SSANOVAWarning, match="negatively correlated.*step="):
        SSANOVA("e ~ t", data, errors=AR1("t")).fit()
    result = SSANOVA("e ~ t", data, errors=AR1("t", step=1)).fit()
    assert result.hyperparams.estimate["rho"] == pytest.approx(-0.8, abs=0.07)


@pytest.mark.parametrize(
    "clock",
    [
        lambda t: (t / 100 + 100).astype("float32"),
        lambda t: t + 1_700_000_000_000_000_000,
        lambda t: pd.Timestamp("2020") + pd.to_timedelta(t, "ns"),
        lambda t: (t - 100).astype("int8"),
    ],
)
def test_the_type_of_the_times_costs_no_digits(clock):
    data = series(200, -0.7)
    got, wanted = (
        SSANOVA("e ~ 1", data.assign(t=t), errors=AR1("t")).fit() for t in (clock(data.t), data.t)
    )
    assert_allclose(got.hyperparams, wanted.hyperparams, rtol=1e-6)


def test_the_smooth_minimum_is_tried_when_the_first_start_is_rough():
    data = series(600, 0.6).assign(y=lambda d: 2 * np.sin(d.t * np.pi / 30) + 0.7 * d.e)
    model = SSANOVA("y ~ s(t)", data, errors=AR1("t"))
    rivals = [model.fit(smoothing=np.inf), model.fit(start=1e-10)]
    assert rivals[1].df_model > 30
    assert model.fit().score <= min(rival.score for rival in rivals) * (1 + 1e-4)


def test_a_dropped_row_leaves_a_gap():
    data = simulate("regular")
    holes = data.assign(y=data.y.mask(data.z > 1), w=data.w.mask(data.z < -1, 0))
    got, wanted = model(holes).fit(), model(data[data.z.abs() <= 1]).fit()
    assert_allclose(got.wresid, wanted.wresid)


def series(n, rho, seed=0):
    noise = np.random.default_rng(seed).normal(size=n)
    noise[1:] *= np.sqrt(1 - rho**2)
    return pd.DataFrame({"t": np.arange(n), "e": lfilter([1], [1, -rho], noise)})


@pytest.mark.parametrize("n", [300, 1500])
def test_noise_is_not_taken_for_a_trend(n):
    data = series(n, 0.7).assign(y=lambda d: d.t / n + d.e)
    result = SSANOVA("y ~ s(t)", data, errors=AR1("t")).fit()
    assert result.df_model < 4
    assert result.hyperparams.ci_lower["rho"] < 0.7 < result.hyperparams.ci_upper["rho"]


@pytest.mark.parametrize("n, cycles", [(300, 6), (1500, 40), (25_000, 30)])
def test_a_rough_trend_is_not_taken_for_noise(n, cycles):
    data = series(n, 0.0).assign(truth=lambda d: np.sin(2 * np.pi * cycles * d.t / n))
    result = SSANOVA("I(truth + 0.3 * e) ~ s(t)", data, errors=AR1("t")).fit()
    assert abs(result.hyperparams.estimate["rho"]) < 0.15
    assert np.mean((result.fittedvalues - data.truth) ** 2) < 0.03


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
def test_a_random_walk_and_a_constant_give_finite_fits(engine):
    data = series(200, 0.0).assign(walk=lambda d: d.e.cumsum(), flat=3.0, line=lambda d: d.t / 7)
    for response in ("walk", "flat", "line"):
        result = SSANOVA(f"{response} ~ s(t)", data, errors=AR1("t")).fit(engine=engine)
        assert result.converged
        # A random walk has no variance, so that of the errors may have no upper limit.
        assert np.isfinite(result.hyperparams[["estimate", "ci_lower"]]).all(axis=None)
        assert np.isfinite(result.get_prediction().summary_frame()).all(axis=None)
        assert "Rho:" in str(result.summary())
        assert response == "walk" or np.abs(result.resid).max() < 1e-8
        assert response != "walk" or result.hyperparams.ci_lower["rho"] > 0.7


def test_uncorrelated_errors_at_irregular_times_have_a_useful_interval():
    data = series(300, 0.0, seed=2).assign(t=lambda d: d.t + 0.4 * np.sin(d.t))
    low, high = SSANOVA("e ~ t", data, errors=AR1("t")).fit().hyperparams.loc["rho"].iloc[1:]
    assert 0 <= low < 1e-3 < high < 0.3


@pytest.mark.parametrize("times", ["regular", "gaps", "irregular"])
def test_many_rows_in_any_order_and_on_dask(times):
    rng, n = np.random.default_rng(0), 45_000
    gaps = {"regular": 1.0, "gaps": rng.choice([1, 1, 1, 3], n), "irregular": rng.uniform(1, 2, n)}
    data = series(n, 0.5).assign(x=rng.random(n), w=rng.uniform(1, 2, n), g=lambda d: d.t // 7000)
    data["t"], data["y"] = np.cumsum(gaps[times] * np.ones(n)), np.sin(6 * data.x) + data.e
    data.loc[8990:13600, "y"] = np.nan  # a whole partition, and the ends of its neighbours
    wanted, shuffled, lazy = (
        SSANOVA("y ~ s(x) + s(t)", rows, weights="w", errors=AR1("t", "g")).fit(rank=12)
        for rows in (
            data,
            data.sample(frac=1, random_state=0),
            dd.from_pandas(data, npartitions=10),
        )
    )
    for got in (shuffled, lazy):
        assert_allclose(got.hyperparams, wanted.hyperparams, rtol=1e-5)
        assert_allclose(got.predict(data[:50]), wanted.predict(data[:50]), atol=1e-5)
        assert got.llf == pytest.approx(wanted.llf)
    assert_allclose(lazy.wresid.compute(), wanted.wresid, atol=1e-5)
    assert str(lazy.summary()) == str(wanted.summary())


@pytest.mark.parametrize("order", [["t"], ["g", "x"], ["half", "g", "t"]])
def test_dask_rows_must_be_sorted(order):
    data = simulate("regular").assign(half=lambda d: d.t > 8).sort_values(order, ignore_index=True)
    with pytest.raises(SSANOVAError, match=r"sorted by group and time.*\['g', 't'\]"):
        model(dd.from_pandas(data, npartitions=2))


def test_a_tie_between_partitions_is_noticed():
    data = series(40, 0.5).assign(t=lambda d: d.t - (d.t >= 20))
    with pytest.raises(SSANOVAError, match="same time"):
        SSANOVA("e ~ t", dd.from_pandas(data, npartitions=2), errors=AR1("t"))


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
@pytest.mark.parametrize("rho", [None, 0.4])
def test_refit_and_copies(engine, rho, tmp_path):
    data = simulate("gaps")
    result, y = model(data, rho).fit(engine=engine), simulate("gaps").y + np.sin(data.t)
    wanted = model(data.assign(y=y), rho).fit(engine=engine)
    result.save(tmp_path / "model")
    copies = [ssanova.load(tmp_path / "model"), pickle.loads(pickle.dumps(result))]
    for other in (result, *copies, copy.deepcopy(result)):
        assert str(other.summary()) == str(result.summary())
        assert_allclose(other.wresid, result.wresid)
        assert_allclose(other.refit(y).wresid, wanted.wresid, atol=1e-3)
    if engine == "lowrank":
        result.save(tmp_path / "small", rows=False)
        assert str(ssanova.load(tmp_path / "small").summary()) == str(result.summary())


def test_plots_show_whitened_residuals_and_the_profiled_score():
    result = model(simulate("regular")).fit()
    shown = result.plot_residuals()[0].collections[0].get_offsets()[:, 1]
    assert np.corrcoef(shown, result.wresid)[0, 1] == pytest.approx(1)
    scores = result.plot_score().lines[0].get_ydata()
    assert np.nanmin(scores) == pytest.approx(result.score)


DATA = simulate("regular").assign(word=lambda d: d.t.map("day {}".format), id=range(80))


@pytest.mark.parametrize(
    "change, errors, message",
    [
        ({}, lambda: AR1("t"), "one row at each time.*t = .*by="),
        ({"t": DATA.t.replace(3, 2)}, lambda: AR1("t", "g"), "same time.*t = 2.0 and g = "),
        ({"t": DATA.t.replace(3, np.nan)}, lambda: AR1("t", "g"), "'t' is missing in 5 rows"),
        ({"t": DATA.t.replace(3, np.inf)}, lambda: AR1("t", "g"), "infinite"),
        ({}, lambda: AR1("t", "g", rho=1), "strictly between -1 and 1"),
        ({}, lambda: AR1("t", "g", rho=-1.5), "strictly between -1 and 1"),
        ({}, lambda: AR1("t", "g", rho=np.nan), "strictly between -1 and 1"),
        ({}, lambda: AR1("t", "g", rho="0.5"), "must be a number"),
        ({}, lambda: AR1("t", "g", rho=-0.5, step=0.7), "negative rho needs gaps that are whole"),
        ({}, lambda: AR1("t", "g", step=0), "positive"),
        ({}, lambda: AR1("t", "g", step="1D"), "holds numbers, so step="),
        ({}, lambda: AR1("t", "g", step="often"), "not a duration"),
        ({}, lambda: AR1("tt", "g"), "Did you mean 't'"),
        ({}, lambda: AR1("word", "g"), "numbers or dates"),
        ({}, lambda: AR1("t", "id"), "single row"),
        ({}, lambda: AR1("t", "t"), "cannot be in by="),
        ({}, lambda: AR1(DATA.t), "name of the time column"),
        ({}, lambda: AR1("t", DATA.g), "by= takes the name"),
        ({}, lambda: "ar1", "must be an ssanova.AR1"),
    ],
)
def test_refusals(change, errors, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA("y ~ s(x)", DATA.assign(**change), errors=errors())


def test_a_missing_time_is_refused_even_in_the_formula_but_not_in_a_blank_row():
    data = series(50, 0.5).astype(float)
    data.loc[7, "t"] = np.nan
    with pytest.raises(SSANOVAError, match="'t' is missing in 1 row"):
        SSANOVA("e ~ s(t)", data, errors=AR1("t"))
    weighted = SSANOVA("e ~ s(t)", data, errors=AR1("t"), weights=1 * data.t.notna())
    assert weighted.fit().nobs == 49
    data.loc[7, "e"] = np.nan
    assert SSANOVA("e ~ s(t)", data, errors=AR1("t")).fit().nobs == 49
