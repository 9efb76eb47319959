"""compare() between a common curve and curves by group, and for constrained fits."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ssanova import AR1, SSANOVA, Bounds, Convex, Monotone, compare, load

from marks import misspecified

pytestmark = [misspecified, pytest.mark.filterwarnings("ignore:The curves of")]


def fits(data, *formulas, **options):
    return [SSANOVA(formula, data, **options).fit() for formula in formulas]


@pytest.mark.parametrize("family", ["gaussian", "gamma"])
@pytest.mark.parametrize(("length", "noise"), [(7, 0.05), (7, 0.02), (5, 0.02)])
def test_aic_prefers_accurate_random_curves_on_short_series(length, noise, family):
    rng = np.random.default_rng(1)
    g, x = np.repeat(range(12), length), np.tile(np.linspace(0, 1, length), 12)
    waves = rng.normal(0, [0.3, 0.12, 0.08, 0.05], (12, 4))[g] * np.cos(np.outer(x, [0, 3, 6, 9]))
    truth = np.sqrt(x + 0.1) + waves.sum(axis=1)
    y = rng.normal(truth, noise)
    if family == "gamma":
        truth, y = np.exp(truth), np.exp(y)
    data, common = {"g": g, "x": x, "y": y}, "y ~ s(x) + re(g)"
    both = fits(data, common, f"{common} + re(g):s(x)", family=family)
    errors = [np.mean((result.fittedvalues - truth) ** 2) for result in both]
    assert errors[0] > 3 * errors[1]
    assert compare(*both).aic.argmin() == 1


@pytest.mark.parametrize("smoothing", [1e-7, 1e-8, 1e-12, 1e-16])
def test_aic_follows_gcv_as_far_as_interpolation(smoothing):
    x, n = np.linspace(0, 1, 40), 40
    data = {"x": x, "y": np.random.default_rng(0).normal(np.sin(5 * x), 0.2)}
    result = SSANOVA("y ~ s(x)", data).fit(smoothing=smoothing)
    gcv = n * np.sum(result.resid**2) / result.df_resid**2
    of_a_line = 3 * 4 / (n - 4)  # the correction that a line is let off, to keep its usual AIC
    expected = n * np.log(2 * np.pi * gcv) + n + 2 * (1 + 2 - of_a_line)
    assert compare(result).aic.iloc[0] == pytest.approx(expected, abs=0.05)


def sigmoid(n=120):
    rng = np.random.default_rng(0)
    f = 2 / (1 + np.exp(-12 * ((x := rng.random(n)) - 0.5)))
    return pd.DataFrame({"x": x, "y": rng.normal(f, 0.3), "k": rng.poisson(np.exp(f + 1))})


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("k", "poisson")])
def test_a_constraint_that_binds_adds_little_uncertainty(response, family, engine, tmp_path):
    data = sigmoid()
    model = SSANOVA(f"{response} ~ s(x)", data, family=family, constraints=[Convex("x")])
    result = model.fit(engine=engine)
    assert 0 <= compare(result).aic.iloc[0] - result.aic < 6
    plain, wide = (result.get_prediction(data, unconditional=u).se_mean for u in (False, True))
    assert (wide / plain).between(1, 2).all()
    result.save(tmp_path / "model", rows=engine == "exact")
    assert_allclose(load(tmp_path / "model").get_prediction(data, unconditional=True).se_mean, wide)


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
def test_the_added_variance_follows_constrained_refits(engine):
    data, bound = sigmoid(), Bounds(upper=1.5, at=pd.DataFrame({"x": [0.8]}))
    model, rank = SSANOVA("y ~ s(x)", data, constraints=[bound]), {"lowrank": 20}.get(engine)
    result = model.fit(engine=engine, rank=rank)
    up, down = (
        model.fit(engine=engine, rank=rank, smoothing=result.smoothing * step).fittedvalues
        for step in (1.01, 1 / 1.01)
    )
    plain, wide = (result.get_prediction(unconditional=u).se_mean for u in (False, True))
    added, slopes = np.sqrt(wide**2 - plain**2), abs(up - down)
    assert_allclose(added / added.max(), slopes / slopes.max(), atol=0.01)


def test_a_constraint_that_only_changes_the_smoothing():
    x = np.linspace(0, 1, 150)
    y = np.random.default_rng(0).normal(3 * x + 0.3 * np.sin(40 * x), 0.3)
    result = SSANOVA("y ~ s(x)", {"x": x, "y": y}, constraints=[Monotone("x")]).fit()
    assert 0 <= compare(result).aic.iloc[0] - result.aic < 10


def groups(gap, n=120):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.random(n), "z": rng.random(n), "t": range(n)})
    data["g"], data["h"] = np.resize([*"abc"], n), np.resize([*"uv"], n)
    f = np.sin(8 * data.x) + gap * ((data.g == "a") & (data.h == "u")) * np.cos(6 * data.x)
    data["y"], data["k"] = rng.normal(f, 0.3), rng.poisson(np.exp(f + 2))
    return data.assign(time=rng.exponential(np.exp(-2 * f)), died=True)


@pytest.mark.parametrize(
    ("small", "large", "options"),
    [
        ("y ~ s(x)", "y ~ s(x, by=g)", {}),
        ("y ~ s(x)", "y ~ g + s(x, by=g)", {}),
        ("y ~ s(z) + s(x)", "y ~ s(x, by=g) + s(z) + g", {}),
        ("y ~ s(x, m=1)", "y ~ s(x, m=1, by=g)", {}),
        ("y ~ s(x)", "y ~ s(x, m=2) + s(x, m=1, by=g)", {}),
        ("y ~ s(x)", "y ~ s(x) * g", {}),
        ("y ~ tp(x, z)", "y ~ tp(x, z, by=h)", {}),
        ("y ~ s(x)", "y ~ s(x, by=g:h)", {}),
        ("y ~ s(x, by=h)", "y ~ s(x, by=g:h)", {}),
        ("y ~ s(x)", "y ~ s(x, by=g)", {"errors": AR1("t")}),
        ("y ~ s(x)", "y ~ s(x, by=g)", {"variance": "~ z"}),
        ("k ~ s(x)", "k ~ s(x, by=g)", {"family": "poisson"}),
        ("Surv(time, died) ~ s(x)", "Surv(time, died) ~ s(x, by=g)", {"family": "cox"}),
    ],
)
def test_one_curve_is_tested_against_a_curve_for_each_level(small, large, options):
    same, different = (
        compare(*fits(groups(gap), small, large, **options)).pvalue.iloc[1] for gap in (0, 2)
    )
    assert different < 0.01 < same


def test_the_statistic_is_that_of_the_model_with_both():
    data, small = groups(1), "y ~ s(x, m=1)"
    split, both = (
        compare(*fits(data, small, large)).iloc[1, 3:]
        for large in ("y ~ s(x, m=1, by=g)", f"{small} + s(x, m=1, by=g)")
    )
    assert_allclose(split, both, rtol=1e-3)


def test_curves_by_level_on_dask():
    data, formulas = groups(1), ("y ~ s(x)", "y ~ s(x, by=h)")
    whole, lazy = (compare(*fits(d, *formulas)).statistic for d in (data, dd.from_pandas(data, 2)))
    assert_allclose(lazy, whole, rtol=0.01)


@pytest.mark.parametrize("large", ["y ~ s(z, by=g) + x", "y ~ x + s(x, m=1, by=g)"])
def test_other_curves_by_level_are_not_nested(large):
    assert np.isnan(compare(*fits(groups(1), "y ~ s(x)", large)).pvalue.iloc[1])
