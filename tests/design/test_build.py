"""Parametric terms against statsmodels, the options of smooth terms, and the limits."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from ssanova import SSANOVA, SSANOVAError, SSANOVAWarning

from marks import misspecified


@pytest.mark.parametrize(
    "terms",
    [
        *["1", "x + z", "x * z", "g", "0 + g", "x * g", "g + g:x", "g / x", "x + g - 1"],
        *["C(k)", "g * C(k)", "C(g, Sum)", "C(g, Treatment('oak')) + x", "C(k, Helmert)"],
        *["np.log(z + 1) + I(x ** 2)", "center(x):g", "(x + z + g) ** 2"],
        "C(g, levels=['oak', 'elm', 'ash'])",
    ],
)
@pytest.mark.parametrize(("engine", "weighted"), [("exact", False), ("lowrank", True)])
@misspecified
def test_parametric_terms_agree_with_statsmodels(data, engine, terms, weighted):
    data = data.astype({"g": object}).assign(k=data.w.astype(int))
    formula, weights = f"y ~ {terms}", data.w + data.z if weighted else None
    ours = SSANOVA(formula, data, weights=weights).fit(engine=engine)
    theirs = (smf.wls(formula, data, weights=weights) if weighted else smf.ols(formula, data)).fit()
    assert sorted(ours.params.index) == sorted(theirs.params.index)
    for name in ("params", "bse", "pvalues"):
        assert_allclose(getattr(ours, name)[theirs.params.index], getattr(theirs, name), rtol=1e-7)
    assert_allclose(ours.predict(data), theirs.fittedvalues)


def test_exp10(data):
    data["y"] = 10 ** (data.x / 100) + np.resize([1e-9, -1e-9], 48)
    assert SSANOVA("y ~ exp10(x / 100)", data).fit().params.iloc[1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x, m=4)", "m must be a whole number from 1 to 3"),
        ("s(x, domain=(10, 20))", "must cover the data"),
        ("s(x, domain=5)", "must be a pair"),
        ("s(x, domain=(0, (1, 2)))", "finite number"),
        ("s(x, domain=c(0, 100))", r"Write \(a, b\)"),
        ("s(x, period=-1)", "must be positive"),
        ("s(x, period=7, domain=(0, 100))", "one of period= and domain="),
        ("s(g, m=1)", "g is a factor"),
        ("tp(x, z, m=1)", "m must be a whole number from 2"),
        ("tp(x, z, scale=TRUE)", "Write True"),
        ("tp(x, z, knots='many')", "knots must be a matrix"),
        ("s(poly(x, 2))", "several columns"),
        ("C(poly(x, 2))", "needs one column"),
        ("C(g, levels=3)", "must be a list"),
        ("C(g, levels=['oak', 'elm'])", "lacks 'ash'"),
        ("C(g, Treatment('yew'))", "Cannot code"),
        ("C(g, [[1, 0], [0, 1], [np.nan, 1]])", "Cannot code"),
        ("I(x ^ 2)", r"Write \*\* for a power"),
        ("s(x) * g + s(x, g)", "the same term"),
        ("0", "nothing to estimate"),
    ],
)
def test_terms_that_cannot_be_built(data, terms, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA(f"y ~ {terms}", data)


def test_an_interaction_without_its_main_effects_warns(data):
    with pytest.warns(SSANOVAWarning, match=r"s\(x\) \* s\(z\).*tp\(x, z\)"):
        SSANOVA("y ~ s(x, z)", data)


def crossed(count):
    return " * ".join(f"s(v{i})" for i in range(count))


@pytest.mark.parametrize(
    ("terms", "rows", "arguments", "limit"),
    [
        ("tp(v0)", 200_000, {"engine": "exact"}, "12,000 distinct points"),
        (crossed(30), 100, {}, "300"),
        (f"({crossed(30).replace('*', '+')}) ** 30", 100, {}, "300"),
        (crossed(7), 1000, {}, "Subspaces.*256"),
        ("v0 + " * 200_000 + "v1", 100, {}, "Characters.*10,000"),
        ("C(row)", 21_000, {}, "Levels of .*20,000"),
        ("re(row % 9001) + re(row % 9002)", 40_000, {}, "8,000"),
        ("C(row)", 15_000, {}, "Unpenalised columns.*2,000"),
        ("C(row % 60):C(row // 60)", 6000, {}, "Unpenalised columns.*2,000"),
        ("s(grade)", 6000, {}, "Ordered levels.*2,000"),
        ("bs(v0, df=1000000)", 1000, {}, "2,000"),
        (f"tp({', '.join(f'v{i}' for i in range(30))})", 100, {}, "Polynomials.*2,000"),
        ("s(v0) + s(v1)", 30_000, {"engine": "lowrank", "rank": 20_000}, "8,000"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_limits_are_stated_before_anything_large_is_allocated(terms, rows, arguments, limit):
    rng = np.random.default_rng(0)
    names = ["y", *(f"v{i}" for i in range(30 if rows <= 1000 else 2))]
    data = pd.DataFrame(rng.uniform(size=(rows, len(names))), columns=names)
    data = data.assign(row=data.index, grade=pd.Categorical(data.index // 2, ordered=True))
    tracemalloc.start()
    try:
        with pytest.raises(SSANOVAError, match=limit):
            SSANOVA(f"y ~ {terms}", data).fit(**arguments)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
