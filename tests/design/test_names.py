"""The names of columns and levels, in the formula, in errors and in output."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ssanova import SSANOVA, SSANOVAError

TEMPLATE = "{y} ~ s(np.sqrt({x})) + {x}:C({g}) + re({g})"
AWKWARD = ["body mass", "Solar.R", "µg", "class", "a+b ~ c", "it's", "2nd", "s(x)", "_f0", "_q78_"]


@pytest.mark.parametrize(
    ("name", "spelling"),
    [(name, f"`{name}`") for name in AWKWARD]
    + [(name, name) for name in ["s", "C", "re", "np", "log", "id", "µg", "größe"]]
    + [("body mass", "Q('body mass')")],
)
def test_any_name_works_in_any_place(data, name, spelling):
    plain = {"x": "x", "y": "y", "g": "g"}
    expected = SSANOVA(TEMPLATE.format(**plain), data).fit(smoothing=1e-3).fittedvalues
    for column in plain:
        renamed = data.rename(columns={column: name})
        model = SSANOVA(TEMPLATE.format(**plain | {column: spelling}), renamed)
        assert_allclose(model.fit(smoothing=1e-3).predict(renamed), expected)


@pytest.mark.parametrize(
    ("header", "terms", "message"),
    [
        ("height", "s(heigth)", "no column 'heigth'. Did you mean 'height'"),
        ("Height", "tp(height, z)", "Did you mean 'Height'"),
        ("x ", "s(x)", "Did you mean 'x '.*rename"),
        ("\ufeffx", "x", r"Did you mean '\\ufeffx'"),
        ("ï»¿x", "re(x)", "Did you mean 'ï»¿x'"),
        ("\u03bcg", "s(\xb5g)", "look-alike"),
        ("Solar.R", "s(Solar.R)", "`Solar.R`, in backticks"),
        ("z", "s(z)", "duplicate columns named 'z'"),
        ("x", "s(x / k)", "no column 'k'.*context="),
        ("x", "s(sqr(x))", "unknown function 'sqr'"),
    ],
)
def test_a_name_that_is_not_there(data, header, terms, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA(f"y ~ {terms}", data.rename(columns={"x": header}))


def test_a_header_that_is_not_text(data):
    with pytest.raises(SSANOVAError, match="names that are text"):
        SSANOVA("y ~ s(x)", data.set_axis(range(5), axis=1))


def test_the_context_never_stands_in_for_a_column(data):
    with pytest.raises(SSANOVAError, match="no column 'u'"):
        SSANOVA("y ~ s(u)", data, context={"u": np.arange(48.0)})


def test_names_at_prediction(data):
    result = SSANOVA("y ~ s(x) + g", data).fit()
    with pytest.raises(SSANOVAError, match="Did you mean ' x'"):
        result.predict(data.rename(columns={"x": " x"}))
    with pytest.raises(SSANOVAError, match=r"no term 's\(xx\)'. Did you mean 's\(x\)'"):
        result.predict(data, terms="s(xx)")


def test_markup_stays_text(data):
    data = data.rename(columns={"x": "<b>$x_%$"}).replace({"elm": r"<i>$\elm_{$"})
    result = SSANOVA("y ~ s(`<b>$x_%$`) + g", data).fit()
    html, latex = result.summary().as_html(), result.summary().as_latex()
    assert "&lt;b&gt;" in html
    assert "<b>" not in html
    assert "<i>" not in html
    assert r"\$x\_\%\$" in latex
    assert "$" not in latex.replace(r"\$", "")

    import matplotlib.pyplot as plt

    result.plot()
    plt.gcf().savefig(io.BytesIO(), dpi=20)  # mathtext would fail on either name
    plt.close("all")
