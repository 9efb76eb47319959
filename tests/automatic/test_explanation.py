"""``importance()`` and ``explain()``, against their definitions."""

from itertools import permutations

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ssanova import SSANOVA, SSANOVAError, load


def simulate(n=300):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"a": rng.choice([0.0, 1, 2, 4, 9], n), "g": rng.choice([*"uvw"], n, p=[0.6, 0.3, 0.1])}
    )
    data["b"], data["who"] = (data.a / 3 + rng.integers(0, 4, n)).round(), np.arange(n) % 20
    f = np.sqrt(data.a) * (data.b - 2) * (1 + (data.g == "v")) + np.sin(data.b)
    return data.assign(
        y=f + rng.normal(0, 0.3, n), k=rng.poisson(np.exp(f / 12)), w=rng.uniform(1, 2, n)
    )


def shapley(result, data, row, names):
    """Average each input's gain over all orders, with the absent inputs drawn independently."""

    def value(known):
        shares = [
            pd.Series([1.0], [row[name]])
            if name in known
            else data[name].value_counts(normalize=True)
            for name in names
        ]
        cells = pd.MultiIndex.from_product([share.index for share in shares], names=names)
        weights = np.prod(np.meshgrid(*shares, indexing="ij"), axis=0).ravel()
        return weights @ result.predict(cells.to_frame(index=False), which="linear")

    found = dict.fromkeys(names, 0.0)
    for order in (orders := [*permutations(names)]):
        for i, name in enumerate(order):
            found[name] += (value(order[: i + 1]) - value(order[:i])) / len(orders)
    return pd.Series(found | {"baseline": value(())})


@pytest.mark.filterwarnings("ignore:.*pure interaction")
@pytest.mark.parametrize(
    ("formula", "family", "engine"),
    [
        ("y ~ s(a) * s(b) * g", "gaussian", "exact"),
        ("y ~ s(b) + g + s(a, by=g) + a:b", "gaussian", "lowrank"),
        ("y ~ s(a, b) + g:np.log1p(a)", "gaussian", "auto"),
        ("k ~ a * b * g", "poisson", "auto"),
        ("y ~ auto(a, b, g)", "gaussian", "auto"),
    ],
)
def test_explain_gives_shapley_values(formula, family, engine):
    data = simulate()
    result = SSANOVA(formula, data, family=family).fit(engine=engine)
    found = result.explain(data[:2])
    for i in range(2):
        expected = shapley(result, data, data.iloc[i], ["a", "b", "g"])
        assert_allclose(found.loc[i, expected.index], expected, atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "model"),
    [
        ("k ~ s(a) + (1 + b | who) + offset(np.log(w))", {"family": "poisson"}),
        ("y ~ tp(a, b) * g", {"varying": {"scale": "~ g"}}),
        ("Surv(w, k > 0) ~ s(a) + b + strata(g)", {"family": "cox"}),
        ("y ~ 0 + g + s(a)", {"weights": "w"}),
        ("y ~ 1", {"family": "t"}),
    ],
)
@pytest.mark.filterwarnings("ignore::ssanova.SSANOVAWarning")
def test_the_columns_add_up_and_the_baseline_is_constant(formula, model, tmp_path):
    data = simulate()
    result = SSANOVA(formula, data, **model).fit(engine="lowrank")
    found = result.explain()
    assert_allclose(found.sum(axis=1), result.predict(which="linear"), atol=1e-9)
    assert np.ptp(found.baseline) < 1e-8
    result.save(tmp_path / "model", rows=False)
    saved = load(tmp_path / "model")
    assert_allclose(saved.explain(data), found, atol=0.02)
    assert_allclose(saved.importance(), result.importance(), atol=0.02)


def test_incomplete_rows_and_a_column_called_baseline():
    data = simulate().rename(columns={"b": "baseline"})
    result = SSANOVA("y ~ s(a) + baseline", data).fit()
    found = result.explain(data[:2].assign(a=[1, np.nan]))
    assert list(found) == ["a", "baseline", "baseline_"]
    assert found.isna().all(axis=1).tolist() == [False, True]
    assert result.explain(data[:0]).shape == (0, 3)


@pytest.mark.filterwarnings("ignore::ssanova.SSANOVAWarning")
def test_importance_is_the_spread_of_each_effect():
    data = simulate()
    formula = "y ~ s(a) * s(b) + g + re(who)"
    result = SSANOVA(formula, data, varying={"scale": "~ g"}).fit()
    table = result.importance()
    expected = {term: result.effect(term).predicted_mean.std(ddof=0) for term in table.index}
    assert_allclose(table.sd, [*expected.values()], atol=1e-9)
    first = table.drop("scale: g")
    assert first.sd.is_monotonic_decreasing and len(first) == 5
    assert_allclose(first.share, first.sd**2 / np.sum(first.sd**2))
    lazy = SSANOVA(formula, dd.from_pandas(data, npartitions=3), varying={"scale": "~ g"}).fit()
    assert_allclose(lazy.importance(), table, atol=0.01)


def test_one_rows_explanation_is_drawn_as_steps():
    data = simulate().rename(columns={"b": "$b$"})
    result = SSANOVA("y ~ s(a) * s(`$b$`) + g", data).fit()
    for row in data[3:4], data.iloc[3], data.iloc[3].to_dict():
        ax = result.plot(explain=row)
        ax.figure.canvas.draw()
        last = ax.patches[-1]
        assert last.get_x() + last.get_width() == pytest.approx(result.fittedvalues[3])
        assert f"$b$ = {data['$b$'][3]:g}" in [tick.get_text() for tick in ax.get_yticklabels()]
    with pytest.raises(SSANOVAError, match="one row"):
        result.plot(explain=data[:2])


def test_each_class_and_parameter_can_be_explained():
    data = simulate()
    result = SSANOVA("g ~ a + y", data, family="multinomial").fit()
    chances = result.predict_proba()
    for label in "vw":
        assert_allclose(result.explain(which=label).sum(axis=1), np.log(chances[label] / chances.u))
    label = chances.loc[0, ["v", "w"]].idxmax()
    assert result.plot(explain=data[:1]).get_xlabel() == f"log odds of {label} against u"
    with pytest.raises(SSANOVAError, match="no predictor 'u'"):
        result.explain(which="u")
