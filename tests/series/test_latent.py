"""A latent process against dense formulas, exact filters and glmmTMB."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from latent_series import RESPONSES, covariance, fit, on_a_grid, simulate
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.genmod import families

import ssanova
from ssanova import AR1, SSANOVA, SSANOVAError, SSANOVAWarning, ZeroInflated

from marks import misspecified

R_OUTPUT = Path(__file__).parents[1] / "r_output"
GLMMTMB = json.loads((R_OUTPUT / "glmmTMB.json").read_text())


def of_process(result):
    return result.hyperparams.estimate[["rho", "AR1 variance"]]


@pytest.mark.parametrize("theirs", GLMMTMB, ids=lambda case: f"{case['name']} ~ {case['terms']}")
def test_maximum_likelihood_is_glmmtmbs(theirs):
    data, name = pd.read_csv(R_OUTPUT / "latent_data.csv"), theirs["name"]
    data["others"] = data.trials - data.binomial
    response = "binomial + others" if name == "binomial" else name
    family = ZeroInflated("poisson") if name == "inflated" else name
    result = fit(data, family, f"{response} ~ {theirs['terms']}", "ml")
    assert np.abs((result.params - theirs["params"]) / theirs["bse"]).max() < 0.05
    assert_allclose(result.bse, theirs["bse"], rtol=0.03)
    # glmmTMB takes one Laplace approximation over any random effects and the process together.
    is_same = theirs["terms"] == "x" or name == "gaussian"
    assert_allclose(of_process(result), theirs["process"], rtol=2e-3 if is_same else 0.05)
    loglik = ssanova.compare(result).loglik.iloc[0]
    assert loglik == pytest.approx(theirs["loglik"], abs=0.005 if is_same else 1.0)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_a_nugget_is_generalised_least_squares(method):
    data = simulate("gaussian", gaps=(0, 0, 1, 1, 1.7, 4))
    result, S, y = fit(data, "gaussian", method=method, weights="w"), data[["x"]], data.y.values
    S = np.column_stack([np.ones(len(y)), S])

    def dense(x):
        V = covariance(data, data, special.expit(x[0]), np.exp(x[1])) + np.diag(
            np.exp(x[2]) / data.w
        )
        N = np.linalg.inv(V)
        C = np.linalg.inv(S.T @ N @ S)
        r = y - S @ (d := C @ S.T @ N @ y)
        loss = r @ N @ r + np.linalg.slogdet(V)[1] - (method == "reml") * np.linalg.slogdet(C)[1]
        return loss, d, C, np.diag(S @ C @ S.T @ N), stats.multivariate_normal.logpdf(r, cov=V)

    x = optimize.minimize(lambda x: dense(x)[0], [1.0, -1, -2]).x
    _, d, C, leverage, llf = dense(x)
    assert_allclose(
        [*of_process(result), result.scale], [special.expit(x[0]), *np.exp(x[1:])], 2e-3
    )
    assert_allclose(result.params, d, atol=1e-4)
    assert_allclose(result.cov_params(), C, rtol=5e-3)
    assert_allclose(result.hat_diag, leverage, atol=1e-4)
    assert result.llf == pytest.approx(llf, abs=0.01)


def test_the_whitened_residuals_of_a_nugget_are_its_innovations():
    data = simulate("gaussian").sort_values(["g", "t"])
    result = fit(data, "gaussian", "y ~ s(x)")
    V = covariance(data, data, *of_process(result)) + result.scale * np.eye(len(data))
    innovations = np.linalg.solve(np.linalg.cholesky(V), result.resid)
    assert_allclose(result.wresid / np.sqrt(result.scale), innovations, atol=1e-9)
    assert_allclose(result.resid_quantile, innovations, atol=2e-3)
    assert result.deviance == pytest.approx(result.scale * innovations @ innovations)


DENSITIES = {
    "binomial": lambda y, eta, own: special.expit((2 * y - 1) * eta),
    "t": lambda y, eta, own: stats.t.pdf(y, own["df"], eta, np.sqrt(own["scale"])),
    "poisson": lambda y, eta, own: stats.poisson.pmf(y, np.exp(eta)),
    "inflated": lambda y, eta, own: (
        (1 - own["zero"]) * stats.poisson.pmf(y, np.exp(eta)) + own["zero"] * (y == 0)
    ),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_where_laplaces_method_fails_the_likelihood_is_still_the_true_one(name):
    family = "poisson" if name == "inflated" else name
    data = simulate(family, sd=1.5 if name == "binomial" else 0.7, rho=0.85, length=100)
    kept = np.random.default_rng(1).random(len(data))
    if family == "poisson":  # with extra zeros, or so thinned that most counts are zero
        thinned = np.random.default_rng(2).binomial(data.y, 0.05)
        data["y"] = data.y * (kept > 0.3) if name == "inflated" else thinned
    result = fit(data, ZeroInflated(family) if name == "inflated" else family, method="ml")
    own, data["eta"] = result.hyperparams.estimate, result.predict(which="linear")
    exact = on_a_grid(
        data, lambda row, u: DENSITIES[name](row.y, row.eta + u, own), *of_process(result)
    )
    assert result.converged and own["AR1 variance"] > 0.1
    assert result.llf == pytest.approx(exact, abs=0.5)


@pytest.mark.parametrize("family", RESPONSES)
def test_every_family_finds_the_process_and_its_score_is_its_deviances(family):
    data = simulate(family, length=250, sd=1.2 if family == "binomial" else 0.6)
    result = fit(data, family)
    table = result.hyperparams
    assert result.converged and abs(result.params["x"] - 0.3) < 3 * result.bse["x"]
    for name, scale, truth in ("rho", np.arctanh, 0.7), ("AR1 variance", np.log, data.u.var()):
        found, lower, upper = scale(table.loc[name])
        assert abs(found - scale(truth)) < 3.3 * (se := (upper - lower) / 3.92) and se < 0.5

    likelihood, rows = result._fitted.estimate.likelihood, result._fitted.with_eta.rows
    rows, step = rows.at(rows.eta + 0.1), 0.01 * np.cos(data.t.to_numpy() / 3)
    above, below = (likelihood.deviance(rows.at(rows.eta + h)) for h in (step, -step))
    score = likelihood.integral(rows).filter.found.score
    assert below - above == pytest.approx(4 * score @ step, abs=0.02 * np.linalg.norm(score * step))


def test_rare_events_keep_a_finite_variance():
    """Laplace's approximation has its maximum where the variance is infinite."""
    data = simulate("binomial", length=600, sd=1.0, seed=3)
    data["y"] *= np.random.default_rng(0).random(len(data)) < 0.2
    result = fit(data, "binomial")
    assert result.converged and of_process(result)["AR1 variance"] < 3
    assert abs(result.params["x"] - 0.25) < 0.25 and -4 < result.params["Intercept"] < -2.5


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_the_order_of_rows_and_the_units_change_nothing(family):
    data = simulate(family)
    result, factor = fit(data, family, "y ~ s(x) + s(t)"), 1e9 if family == "gaussian" else 1
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(data.t, "D")
    other = data.assign(t=dates, y=factor * data.y).sort_values("x")
    other = fit(other, family, "y ~ s(x) + s(t)")
    assert_allclose(other.fittedvalues[data.index] / factor, result.fittedvalues, atol=2e-3)
    assert_allclose(other.anova().pvalue, result.anova().pvalue, atol=0.02)


