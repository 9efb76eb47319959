"""The families with parameters of their own, against scipy, statsmodels and sums by brute force."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from responses import RESPONSES
from scipy import optimize, special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

import ssanova
from ssanova import SSANOVA, Bounds, Monotone, SSANOVAError, SSANOVAWarning, compare
from ssanova._likelihoods.families.tweedie import Tweedie
from ssanova._likelihoods.links import Link
from ssanova.sklearn import SSANOVARegressor

FAMILIES = ["t", "inversegaussian", "tweedie", "beta", "ordinal"]


def simulate(family, n=240, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 3)), columns=["x", "z", "w"]).assign(g=np.arange(n) % 12)
    data["eta"] = np.sin(5 * data.x) + data.z + rng.normal(0, 0.3, 12)[data.g]
    return data.assign(y=RESPONSES[family](rng, data.eta.to_numpy()), w=data.w + 0.5)


def tweedie_terms(y, mean, power, scale):
    """Return the log chance of each count of gamma variables, and their distribution."""
    rate, shape = mean ** (2 - power) / (scale * (2 - power)), (2 - power) / (power - 1)
    j = np.arange(1, 3000)[:, None]
    return stats.poisson.logpmf(j, rate), stats.gamma(j * shape, scale=mean / rate / shape), rate


def log_density(family, result, y, w):
    mean, own = result.fittedvalues.to_numpy(), result.hyperparams.estimate
    if family == "t":
        return stats.t.logpdf(y, own["df"], mean, np.sqrt(own["scale"] / w))
    if family == "beta":
        return stats.beta.logpdf(y, *own["precision"] * w * np.array([mean, 1 - mean]))
    if family == "inversegaussian":
        return stats.invgauss.logpdf(y, mean * own["scale"] / w, scale=w / own["scale"])
    if family == "ordinal":
        return w * np.log(result.predict_proba().to_numpy()[range(len(y)), y.astype(int) - 1])
    chances, sums, rate = tweedie_terms(y, mean, own["power"], own["scale"] / w)
    return np.where(y > 0, special.logsumexp(chances + sums.logpdf(y + (y == 0)), axis=0), -rate)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_likelihood_is_that_of_the_distribution(family):
    data = simulate(family)
    result = SSANOVA("y ~ s(x) + z", data, family=family, weights="w").fit()
    assert result.llf == pytest.approx(log_density(family, result, data.y, data.w.values).sum())
    assert np.sum(result.resid_deviance**2) == pytest.approx(result.deviance)


@pytest.mark.parametrize("power", [1.01, 1.3, 1.99])
@pytest.mark.parametrize("scale", [0.1, 1.0, 30.0])
def test_tweedie_sums_are_the_whole_ones(power, scale):
    family, p = Tweedie(Link("log"), power, variation=scale), np.linspace(0.001, 0.999, 20)
    ones, (chances, sums, rate) = np.ones(20), tweedie_terms(None, 1.0, power, scale)
    y = family.quantile(p, ones, ones)
    assert_allclose(y > 0, p > np.exp(-rate))
    y, p = y[y > 1e-80], p[y > 1e-80]
    assert_allclose(np.exp(-rate) + np.sum(np.exp(chances) * sums.cdf(y), axis=0), p, atol=1e-6)
    many = np.resize(np.linspace(0.9, 1.1, 20), 5_000)
    chances, sums, _ = tweedie_terms(None, many[:20], power, scale)
    wanted = special.logsumexp(chances + sums.logpdf(many[:20]), axis=0)
    assert_allclose(family.saturated(many, 1 + 0 * many, 1.0)[:20], wanted, atol=1e-6)


def test_ratings_with_linear_terms_are_the_proportional_odds_model():
    data = simulate("ordinal").assign(x=lambda d: 3 * d.eta)
    grades = pd.Categorical.from_codes(data.y - 1, [*"dcba"], ordered=True)
    ours = SSANOVA("y ~ x + z", data.assign(y=grades), family="ordinal").fit("ml", tol=1e-9)
    theirs = OrderedModel(grades.codes, data[["x", "z"]], distr="logit").fit(
        method="newton", disp=0
    )
    assert_allclose(ours.params[1:], theirs.params[:2], rtol=1e-4)
    assert_allclose(ours.bse[1:], theirs.bse[:2], rtol=1e-3)
    assert ours.anova().statistic["x"] == pytest.approx(theirs.tvalues["x"] ** 2, rel=2e-3)
    assert_allclose(ours.predict_proba(), theirs.predict(), atol=1e-3)
    assert list(ours.predict_proba(data[:2])) == [*"dcba"]
    assert_allclose(ours.predict(), ours.predict_proba() @ np.arange(4))
    cuts, eta = ours.hyperparams.estimate, ours.predict(which="linear").to_numpy()
    assert list(cuts.index) == ["cut(d | c)", "cut(c | b)", "cut(b | a)"]
    below = ours.predict_proba().cumsum(axis=1).iloc[:, :3]
    assert_allclose(below, special.expit(cuts.to_numpy() - eta[:, None]))


def test_two_ratings_are_the_binomial():
    data = simulate("ordinal").assign(y=lambda d: 1.0 * (d.y > 2))
    ours, binomial = (SSANOVA("y ~ s(x)", data, family=f).fit() for f in ("ordinal", "binomial"))
    frames = (own.get_prediction().summary_frame().iloc[:, :4] for own in (ours, binomial))
    assert_allclose(*frames, atol=1e-3)


def test_proportions_with_linear_terms_are_beta_regression():
    data = simulate("beta", 1_000).assign(x=lambda d: d.eta - d.z)
    ours = SSANOVA("y ~ x + z", data, family="beta").fit("ml", tol=1e-9)
    theirs = BetaModel.from_formula("y ~ x + z", data).fit(disp=0)
    assert_allclose([*ours.params, np.log(ours.family.precision)], theirs.params, rtol=1e-3)
    assert_allclose(ours.bse, theirs.bse[:3], rtol=0.03)
    limits = np.exp(theirs.conf_int().iloc[-1])
    assert_allclose(ours.hyperparams.loc["precision"].iloc[1:], limits, rtol=0.02)


def test_a_t_fit_with_linear_terms_maximises_the_likelihood():
    data = simulate("t").assign(y=lambda d: d.y - d.eta + d.x)
    ours = SSANOVA("y ~ x", data, family="t").fit("ml", tol=1e-9)

    def loss(v):
        return -stats.t.logpdf(data.y, v[3], v[0] + v[1] * data.x, np.sqrt(v[2])).sum()

    best = optimize.minimize(loss, [0, 1, 0.2, 4], method="Nelder-Mead", tol=1e-8)
    assert_allclose([*ours.params, ours.scale, ours.family.df], best.x, rtol=2e-3, atol=1e-4)
    assert compare(ours).loglik.iloc[0] == pytest.approx(-best.fun)


@pytest.mark.parametrize(
    "family",
    [*(sm.families.Tweedie(var_power=p) for p in (1, 1.4, 2)), sm.families.InverseGaussian()],
)
@pytest.mark.filterwarnings("ignore:The InverseSquared")
def test_statsmodels_families_keep_their_meaning(family):
    data = simulate("inversegaussian").assign(y=lambda d: d.y / np.exp(d.eta - d.z / 3))
    ours = SSANOVA("y ~ z", data, family=family).fit(tol=1e-10)
    theirs = sm.GLM.from_formula("y ~ z", data, family=family).fit()
    assert_allclose(ours.params, theirs.params, rtol=1e-4, atol=1e-6)
    assert ours.deviance == pytest.approx(theirs.deviance)
    assert_allclose(ours.resid_pearson, theirs.resid_pearson, atol=1e-4)
    assert_allclose(ours.family.variance(2.0), family.variance(2.0))


@pytest.mark.parametrize("family", FAMILIES)
def test_every_way_to_the_fit_agrees(family, tmp_path):
    data, formula = simulate(family), "y ~ s(x) + z + re(g) + offset(w / 9)"
    model = {"family": family, "weights": "w"}
    exact, low = (SSANOVA(formula, data, **model).fit(engine=own) for own in ("exact", "lowrank"))
    lazy = SSANOVA(formula, dd.from_pandas(data, npartitions=3), **model).fit()
    low.save(tmp_path / "model", rows=False)
    wanted = exact.get_prediction(data[:9]).summary_frame()
    for other in (low, lazy, ssanova.load(tmp_path / "model")):
        assert_allclose(
            other.get_prediction(data[:9]).summary_frame(), wanted, rtol=0.02, atol=0.01
        )
        assert_allclose(other.hyperparams, exact.hyperparams, rtol=0.03, atol=2e-3)
        assert other.anova().pvalue["s(x)"] < 1e-4
        assert family in str(other.summary())
    assert_allclose(lazy.wresid.compute(), low.wresid, atol=0.01)
    assert_allclose(exact.refit(data.y).fittedvalues, exact.fittedvalues)
    regressor = SSANOVARegressor(formula[4:], family=family).fit(data, data.y, data.w)
    assert_allclose(regressor.predict(data), SSANOVA(formula, data, **model).fit().fittedvalues)
    table = compare(SSANOVA(formula.replace("s(x) + ", ""), data, **model).fit(), exact)
    assert table.pvalue.iloc[1] < 1e-4
    assert len(exact.plot_residuals()) == 4


@pytest.mark.parametrize("family", ["t", "inversegaussian", "tweedie"])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_the_response_do_not_matter(family, unit):
    data = simulate(family)
    plain, scaled = (
        SSANOVA(f"I(y * {u}) ~ s(x) + z", data, family=family).fit() for u in (1, unit)
    )
    frames = [own.get_prediction().summary_frame() for own in (plain, scaled)]
    assert_allclose(frames[1] / unit, frames[0], rtol=5e-3, atol=2e-3)


@pytest.mark.parametrize("family", [*FAMILIES, "gamma", "poisson", "negativebinomial"])
def test_new_responses_fall_within_their_intervals(family):
    data = simulate(family, 6_000)
    result = SSANOVA("y ~ s(x) + z + re(g)", data[:1500], family=family).fit()
    found = result.get_prediction(data[1500:]).summary_frame(0.1)
    y, limits = data.y[1500:], (found.obs_ci_lower, found.obs_ci_upper)
    assert y.between(*limits, "neither").mean() < 0.92 > 0.88 < y.between(*limits).mean()
    assert stats.kstest(result.resid_quantile, "norm").pvalue > 0.01
    assert not result.check().advice.any()


@pytest.mark.parametrize("size", [10, 1e8])
def test_outliers_leave_a_t_fit_alone(size):
    data = simulate("gaussian")
    clean = SSANOVA("y ~ s(x) + z", data).fit().get_prediction()
    data.loc[::20, "y"] += size
    result = SSANOVA("y ~ s(x) + z", data, family="t").fit()
    assert np.mean(((result.fittedvalues - clean.predicted_mean) / clean.se_mean) ** 2) < 0.7


def test_a_parameter_at_its_limit_gives_the_limiting_fit():
    rng, data = np.random.default_rng(1), simulate("gamma")
    data["flat"] = np.sin(5 * data.x) + rng.uniform(-1, 1, len(data))
    data["bounded"] = np.exp(
        np.sin(5 * data.x) + rng.normal(0, 0.2, len(data)) * (2 + np.sin(5 * data.x))
    )
    for response, family, limit in ("flat", "t", "Gaussian"), ("bounded", "tweedie", "gamma"):
        ours, theirs = (
            SSANOVA(f"{response} ~ s(x)", data, family=f).fit() for f in (family, limit)
        )
        assert ours.converged
        assert f"this is the {limit} fit" in str(ours.summary())
        assert_allclose(ours.fittedvalues, theirs.fittedvalues, rtol=5e-3, atol=1e-3)
    counts = SSANOVA("y ~ s(x) + z + re(g)", simulate("poisson"), family="tweedie").fit()
    assert counts.converged
    assert "limit next to 1" in str(counts.summary())


@pytest.mark.parametrize(("family", "end"), [("tweedie", 0), ("ordinal", 4)])
def test_a_level_at_the_end_of_the_range_is_separated(family, end):
    data = simulate(family).assign(y=lambda d: d.y.where(d.g > 0, end))
    with pytest.warns(SSANOVAWarning, match="separated"):
        result = SSANOVA("y ~ s(x) + I(g == 0)", data, family=family).fit()
    rest = SSANOVA("y ~ s(x)", data[data.g > 0], family=family).fit().fittedvalues
    assert_allclose(result.fittedvalues[data.g > 0], rest, rtol=0.02)


@pytest.mark.parametrize(
    ("response", "family", "message"),
    [
        ("np.round(x, 1)", "beta", "quasibinomial"),
        ("I(100 * x)", "beta", "percentage"),
        ("I(x - 0.5)", "tweedie", "zero or more"),
        ("np.round(x)", "inversegaussian", "tweedie"),
        ("C(g)", "ordinal", "ordered=True"),
        ("I(0 * x)", "ordinal", "two levels"),
        ("x", "ordinal", "limit is 30"),
        ("x + z", "beta", "Only the binomial"),
    ],
)
def test_a_response_out_of_range_is_refused_with_a_remedy(response, family, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA(f"{response} ~ z", simulate("t"), family=family)


@pytest.mark.parametrize("family", FAMILIES[:1] + FAMILIES[2:])
def test_a_gaussian_fit_is_advised_to_use_the_family(family):
    with warnings.catch_warnings(action="ignore", category=SSANOVAWarning):
        result = SSANOVA("y ~ s(x) + z + re(g)", simulate(family, 800)).fit()
    assert f"family={family!r}" in " ".join(result.check().advice)


def test_constraints_on_counts_maximise_the_likelihood_within_them():
    data, at = simulate("poisson"), np.linspace(0.05, 0.95, 7)
    shape = [Monotone("x", at=at), Bounds(upper=0.8, at={"x": at})]
    with warnings.catch_warnings(action="ignore", category=SSANOVAWarning):
        ours = SSANOVA(
            "y ~ x + I(x**2)", data.assign(x=1 - data.x), family="poisson", constraints=shape
        ).fit()
    X, B = (np.vander(x, 3, increasing=True) for x in (1 - data.x, at))
    slopes = np.diff(B, axis=0)
    limits = optimize.LinearConstraint(slopes, lb=0), optimize.LinearConstraint(B, ub=0.8)
    best = optimize.minimize(
        lambda b: np.mean(np.exp(X @ b) - data.y * (X @ b)),
        np.zeros(3),
        constraints=limits,
        tol=1e-12,
    )
    assert_allclose(ours.predict(which="linear"), X @ best.x, atol=2e-3)


@pytest.mark.parametrize("family", ["binomial", "negativebinomial", "gamma", *FAMILIES])
@pytest.mark.parametrize("engine", ["exact", "lowrank"])
def test_a_monotone_dose_response(family, engine):
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"x": rng.random(600)}).assign(eta=lambda d: 1.5 * np.tanh(12 * d.x - 6))
    data["y"] = RESPONSES[family](rng, data.eta.to_numpy())
    free, held = (
        SSANOVA("y ~ s(x)", data, family=family, constraints=own).fit(engine=engine)
        for own in ((), Monotone("x"))
    )
    slopes = [np.diff(own.predict(own.grid("x"), which="linear")).min() for own in (free, held)]
    errors = [np.var(own.predict(which="linear") - data.eta) for own in (free, held)]
    assert slopes[0] < -1e-3 < -1e-5 < slopes[1]
    assert errors[1] < 1.2 * errors[0]
    assert held.converged
    assert abs(held.score - free.score) < 0.05
    assert "Monotone" in str(held.summary())
