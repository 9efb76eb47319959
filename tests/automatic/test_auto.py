"""``auto()`` on simulated tables whose terms are known."""

import pickle
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from responses import RESPONSES
from sklearn.utils.estimator_checks import parametrize_with_checks

from ssanova import AR1, SSANOVA, Monotone, Quantile, SSANOVAError, SSANOVAWarning, compare, load
from ssanova._fitting.auto import working
from ssanova.sklearn import SSANOVAClassifier, SSANOVARegressor


def inputs(n=800, columns=6, seed=0):
    rng = np.random.default_rng(seed)
    return rng, pd.DataFrame(rng.random((n, columns)), columns=[f"x{i}" for i in range(columns)])


def truth(X):
    return (np.sin(6 * X.x0) + X.x1 + 6 * (X.x2 - 0.5) * (X.x3 - 0.5)).to_numpy()


def table(n=800, seed=0):
    rng, X = inputs(n, seed=seed)
    return X.assign(y=truth(X) + rng.normal(0, 0.5, n))


def strong(result, least=0.02):
    return set(result.importance().query(f"share > {least}").index)


def error(result, X, f):
    return np.std(result.predict(X, which="linear") - f)


def test_it_finds_the_terms_and_predicts_nearly_as_the_true_formula_does():
    data, new = table(), inputs(seed=1)[1]
    result = SSANOVA("y ~ auto(.)", data).fit()
    assert strong(result) == {"s(x0)", "s(x1)", "s(x2, x3)"}
    known = SSANOVA("y ~ s(x0) + s(x1) + s(x2) * s(x3)", data).fit()
    assert error(result, new, truth(new)) < 1.15 * error(known, new, truth(new))
    band = result.get_prediction(new).conf_int()
    assert np.mean((band.lower < truth(new)) & (truth(new) < band.upper)) > 0.85
    assert_allclose(result.effect("s(x3):s(x2)").predicted_mean.mean(), 0, atol=0.05)
    assert not any("," in term for term in SSANOVA("y ~ auto(., order=1)", data).fit().edf.index)


def test_it_is_the_same_in_any_order_and_units():
    data = table()
    result = SSANOVA("y ~ auto(.)", data).fit()
    assert result.predict().equals(SSANOVA("y ~ auto(.)", data).fit().predict())
    moved = data.assign(x0=data.x0 * 1e-6, x2=data.x2 + 1e6, y=1e9 * data.y + 1e11).iloc[::-1]
    other = SSANOVA("y ~ auto(.)", moved).fit()
    assert_allclose((other.predict()[::-1] - 1e11) / 1e9, result.predict(), atol=0.02)


def test_the_search_has_the_coefficients_and_the_gains_of_a_dense_fit():
    data = table(150)
    result = SSANOVA("y ~ auto(x0, x1)", data).fit()
    design, theta = result._fitted.design, result._fitted.estimate.posterior.theta
    points = design.prepare(design.schema.encode(data, ["x0", "x1"])[0], range(len(theta)))
    kernels = [*design.kernels(points[:, None], points[None, :], range(len(theta)))]

    def deviance(without):
        used = theta * [part.term != without for part in design.subspaces]
        V = np.eye(150) + np.tensordot(used, kernels, 1)
        P = np.linalg.inv(V)
        misfit = data.y @ P @ data.y - (P.sum(0) @ data.y) ** 2 / P.sum()
        return misfit / result.scale + np.linalg.slogdet(V)[1] + np.log(P.sum())

    gains = [deviance(term) - deviance(None) for term in result.edf.index]
    assert_allclose(result.anova().statistic, gains, rtol=0.03)


def test_each_input_gets_the_shape_that_it_needs():
    rng, X = inputs(3_000, 4)
    X["x1"], X["x2"] = rng.lognormal(0, 2, 3_000), rng.lognormal(0, 1, 3_000)
    f = (X.x0 > 0.37) + np.sin(np.log(X.x1)) + X.x2 / 3 + 0.5 * np.sin(50 * X.x3)
    result = SSANOVA("y ~ auto(.)", X.assign(y=f + rng.normal(0, 0.3, 3_000))).fit()
    shapes = {
        line.split()[0]: line.split()[-1]
        for line in str(result.summary()).splitlines()
        if line[:2] == "s("
    }
    assert [shapes[f"s(x{i})"] for i in range(3)] == ["rough", "warped", "plain"]
    assert error(result, X, f) < 0.1


def test_noise_gives_no_pairs_and_no_small_pvalues_even_if_its_variance_changes():
    pairs, least = [], []
    for seed in range(20):
        rng, X = inputs(300, 8, seed)
        result = SSANOVA("y ~ auto(.)", X.assign(y=rng.normal(0, np.exp(2 * X.x0 * X.x1)))).fit()
        pairs.append(any("," in term for term in result.edf.index))
        least.append(np.min([1, *result.anova().pvalue]))
    assert sum(pairs) <= 3 and np.sum(np.less(least, 0.05)) <= 3


