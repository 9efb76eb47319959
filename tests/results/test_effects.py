"""Effects and contrasts, against averages of plain predictions and of their covariance."""

from itertools import combinations

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import ssanova
from ssanova import SSANOVA, SSANOVAError

ENGINES = pytest.mark.parametrize("engine", ["exact", "lowrank"])


def simulate(n=80, distinct=6):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.choice(rng.lognormal(0, 0.6, distinct), n) for name in "xz"})
    data["g"], data["id"] = rng.choice([*"abc"], n, p=[0.6, 0.25, 0.15]), np.arange(n) % 8
    f = np.sin(2 * data.x) * (1 + data.z) + (data.g == "b") * data.x + np.cos(data["id"]) / 2
    return data.assign(y=rng.normal(f, 0.4), k=rng.poisson(np.exp(f / 3)), w=rng.uniform(1, 3, n))


DATA = simulate()


def covariance(result, frame, **options):
    """Return that of the predictions, from the variances of their differences."""
    first, second = np.indices((len(frame), len(frame))).reshape(2, -1)
    own = result.get_prediction(frame, **options).se_mean.to_numpy() ** 2
    apart = result.difference(frame.iloc[first], frame.iloc[second], **options).se_mean ** 2
    return (own[:, None] + own - apart.to_numpy().reshape(len(frame), -1)) / 2


def cells(columns):
    """Return every combination of the columns' values, and each column's shares."""
    shares = [DATA[name].value_counts(normalize=True).sort_index() for name in columns]
    return pd.MultiIndex.from_product([own.index for own in shares]).to_frame(index=False), shares


def anova_operator(shares, varying):
    operator = np.ones((1, 1))
    for own in shares:
        average = np.tile(own.to_numpy(), (len(own), 1))
        centred = np.eye(len(own)) - average
        operator = np.kron(operator, centred if own.index.name in varying else average)
    return operator


@ENGINES
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ s(x) * s(z) * g + re(id)", {"weights": "w"}),
        ("y ~ s(x, m=1) * z * s(g) + re(id)", {}),
        ("y ~ x * poly(z, 2) * g + re(id)", {}),
        ("k ~ s(x, period=5) * tp(z) * g + re(id)", {"family": "poisson"}),
    ],
)
def test_effects_are_the_anova_of_the_fit_over_each_variables_rows(engine, formula, options):
    result = SSANOVA(formula, DATA, **options).fit(engine=engine, smoothing=1e-3)
    (frame, shares), chosen = cells("xzg"), {"exclude": "re(id)", "which": "linear"}
    f, V = result.predict(frame, **chosen), covariance(result, frame, **chosen)
    terms = ["Intercept", *(term for term in result.edf.index if term != "re(id)")]
    sets = [own for size in range(4) for own in combinations("xzg", size)]
    for term, varying in zip(terms, sets, strict=True):
        operator, found = anova_operator(shares, varying), result.effect(term, frame)
        assert_allclose(found.predicted_mean, operator @ f, atol=1e-8)
        assert_allclose(found.se_mean**2, np.diag(operator @ V @ operator.T), rtol=2e-3, atol=1e-9)


@ENGINES
@pytest.mark.parametrize(
    "terms",
    [
        "z + s(x):z + offset(w)",
        "g + g:x + s(z)",
        "tp(x, z) * g + re(id) + re(id):x",
        "s(x) + s(z) + x:z + sphere(10 * w, 9 * id)",
        "s(g) + x + g:x + cr(w, df=3)",
    ],
)
def test_effects_add_up_to_the_fit(engine, terms):
    result = SSANOVA(f"y ~ {terms}", DATA).fit(engine=engine)
    total = sum(result.effect(term).predicted_mean for term in result.components())
    assert_allclose(total, result.fittedvalues, atol=1e-8)
    assert np.isfinite(result.anova()).all(axis=None)


@ENGINES
def test_a_constrained_fit_has_its_own_effect(engine):
    result = SSANOVA("y ~ s(x) + g", DATA, constraints=[ssanova.Monotone("x")]).fit(engine=engine)
    term = result.components()["s(x)"]
    assert_allclose(result.effect("s(x)").predicted_mean, term - term.mean(), atol=1e-9)


def test_many_rows_on_dask_are_all_averaged_over():
    data = simulate(30_000, 30_000)
    result = SSANOVA("y ~ s(x) + g + re(id)", dd.from_pandas(data, 3)).fit(rank=12)
    assert result.effect("s(x)", data).predicted_mean.mean() == pytest.approx(0, abs=1e-10)
    assert_allclose(result.contrasts("g").estimate, result.params[["g[T.b]", "g[T.c]"]])


