"""New data are read as the data of the fit were."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_index_equal

from ssanova import SSANOVA, SSANOVAError, SSANOVAWarning

from marks import misspecified


def test_levels_are_matched_by_label(model, data):
    expected = model.clean.get_prediction(data).summary_frame()
    new = data.astype({"g": pd.CategoricalDtype(["oak", "yew", "elm", "ash"], ordered=True)})
    for rows in (np.s_[::-1], np.s_[2:3], np.s_[:0]):
        found = model.clean.get_prediction(new[rows]).summary_frame()
        assert_allclose(found, expected[rows], rtol=1e-7)
        assert_index_equal(found.index, data.index[rows])


@pytest.mark.parametrize("terms", ["C(w)", "s(C(w))", "re(w)", "re(w, g)"])
@pytest.mark.parametrize("dtype", ["int8", "Int64", "float32", str, "category"])
def test_numeric_levels_in_another_dtype(data, terms, dtype):
    data["y"] += 30 * data.w
    result = SSANOVA(f"y ~ {terms}", data).fit()
    assert_allclose(result.predict(data.astype({"w": dtype})), result.fittedvalues)


def test_fractional_levels_in_single_precision(data):
    data["w"] /= 10
    result = SSANOVA("y ~ C(w)", data).fit()
    assert_allclose(result.predict(data.astype({"w": "float32"})), result.fittedvalues)


def test_an_expression_sees_the_categories_of_the_fit(data):
    data["g"] = pd.Categorical(data.g, ["oak", "ash", "elm"], ordered=True)
    for terms in ("g.cat.codes.astype(float)", "I(g > 'oak')"):
        result = SSANOVA(f"y ~ {terms}", data).fit()
        assert_allclose(result.predict({"g": ["elm", "oak"]}), result.fittedvalues[1:3])


@pytest.mark.parametrize("kind", ["spline", "interaction", "parametric", "poisson", "operator"])
def test_an_unseen_level(model, data):
    with pytest.raises(SSANOVAError, match=r"not seen: 'oaks'\. Did you mean 'oak'"):
        model.clean.predict(data.assign(g="oaks"))


@pytest.mark.parametrize("kind", ["re"])
def test_an_unseen_group_gets_the_population_value(model, data):
    result = model.clean
    found = result.get_prediction(data.assign(g="yew"))
    population = result.get_prediction(data, exclude="re(g)")
    assert_allclose(found.predicted_mean, population.predicted_mean)
    assert_allclose(found.se_mean**2, population.se_mean**2 + result.variances["re(g)"])
    with pytest.warns(SSANOVAWarning, match="'Oak ', that differ only in case or spaces"):
        result.predict(data.assign(g="Oak "))


def test_incomplete_rows_give_nan(model, data):
    new = data[:4].assign(x=[np.nan, *data.x[1:4]], g=[*data.g[:3], None], y=np.nan)
    found = model.clean.get_prediction(new.set_axis(list("aabb"))).summary_frame()
    assert list(found.index) == list("aabb")
    assert found.iloc[[0, 3]].isna().all(axis=None)
    assert_allclose(found[1:3], model.clean.get_prediction(data[1:3]).summary_frame())
    assert model.clean.predict(data.assign(x=None)).isna().all()


@pytest.mark.parametrize("kind", ["spline", "interaction", "poisson", "operator"])
def test_a_spline_continues_as_a_line_with_growing_errors(model):
    found = model.clean.get_prediction({"x": [110, 150, 190, 230], "g": "oak"}, which="linear")
    assert_allclose(np.diff(found.predicted_mean, 2), 0, atol=1e-7)
    assert (np.diff(found.se_mean) > 0).all()


@pytest.mark.parametrize("kind", ["tp"])
def test_errors_grow_away_from_a_surface(model):
    found = model.clean.get_prediction({"x": [110, 200, 400], "z": 40, "g": "oak"})
    assert (np.diff(found.se_mean) > 0).all()


@pytest.mark.parametrize(
    ("value", "message"),
    [(np.inf, "x is infinite"), ("1,5", "left as text"), ("a", "held numbers")],
)
def test_unusable_new_values(any_model, data, value, message):
    with pytest.raises(SSANOVAError, match=message):
        any_model.clean.predict(data.assign(x=value))


@pytest.mark.parametrize("kind", ["sphere"])
def test_a_latitude_beyond_the_pole(any_model, data):
    with pytest.raises(SSANOVAError, match="latitude"):
        any_model.clean.predict(data.assign(z=120))


@pytest.mark.parametrize(
    "terms", ["center(x)", "s(scale(x))", "poly(x, 3)", "bs(x, df=5)", "I(center(x) * center(z))"]
)
def test_transforms_remember_the_fit(data, terms):
    result = SSANOVA(f"y ~ {terms}", data).fit()
    assert_allclose(result.predict(data[:2]), result.fittedvalues[:2])


@pytest.mark.parametrize("term", ["x - x.mean()", "x - x.min()", "x > x.median()", "x.rank()"])
@misspecified
def test_an_expression_across_rows_cannot_be_replayed(data, term):
    result = SSANOVA(f"y ~ I({term})", data.sort_values("x", ascending=False)).fit()
    with pytest.raises(SSANOVAError, match="depends on the other rows"):
        result.predict(data[:2])
