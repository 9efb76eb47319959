"""Forecasts against kriging, and the distribution of a response over a latent process."""

import numpy as np
import pandas as pd
import pytest
from latent_series import covariance, fit, simulate
from numpy.testing import assert_allclose
from scipy import integrate, stats

from ssanova import AR1, SSANOVA, SSANOVAError, ZeroInflated, load


def later(data, steps):
    """Return rows some steps after the end of each series."""
    ends = data.groupby("g", as_index=False).t.max()
    return pd.concat([ends.assign(t=ends.t + h, x=0.5, w=1.5) for h in steps], ignore_index=True)


@pytest.mark.parametrize("nugget", [False, True])
def test_a_gaussian_forecast_is_kriging(nugget):
    data = simulate("gaussian")
    result = SSANOVA("y ~ x", data, weights="w", errors=AR1("t", "g", nugget=nugget)).fit()
    new, own = later(data, [1, 2.5, 9]), result.hyperparams.estimate
    both = pd.concat([data, new])
    if nugget:
        V = covariance(both, both, own["rho"], own["AR1 variance"]) + np.diag(own["scale"] / both.w)
    else:
        V = covariance(both, both, own["rho"], own["scale"]) / np.sqrt(np.outer(both.w, both.w))
    S, n = np.column_stack([np.ones(len(both)), both.x]), len(data)
    gains = np.linalg.solve(V[:n, :n], V[:n, n:]).T
    rest = S[n:] - gains @ S[:n]
    variance = np.diag(V[n:, n:] - gains @ V[:n, n:] + rest @ result.cov_params().values @ rest.T)
    found = result.forecast(new, weights="w").summary_frame()
    assert_allclose(found["mean"], S[n:] @ result.params + gains @ result.resid, atol=1e-9)
    reach = stats.t.ppf(0.975, result.df_resid) * np.sqrt(variance)
    assert_allclose(found.obs_ci_upper - found["mean"], reach, rtol=5e-3 if nugget else 1e-8)