@pytest.mark.parametrize(
    "family", ["binomial", "poisson", "negativebinomial", "gamma", "t", "ordinal", "tweedie"]
)
def test_families(family):
    rng, X = inputs(2_500)
    result = SSANOVA(
        "y ~ auto(.)", X.assign(y=RESPONSES[family](rng, truth(X))), family=family
    ).fit()
    assert result.converged and strong(result) == {"s(x0)", "s(x1)", "s(x2, x3)"}


def test_a_link_is_not_taken_for_an_interaction():
    rng, X = inputs(2_000, 3)
    result = SSANOVA(
        "y ~ auto(.)", X.assign(y=rng.poisson(np.exp(3 * X.x0 + 2 * X.x1))), family="poisson"
    ).fit()
    assert not any("," in term for term in result.edf.index)


def test_times_quantiles_classes_and_spreads():
    rng, X = inputs(2_000)
    f, wanted = truth(X), {"s(x0)", "s(x1)", "s(x2, x3)"}
    times = X.assign(t=rng.exponential(np.exp(-f)), event=rng.random(2_000) < 0.8, g=X.x5 > 0.5)
    assert (
        strong(SSANOVA("Surv(t, event) ~ auto(.) + strata(g)", times, family="cox").fit()) == wanted
    )
    assert strong(SSANOVA("Surv(t, event) ~ auto(.)", times, family="weibull").fit()) == wanted
    assert strong(SSANOVA("y ~ auto(.)", table(2_000), family=Quantile(0.8)).fit()) == wanted
    spread = X.assign(y=f + rng.normal(0, 0.3 * np.exp(np.sin(5 * X.x4))))
    result = SSANOVA("y ~ auto(.)", spread, varying={"scale": "~ auto(.)"}).fit()
    assert strong(result) == {*wanted, "scale: s(x4)"}
    assert "For scale, auto() kept" in str(result.summary())
    utilities = np.column_stack([0 * f, f, 3 * X.x4 - 1.5]) + rng.gumbel(size=(2_000, 3))
    result = SSANOVA(
        "y ~ auto(.)", X.assign(y=np.array([*"abc"])[utilities.argmax(1)]), family="multinomial"
    ).fit()
    assert strong(result, 0.05) == {*wanted, "c: s(x4)"}


@pytest.mark.parametrize("groups", [30, 600])
def test_it_stands_beside_written_terms(groups):
    rng, X = inputs(3_000)
    who, dose, known = (
        rng.integers(0, groups, 3_000),
        rng.normal(size=3_000),
        rng.normal(size=3_000),
    )
    X["x4"], X["x5"] = rng.random((2, groups))[:, who]  # which only seem to matter without re()
    y = truth(X) + 0.5 * dose + known + rng.normal(size=groups)[who] + rng.normal(0, 0.5, 3_000)
    data = X.assign(y=y, who=who, dose=dose, known=known)
    result = SSANOVA("y ~ auto(.) + dose + s(x0, m=3) + re(who) + offset(known)", data).fit()
    assert {"s(x1)", "s(x2, x3)"} <= strong(result) and "s(x0)[quadratic]" in result.params
    assert result.params["dose"] == pytest.approx(0.5, abs=0.03)
    assert result.variances.iloc[0] == pytest.approx(1, abs=0.5)
    assert not (result.anova().pvalue.filter(regex="x4|x5") < 0.05).any()


def test_a_sample_of_many_rows_keeps_the_rare_events(monkeypatch):
    monkeypatch.setattr(working, "MOST_ROWS", 3_000)
    rng, X = inputs(40_000)
    data = X.assign(y=rng.random(40_000) < np.exp(1.5 * truth(X) - 6))
    result = SSANOVA("y ~ auto(.)", data, family="binomial").fit()
    assert {"s(x0)", "s(x2, x3)"} <= strong(result) and error(result, X, 1.5 * truth(X)) < 0.4
    assert error(SSANOVA("y ~ auto(.)", table(40_000)).fit(), X, truth(X)) < 0.03


def test_more_columns_than_rows():
    rng, X = inputs(80, 400)
    result = SSANOVA(
        "y ~ auto(.)", X.assign(y=3 * X.x7 - 2 * X.x300 + rng.normal(0, 0.3, 80))
    ).fit()
    assert strong(result) == {"s(x7)", "s(x300)"} and len(result.edf) <= 5