@pytest.mark.parametrize("family", ["negativebinomial", "gamma", "gaussian"])
def test_a_process_without_memory_is_the_familys_dispersion(family):
    sets = [simulate(family, rho=0.0, seed=seed) for seed in range(8)]
    fits = [(data, fit(data, family)) for data in sets]
    limits = [pair for pair in fits if "cannot be told from the noise" in str(pair[1].summary())]
    assert len(limits) >= 4  # as chance gives the others a slight memory
    for data, result in limits:
        plain = SSANOVA("y ~ x", data, family=family).fit()
        assert_allclose(of_process(result), 0, atol=1e-12)
        assert_allclose(result.params, plain.params, atol=0.05 * plain.bse.min())
        assert_allclose(result.bse, plain.bse, rtol=0.01)
        assert 0 < result.hyperparams.ci_upper["AR1 variance"] < 2


def test_without_noise_a_nugget_gives_the_plain_ar1_fit():
    sets = [simulate("gaussian", seed=seed).eval("y = 0.3 * x + u") for seed in range(8)]
    fits = [(data, fit(data, "gaussian")) for data in sets]
    limits = [pair for pair in fits if "is at its lower limit" in str(pair[1].summary())]
    assert len(limits) >= 2  # as chance gives half of them a slight nugget
    for data, result in limits:
        plain = SSANOVA("y ~ x", data, errors=AR1("t", "g")).fit()
        assert_allclose(result.bse, plain.bse, rtol=5e-3)
        assert_allclose(of_process(result), plain.hyperparams.estimate[::-1], rtol=5e-3)


