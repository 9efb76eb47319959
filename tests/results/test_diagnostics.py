"""Cosine diagnostics and projections, against gss and their definitions."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ssanova import SSANOVA, SSANOVAError

FOLDER = Path(__file__).parent.parent / "r_output"
DATA = pd.read_csv(FOLDER / "diagnostics_data.csv")
FORMULA = "y ~ s(x1) * s(x2) + s(x3) + z"
NAMES = {"x1": "s(x1)", "x2": "s(x2)", "x3": "s(x3)", "x1:x2": "s(x1, x2)", "z": "z"}
NAMES |= {"yhat": "Fit", "y": "Response", "e": "Residual"}


@pytest.fixture(scope="module", params=["exact", "lowrank"])
def result(request):
    return SSANOVA(FORMULA, DATA, weights="w").fit(engine=request.param)


def test_diagnostics_are_those_of_gss(result):
    expected = pd.read_csv(FOLDER / "diagnostics.csv", index_col=0).rename(NAMES)
    tolerance = 1e-5 if result.engine == "exact" else 2e-3
    assert_allclose(result.diagnostics().loc[expected.index], expected, tolerance, tolerance)


def test_ratios_are_near_those_of_gss(result):
    """Its knots are random and ours are eigenfunctions, so the spaces are only of like size."""
    for kept, low, high in pd.read_csv(FOLDER / "projection.csv").to_numpy():
        assert low - 0.01 < result.project([NAMES[term] for term in kept.split()]) < high + 0.01


def test_ratio_for_parametric_terms_is_least_squares(result):
    root, f = np.sqrt(DATA.w.to_numpy()), result.fittedvalues.to_numpy()
    X = np.column_stack([root, root * DATA.z])
    lost, whole = (np.linalg.lstsq(X[:, :k], root * f)[1][0] for k in (2, 1))
    assert result.project("z") == pytest.approx(lost / whole)
    assert result.project([]) == pytest.approx(1)
    assert result.project(result.edf.index) == 0


def test_units_and_order_do_not_matter(result):
    data = DATA.assign(y=DATA.y + 1e8, w=1000 * DATA.w, x1=1e-9 * DATA.x1)[::-1]
    other = SSANOVA(FORMULA, data, weights="w").fit(engine=result.engine)
    expected = result.diagnostics() * [1, 1, 1, 1, np.sqrt(1000)]
    assert_allclose(other.diagnostics(), expected, rtol=1e-4, atol=1e-5)
    assert other.project("s(x1)") == pytest.approx(result.project("s(x1)"), rel=1e-4)


def test_a_family_uses_its_working_data_without_the_offset():
    data = DATA.assign(k=np.random.default_rng(0).poisson(DATA.w * np.exp(DATA.y / 2)))
    result = SSANOVA("k ~ s(x1) + z + offset(np.log(w))", data, family="poisson").fit()
    mean, table = result.fittedvalues, result.diagnostics()
    parts = result.components()[["s(x1)", "z"]].assign(Residual=result.resid / mean)
    norms = np.sqrt(mean @ (parts - mean @ parts / mean.sum()) ** 2)
    assert_allclose(table.norm[norms.index], norms)
    assert table.pi.sum() == pytest.approx(1)
    assert 0 < result.project("s(x1)") < result.project("z") < 1


def test_a_term_that_is_zero_has_no_angles():
    data = DATA.assign(g=np.arange(len(DATA)) % 5)
    result = SSANOVA("y ~ s(x1) + re(g)", data).fit(smoothing={"re(g)": np.inf})
    table = result.diagnostics()
    assert_allclose(table.loc["re(g)"], [0, np.nan, np.nan, np.nan, 0])
    assert_allclose(table.loc["s(x1)", ["pi", "kappa"]], 1)
    assert result.project("s(x1)") == 0
    assert result.project("re(g)") > 0.9

    constant = result.refit(np.full(len(data), 3.3))
    assert (constant.diagnostics().norm == 0).all()
    assert constant.project("re(g)") == 0


def test_misspelt_term(result):
    with pytest.raises(SSANOVAError, match="x4"):
        result.project(["s(x4)"])