@pytest.fixture(scope="module")
def untidy():
    rng, data = inputs(1_500, 2)
    days, codes = rng.integers(0, 1_500, 1_500), rng.integers(0, 300, 1_500)
    data = data.assign(
        count=pd.array(rng.poisson(1, 1_500), "Int64"), flag=rng.random(1_500) < 0.3,
        text=rng.choice(["oak", "elm", "<b>"], 1_500), zip=[f"z{code}" for code in codes],
        grade=pd.Categorical(rng.choice([*"ABCD"], 1_500), ordered=True),
        when=pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(days, "D"),
        one=1.0, word="same", empty=np.nan, double=2 * data.x0,
    )  # fmt: skip
    gaps = rng.random((4, 1_500)) < 0.1
    f = np.sin(6 * data.x0) + 0.4 * data["count"].astype(float) + data.flag + gaps[0] - gaps[1]
    f += (data.text == "elm") + rng.normal(size=300)[codes] + np.sin(days * 2 * np.pi / 365.25)
    data["y"] = f + data.grade.cat.codes / 3 + rng.normal(0, 0.4, 1_500)
    for name, gap in zip(["x1", "text", "count", "when"], gaps, strict=True):
        data[name] = data[name].mask(gap)
    before = data.copy()
    result = SSANOVA("y ~ auto(.)", data).fit()
    assert data.equals(before)
    return data, result


def test_a_table_is_taken_as_it_comes(untidy):
    data, result = untidy
    found = {"s(x0)", "s(count)", "s(flag)", "s(text)", "re(zip)", "s(grade)", "s(x1.isna())"}
    assert result.nobs == 1_500 and {*found, "s(when.dt.day_of_year)"} <= strong(result, 0.01)
    text = " ".join(str(result.summary()).split())
    assert "Dropped as constant: one, word, empty." in text and "a copy of x0: double." in text
    gap = result.difference(data[:1].assign(x1=np.nan), data[:1].assign(x1=0.5))
    assert gap.predicted_mean.iloc[0] == pytest.approx(1, abs=0.15)
    assert result.contrasts("text").pvalue.isna().all()
    assert not result.explain()[["one", "double"]].to_numpy().any()


def test_new_levels_missing_values_and_far_values_predict_sensibly(untidy):
    data, result = untidy
    row = data.dropna(subset=["x1", "text", "count", "when"])[:1]
    far, edge = (result.predict(row.assign(x0=x)).iloc[0] for x in (1e9, 1.1))
    assert far == edge
    levels = result.predict(pd.concat([row.assign(text=x) for x in ("oak", "elm", "<b>", None)]))
    assert levels.min() < result.predict(row.assign(text="ash")).iloc[0] < levels.max()
    new = result.get_prediction(row.assign(zip="new", grade="E", flag=None, x0=None, when=None))
    assert np.isfinite(new.summary_frame().to_numpy()).all() and new.se_mean.iloc[0] > 0.8


@pytest.mark.parametrize("rows", [True, False])
def test_a_saved_model_is_whole(untidy, rows, tmp_path):
    data, result = untidy
    result.save(tmp_path / "model", rows=rows)
    for saved in load(tmp_path / "model"), pickle.loads(pickle.dumps(result)):
        assert str(saved.summary()) == str(result.summary())
        assert_allclose(saved.explain(data), result.explain(), atol=1e-9)
        assert len(saved.plot()) > 5


def test_the_plot_begins_with_the_importances(untidy):
    _, result = untidy
    bars, first, *_ = result.plot()
    table = result.importance()
    assert_allclose([bar.get_width() for bar in bars.patches][:8], table.sd[:8])
    assert first.get_ylabel() == table.index[0]
    result.plot_curves("x0", by="text", observations=True)
    result.plot_residuals()


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (lambda data: [f"P{i}" for i in data.index], "as an identifier has. auto.. leaves it out"),
        (lambda data: np.random.default_rng(0).permutation(800) + 1_000, "as an identifier has"),
        (lambda data: np.exp(data.y), "'odd' alone gives away"),
        (
            lambda data: (np.random.default_rng(0).integers(0, 90, 800) / 7).astype(str),
            "takes it as a factor",
        ),
    ],
)
def test_doubtful_columns_are_named(column, message):
    with warnings.catch_warnings(record=True, action="always") as caught:
        SSANOVA("y ~ auto(.)", table().assign(odd=column)).fit()
    with pytest.warns(SSANOVAWarning, match=message):
        warnings.warn(caught[0].message, stacklevel=1)
    assert "odd" in str(caught[0].message)


