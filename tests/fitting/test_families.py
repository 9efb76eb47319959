import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats
from scipy.special import expit

from ssanova import SSANOVA, SSANOVAError, SSANOVAWarning
from ssanova._engines.exact.problem import KernelProblem
from ssanova._fitting.steering import plan

from hard_shapes import hard_shapes
from marks import misspecified

R_OUTPUT = Path(__file__).parents[1] / "r_output"
DATA = pd.read_csv(R_OUTPUT / "simulated.csv")
links = sm.families.links
FAMILIES = {
    "probit": sm.families.Binomial(links.Probit()),
    "cloglog": sm.families.Binomial(links.CLogLog()),
    "inverse gamma": sm.families.Gamma,
    "log gaussian": sm.families.Gaussian(links.Log()),
    "sqrt poisson": sm.families.Poisson(links.Sqrt()),
}
pytestmark = pytest.mark.filterwarnings("ignore:The (InversePower|Identity) link")


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
@pytest.mark.parametrize(
    "case",
    json.loads((R_OUTPUT / "mgcv.json").read_text()),
    ids=lambda c: f"{c['name']} {c['method']}",
)
@misspecified
def test_against_mgcv(case, engine):
    model = SSANOVA(case["formula"], DATA, family=FAMILIES.get(case["name"], case["name"]))
    result = model.fit(case["method"], engine=engine)
    got = result.get_prediction(DATA[:25])
    assert result.converged
    assert np.max(np.abs(got.predicted_mean - case["mean"]) / case["se"]) < 0.05
    np.testing.assert_allclose(got.se_mean, case["se"], rtol=0.03)
    assert result.scale == pytest.approx(case["scale"], rel=5e-3)
    assert getattr(result.family, "alpha", 0) == pytest.approx(case["dispersion"], rel=0.02)


@pytest.mark.parametrize(
    "response, family",
    [
        ("count", sm.families.Poisson()),
        ("binary", sm.families.Binomial()),
        ("binary", sm.families.Binomial(links.LogLog())),
        ("binary", sm.families.Binomial(links.Cauchy())),
        ("spread", sm.families.NegativeBinomial(alpha=0.4)),
    ],
)
@misspecified
def test_without_smooth_terms_it_is_a_glm(response, family):
    formula = f"{response} ~ x + z + g"
    got, wanted = (
        SSANOVA(formula, DATA, family=family).fit(),
        smf.glm(formula, DATA, family=family).fit(tol=1e-13),
    )
    for name in ("params", "bse", "tvalues"):
        np.testing.assert_allclose(
            getattr(got, name)[wanted.params.index], getattr(wanted, name), rtol=1e-4
        )
    assert (got.deviance, got.llf, got.aic) == pytest.approx(
        (wanted.deviance, wanted.llf, wanted.aic)
    )
    np.testing.assert_allclose(got.hat_diag, wanted.get_hat_matrix_diag(observed=False), rtol=1e-4)


@pytest.mark.parametrize("method", ["reml", "gcv", "ubre"])
def test_the_optimum_is_a_minimum_of_the_score(method):
    model = SSANOVA("binary ~ s(x) + s(z)", DATA, family="binomial")
    result = model.fit(method)
    for change in ([1.1, 1], [0.9, 1], [1, 1.1], [1, 0.9]):
        assert model.fit(method, smoothing=result.smoothing * change).score > result.score


def test_every_form_of_a_binomial_response():
    data = DATA.assign(
        flag=DATA.binary == 1, label=np.where(DATA.binary, "yes", "no"), rest=1 - DATA.binary
    )
    fits = [
        SSANOVA(f"{left} ~ s(x)", data, family="binomial").fit().fittedvalues
        for left in ("binary", "flag", "label", "binary + rest")
    ]
    np.testing.assert_allclose(fits[1:], [fits[0]] * 3, rtol=1e-9)
    counts = SSANOVA("hits + I(5 - hits) ~ s(x)", DATA, family="binomial").fit()
    shares = SSANOVA("I(hits / 5) ~ s(x)", DATA, family="binomial", weights=np.full(150, 5)).fit()
    single = DATA.loc[DATA.index.repeat(5)].assign(y=lambda d: np.arange(750) % 5 < d.hits)
    trials = SSANOVA("y ~ s(x)", single, family="binomial").fit()
    np.testing.assert_allclose(shares.predict(DATA), counts.predict(DATA), rtol=1e-9)
    np.testing.assert_allclose(trials.predict(DATA), counts.predict(DATA), rtol=1e-3)


