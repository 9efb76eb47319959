"""Formulas that are seldom meant as they are written, and the spellings that are offered."""

import re

import dask.dataframe as dd
import numpy as np
import pytest

from ssanova import SSANOVA, SSANOVAError, SSANOVAWarning


@pytest.mark.parametrize(
    ("terms", "spelling"),
    [
        ("s(x):z", "z + s(x):z"),
        ("s(x) + s(x):z", "z + s(x):z"),
        ("tp(x, z):w", "w + tp(x, z):w"),
        ("s(x) + re(g) + re(g):s(x, m=1)", "s(I(x), m=1)"),
        ("s(x) + g + s(x, period=50):g", "s(I(x), period=50)"),
        ("s(x) + g + s(x, warp=True):g", "s(I(x), warp=True)"),
        ("tp(x, z) + g + tp(x, z, scale=True):g", "tp(I(x), I(z), scale=True)"),
    ],
)
def test_a_warning_gives_the_spelling(data, terms, spelling):
    with pytest.warns(SSANOVAWarning, match=re.escape(spelling)):
        SSANOVA(f"y ~ {terms}", data)


@pytest.mark.parametrize(
    "terms",
    [
        "z + s(x):z",
        "s(z) + s(x):z",
        "x + re(g):z",
        "s(x, m=1) * g",
        "s(x, m=1) + g + s(x):g",
        "s(x) + g + s(x, m=2):g",
        "tp(x, z) + g + tp(x, z, m=2):g",
        "s(x) + re(g) + re(g):s(I(x), m=1)",
    ],
)
def test_sound_formulas_do_not_warn(data, terms):
    SSANOVA(f"y ~ {terms}", data)


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("terms", ["s(x) + g * h", "0 + g:h", "g / h"])
@pytest.mark.parametrize(("g", "h"), [("ash", "u"), ("oak", "v")])
def test_an_empty_cell_is_named(data, terms, g, h, lazy):
    data["h"] = np.resize(["u", "v"], len(data))
    data = data[(data.g != g) | (data.h != h)]
    with pytest.raises(
        SSANOVAError, match=f"empty cell: no usable row has g = '{g}' and h = '{h}'"
    ):
        SSANOVA(f"y ~ {terms}", dd.from_pandas(data, npartitions=2) if lazy else data)


def test_a_level_with_a_stray_full_stop_warns(data):
    data.loc[0, "g"] = "ash."
    with pytest.warns(SSANOVAWarning, match=r"full stop at the end: 'ash', 'ash\.'"):
        SSANOVA("y ~ g", data)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("dict(x)[0]", "one value for each row"),
        ("re(g, x.to_frame())", "one column of groups"),
        ("C(*g)", "cannot unpack"),
        ("x.values", r"write I\(x.values\)"),
    ],
)
def test_an_expression_that_gives_no_column(data, terms, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA(f"y ~ {terms}", data)