@ENGINES
@pytest.mark.parametrize("which", ["mean", "linear"])
def test_contrasts_are_averaged_differences(engine, which):
    data = DATA[:40]
    result = SSANOVA("k ~ s(x) * g + s(z) + w + re(id) + offset(w / 9)", data, family="poisson")
    result, chosen = (
        result.fit(engine=engine, smoothing=1e-3),
        {"exclude": "re(id)", "which": which},
    )
    table = result.contrasts("g", "b", which=which)
    assert list(table) == ["estimate", "se", "ci_lower", "ci_upper", "pvalue"]
    assert list(table.index) == ["a", "c"]
    both, signs = pd.concat([data.assign(g="c"), data.assign(g="b")]), np.repeat([1, -1], 40) / 40
    assert table.estimate["c"] == pytest.approx(signs @ result.predict(both, **chosen))
    variance = signs @ covariance(result, both, **chosen) @ signs
    assert table.se["c"] == pytest.approx(np.sqrt(variance), rel=1e-3)


def test_contrasts_of_a_parametric_model_are_statsmodels_marginal_effects():
    data = DATA.assign(b=DATA.g == "b", hit=(DATA.k > 1).astype(int))
    ours = SSANOVA("hit ~ b + x", data, family="binomial").fit().contrasts("b")
    theirs = smf.logit("hit ~ b + x", data).fit(disp=0).get_margeff(dummy=True).summary_frame()
    assert_allclose(ours.iloc[0], theirs.iloc[0, [0, 1, 4, 5, 3]], rtol=1e-4)
    ours, fit = SSANOVA("y ~ g + x", DATA).fit().contrasts("g"), smf.ols("y ~ g + x", DATA).fit()
    assert_allclose(
        ours, pd.concat([fit.params, fit.bse, fit.conf_int(), fit.pvalues], axis=1)[1:3]
    )


def test_the_groups_of_a_random_effect_can_be_contrasted():
    result = SSANOVA("y ~ s(x) + re(id)", DATA).fit()
    heights = result.predict({"id": range(8)}, terms="re(id)").to_numpy()
    assert_allclose(result.contrasts("id", 3).estimate, np.delete(heights - heights[3], 3))


@pytest.mark.parametrize("family", ["gaussian", sm.families.Poisson()])
def test_a_model_saved_without_rows_draws_the_same_conclusions(family, tmp_path):
    result = SSANOVA("k ~ s(x) * g + s(z) + re(id)", DATA, family=family).fit(engine="lowrank")
    result.save(tmp_path / "model", rows=False)
    own = ssanova.load(tmp_path / "model")
    for term in ("s(x)", "g", "s(x):g"):
        frames = [r.effect(term, DATA, unconditional=True).summary_frame() for r in (own, result)]
        assert_allclose(*frames)
    for which in ("mean", "linear"):
        assert_allclose(*(r.contrasts("g", "c", which=which) for r in (own, result)))
    assert str(own.summary()) == str(result.summary())


def test_a_model_that_an_earlier_release_saved_without_rows_says_what_it_lacks(request):
    result = ssanova.load(request.path.parent / "saved/format-1/splines-lowrank.ssanova")
    new = result.grid("x", n=3)
    for ask in (
        lambda: result.effect("s(x)", new),
        lambda: result.contrasts("g"),
        lambda: result.get_prediction(new, unconditional=True),
    ):
        with pytest.raises(SSANOVAError, match="earlier release"):
            ask()
    x, y = result.plot("s(x)").lines[-1].get_data()
    assert_allclose(y, result.predict({"x": x}, terms="s(x)"))


def test_incomplete_rows_and_no_rows():
    result = SSANOVA("y ~ s(x) * g", DATA).fit()
    found = result.effect("s(x)", {"x": [1.0, np.nan]}, unconditional=True).summary_frame()
    assert found.isna().all(axis=1).tolist() == [False, True]
    assert result.effect("s(x)", DATA[:0]).summary_frame().shape == (0, 4)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda r: r.effect(["s(x)"]), "one term"),
        (lambda r: r.effect("s(xx)"), "Did you mean"),
        (lambda r: r.effect("s(x)", unconditional="yes"), "True or False"),
        (lambda r: r.contrasts("gg"), "Did you mean"),
        (lambda r: r.contrasts("x"), "not a factor"),
        (lambda r: r.contrasts("g", "d"), "no level 'd'"),
        (lambda r: r.contrasts("g", which="odds"), "which"),
    ],
)
def test_bad_arguments(ask, message):
    with pytest.raises(SSANOVAError, match=message):
        ask(SSANOVA("y ~ s(x) + g", DATA).fit())