def test_a_trend_is_seldom_found_in_autocorrelated_counts_and_a_true_one_is():
    sets = [simulate("poisson", 1, 150, seed) for seed in range(25)]
    pvalues = [fit(data, "poisson", "y ~ x + s(t)").anova().pvalue["s(t)"] for data in sets]
    assert np.sum(np.less(pvalues, 0.05)) <= 4 and min(pvalues) > 1e-3
    data = simulate("poisson", 6, 60, sd=0.3)
    data["y"] = np.random.default_rng(0).poisson(np.exp(2 + data.u + np.sin(data.t / 20)))
    result = fit(data, "poisson", "y ~ s(t) + re(g)")
    assert result.anova().pvalue["s(t)"] < 1e-4 and result.edf["s(t)"] > 3


@pytest.mark.parametrize("family", ["negativebinomial", ZeroInflated("poisson")])
def test_the_warning_names_a_call_that_mends_it(family):
    data = simulate("poisson", 1, 400, gaps=[1], sd=0.5, seed=1)
    with pytest.warns(SSANOVAWarning, match=r"autocorrelated.* Pass errors=AR1\('t'\)\. If"):
        plain = SSANOVA("y ~ x + t", data, family=family).fit()
    mended = SSANOVA("y ~ x + t", data, family=family, errors=AR1("t")).fit()
    for result, is_shown in (plain, True), (mended, False):
        (panel,) = (ax for ax in result.plot_residuals() if "lag in t" in ax.get_xlabel())
        assert (panel.lines[0].get_ydata()[0] > 0.15) == is_shown
    assert not mended.check().advice.any()


@misspecified
def test_compare_prefers_the_process_to_a_curve_that_follows_it():
    data = simulate("poisson", 1, 300, gaps=[1])
    plain = SSANOVA("y ~ x + s(t)", data, family="negativebinomial").fit()
    table = ssanova.compare(plain, fit(data, "negativebinomial", "y ~ x + s(t)"))
    assert table.aic.diff().iloc[1] < -10 and table.pvalue.iloc[1] < 1e-4


def test_a_constant_in_varying_gives_the_fit_of_one_predictor():
    data = simulate("gaussian", length=400)
    one, two = (fit(data, "gaussian", varying=v) for v in (None, {"scale": "~ 1"}))
    assert np.abs((two.params - one.params) / one.bse).max() < 0.1
    assert_allclose(two.bse, one.bse, rtol=0.04)
    widths = one.hyperparams.ci_upper - one.hyperparams.ci_lower
    assert ((two.hyperparams - one.hyperparams).abs().max(axis=1) < 0.1 * widths).all()


def test_a_t_with_a_varying_scale_keeps_its_tails_and_its_process():
    data = simulate("t", 3, 100, seed=3)
    noise = 0.5 * np.exp(data.w - 1.25) * np.random.default_rng(12).standard_t(4, len(data))
    data["y"] = 0.3 * data.x + data.u + noise
    result = fit(data, "t", varying={"scale": "~ w"})
    assert_allclose(of_process(result), [0.7, 0.36], atol=0.15)
    assert 2.5 < result.hyperparams.estimate["df"] < 8
    slope = np.polyfit(data.w, np.log(result.predict(which="scale")), 1)[0]
    assert slope == pytest.approx(2, abs=0.8)  # two standard errors


