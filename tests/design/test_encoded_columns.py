"""Booleans with nulls, and Arrow's encodings, give the fit of the plain column."""

import uuid

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

from ssanova import SSANOVA

RNG = np.random.default_rng(0)
CODES = np.arange(60) % 3
X, Y = RNG.random(60), CODES + RNG.normal(size=60)
FLAGS = [None, *(CODES[1:] == 1).tolist()]
NAMES = [None, *("abc"[code] for code in CODES[1:])]


def in_pandas(columns):
    arrow = pd.arrays.ArrowExtensionArray
    return pd.DataFrame({name: arrow(pa.array(values)) for name, values in columns.items()})


def in_dask(columns):
    return dd.from_pandas(in_pandas(columns), npartitions=2)


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table, pd.DataFrame, dict, in_pandas])
@pytest.mark.parametrize("term", ["I(b & (x > 0.5))", "I(~b)", "b"])
def test_booleans_with_a_null(table, term):
    data = table({"x": X, "y": Y, "b": FLAGS})
    complete = pd.DataFrame({"x": X[1:], "y": Y[1:], "b": FLAGS[1:]})
    found, expected = (SSANOVA(f"y ~ x + {term}", rows).fit() for rows in (data, complete))
    assert_allclose(found.predict(data), [np.nan, *expected.fittedvalues])
    assert_allclose(found.predict(found.grid("b")), expected.predict(expected.grid("b")))


def dictionary(entries, first):
    return pa.DictionaryArray.from_arrays(pa.array([first, *CODES[1:].tolist()]), pa.array(entries))


ENCODED = {
    "null entry": lambda: pa.array(NAMES).dictionary_encode(null_encoding="encode"),
    "NaN entry": lambda: dictionary([1.5, 2.5, 3.5, np.nan], 3),
    "repeated and unused entries": lambda: dictionary(["a", "b", "c", "a", None], None),
    "uuid": lambda: pa.array([n and uuid.UUID(int=ord(n)).bytes for n in NAMES], pa.uuid()),
    "json": lambda: pa.array([n and f'"{n}"' for n in NAMES], pa.json_()),
    "view": lambda: pa.array(NAMES, pa.string_view()),
}


@pytest.mark.parametrize("table", [pa.table, in_pandas, dict, in_dask])
@pytest.mark.parametrize("encoding", ENCODED)
def test_arrow_encodings_name_groups(table, encoding):
    if table is in_dask and encoding == "view":
        pytest.skip("Dask cannot partition it")
    columns = {"y": Y, "g": ENCODED[encoding]()}
    found = SSANOVA("y ~ re(g)", table(columns)).fit()
    expected = SSANOVA("y ~ re(g)", {"y": Y, "g": NAMES}).fit()
    assert_allclose(found.predict(pa.table(columns)), [np.nan, *expected.fittedvalues], atol=1e-5)


def test_arrow_uuids_match_those_of_python():
    result = SSANOVA("y ~ g", in_pandas({"y": Y, "g": ENCODED["uuid"]()})).fit()
    assert result.predict({"g": [uuid.UUID(int=ord("b"))]})[0] == pytest.approx(Y[1::3].mean())


def test_an_ordered_dictionary_keeps_its_order_around_a_null():
    indices = pa.array([1, *(np.array([0, 2, 3])[CODES[1:]])])
    g = pa.DictionaryArray.from_arrays(
        indices, pa.array(["low", None, "mid", "high"]), ordered=True
    )
    result = SSANOVA("y ~ g", pa.table({"y": Y, "g": g})).fit()
    assert list(result.params.index) == ["Intercept", "g[T.mid]", "g[T.high]"]
