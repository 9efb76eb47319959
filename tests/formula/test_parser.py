import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ssanova import SSANOVA, SSANOVAError
from ssanova._formula.names import column_name, identifier
from ssanova._formula.parser import find_term, parse


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("s(x)", ["s(x)"]),
        ("s( x,m = 1 )", ["s(x)"]),
        ("s(x) * s(z)", ["s(x)", "s(z)", "s(x, z)"]),
        ("s(x, z) + s(x) + s(z)", ["s(x)", "s(z)", "s(x, z)"]),
        ("s(x):s(z) + s(z, x)", ["s(x, z)"]),
        ("s(x) * s(z) - s(z, x)", ["s(x)", "s(z)"]),
        ("(s(a) + s(b) + c)**2", ["s(a)", "s(b)", "c", "s(a, b)", "s(a):c", "s(b):c"]),
        ("(a + b)^2", ["a", "b", "a:b"]),
        ("s(x) * g", ["s(x)", "g", "s(x):g"]),
        ("g / x", ["g", "g:x"]),
        ("x %in% g", ["g", "g:x"]),
        ("tp(x, z) + tp(z, x)", ["tp(x, z)"]),
        ("sphere(lat, lon):s(t)", ["sphere(lat, lon):s(t)"]),
        ("re(a) / re(b)", ["re(a)", "re(a):re(b)"]),
        ("re(a, b) + re(b):re(a)", ["re(a):re(b)"]),
        ("re(g):s(x) + re(g):x", ["re(g):s(x)", "re(g):x"]),
        ("s(np.log(x+1)) + offset(np.log(n))", ["s(np.log(x + 1))", "offset(np.log(n))"]),
        ("{a+b} + I(a*b)", ["a + b", "I(a * b)"]),
        ("s(`body mass`) + np.exp(`a~b`)", ["s(`body mass`)", "np.exp(`a~b`)"]),
        ("`x` + Q('x') + x", ["x"]),
        ("Solar.R + µg", ["`Solar.R`", "µg"]),
        ("s(s) + C(C) + re", ["s(s)", "C(C)", "re"]),
        ("C(g, Treatment('a `b`'))", ["C(g, Treatment('a `b`'))"]),
        ("\n  a\n  + b\n", ["a", "b"]),
    ],
)
def test_terms(text, labels):
    assert [term.label for term in parse(f"y ~ {text}").terms] == labels


@pytest.mark.parametrize(
    ("text", "response", "intercept"),
    [
        ("y ~ x", ("y",), True),
        ("~ x", (), True),
        ("y ~ 1", ("y",), True),
        ("y ~ 0 + x", ("y",), False),
        ("y~-1+x", ("y",), False),
        ("np.log(y) ~ x - 1", ("np.log(y)",), False),
        ("hits + misses ~ x", ("hits", "misses"), True),
    ],
)
def test_response_and_intercept(text, response, intercept):
    formula = parse(text)
    assert (formula.response, formula.intercept) == (response, intercept)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y ~ te(x, z)", "Write s(x) * s(z)"),
        ("y ~ ti(x, z)", "Write s(x, z)"),
        ("y ~ s(x, k=10)", "pass rank="),
        ("y ~ s(x, bs='cc')", "s(x, period=...) for 'cc'"),
        ("y ~ re(g:id)", "Write re(g):re(id)"),
        ("y ~ re(a / `b c`)", "Write re(a)/re(`b c`)"),
        ("y ~ s(t) + s(t, period=7)", "s(t) + s(I(t), period=...)"),
        ("y ~ s(t, period=7) * g + s(t)", "with and without period="),
        ("y ~ s(t):s(t, period=7)", "with and without period="),
        ("y ~ factor(g)", "Write C(x)"),
        ("y ~ x + cluster(g)", "groups= to fit()"),
        ("cbind(a, b) ~ x", "successes + failures"),
        ("y ~ s(x, peroid=7)", "Did you mean 'period'"),
        ("y ~ s(x, m=1, m=2)", "repeated"),
        ("y ~ s()", "takes at least 1"),
        ("y ~ sphere(x)", "takes 2"),
        ("y ~ s('x')", "without quotes"),
        ("y ~ s(x, 3)", "options by keyword"),
        ("y ~ s(x, x)", "twice"),
        ("y ~ np.log(s(x))", "inside an expression"),
        ("y ~ x:offset(z)", "offset is in a product"),
        ("y ~ x - offset(z)", "offset(-z)"),
        ("y ~ x + x^2", "write I(x**2)"),
        ("y ~ 2 * x", "I(2 * x)"),
        ("y ~ .", "Name each term"),
        ("y ~ s(body mass)", "in backticks"),
        ("y ~ s(class)", "in backticks"),
        ("y ~ s(x) + s(y)", "response is also on the right"),
        ("y ~ Intercept", "constant term"),
        ("s(y) ~ x", "one column or expression"),
        ("a * b ~ x", "one column or expression"),
        ("y = s(x)", "needs one '~'"),
        ("y ~ x ~ z", "needs one '~'"),
        ("y ~", "needs one '~'"),
        ("y ~ s(x", "Cannot read"),
        ("y ~ s(x) +", "Cannot read"),
        ("y ~ I((yield))", "Cannot read"),
        pytest.param("y ~ I(" + "(" * 900 + "x" + ")" * 901, "nested", id="deep"),
        (None, "must be text"),
    ],
)
def test_errors(text, message):
    with pytest.raises(SSANOVAError) as caught:
        parse(text)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("spelling", "label"),
    [
        ("s( x )", "s(x)"),
        ("s(x, m=1)", "s(x)"),
        ("s(z):s(x)", "s(x, z)"),
        ("s(z,x)", "s(x, z)"),
        ("g:s(x)", "s(x):g"),
        ("s(x, g)", "s(x):g"),
        ("tp(b, `a`)", "tp(a, b)"),
        ("1", "Intercept"),
    ],
)
def test_every_spelling_selects_a_term(spelling, label):
    assert find_term(parse("y ~ s(x, m=1) * (s(z) + g) + tp(a, b)"), spelling) == label


