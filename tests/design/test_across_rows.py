"""Expressions that read other rows, beside rows that are dropped."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import ssanova
from ssanova import SSANOVA, SSANOVAError

from marks import misspecified

EXPRESSIONS = [
    "x.shift(1)",
    "x.shift(-2, fill_value=0)",
    "x.shift(1).fillna(0)",
    "x.diff()",
    "x.cumsum()",
    "x.rolling(3).mean()",
    "x.rolling(3, min_periods=1).max()",
    "x.ewm(span=4).mean()",
    "x.groupby(g).shift(1)",
    "x.rank()",
    "np.roll(x, 1)",
    "np.log1p(x.shift(1))",
    "y.shift(1)",
]


@pytest.fixture
def gappy(data):
    data.loc[[4, 20, 21], "y"], data.loc[9, "x"], data.loc[30, "w"] = np.nan, np.nan, 0
    return data.set_axis(np.arange(len(data)) // 2)


def computed(data, expression):
    plain = data.reset_index(drop=True)
    return np.asarray(eval(expression, {"np": np, **dict(plain.items())}))


def assert_same_fit(found, expected):
    assert list(found.fittedvalues.index) == list(expected.fittedvalues.index)
    assert_allclose(found.fittedvalues, expected.fittedvalues, atol=1e-6)


@pytest.mark.parametrize("expression", EXPRESSIONS)
@pytest.mark.parametrize(
    "formula", ["y ~ I({})", "y ~ s({})", "y ~ poly({}, 2)", "I({}) ~ z", "y ~ z + offset({})"]
)
@misspecified
def test_it_is_the_column_computed_first(gappy, formula, expression):
    first = gappy.assign(v=computed(gappy, expression))
    expected = SSANOVA(formula.format("v"), first, weights="w").fit()
    assert_same_fit(SSANOVA(formula.format(expression), gappy, weights="w").fit(), expected)


@pytest.mark.parametrize("terms", ["C({})", "re({})", "re({}):re(w)", "I({})"])
@pytest.mark.parametrize("dtype", [object, "category"])
def test_a_lagged_factor(gappy, terms, dtype):
    gappy = gappy.assign(g=gappy.g.mask(gappy.z < 5)).astype({"g": dtype})
    expected = SSANOVA(f"y ~ {terms.format('v')}", gappy.assign(v=gappy.g.shift(1))).fit()
    assert_same_fit(SSANOVA(f"y ~ {terms.format('g.shift(1)')}", gappy).fit(), expected)


def test_a_summary_skips_missing_values(gappy):
    expected = SSANOVA("y ~ v", gappy.dropna().assign(v=lambda d: d.x > gappy.x.median())).fit()
    assert_same_fit(SSANOVA("y ~ I(x > np.median(x))", gappy).fit(), expected)


def test_the_fit_is_summarised_plotted_and_saved(gappy, tmp_path):
    result = SSANOVA("y ~ s(x.shift(1))", pl.from_pandas(gappy)).fit()
    assert "missing values: 5." in str(result.summary())
    result.plot()
    result.save(tmp_path / "model")
    assert_same_fit(ssanova.load(tmp_path / "model", trusted=True), result)
    with pytest.raises(SSANOVAError, match="depends on the other rows"):
        result.predict(gappy)


@pytest.mark.parametrize("expression", ["x.shift(1)", "x.cumsum()", "np.roll(x, 1)"])
def test_dask_refuses_it(data, expression):
    with pytest.raises(SSANOVAError, match="ompute it as a column first"):
        SSANOVA(f"y ~ s({expression})", dd.from_pandas(data, npartitions=3))


def test_a_lag_of_what_was_learned_is_refused(gappy):
    with pytest.raises(SSANOVAError, match="Compute it as a column first"):
        SSANOVA("y ~ np.roll(center(z), 1)", gappy)


def scaled(v):
    return v / v.max()


@pytest.fixture
def blocks():
    """Each of four partitions has one dose and one site, so none shows a summary to be wrong."""
    rng = np.random.default_rng(5)
    table = pd.DataFrame({"x": rng.normal(size=200), "dose": np.repeat([1.0, 2, 3, 4], 50)})
    table["site"] = np.repeat(list("abcd"), 50)
    table.loc[table.index % 50 < 3, "x"] = 0.0
    return table.assign(y=table.x * table.dose + rng.normal(0, 0.1, 200))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ I(x * dose / dose.max())",
        "y ~ I(x * dose / np.nanmax(dose.to_numpy()))",
        "y ~ I(x * dose / max(dose))",
        "y ~ I(x * dose.iloc[0])",
        "y ~ I(x * dose.groupby(x > 0).transform('min'))",
        "y ~ I(x * (dose > dose.quantile(0.9)))",
        "y ~ x + offset(x * np.log(dose).mean())",
        "I(y * dose.min()) ~ x",
        "y ~ x + re(site + str(dose.max()))",
        "y ~ I(x + scaled(dose))",
        "y ~ I(x + site.astype('category').cat.codes)",
    ],
)
def test_dask_refuses_what_no_partition_can_show(blocks, formula):
    with pytest.raises(SSANOVAError, match="Compute it as a column first"):
        SSANOVA(formula, dd.from_pandas(blocks, npartitions=4), context={"scaled": scaled})


@pytest.mark.parametrize(
    "expression",
    [
        "np.max([x, dose], axis=0)",
        "np.column_stack([x, dose]).sum(1)",
        "sum([x, dose])",
        "x / limits.max()",
        "x + site.str.count('a')",
        "x.map(lambda v: max(v, 0))",
        "rank(x)",
    ],
)
@misspecified
def test_dask_takes_a_summary_within_each_row(blocks, expression):
    context = {"limits": np.array([1.0, 2.0]), "rank": np.tanh}
    found, expected = (
        SSANOVA(f"y ~ I({expression})", table, context=context).fit().params
        for table in (dd.from_pandas(blocks, npartitions=4), blocks)
    )
    assert_allclose(found, expected)


def test_a_maximum_that_every_sample_of_rows_shares_is_noticed(blocks):
    table = blocks.assign(dose=np.where(blocks.index == 8, 1.0, 4.0))
    result = SSANOVA("y ~ I(x * dose / dose.max())", table).fit()
    with pytest.raises(SSANOVAError, match="depends on the other rows"):
        result.predict(table.iloc[[8]])