def test_a_varying_dispersion_is_found_beneath_a_process():
    data, rng = simulate("gamma", length=200), np.random.default_rng(1)
    shape = np.exp(4.5 - 2 * data.w)
    data["y"] = np.exp(np.sin(data.x) + data.u) * rng.gamma(shape, 1 / shape)
    result = fit(data, "gamma", "y ~ s(x)", varying={"scale": "~ w"})
    slope = result.derivative(data[:1], "w", which="scale").predicted_mean.iloc[0]
    assert slope / result.predict(data[:1], which="scale").iloc[0] == pytest.approx(2, abs=0.5)
    assert_allclose(of_process(result), [0.7, 0.36], atol=0.1)
    assert result.converged and (result.anova().pvalue < 1e-4).all()


@pytest.mark.parametrize("argument", ["variance", "scale"])
def test_a_changing_variance_combines_with_gaussian_errors(argument):
    data = simulate("gaussian", length=300)
    data["y"] = 0.3 * data.x + data.u * np.exp(data.w)
    given = {"variance": "~ w"} if argument == "variance" else {"varying": {"scale": "~ w"}}
    result = SSANOVA("y ~ x", data, errors=AR1("t", "g"), **given).fit()
    rho, variances = result.hyperparams.estimate["rho"], result.predict(which="scale")
    assert np.polyfit(data.w, np.log(variances), 1)[0] == pytest.approx(2, abs=0.25)
    assert rho == pytest.approx(0.7, abs=0.06) and result.anova().pvalue[f"{argument}: w"] < 1e-6
    N = np.linalg.inv(covariance(data, data, rho) * np.sqrt(np.outer(variances, variances)))
    S = np.column_stack([np.ones(len(data)), data.x])
    assert_allclose(result.cov_params(), C := np.linalg.inv(S.T @ N @ S), rtol=1e-6)
    assert_allclose(result.params, C @ S.T @ N @ data.y, rtol=1e-6)


@pytest.mark.parametrize("family", ["poisson", "gaussian", ZeroInflated("poisson")], ids=str)
@pytest.mark.parametrize("level", [-12.0, 0.0, 12.0])
def test_an_offset_in_the_span_of_the_terms_only_moves_their_coefficients(family, level):
    data = simulate("poisson").assign(known=lambda d: level + 0.5 * d.x)
    plain, offset = (fit(data, family, f"y ~ x + s(w){more}") for more in ["", " + offset(known)"])
    assert_allclose(offset.params - plain.params, [-level, -0.5, 0], atol=2e-3)
    assert_allclose(of_process(offset), of_process(plain), rtol=5e-3)
    assert_allclose([offset.llf, *offset.fittedvalues], [plain.llf, *plain.fittedvalues], 2e-3)


def test_a_random_walk_does_not_become_a_second_intercept():
    rng = np.random.default_rng(3)
    walk = 0.1 * rng.normal(size=150).cumsum() + 0.02 * np.arange(150)
    data = pd.DataFrame({"t": range(150), "g": 0, "y": rng.poisson(np.exp(3 + walk))})
    result = fit(data, "poisson", "y ~ 1")
    rho, variance = of_process(result)
    assert rho == pytest.approx(np.exp(-1 / 149)) and variance < 3 * walk.var()
    assert "Rho is at its limit" in result.summary().as_text()


def test_series_that_wrongly_share_a_process_are_named():
    data = simulate("poisson", groups=20, length=12, gaps=(1,))
    with pytest.warns(SSANOVAWarning, match="name those in by="):
        fit(data, "poisson", errors=AR1("t"))
    shared = data.u.groupby(data.t).transform("first")
    data["y"] = np.random.default_rng(0).poisson(np.exp(1.5 + shared))
    found = fit(data, "poisson", errors=AR1("t")).check().loc["overdispersion"]
    assert found.statistic == pytest.approx(1, abs=0.2) and not found.advice