def test_intervals_map_through_the_link():
    result = SSANOVA("binary ~ s(x) + re(g)", DATA, family="binomial").fit()
    mean, linear = (
        result.get_prediction(which=which).summary_frame() for which in ("mean", "linear")
    )
    limits = ["mean", "mean_ci_lower", "mean_ci_upper"]
    np.testing.assert_allclose(mean[limits], expit(linear[limits]))
    np.testing.assert_allclose(result.components().sum(axis=1), linear["mean"], atol=1e-10)


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
@pytest.mark.parametrize(
    "formula, family, y",
    [
        ("y ~ s(x)", "binomial", DATA.x > 0.5),
        ("y ~ s(x)", "binomial", DATA.x.between(0.3, 0.6)),
        ("y ~ s(x)", "binomial", 0 * DATA.x),
        ("y ~ s(x) + g", "binomial", DATA.binary * (DATA.g != "b")),
        ("y ~ s(x) + g", "poisson", DATA["count"] * (DATA.g != "b")),
    ],
    ids=["by a line", "by a curve", "no events", "by a level", "zero counts"],
)
@misspecified
def test_separated_data_give_a_finite_fit_and_a_warning(formula, family, y, engine):
    with pytest.warns(SSANOVAWarning, match="separated"):
        result = SSANOVA(formula, DATA.assign(y=y), family=family).fit(engine=engine)
    assert result.converged
    assert np.isfinite(result.get_prediction().summary_frame()).all(axis=None)
    assert np.isfinite([*result.params, *result.bse, result.aic]).all()
    assert result.fittedvalues[y == 0].mean() < max(0.5 * y.mean(), 0.01) or "g" in formula
    assert result.fittedvalues[DATA.g == "b"].max() < 0.05 or "g" not in formula


def test_poisson_data_give_a_negative_binomial_no_dispersion():
    formula = "count ~ s(x) + s(z) + offset(np.log(w))"
    spread, poisson = (SSANOVA(formula, DATA, family=name).fit() for name in ("nb", "poisson"))
    assert spread.family.alpha < 0.02
    np.testing.assert_allclose(spread.fittedvalues, poisson.fittedvalues, rtol=0.05)


@pytest.mark.parametrize("family", ["binomial", "gamma", "negative binomial"])
def test_many_rows(family):
    rng = np.random.default_rng(0)
    x = rng.random(50_000)
    mean = expit(np.sin(8 * x)) if family == "binomial" else np.exp(1 + np.sin(8 * x))
    y = {
        "binomial": lambda: rng.binomial(1, mean),
        "gamma": lambda: rng.gamma(2, mean / 2),
        "negative binomial": lambda: rng.poisson(rng.gamma(2, mean / 2)),
    }[family]()
    result = SSANOVA("y ~ s(x)", {"x": x, "y": y}, family=family).fit()
    errors = (result.fittedvalues - mean) / result.get_prediction().se_mean
    assert result.converged
    assert np.sqrt(np.mean(errors**2)) < 1.4
    if family != "binomial":
        assert getattr(result.family, "alpha", result.scale) == pytest.approx(0.5, rel=0.04)


