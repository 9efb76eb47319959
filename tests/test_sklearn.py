import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from ssanova import SSANOVA, Bounds, SSANOVAError, load

pytest.importorskip("sklearn")

from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from ssanova.sklearn import SSANOVAClassifier, SSANOVARegressor

ROUTES = pytest.mark.parametrize("route", ["logit", "bounded", "multinomial"])


def sample(n=120, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["a", "body mass"])
    return X, np.sin(6 * X.a) + X["body mass"] + rng.normal(0, 0.2, n)


def populations(n=150):
    rng = np.random.default_rng(1)
    X = np.append(rng.normal(0, 1, n), rng.normal(2, 1, n // 3))[:, None]
    return X, np.repeat(["well", "ill"], [n, n // 3])


# The checks' toy classes are separable, which the binomial family warns of.
@pytest.mark.filterwarnings("ignore::ssanova.SSANOVAWarning")
@parametrize_with_checks([SSANOVARegressor(), SSANOVAClassifier()])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("formula", [None, "s(a) + s(`body mass`)", "y ~ s(a) + s(`body mass`)"])
def test_the_regressor_is_the_model(formula):
    X, y = sample()
    weights = np.random.default_rng(2).integers(1, 4, len(y))
    expected = SSANOVA("y ~ s(a) + s(`body mass`)", X.assign(y=y), weights=weights).fit()
    mean, se = SSANOVARegressor(formula).fit(X, y, weights).predict(X, return_std=True)
    assert_allclose(mean, expected.fittedvalues)
    assert_allclose(se, expected.get_prediction().se_mean)


def test_pipelines_and_searches():
    X, y = sample()
    pipeline = make_pipeline(StandardScaler(), SSANOVARegressor())
    assert cross_val_score(pipeline, X, y, cv=3).min() > 0.85
    grid = {"formula": ["x0 + x1", "s(x0) + x1"], "method": ["reml", "gcv"], "alpha": [1.4]}
    search = GridSearchCV(SSANOVARegressor(), grid, cv=3, error_score="raise")
    assert search.fit(X.to_numpy(), y).best_params_["formula"] == "s(x0) + x1"


def test_awkward_columns_need_no_formula():
    X, y = sample()
    X = X.assign(one=1.0, twin=3 - 2 * X.a, total=X.a + X["body mass"], g=["p", "q", "r"] * 40)
    fitted = SSANOVARegressor().fit(X, y)
    assert fitted.formula_ == "~ s(a) + s(`body mass`) + s(total, m=1) + re(g)"
    assert fitted.score(X.assign(g="unseen"), y) > 0.9
    assert_allclose(SSANOVARegressor().fit(X[["one"]], y).predict(X[["one"]]), y.mean())


def test_resampled_rows_do_not_make_it_interpolate():
    X, y = sample()
    twice = SSANOVARegressor().fit(pd.concat([X, X]), pd.concat([y, y]))
    assert_allclose(twice.predict(X), SSANOVARegressor().fit(X, y).predict(X), atol=1e-4)


def test_missing_values_matter_only_where_they_are_read():
    X, y = sample()
    X["notes"] = np.nan
    assert SSANOVARegressor("s(a)", constraints=[Bounds(0)]).fit(X, y).predict(X).min() > -1e-5
    with pytest.raises(SSANOVAError, match="NaN in 'notes'"):
        SSANOVARegressor().fit(X, y)
    with pytest.raises(SSANOVAError, match="cannot transform"):
        SSANOVARegressor("np.log(y) ~ s(a)").fit(X, y)


@ROUTES
def test_probabilities_follow_bayes_rule(route):
    X, y = populations(600)
    x = np.linspace(-1, 3, 9)
    ratio = np.exp(2 * x - 2)  # of the density of the ill to that of the well
    for priors, odds in [(None, ratio / 3), ({"well": 0.5, "ill": 0.5}, ratio)]:
        fitted = SSANOVAClassifier(route=route, priors=priors).fit(X, y)
        assert fitted.classes_.tolist() == ["ill", "well"]
        assert_allclose(fitted.predict_proba(x[:, None])[:, 0], odds / (1 + odds), atol=0.1)
    far = fitted.predict_proba([[-50.0], [50.0]])
    assert far.min() >= 0
    assert_allclose(far.sum(axis=1), 1)


@ROUTES
def test_three_classes(route):
    rng = np.random.default_rng(3)
    y = np.repeat([7, -1, 3], 40)
    X = np.repeat([[0, 0, 0], [2, 0, 0], [1, 2, 0]], 40, axis=0) + rng.normal(0, 0.7, (120, 3))
    assert SSANOVAClassifier(route=route).fit(X, y).score(X, y) > 0.8


@pytest.mark.parametrize("priors", [[0.5, 0.6], [1.0], {"ill": 1.0}, [-1, 2]])
def test_unusable_priors_are_refused(priors):
    with pytest.raises(SSANOVAError, match="priors must be"):
        SSANOVAClassifier(priors=priors).fit(*populations())


def test_the_import_says_what_to_install():
    code = "import sys; sys.modules['sklearn'] = None; import ssanova; import ssanova.sklearn"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert "ImportError: ssanova.sklearn needs scikit-learn" in run.stderr


@pytest.mark.parametrize("weight", [0, 1])
def test_copies_and_zero_weights_keep_the_order_of_rows(weight):
    X, y = sample()
    rows, weights = [*range(len(y)), 0], [*np.ones(len(y)), weight]
    fitted = SSANOVARegressor("s(a)").fit(X.iloc[rows], y.iloc[rows], weights)
    result = fitted.result_
    assert list(result.fittedvalues.index) == list(X.index)
    assert_allclose(result.resid, y - fitted.predict(X))
    assert_allclose(result.refit(y.to_numpy()).fittedvalues, result.fittedvalues, atol=1e-4)
    with pytest.raises(SSANOVAError, match="depends on the other rows"):
        SSANOVARegressor("a.cumsum()").fit(X.iloc[rows], y.iloc[rows], weights)


def test_a_module_in_the_context_is_cloned():
    X, y = sample()
    model = SSANOVARegressor("pd.cut(a, [0, 0.5, 1])", context={"pd": pd})
    assert np.isfinite(cross_val_score(model, X, y, cv=2, error_score="raise")).all()


@pytest.mark.parametrize("estimator", [SSANOVARegressor, SSANOVAClassifier])
def test_a_failed_fit_leaves_it_unfitted(estimator):
    X, y = sample()
    model = estimator("s(a)").fit(X, y > 1).set_params(engine="nope")
    with pytest.raises(SSANOVAError):
        model.fit(X, y > 1)
    with pytest.raises(NotFittedError):
        model.predict(X)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas, np.array])
def test_unread_columns_have_no_effect(convert):
    X, y = sample()
    X, y = pd.concat([X[["a"]]] * 2, ignore_index=True).set_axis(["x0"], axis=1), [*y, *y]
    wide = convert(X.assign(x1=[["tag"]] * len(X), x2=np.nan, x3=range(len(X))))
    expected = SSANOVARegressor("s(x0)").fit(X, y).predict(X)
    assert_allclose(SSANOVARegressor("s(x0)").fit(wide, y).predict(wide), expected)


@pytest.mark.parametrize("family", ["cox", "hazard"])
def test_survival_families_are_refused_by_name(family):
    with pytest.raises(SSANOVAError, match=f"does not support the {family} family.*SSANOVA, with"):
        SSANOVARegressor(family=family).fit(*sample())


def test_a_negation_is_not_the_tilde_of_a_formula():
    X, y = sample()
    X = X.assign(heavy=X["body mass"] > 0.5)
    expected = SSANOVA("~ s(a) + I(~heavy)", X, response=y).fit().fittedvalues
    assert_allclose(SSANOVARegressor("s(a) + I(~heavy)").fit(X, y).predict(X), expected)


def test_a_numpy_scalar_weighs_every_row():
    X, y = sample()
    once, twice = (SSANOVARegressor().fit(X, y, w).result_ for w in (None, np.float32(2)))
    assert twice.scale == pytest.approx(2 * once.scale, rel=1e-4)


def test_priors_that_are_not_numbers_are_refused():
    X, y = sample()
    with pytest.raises(SSANOVAError, match="priors must be positive shares"):
        SSANOVAClassifier(priors="balanced").fit(X, y > 0.5)


HEADERS = [
    "a`) + I(a * bool(print('from the header'))) + s(`a",
    *["`", "``", "`a`", "a`", "'", '"a', "a\\", "a\\`", "a\nb", "\r", "\0", "a)", "[a", "{a}"],
    *["", " ", "a ", "a ~ b", "a, m=1", "#", "$a_$^", "1", "a.b", "lambda", "None", "Intercept"],
    *["__debug__", "__builtins__", "np", "s", "_q61_", "_qff_", "a _q61_", "_f0"],
    *["(weights)", "(response)", "e\u0301", "आयु", "a·b", "x²", "ª"],
]


@pytest.mark.parametrize("header", HEADERS, ids=ascii)
@pytest.mark.parametrize("is_factor", [False, True])
def test_any_header_is_text_that_names_one_term(header, is_factor, capsys):
    X, y = sample(60)
    if is_factor:
        X["body mass"] = np.where(X["body mass"] > 0.5, "heavy", "light")
    expected = SSANOVARegressor().fit(X, y).predict(X)
    X.columns = pd.Index(["a", header], dtype=object)
    fitted = pickle.loads(pickle.dumps(SSANOVARegressor().fit(X, y)))
    assert_allclose(fitted.predict(X), expected)
    assert len(terms := fitted.result_.anova().index) == 2
    assert fitted.formula_ == "~ " + " + ".join(terms)
    assert "s(a)" in fitted.result_.summary().as_text()
    assert capsys.readouterr().out == ""


def test_a_header_with_a_backtick_is_classified_saved_and_drawn(tmp_path):
    X, y = sample()
    X.columns = ["a", "it`s"]
    fitted = SSANOVAClassifier().fit(X, y > y.median())
    assert fitted.formula_ == "~ s(a) + s(`it``s`)"
    (result,) = fitted.results_
    result.save(tmp_path / "model")
    assert_allclose(load(tmp_path / "model").predict(X), fitted.predict_proba(X)[:, 1])
    assert "it`s" in [axes.get_xlabel() for axes in result.plot().flat]


def test_a_tilde_in_the_name_of_the_response_is_dropped_with_it():
    assert SSANOVARegressor("`y ~ z` ~ s(a)").fit(*sample()).formula_ == "~ s(a)"


@pytest.mark.parametrize("container", [pd.Series, pd.Categorical, pl.Series])
def test_ordered_labels_keep_their_order(container):
    rng, names = np.random.default_rng(0), ["poor", "fair", "good"]
    X = pd.DataFrame({"x": rng.random(90)})
    grade = pd.cut(rng.logistic(4 * X.x), [-np.inf, 1, 3, np.inf], labels=names)
    y = pl.Series(list(grade), dtype=pl.Enum(names)) if container is pl.Series else container(grade)
    found = SSANOVARegressor(family="ordinal").fit(X, y)
    expected = SSANOVARegressor(family="ordinal").fit(X, grade.codes)
    assert_allclose(found.predict(X), expected.predict(X))
    assert found.score(X, y) == pytest.approx(expected.score(X, grade.codes))
    with pytest.raises(SSANOVAError, match="have no order"):
        SSANOVARegressor(family="ordinal").fit(X, list(grade))
    with pytest.raises(SSANOVAError, match="must be one column of numbers"):
        SSANOVARegressor().fit(X, y)