@pytest.mark.parametrize("family", ["poisson", "gaussian"])
def test_random_effects_of_short_series_are_no_fault_of_the_process(family):
    data = simulate(family, groups=100, length=4, rho=0.4, sd=0.4, gaps=(1,))
    rng = np.random.default_rng(1)
    own = rng.normal(0, 0.7, 100)[pd.factorize(data.g)[0]]
    data["y"] = RESPONSES["poisson"](rng, own + data.u) if family == "poisson" else own + data.u
    result = fit(data, family, "y ~ re(g)", errors=AR1("t", "g"))
    assert not result.check().advice["autocorrelation"]


def test_a_negative_binomial_is_never_worse_than_its_poisson():
    for seed in range(6):
        data = simulate("poisson", 1, 150, seed, rho=0.4, sd=0.15, gaps=(1,))
        slow = simulate("poisson", 1, 150, seed + 9, rho=0.97, sd=0.1, gaps=(1,)).u
        data["y"] = np.random.default_rng(seed).poisson(np.exp(4.5 + data.u + slow))
        wider, narrower = (fit(data, f, method="ml") for f in ["negativebinomial", "poisson"])
        is_absent = wider.hyperparams.estimate["AR1 variance"] == 0
        assert wider.llf > narrower.llf - (1.5 if is_absent else 0.01)


@pytest.mark.parametrize("family", ["poisson", ZeroInflated("poisson")], ids=str)
def test_the_process_counts_for_none_of_the_explained_deviance(family):
    data = simulate("poisson")
    assert fit(data, family, "y ~ 1", "ml").rsquared == pytest.approx(0, abs=1e-4)
    assert fit(data, family, "y ~ w", "ml").rsquared == pytest.approx(0.02, abs=0.02)


def test_a_level_without_events_keeps_the_process():
    data = simulate("poisson")
    data["y"] *= data.w > 0.8
    with pytest.warns(SSANOVAWarning, match="separated"):
        result = fit(data, "poisson", "y ~ x + C(w > 0.8)")
    assert_allclose(of_process(result), of_process(fit(data[data.w > 0.8], "poisson")), rtol=0.02)


def test_a_refit_keeps_the_process():
    data, other = simulate("tweedie", length=40), np.random.default_rng(0).gamma(5, 1, 120)
    again = fit(data, "tweedie").refit(other * data.y)
    assert_allclose(again.bse, fit(data.assign(y=other * data.y), "tweedie").bse, rtol=1e-6)


def test_many_rows_beyond_the_sample():
    data = simulate("poisson", 500, 50)
    data["y"] = np.random.default_rng(0).poisson(np.exp(1 + data.u + np.sin(data.w * 6)))
    result = fit(data, "poisson", "y ~ s(w)")
    assert_allclose(of_process(result), [0.7, 0.36], atol=0.025)
    assert np.std(result.predict(which="linear") - np.sin(data.w * 6)) < 0.03
    assert not result.check().advice.any()


@pytest.mark.parametrize(
    "model, message",
    [
        ({"family": "poisson", "errors": AR1("t", "g", nugget=True)}, "is for a Gaussian response"),
        ({"family": families.Gaussian(families.links.Log())}, "need nugget=True"),
        ({"family": families.Gamma()}, "outside its range. Use the log link"),
        ({"family": "poisson", "errors": AR1("t", ["g", "w"])}, "single row or time"),
        ({"errors": AR1("t")}, "pass nugget=True"),
    ],
)
def test_errors(model, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA("y ~ x", simulate("poisson"), **{"errors": AR1("t", "g")} | model)


def test_limits_of_size(monkeypatch):
    with pytest.raises(SSANOVAError, match="True or False"):
        replace(AR1("t"), nugget=0.1)
    with pytest.raises(SSANOVAError, match="Features beside a latent process"):
        fit(simulate("poisson", 3_100, 2), "poisson", "y ~ re(g)")
    monkeypatch.setattr(ssanova._limits, "LATENT_ROWS", 100)
    with pytest.raises(SSANOVAError, match="Rows with a latent process: 180"):
        fit(simulate("poisson"), "poisson")
