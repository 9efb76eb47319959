"""The tests of terms that predict some responses almost perfectly."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit
from sklearn.datasets import load_iris

import ssanova
from ssanova import SSANOVA

pytestmark = pytest.mark.filterwarnings("ignore:The data are separated")


def band(seed=1, n=100):
    """Events lie in the middle half of x, but for a few at its edges. z has no effect."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(n), "z": rng.random(n), "who": rng.integers(10, size=n)})
    is_event = rng.random(n) < expit(80 * (0.25 - np.abs(data.x - 0.5)))
    return data.assign(y=is_event * 1, count=is_event * (1 + rng.poisson(4, n)))


@pytest.fixture(scope="module")
def iris():
    flowers = load_iris()
    return pd.DataFrame({"petal": flowers.data[:, 2], "species": flowers.target.astype(str)})


@pytest.mark.parametrize("rest", ["1", "s(z)", "z + (z | who)", "0 + z"])
@pytest.mark.parametrize("method", ["reml", "gcv"])
def test_a_steep_curve_has_the_ratio_of_two_fits(rest, method):
    data = band()
    null, full = (SSANOVA(f"y ~ {rest}{x}", data, family="binomial") for x in ("", " + s(x)"))
    ratio = ssanova.compare(null.fit("ml"), full.fit("ml")).iloc[1]
    tests = full.fit(method).anova()
    assert tests.statistic["s(x)"] == pytest.approx(ratio.statistic, rel=0.02)
    assert tests.pvalue["s(x)"] < 1e-15
    assert (tests.pvalue.drop("s(x)") > 0.05).all()


def test_a_curve_is_found_when_only_tied_rows_keep_it_from_separating_the_classes():
    rng = np.random.default_rng(2)
    age = rng.integers(10, 80, 3_000)
    y = np.where(np.isin(age, [20, 65]), rng.random(len(age)) < 0.5, (age > 20) & (age < 65))
    result = SSANOVA("y ~ s(age)", pd.DataFrame({"age": age, "y": y}), family="binomial").fit()
    assert result.anova().pvalue["s(age)"] < 1e-100


def test_a_steep_line_has_the_likelihood_ratio_of_logistic_regression():
    data = band().assign(edge=lambda data: np.abs(data.x - 0.5))
    peer = smf.logit("y ~ edge", data).fit(disp=False)
    result = SSANOVA("y ~ edge", data, family="binomial").fit()
    assert result.anova().statistic["edge"] == pytest.approx(peer.llr, rel=1e-4)
    assert result.anova().pvalue["edge"] == pytest.approx(5 * peer.llr_pvalue, rel=0.01, abs=0)
    assert result.pvalues["edge"] == pytest.approx(peer.pvalues["edge"], rel=0.01)


def test_a_level_without_events_has_the_ratio_of_the_poisson_means():
    data = pd.DataFrame({"g": np.repeat(["a", "b"], 20), "y": np.repeat([0, 0, 2, 4], 10)})
    logs = (stats.poisson.logpmf(data.y, mean) for mean in (np.repeat([0, 3], 20), 1.5))
    expected = 2 * np.subtract(*logs).sum()
    result = SSANOVA("y ~ g", data, family="poisson").fit()
    assert result.anova().statistic["g"] == pytest.approx(expected, rel=0.01)


def test_a_cox_model_finds_the_group_that_has_all_the_events():
    time, treated = np.arange(1.0, 41), np.arange(40) % 2
    data = pd.DataFrame({"time": time, "event": 1 - treated, "treated": treated})
    at_risk, untreated = 41 - time[::2], np.arange(20, 0, -1)
    result = SSANOVA("Surv(time, event) ~ treated", data, family="cox").fit()
    expected = 2 * np.log(at_risk / untreated).sum()
    assert result.anova().statistic["treated"] == pytest.approx(expected, rel=0.01)


def test_a_steep_term_of_a_further_predictor_is_found():
    family, varying = ssanova.Hurdle("poisson"), {"zero": "~ s(x)"}
    tests = SSANOVA("count ~ s(z)", band(), family=family, varying=varying).fit().anova()
    alone = SSANOVA("y ~ s(x)", band(), family="binomial").fit().anova()
    assert tests.statistic["zero: s(x)"] == pytest.approx(alone.statistic["s(x)"], rel=0.02)
    assert tests.pvalue["s(z)"] > 0.05


@pytest.mark.parametrize("rows", [True, False])
def test_petals_tell_the_species_of_iris_in_a_saved_model_too(iris, rows, tmp_path):
    result = SSANOVA("species ~ s(petal)", iris, family="multinomial").fit()
    result.save(tmp_path / "iris.ssanova", rows=rows)
    for each in (result, ssanova.load(tmp_path / "iris.ssanova")):
        assert (each.anova().pvalue < 1e-20).all()


def test_main_effects_are_found_beside_a_cell_in_which_all_survive():
    cells = {
        ("first", "adult"): (200, 120),
        ("first", "child"): (6, 0),
        ("third", "adult"): (150, 470),
        ("third", "child"): (27, 52),
    }
    rows = [(*cell, y) for cell, counts in cells.items() for y in np.repeat([1, 0], counts)]
    data = pd.DataFrame(rows, columns=["deck", "age", "y"])
    small, large = (smf.logit(f"y ~ {f}", data).fit(disp=False) for f in ("age", "age + deck"))
    tests = SSANOVA("y ~ deck * age", data, family="binomial").fit().anova()
    assert tests.statistic["deck"] == pytest.approx(2 * (large.llf - small.llf), rel=1e-4)


def test_a_factor_gets_no_credit_for_the_input_of_its_steep_curves():
    rng = np.random.default_rng(3)
    g = np.repeat([0, 1], 50)
    x = rng.normal(1.5 * g - 0.75)
    data = pd.DataFrame({"x": x, "g": g.astype(str), "y": rng.random(100) < expit(15 * x)})
    result = SSANOVA("y ~ g + s(x, by=g)", data, family="binomial").fit()
    assert smf.logit("y ~ g", data.astype({"y": int})).fit(disp=False).llr_pvalue < 1e-4
    assert result.anova().pvalue["g"] > 0.01
    assert result.anova().pvalue["s(x, by=g)"] < 1e-10


def test_the_summary_of_several_predictors_tells_of_responses_fitted_with_certainty(iris):
    blurred = iris.assign(petal=iris.petal + np.random.default_rng(0).normal(0, 2, len(iris)))
    for data, is_told in (iris, True), (blurred, False):
        summary = SSANOVA("species ~ petal", data, family="multinomial").fit().summary()
        assert ("fitted with certainty" in " ".join(str(summary).split())) == is_told


def test_an_idle_curve_beside_a_steep_one_is_seldom_found():
    fits = (SSANOVA("y ~ s(x) + s(z)", band(seed, 60), family="binomial") for seed in range(20))
    pvalues = pd.DataFrame([model.fit().anova().pvalue for model in fits])
    assert (pvalues["s(x)"] < 1e-6).all()
    assert (pvalues["s(z)"] < 0.05).sum() <= 2
