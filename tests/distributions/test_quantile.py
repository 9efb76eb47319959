"""Quantile regression, against the truth, statsmodels and invariances."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.signal import lfilter

from ssanova import AR1, SSANOVA, Monotone, Quantile, SSANOVAError, SSANOVAWarning, compare, load
from ssanova._likelihoods.families.quantile import Pinball
from ssanova._likelihoods.links import Link
from ssanova.sklearn import SSANOVARegressor

from distributions.simulated import NOISES, quantile_data

FORMULA = "y ~ s(x) + s(z)"
DATA, TRUTH = quantile_data("spreading")


def fit(data=DATA, q=0.9, formula=FORMULA, **model):
    return SSANOVA(formula, data, family=Quantile(q), **model).fit()


@pytest.fixture(scope="module")
def result():
    return fit()


def test_the_loss_has_its_derivatives_and_tends_to_the_pinball():
    y, eta, weights = np.linspace(-2, 2, 9), np.full(9, 0.1), np.arange(1.0, 10)
    family = Pinball(Link("identity"), 0.8, 0.3, 0.75, 0.4, 0.2)
    up, at, down = (family.deviance_at(y, eta + h, weights) for h in (1e-4, 0, -1e-4))
    assert_allclose(family.expansion(y, eta, weights, False)[0], (down - up) / 4e-4, rtol=1e-6)
    assert_allclose(family.curvature(y, eta, weights), (up - 2 * at + down) / 2e-8, rtol=1e-4)
    sharp = Pinball(Link("identity"), 0.8, 1e-9, 0.8).deviance_at(y, eta, 1.0)
    assert_allclose(sharp, 2 * (y - eta) * (0.8 - (y < eta)), atol=1e-7)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("q", [0.05, 0.5, 0.95])
def test_the_true_quantile_is_found_with_honest_errors(noise, q):
    data, truth = quantile_data(noise, 3000)
    result = fit(data, q)
    found = result.get_prediction()
    assert result.converged and (result.check().advice == "").all()
    assert 0.5 < np.sqrt(np.mean(((found.predicted_mean - truth(q)) / found.se_mean) ** 2)) < 1.5
    below = (result.resid < 0).groupby(np.floor(3 * data.x)).mean()
    assert_allclose(below, q, atol=2.5 * np.sqrt(q * (1 - q) / 1000))


@pytest.mark.parametrize("q", [0.1, 0.5])
def test_a_line_is_that_of_statsmodels_with_the_textbook_error(q):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=30_000)})
    data["y"] = data.x + rng.normal(size=len(data))
    ours, theirs = fit(data, q, "y ~ x"), smf.quantreg("y ~ x", data).fit(q)
    se = np.sqrt(q * (1 - q) / len(data)) / stats.norm.pdf(special.ndtri(q))
    assert_allclose(ours.params, theirs.params, atol=se)
    assert_allclose(ours.bse, se, rtol=0.12)
    assert ours.rsquared == pytest.approx(theirs.prsquared, abs=1e-3)


@pytest.mark.parametrize("unit, origin", [(1e-9, 0), (1e9, 0), (1, 1e8)])
def test_units_do_not_matter(result, unit, origin):
    moved = fit(DATA.assign(y=unit * DATA.y + origin))
    assert_allclose((moved.predict() - origin) / unit, result.predict(), atol=2e-3)
    assert moved.rsquared == pytest.approx(result.rsquared, abs=1e-4)


def test_a_reflected_response_has_the_reflected_quantile(result):
    assert_allclose(-fit(DATA.assign(y=-DATA.y), 0.1).predict(), result.predict(), atol=5e-3)


def test_outliers_count_only_by_their_side(result):
    wild = fit(DATA.assign(y=DATA.y.mask(result.resid > result.resid.quantile(0.995), 1e9)))
    assert np.abs(wild.predict() - result.predict()).max() < 0.1


def test_an_offset_a_refit_and_dask_give_the_same_fit(result):
    shifted = fit(DATA.assign(y=DATA.y + 50 * DATA.idle), formula=f"{FORMULA} + offset(50 * idle)")
    assert_allclose(shifted.predict() - 50 * DATA.idle, result.predict(), atol=2e-3)
    assert_allclose(result.refit(2 * DATA.y).predict(), 2 * result.predict(), atol=1e-6)
    assert_allclose(fit(dd.from_pandas(DATA, 3)).predict(DATA), result.predict(), atol=1e-6)
    estimator = SSANOVARegressor("s(x) + s(z)", family=Quantile(0.9)).fit(DATA, DATA.y)
    assert_allclose(estimator.predict(DATA), result.predict(), atol=1e-6)


def test_a_weight_repeats_its_row():
    counts = np.where(DATA.y > DATA.y.median(), 3, 1)
    found = fit(q=0.5, formula="y ~ 1", weights=counts).params.iloc[0]
    assert found == pytest.approx(np.median(DATA.y.repeat(counts)), abs=0.01)


def test_it_combines_with_groups_clusters_and_shapes():
    rng, who = np.random.default_rng(0), np.arange(1000) % 50
    data = DATA.assign(who=who, y=DATA.y + rng.normal(size=50)[who])
    assert fit(data, 0.5, f"{FORMULA} + re(who)").variances.iloc[0] == pytest.approx(0.85, abs=0.2)
    model = SSANOVA("y ~ x", data, family=Quantile(0.5))
    assert model.fit(groups="who").bse.Intercept > 1.4 * model.fit().bse.Intercept
    rising = fit(constraints=[Monotone("x")]).predict(
        {"x": np.linspace(0.01, 0.99), "z": [0.5] * 50}
    )
    assert np.diff(rising).min() > -1e-6


@pytest.mark.parametrize("y", ["3 + 0 * x", "2 * x"])
def test_responses_without_noise_are_their_own_quantile(y):
    data = DATA.assign(y=DATA.eval(y))
    assert_allclose(fit(data, formula="y ~ x").predict(), data.y, atol=1e-4)


def test_the_summary_plots_and_files(result, tmp_path):
    text = str(result.summary())
    assert "Quantile(0.9)" in text and "AIC" not in text and result.family.q == 0.9
    assert result.plot_residuals()[1].get_ylabel() == "share below the fit"
    for rows in (True, False):
        result.save(tmp_path / "fit", rows=rows)
        assert str(load(tmp_path / "fit").summary()) == text


def test_aic_takes_a_true_term_and_seldom_a_needless_one():
    chosen = []
    for seed in range(10):
        data, _ = quantile_data("normal", 500, seed)
        formulas = "y ~ s(x)", FORMULA, f"{FORMULA} + idle"
        chosen.append(compare(*(fit(data, 0.9, f) for f in formulas)).aic.argmin())
    assert 0 not in chosen and chosen.count(1) >= 7


def test_the_checks_find_a_missing_curve_a_series_and_too_few_rows():
    assert "Add s(x)" in fit(formula="y ~ x + s(z)").check().advice["share below"]
    series = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=1000))
    with pytest.warns(SSANOVAWarning, match="autocorrelated.*cov_type='cluster'"):
        fit(DATA.assign(t=range(1000), y=series), formula="y ~ t")
    with pytest.warns(SSANOVAWarning, match="Only about 1 rows lie beyond"):
        fit(q=0.999)


@pytest.mark.parametrize(
    "call, message",
    [
        *((lambda r, q=q: Quantile(q), "between 0 and 1") for q in (0, 1, 95, np.nan, "a", [0.5])),
        (lambda r: SSANOVA(FORMULA, DATA, family=Quantile), "needs its share"),
        (lambda r: SSANOVA(FORMULA, DATA, family="quantile"), "Say which quantile"),
        (lambda r: fit(varying={"scale": "~ x"}), "takes no varying="),
        (lambda r: fit(formula="Interval(y, y) ~ x"), "no censored response"),
        (lambda r: fit(errors=AR1("x")), "does not support Quantile"),
        (lambda r: r.ppf(0.5), "only its own quantile"),
        (lambda r: r.resid_quantile, "needs a distribution"),
        (lambda r: compare(r, fit(q=0.5)), "cannot be compared"),
    ],
)
def test_refusals(result, call, message):
    with pytest.raises(SSANOVAError, match=message):
        call(result)
