"""``by=a:b``, against the same model with a column that joins the two factors."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ssanova import SSANOVA, Density, SSANOVAError, load

from marks import misspecified

pytestmark = [misspecified, pytest.mark.filterwarnings("ignore:The curves of")]


def simulate(n=180):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(n), "z": rng.random(n)})
    data["a"], data["k"] = rng.choice([*"pqr"], n), rng.choice(2, n, p=[0.4, 0.6])
    data["b"] = np.array(["u", "v"])[data.k]
    f = np.sin((3 + 3 * data.k) * data.x) + (data.a == "q") * data.x
    data = data.assign(ab=data.a + ":" + data.b, y=rng.normal(f, 0.3))
    return data.assign(t=rng.exponential(np.exp(-f)), died=True)


DATA = simulate()
GAPPED = DATA[DATA.ab != "q:u"]
FORMULA = "y ~ a * b + s(x, by=a:b)"


@pytest.fixture(scope="module")
def crossed():
    return SSANOVA(FORMULA, DATA).fit()


@pytest.fixture(scope="module")
def gapped():
    return SSANOVA("y ~ ab + s(x, by=a:b)", GAPPED).fit()


def assert_same_predictions(first, second, data):
    ours, theirs = (result.get_prediction(data) for result in (first, second))
    assert_allclose(ours.predicted_mean, theirs.predicted_mean, atol=1e-4)
    assert_allclose(ours.se_mean, theirs.se_mean, rtol=1e-3)


def test_it_is_the_model_of_the_joined_column(crossed):
    joined = SSANOVA("y ~ ab + s(x, by=ab)", DATA).fit()
    assert_same_predictions(crossed, joined, DATA)
    assert_allclose(
        crossed.effect("s(x, by=b:a)").predicted_mean,
        joined.effect("s(x, by=ab)").predicted_mean,
        atol=1e-4,
    )
    assert list(crossed.smoothing.index) == [
        name.replace("=ab", "=a:b") for name in joined.smoothing.index
    ]
    assert_allclose(crossed.anova().loc["s(x, by=a:b)"], joined.anova().loc["s(x, by=ab)"], 1e-2)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ ab + tp(x, z, by={})", "gaussian"),
        ("y ~ ab + sphere(x, z, by={})", "gaussian"),
        ("y ~ ab + s(x, by={}, period=1)", "gaussian"),
        ("Surv(t, died) ~ ab + s(x, by={})", "cox"),
    ],
)
def test_other_smooths_and_families_with_an_empty_cell(formula, family):
    models = (SSANOVA(formula.format(by), GAPPED, family=family) for by in ("a:b", "ab"))
    assert_same_predictions(*(model.fit(smoothing=1e-3) for model in models), GAPPED[:20])


@pytest.mark.parametrize(
    "by", ["b : a", "a:C(k)", "`a:1`:Q('b')", "C(a, levels=['r', 'q', 'p']):b", "a:b:C(k)"]
)
def test_spellings(by, crossed):
    data = DATA.assign(**{"a:1": DATA.a})
    result = SSANOVA(f"y ~ ab + s(x, by={by})", data)
    assert_same_predictions(result.fit(), crossed, data[:20])


def test_levels_with_colons_name_different_cells():
    data = DATA.assign(a=np.where(DATA.a == "p", "i", "i:j"), b=np.where(DATA.k, "j:k", "k"))
    assert SSANOVA(FORMULA, data).fit(smoothing=1e-3).smoothing.index.nunique() == 4


def test_contrasts_average_over_the_other_factor(crossed):
    means = [crossed.predict(DATA.assign(b=level)).mean() for level in "uv"]
    assert crossed.contrasts("b").estimate["v"] == pytest.approx(means[1] - means[0])


def test_smoothing_by_name():
    result = SSANOVA(FORMULA, DATA).fit(smoothing={"s(x, by=a:b)[q:v]": 0.5})
    assert list(result.smoothing.index[np.isclose(result.smoothing, 0.5)]) == ["s(x, by=a:b)[q:v]"]


def test_an_empty_cell_has_no_curve(gapped):
    empty = GAPPED[:3].assign(a=["p", "q", "r"], b="u")
    for ask in (gapped.predict, lambda data: gapped.effect("s(x, by=a:b)", data)):
        with pytest.raises(SSANOVAError, match="no curve for a = 'q' and b = 'u'"):
            ask(empty)
    with pytest.raises(SSANOVAError, match="cell is empty"):
        gapped.contrasts("a")
    with pytest.raises(SSANOVAError, match="has not seen"):
        gapped.predict(empty.assign(b="w"))
    assert np.isfinite(gapped.predict(empty, exclude="s(x, by=a:b)")).all()
    assert gapped.predict(empty.assign(a=["p", None, "r"])).isna().tolist() == [False, True, False]
    assert gapped.predict(empty[:0]).empty


def test_a_density_refuses_an_empty_cell():
    result = Density("~ s(y, by=a:b)", GAPPED, given=["a", "b"]).fit()
    assert (result.pdf(GAPPED[:3]) > 0).all()
    for ask in (result.pdf, result.cdf, lambda data: result.ppf(0.5, data)):
        with pytest.raises(SSANOVAError, match="cell is empty"):
            ask(DATA)


def test_plots_draw_the_cells_that_have_rows(gapped, crossed):
    axes = gapped.plot("s(x, by=a:b)")
    curves = [line.get_ydata() for ax in axes for line in ax.lines if len(line.get_ydata()) == 200]
    assert sum(np.isfinite(curve).all() for curve in curves) == 5
    grid = crossed.grid("x", "a", "b", n=4)
    assert np.isfinite(crossed.predict(grid)).sum() == 24


def test_dask_and_saved_files(tmp_path):
    formula, options = "y ~ ab + s(x, by=a:b)", {"engine": "lowrank", "smoothing": 1e-4}
    frames = GAPPED, dd.from_pandas(GAPPED.sort_values("ab", ignore_index=True), 4)
    whole, lazy = (SSANOVA(formula, frame).fit(**options) for frame in frames)
    lazy.save(tmp_path / "model", rows=False)
    assert_same_predictions(whole, loaded := load(tmp_path / "model"), GAPPED)
    with pytest.raises(SSANOVAError, match="cell is empty"):
        loaded.predict(DATA.assign(ab="p:u"))


def test_a_cell_that_the_sample_misses_has_its_curve():
    data = simulate(60_000)
    data = data.drop(data.index[data.ab == "q:u"][3:])
    result = SSANOVA("y ~ ab + s(x, by=a:b, m=1)", data).fit(smoothing=1e-3)
    assert "s(x, by=a:b)[q:u]" in result.smoothing


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("a:k", r"write C\(k\)"),
        ("a:a", "by= takes"),
        ("a:x", "by= takes"),
        ("a:'b'", "by= takes"),
        ("a:s(z)", "inside an expression"),
        ("a:", "Cannot read"),
        ("a:bb", "bb"),
    ],
)
def test_mistakes_are_refused(by, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA(f"y ~ s(x, by={by})", DATA)