@pytest.mark.parametrize(
    "terms",
    [
        "s(x, m=1) + s(z) + s(x, z)",
        "s(x, m=1) * s(z) + s(x,m = 1)",
        "s(x, m=1) + s(x) * s(z)",
        "s(x, m=1) * (s(z) + g) - g - s(x):g",
    ],
)
def test_an_option_need_not_be_repeated_in_other_terms(terms):
    assert [term.label for term in parse(f"y ~ {terms}").terms] == ["s(x)", "s(z)", "s(x, z)"]


def test_a_sum_of_terms_does_not_select_one():
    with pytest.raises(SSANOVAError, match=r"Pass a list: \['s\(x\)', 'g'\]"):
        find_term(parse("y ~ s(x) + g"), "s(x) + g")


@given(st.text())
def test_any_column_has_an_identifier(name):
    assert identifier(name).isidentifier()
    assert column_name(identifier(name)) == name


def calls(inner):
    names = st.sampled_from("s s s tp sphere re offset C I np.log center poly Q te".split())  # noqa: SIM905
    options = st.sampled_from(["", "", "", ", m=1", ", m=x", ", period=.3", ", 2", ", knots=[[]]"])
    return st.builds("{}({}{})".format, names, st.lists(inner, max_size=2).map(", ".join), options)


def operations(inner):
    operators = st.sampled_from(["+", "+", "+", "*", ":", "-", "/", "**", "%in%", "|"])
    return st.builds("{} {} {}".format, inner, operators, inner) | inner.map("({})".format)


ATOMS = st.sampled_from(["x", "z", "g", "t", "`a b`", "s(x)", "s(g)", "re(g)", "0", "1", "2"])
TERMS = st.recursive(ATOMS, lambda inner: calls(inner) | operations(inner), max_leaves=6)
SCRAPS = st.lists(ATOMS | st.sampled_from([*"~+-*/:^|()[]{}`'\",.=%\\ \n", "s(", "**", "in"]))


@settings(max_examples=400)
@given(st.text() | SCRAPS.map("".join) | (st.text() | SCRAPS.map("".join)).map("y ~ {}".format))
def test_any_text_parses_or_gives_our_error(text):
    with contextlib.suppress(SSANOVAError):
        formula = parse(text)
        assert len({term.key for term in formula.terms}) == len(formula.terms)


_rng = np.random.default_rng(0)
DATA = pd.DataFrame(_rng.uniform(size=(30, 4)), columns=["x", "z", "y", "a b"]).assign(
    g=list("abc") * 10, t=pd.date_range("2020", periods=30)
)


@pytest.mark.filterwarnings("ignore::ssanova.SSANOVAWarning")
@settings(max_examples=120)
@given(TERMS)
def test_a_generated_formula_fits_or_gives_our_error(terms):
    with contextlib.suppress(SSANOVAError):
        result = SSANOVA(f"y ~ {terms}", DATA).fit(smoothing=1e-2)
        np.testing.assert_allclose(result.predict(DATA), result.fittedvalues, atol=1e-6)
        formula = parse(f"y ~ {terms}")
        again = parse(" + ".join(["y ~ 1", *(term.label for term in formula.terms)]))
        assert {term.key for term in again.terms} == {term.key for term in formula.terms}