@pytest.mark.parametrize("n", [3, 5, 12])
def test_few_rows_and_responses_without_noise(n):
    data = table(n)
    assert np.isfinite(SSANOVA("y ~ auto(.)", data).fit().predict()).all()
    assert_allclose(SSANOVA("y ~ auto(.)", data.assign(y=2.0)).fit().predict(), 2)
    X = inputs(40 * n, 3)[1]
    result = SSANOVA("y ~ auto(.)", X.assign(y=X.x0 - X.x1)).fit()
    assert error(result, X, X.x0 - X.x1) < 1e-3


@pytest.mark.parametrize(
    ("formula", "model", "options", "message"),
    [
        ("auto(np.log(x0))", {}, {}, "names of columns"),
        ("auto(x0, order=3)", {}, {}, "one option"),
        ("auto()", {}, {}, "needs columns"),
        ("auto(x9)", {}, {}, "no column 'x9'"),
        ("auto(x0) + auto(x1)", {}, {}, "once"),
        ("auto(x0):x1", {}, {}, "once"),
        ("auto(x0, x1) + s(x0)", {}, {}, "Keep one"),
        ("auto(x0, y)", {}, {}, "Keep one"),
        ("auto(.)", {"errors": AR1("x5")}, {}, "does not support errors"),
        ("auto(.)", {"constraints": [Monotone("x0")]}, {}, "does not support constraints"),
        ("auto(.)", {"variance": "~ x0"}, {}, "Write varying"),
        ("auto(.)", {}, {"rank": 5}, "does not support rank"),
        ("auto(.)", {}, {"smoothing": 1.0}, "does not support smoothing"),
        ("auto(.)", {}, {"method": "gcv"}, "does not support method"),
        ("auto(.)", {}, {"cov_type": "robust"}, "does not support cov_type"),
    ],
)
def test_refusals(formula, model, options, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA(f"y ~ {formula}", table(50), **model).fit(**options)


def test_nothing_tests_or_refits_the_found_terms_as_if_they_were_given():
    data = table()
    result = SSANOVA("y ~ auto(.)", data).fit()
    found = compare(SSANOVA("y ~ s(x0)", data).fit(), result)
    assert found.pvalue.isna().all() and found.aic.is_monotonic_decreasing
    with pytest.raises(SSANOVAError, match=r"refit\(\) does not support auto"):
        result.refit(data.y)
    with pytest.raises(SSANOVAError, match="does not support Dask"):
        SSANOVA("y ~ auto(.)", dd.from_pandas(data, npartitions=2))


@pytest.mark.parametrize("route", ["logit", "multinomial"])
def test_the_estimators_take_missing_values_and_give_importances(route):
    data = table(1_200)
    X, y = data.drop(columns="y").mask(inputs(1_200, seed=5)[1] < 0.03), data.y
    regressor = SSANOVARegressor("auto(.)").fit(X.to_numpy(), y)
    assert regressor.score(X.to_numpy(), y) > 0.65
    variances = regressor.result_.explain().var().drop("baseline")
    assert_allclose(regressor.feature_importances_, variances / variances.sum(), atol=1e-9)
    classifier = SSANOVAClassifier("auto(.)", route=route).fit(X, pd.qcut(y, 3, [*"abc"]))
    assert classifier.score(X, pd.qcut(y, 3, [*"abc"])) > 0.6
    assert classifier.feature_importances_.argmax() == 0
    assert classifier.feature_importances_[4:].sum() < 0.02


@pytest.mark.filterwarnings("ignore::ssanova.SSANOVAWarning")
@parametrize_with_checks([SSANOVARegressor("auto(.)"), SSANOVAClassifier("auto(.)")])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_rare_flag_does_not_pair_with_a_column_for_that_columns_own_effect():
    rng, X = inputs(250, 4)
    data = X.assign(t=rng.exponential(np.exp(-X.x0)), event=1)
    data.loc[data.t.nsmallest(12).index[::4], "x1"] = np.nan
    result = SSANOVA("Surv(t, event) ~ auto(.)", data, family="cox").fit()
    assert not any("," in term for term in result.edf.index)
    assert result.get_prediction(data.dropna(), which="linear").se_mean.max() < 2


def test_a_misspelt_column_cannot_be_left_out():
    for terms in "auto(.) - X1", ". - X1", "s(.) - s(X1)":
        with pytest.raises(SSANOVAError, match="Did you mean 'x1'"):
            SSANOVA(f"y ~ {terms}", table(50))


def test_a_pair_that_sets_only_the_first_class_apart_is_found():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.uniform(-1, 1, (1_500, 5)), columns=[*"abcde"])
    first = 2.2 * data.a * data.b - 2
    data["y"] = np.argmax(np.c_[first, data.c, 0 * first] + rng.gumbel(size=(1_500, 3)), axis=1)
    result = SSANOVA("y ~ auto(.)", data, family="multinomial").fit()
    assert {name for name in result.importance().index if "," in name} == {"s(a, b)", "2: s(a, b)"}
