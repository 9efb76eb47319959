"""The fit does not depend on the order of rows, the partitions, the library or unused columns."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from ssanova import SSANOVA

SIZE = 60
MODELS = [
    ("y ~ s(x) + g", "gaussian"),
    ("y ~ s(t) + re(id)", "gaussian"),
    ("y ~ s(np.log(x)) + C(id)", "gaussian"),
    ("y ~ x * g + I(t.dt.month)", "gaussian"),
    ("n ~ s(x) + g", "poisson"),
    ("label ~ x + g", "binomial"),
]
TABLES = {
    "dict": lambda frame: dict(frame.items()),
    "polars": pl.from_pandas,
    "polars categoricals": lambda frame: pl.from_pandas(frame).cast({pl.String: pl.Categorical}),
    "arrow": lambda frame: pa.Table.from_pandas(frame).replace_schema_metadata(),
    "arrow dtypes": lambda frame: pa.Table.from_pandas(frame).to_pandas(types_mapper=pd.ArrowDtype),
}
quick = settings(max_examples=15, derandomize=True, deadline=None, database=None)


@st.composite
def problems(draw):
    """Draw a model, and data with a few missing values."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    x, groups = rng.uniform(1, 2, SIZE), rng.permutation(SIZE) % 5
    frame = pd.DataFrame({"x": x, "g": rng.permutation(np.resize(["b", "c", "a"], SIZE))})
    frame["t"] = pd.Timestamp("2020-01-01") + pd.to_timedelta((300 * x).round(), "D")
    frame["id"] = pd.array(2**60 + groups, "Int64")
    frame["y"] = np.sin(6 * x) + groups / 2 + rng.normal(0, 0.3, SIZE)
    frame["n"] = rng.poisson(np.exp(2 + np.sin(6 * x)))
    frame["label"] = rng.choice(["yes", "no"], SIZE)
    cells = st.tuples(st.integers(0, SIZE - 1), st.sampled_from(["x", "g", "t", "id", "y"]))
    for row, name in draw(st.lists(cells, max_size=4)):
        frame[name] = frame[name].mask(frame.index == row)
    return draw(st.sampled_from(MODELS)), frame


def assert_same(model, frame, table, new=None):
    """Assert that the table gives the frame's fit, and predicts ``new`` as it does the frame."""
    expected, found = (
        SSANOVA(model[0], data, family=model[1]).fit(engine="lowrank") for data in (frame, table)
    )
    assert (found.nobs, list(found.params.index)) == (expected.nobs, list(expected.params.index))
    assert_allclose(
        found.predict(frame if new is None else new), expected.predict(frame), 1e-3, 1e-3
    )


@quick
@given(problems(), st.permutations(range(SIZE)), st.sampled_from([pd.DataFrame, *TABLES.values()]))
def test_row_order(problem, order, convert):
    assert_same(*problem, convert(problem[1].iloc[order].reset_index(drop=True)))


@settings(quick, max_examples=8)
@given(problems(), st.sets(st.integers(1, SIZE - 2), max_size=3), st.booleans())
def test_partitions(problem, cuts, categorical):
    lazy = dd.repartition(problem[1], [0, *sorted(cuts), SIZE - 1])
    assert_same(
        *problem, lazy.astype({"g": "category", "label": "category"}) if categorical else lazy
    )


@quick
@given(problems(), st.sampled_from(list(TABLES)))
def test_kind_of_table(problem, kind):
    table = TABLES[kind](problem[1])
    assert_same(*problem, table, table)


@quick
@given(
    problems(),
    st.sampled_from([pd.DataFrame, *TABLES.values()]),
    st.sampled_from(["np", "s", "C", "log", "^x.*$", "X", ""]),
    st.sampled_from([None, np.inf, "1,5", [1, 2], {"a": 1}, b"\xff"]),
)
def test_unused_columns(problem, convert, name, value):
    table = convert(problem[1].assign(**{name: [value] * SIZE}))
    assert_same(*problem, table, table)