MODELS = {
    "poisson": ("poisson", {}),
    "nugget": ("gaussian", {}),
    "plain": ("gaussian", {"errors": AR1("t", "g")}),
    "variance": ("gaussian", {"errors": AR1("t", "g"), "variance": "~ w"}),
    "inflated": ("poisson", {"family": ZeroInflated("poisson")}),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_forecast_fades_to_the_prediction_which_a_new_series_gets(name, tmp_path):
    family, model = MODELS[name]
    data, model = simulate(family, 20, 15, rho=0.8), dict(model)
    result = fit(data, model.pop("family", family), "y ~ s(x) + re(g)", **model)
    for new in later(data, [500]), later(data, [-5]).assign(g="elsewhere"):
        assert_allclose(
            result.forecast(new).summary_frame(), result.get_prediction(new).summary_frame()
        )
    new = later(data, [1])
    near, far = result.forecast(new).summary_frame(), result.get_prediction(new).summary_frame()
    recent = data.sort_values("t").groupby("g").u.last()
    assert np.corrcoef(near["mean"] - far["mean"], recent)[0, 1] > 0.5
    result.save(tmp_path / "fit")
    assert_allclose(load(tmp_path / "fit").forecast(new).summary_frame(), near)
    result.save(tmp_path / "fit", rows=result.engine == "exact" or name == "variance")
    assert_allclose(load(tmp_path / "fit").get_prediction(new).summary_frame(), far)


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_one_step_intervals_cover_and_are_narrower_than_marginal_ones(family):
    data = simulate(family, 600, 9, gaps=[1], rho=0.9, sd=0.9)
    result, new = fit(data[data.t < 9], family), data[data.t == 9]
    near, far = (f(new).summary_frame() for f in (result.forecast, result.get_prediction))
    assert 0.93 < new.y.between(near.obs_ci_lower, near.obs_ci_upper).mean() < 0.99
    assert np.median(near.obs_ci_upper - near.obs_ci_lower) < 0.6 * np.median(far.obs_ci_upper)


def test_dates_several_groups_and_missing_values():
    data = simulate("poisson", 4)
    numbers, new = fit(data, "poisson"), later(data, [1, 3])

    def recoded(frame):
        t = pd.Timestamp("2021-03-01", tz="UTC") + pd.to_timedelta(frame.t, "D")
        return frame.assign(t=t, a=frame.g < "site 2", b=frame.g.str[-1].astype(int) % 2)

    result = fit(recoded(data), "poisson", errors=AR1("t", ["a", "b"]))
    asked = recoded(new).assign(b=lambda frame: frame.b.astype(float))
    asked["t"] = asked.t.dt.tz_convert("Asia/Tokyo").mask(asked.index == 0)
    asked.loc[1, "x"], asked.loc[2, "b"] = np.nan, np.nan
    found = result.forecast(asked).predicted_mean
    assert found[:3].isna().all() and not len(result.forecast(asked[:0]).summary_frame())
    assert_allclose(found[3:], numbers.forecast(new).predicted_mean[3:], rtol=1e-6)


def test_a_negative_correlation_alternates():
    data = simulate("gaussian", 1, 200, gaps=[1], rho=-0.7)
    result, new = fit(data, "gaussian"), later(data, [1, 2, 3])
    shifts = (result.forecast(new).predicted_mean - result.predict(new)).to_numpy()
    assert_allclose(shifts[1:] / shifts[:-1], result.hyperparams.estimate["rho"])
    with pytest.raises(SSANOVAError, match="whole steps ahead"):
        result.forecast(later(data, [0.5]))


def test_errors(tmp_path):
    data = simulate("gaussian")
    result, new = fit(data, "gaussian"), later(data, [1])
    with pytest.raises(SSANOVAError, match=r"3 rows are not, such as .* g = site 0, whose series"):
        result.forecast(later(data, [1, 0]))
    with pytest.raises(SSANOVAError, match="no column 'g'"):
        result.forecast(new.drop(columns="g"))
    with pytest.raises(SSANOVAError, match="held numbers in the fit"):
        result.forecast(new.assign(t=pd.Timestamp("2020")))
    with pytest.raises(SSANOVAError, match="needs a model with errors=AR1"):
        SSANOVA("y ~ x", data).fit().forecast(new)
    result.save(tmp_path / "fit", rows=False)
    with pytest.raises(SSANOVAError, match="needs the rows of the fit"):
        load(tmp_path / "fit").forecast(new)


@pytest.mark.parametrize("exposure", [1, 3_000])
def test_the_distribution_of_counts_is_averaged_over_the_process(exposure):
    data = simulate("poisson")
    data["y"] = np.random.default_rng(0).poisson(exposure * np.exp(1 + data.u))
    result, some = fit(data, "poisson"), data[:6]
    sd, means = np.sqrt(result.hyperparams.estimate["AR1 variance"]), result.predict(some).values
    z = np.linspace(-8, 8, 200_001)[:, None]

    def averaged(function, y):
        return integrate.trapezoid(
            function(y, means * np.exp(sd * z)) * stats.norm.pdf(z), z, axis=0
        )

    assert_allclose(np.exp(result.logpdf(some)), averaged(stats.poisson.pmf, some.y.values), 2e-3)
    assert_allclose(result.cdf(some), averaged(stats.poisson.cdf, some.y.values), atol=1e-4)
    quantile = result.ppf(0.8, some).to_numpy()
    below, at = (averaged(stats.poisson.cdf, quantile - k) for k in (1, 0))
    assert (below < 0.8001).all() and (at > 0.7999).all()
    draws = result.sample(20_000, some[:1], seed=0).y
    assert draws.mean() == pytest.approx(means[0] * np.exp(sd**2 / 2), rel=0.02)


def test_the_quantiles_of_a_nugget_have_both_variances():
    result = fit(data := simulate("gaussian"), "gaussian")
    sd = np.sqrt(result.hyperparams.estimate[["scale", "AR1 variance"]].sum())
    assert_allclose(result.ppf(0.03), stats.norm.ppf(0.03, result.fittedvalues, sd), atol=1e-3)
    assert_allclose(result.logpdf(), stats.norm.logpdf(data.y, result.fittedvalues, sd), atol=1e-3)