@pytest.mark.parametrize(
    "formula, family, options, message",
    [
        ("count ~ s(x)", "binomial", {}, "0 or 1"),
        ("g ~ s(x)", "binomial", {}, "levels"),
        ("y ~ s(x)", "poisson", {}, "counts"),
        ("count ~ s(x)", "gamma", {}, "positive"),
        ("count ~ s(x)", "poison", {}, "Did you mean 'poisson'"),
        ("size ~ s(x)", sm.families.Tweedie(var_power=2.5), {}, "from 1 to 2"),
        ("size ~ s(x)", "gamma", {"method": "ubre"}, "scale="),
    ],
)
def test_refusals(formula, family, options, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA(formula, DATA, family=family).fit(**options)


def test_steep_or_rare_is_not_separated():
    rng = np.random.default_rng(0)
    x = rng.normal(size=3000)
    for eta in (25 * x, x - 6):
        data = pd.DataFrame({"x": x, "y": rng.binomial(1, expit(eta))})
        wanted = smf.glm("y ~ x", data, family=sm.families.Binomial()).fit().params
        np.testing.assert_allclose(
            SSANOVA("y ~ x", data, family="binomial").fit().params, wanted, rtol=1e-4
        )


def test_one_separated_level_leaves_the_others_alone():
    data = DATA.assign(y=DATA.binary * (DATA.g != "b"))
    with pytest.warns(SSANOVAWarning, match="separated"):
        result = SSANOVA("y ~ x + g", data, family="binomial").fit()
    rest = SSANOVA("y ~ x + g", data[data.g != "b"], family="binomial").fit()
    np.testing.assert_allclose(result.params[rest.params.index], rest.params, atol=0.03)


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
@pytest.mark.parametrize("method", ["reml", "gcv"])
@pytest.mark.parametrize(
    "response, family",
    [("y", "gaussian"), ("count", "poisson"), ("spread", "nb"), ("size", "gamma")],
)
@misspecified
def test_a_start_is_where_the_history_begins(response, family, method, engine):
    model = SSANOVA(f"{response} ~ s(x)", DATA, family=family)
    assert model.fit(method, engine=engine, start=1e-2).history["s(x)"][0] == pytest.approx(1e-2)


def test_the_history_begins_at_the_start_however_the_ranks_grow():
    result = SSANOVA(*hard_shapes(600)["Doppler"]).fit(engine="lowrank", start=1e-6)
    assert result.history["s(x)"][0] == pytest.approx(1e-6)
    assert result.history.score.is_monotonic_decreasing
    assert result.df_model > 30


@misspecified
def test_a_family_honours_a_fine_tolerance():
    model = SSANOVA("count ~ s(x) + s(z)", DATA, family="poisson")
    coarse, fine = (model.fit(tol=tol, start=1.0) for tol in (1e-2, 1e-10))
    assert len(coarse.history) < len(model.fit(start=1.0).history) < len(fine.history)
    assert fine.converged
    assert fine.score == pytest.approx(model.fit(tol=1e-10).score, abs=1e-8)


@pytest.mark.parametrize(
    "response, family",
    [
        ("count", sm.families.Poisson()),
        ("count", sm.families.Poisson(links.Sqrt())),
        ("binary", sm.families.Binomial(links.CLogLog())),
        ("size", sm.families.Gamma(links.Log())),
        ("y", sm.families.Gaussian()),
    ],
)
@misspecified
def test_the_null_model_keeps_the_offset(response, family):
    got = SSANOVA(f"{response} ~ z + offset(w / 2)", DATA, family=family).fit()
    full, null = (
        smf.glm(f"{response} ~ {terms}", DATA, family=family, offset=DATA.w / 2).fit(tol=1e-12)
        for terms in ("z", "1")
    )
    assert got.rsquared == pytest.approx(1 - full.deviance / null.deviance, abs=1e-6)


def test_a_breakdown_is_not_given_a_cause_that_it_does_not_have(monkeypatch):
    def fail(*arguments):
        raise np.linalg.LinAlgError("the matrix is not positive definite")

    monkeypatch.setattr(KernelProblem, "factor", fail)
    for response, family in [("count", "poisson"), ("size", "gamma")]:
        with pytest.raises(SSANOVAError, match="double precision"):
            SSANOVA(f"{response} ~ s(x)", DATA, family=family).fit()


def test_a_link_that_leaves_the_range_is_named():
    data = DATA.assign(y=np.where(DATA.x < 0.7, 0, 40 * DATA.x).round())
    with pytest.raises(SSANOVAError, match=r"identity link keeps taking.*Use the log link"):
        SSANOVA("y ~ s(x)", data, family=sm.families.Poisson(links.Identity())).fit()


def test_running_out_of_turns_between_gcv_and_alpha_is_reported(monkeypatch):
    monkeypatch.setattr(plan, "_TURNS", 1)
    monkeypatch.setattr(plan, "_TURN_TOLERANCE", -1.0)
    with pytest.warns(SSANOVAWarning, match="did not converge"):
        assert not SSANOVA("spread ~ s(x)", DATA, family="nb").fit("gcv").converged


def test_alpha_is_at_the_maximum_of_the_restricted_likelihood():
    def loss(alpha):
        fit = SSANOVA("spread ~ s(x)", DATA, family=sm.families.NegativeBinomial(alpha=alpha)).fit()
        y = DATA.spread
        return len(y) * fit.score - 2 * stats.nbinom.logpmf(y, 1 / alpha, 1 / (1 + alpha * y)).sum()

    best = optimize.minimize_scalar(loss, bounds=(0.1, 2), options={"xatol": 1e-4}).x
    result = SSANOVA("spread ~ s(x)", DATA, family="nb").fit()
    assert result.family.alpha == pytest.approx(best, rel=2e-3)


@pytest.mark.parametrize("family", ["poisson", "nb"])
def test_a_poor_first_guess_does_not_inflate_the_ranks(family):
    rng = np.random.default_rng(0)
    x, z = rng.random((2, 2000))
    eta = np.sin(6 * x) + np.cos(4 * z)
    y = rng.poisson(
        np.exp(5 * eta) if family == "poisson" else np.exp(eta) * rng.gamma(0.05, 20, 2000)
    )
    result = SSANOVA("y ~ s(x) + s(z)", {"x": x, "z": z, "y": y}, family=family).fit()
    assert result.converged
    assert result._fitted.estimate.ranks.sum() < 400


def test_rare_events_and_a_rare_level_among_many_rows():
    rng = np.random.default_rng(0)
    x = rng.random(60_000)
    data = pd.DataFrame({"x": x, "g": "common", "y": rng.binomial(1, expit(np.sin(6 * x) - 6))})
    data.loc[[7, 8], ["g", "y"]] = [["rare", 0], ["rare", 1]]
    result = SSANOVA("y ~ s(x) + g", data, family="binomial").fit()
    assert result.converged
    assert result.df_model < 10
    assert result.fittedvalues[[7, 8]].sum() == pytest.approx(1, abs=0.01)


def test_a_restart_does_not_leap_over_a_gently_curved_minimum():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x = rng.integers(8, size=500)
        model = SSANOVA(
            "y ~ s(x)", {"x": x, "y": rng.poisson(np.exp(0.12 * np.cos(1.8 * x)))}, family="poisson"
        )
        assert 500 * model.fit().score < 500 * model.fit(start=1e-4).score + 0.2
