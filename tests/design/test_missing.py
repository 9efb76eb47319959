"""Missing and infinite values, and weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_index_equal

from ssanova import SSANOVA, SSANOVAError

BY_ROW = ["spline", "interaction", "tp", "sphere", "re", "parametric", "poisson"]


def with_bad_rows(data):
    """Put five rows in front: four that lack something and one of weight zero."""
    bad = data[:5].astype({"x": "Float64", "g": object})
    bad.loc[0, "x"], bad.loc[1, "g"], bad.loc[2, "y"] = pd.NA, None, np.nan
    bad.loc[3, ["w", "y"]] = np.nan
    bad.loc[4, ["w", "x", "g"]] = 0, 1e6, "yew"
    return pd.concat([bad, data]).assign(unused=np.nan)


@pytest.mark.parametrize("kind", BY_ROW)
@pytest.mark.parametrize("levels", [1, 2])
def test_rows_are_dropped_by_position(model, data, levels):
    dirty = with_bad_rows(data)
    dirty = dirty if levels == 1 else dirty.set_index(np.arange(len(dirty)) % 2, append=True)
    before = dirty.copy()
    result = model.fit(dirty)
    model.check(result)
    assert_index_equal(result.resid.index, dirty.index[5:])
    assert_frame_equal(dirty, before)


def test_the_summary_counts_dropped_rows(data):
    summary = str(SSANOVA("y ~ s(x) + g", with_bad_rows(data), weights="w").fit().summary())
    assert "missing values: 4." in summary
    assert "zero weight: 1." in summary


def test_missing_dates_are_dropped(data):
    dates = pd.Timestamp("2021-01-01") + pd.to_timedelta(data.x, "D")
    result = SSANOVA("y ~ s(t)", data.assign(t=dates.mask(data.index < 3))).fit()
    assert_allclose(result.fittedvalues, SSANOVA("y ~ s(x)", data[3:]).fit().fittedvalues, 1e-6)


def test_transforms_learn_from_the_usable_rows_alone(data):
    data.loc[:9, "y"] = np.nan
    intercept = SSANOVA("y ~ center(x)", data).fit().params["Intercept"]
    assert intercept == pytest.approx(data.y.mean())


def test_missing_can_raise(any_model, data):
    any_model.check(any_model.fit(data.assign(unused=np.nan), missing="raise"))
    data.loc[2, "y"] = np.nan
    with pytest.raises(SSANOVAError, match="missing in 1 rows, first at position 2"):
        any_model.fit(data, missing="raise")


def test_an_operator_drops_observations_but_not_points(data, engine):
    W, y = np.tri(len(data)) / len(data), data.y.cumsum().mask(data.index < 2)
    whole = SSANOVA("~ s(x)", data, operator=W, response=y).fit(engine=engine)
    cut = SSANOVA("~ s(x)", data, operator=W[2:], response=y[2:]).fit(engine=engine)
    assert_allclose(whole.predict(data), cut.predict(data))
    assert_index_equal(whole.resid.index, data.index[2:])
    with pytest.raises(SSANOVAError, match="every point must be complete"):
        SSANOVA("~ s(x)", data.assign(x=y), operator=W, response=y)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("x", np.inf, "x is infinite in 1 of the rows"),
        ("y", -np.inf, "(y|response=) is infinite"),
        ("w", np.inf, "(w|weights=) is infinite"),
        ("w", -1, "weights (w|weights=) are negative in 1 rows"),
    ],
)
def test_impossible_values(any_model, data, column, value, message):
    data.loc[5, column] = value
    with pytest.raises(SSANOVAError, match=message):
        any_model.fit(data)


@pytest.mark.parametrize(("value", "message"), [(0, "infinite"), (-1, "not a number")])
@pytest.mark.parametrize("formula", ["y ~ s(np.log(w))", "np.log(w) ~ x", "y ~ offset(np.log(w))"])
def test_an_expression_that_is_not_finite(data, formula, value, message):
    data.loc[5, "w"] = value
    with pytest.raises(SSANOVAError, match=rf"np.log\(w\) is {message} in 1 of the rows"):
        SSANOVA(formula, data)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ("ww", "Did you mean 'w'"),
        ("g", "must be one column of numbers"),
        (3, "one value for each of the 48 rows"),
        ([[1], [1, 2]], "one value for each of the 48 rows"),
        (np.ones((48, 1)), r"shape \(48, 1\)"),
        (pd.Series(1.0, range(48, 0, -1)), "index is not the data's"),
        (np.zeros(48), "no usable rows"),
    ],
    ids=range(7),
)
def test_unusable_weights(data, weights, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA("y ~ s(x)", data, weights=weights)


def test_later_changes_to_the_frame_do_not_reach_the_fit(any_model, data):
    result = any_model.fit(data)
    data.loc[:, ["x", "y", "w"]] = 1.0
    assert_allclose(result.resid, any_model.clean.resid)
    assert_allclose(result.hat_diag, any_model.clean.hat_diag)
