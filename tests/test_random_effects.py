"""`re` in whole fits, against lme4::lmer and dense formulas."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ssanova import SSANOVA

from kriging import Kriging, assert_agree, cubic_kernel, thetas

FOLDER = Path(__file__).parent / "r_output"
DATA = pd.read_csv(FOLDER / "random_effects_data.csv")
LME4 = dict(
    list(pd.read_csv(FOLDER / "random_effects_lme4.csv").groupby(["formula", "method", "weighted"]))
)
both_engines = pytest.mark.parametrize("engine", ["exact", "lowrank"])


@both_engines
@pytest.mark.parametrize(("formula", "method", "weighted"), LME4)
def test_lme4(formula, method, weighted, engine):
    result = SSANOVA(formula, DATA, weights="weight" if weighted else None).fit(
        method, engine=engine
    )
    for name, wanted in LME4[formula, method, weighted].groupby("name"):
        found = np.ravel(getattr(result, name))[: len(wanted)]
        assert_allclose(found, wanted.value, rtol=1e-3, err_msg=name)


@both_engines
def test_nesting_is_a_factor_of_the_combinations(engine):
    nested = SSANOVA("y ~ re(g) + re(g):re(part)", DATA).fit(engine=engine)
    relabelled = SSANOVA("y ~ re(g) + re(unit)", DATA.assign(unit=DATA.g * 10 + DATA.part))
    assert_allclose(nested.variances, relabelled.fit(engine=engine).variances, rtol=1e-3)


def test_random_curves():
    rng = np.random.default_rng(0)
    g, t = np.repeat(np.arange(10), 15), rng.uniform(size=150)
    own = rng.normal(size=(3, 10))[:, g]
    y = np.sin(6 * t) + own[0] + own[1] * t + own[2] * np.cos(5 * t) + 0.2 * rng.normal(size=150)
    model = SSANOVA("y ~ s(t, domain=(0, 1)) * re(g)", {"y": y, "t": t, "g": g})
    result, same, curve = model.fit(engine="exact"), g == g[:, None], cubic_kernel(t, t)
    kernels = np.array([curve, same, same * np.outer(t - 0.5, t - 0.5), same * curve])

    def dense(theta):
        return Kriging(y, np.vander(t, 2), np.tensordot(theta, kernels, 1))

    theta = thetas(result).to_numpy()
    assert_allclose(result.fittedvalues, dense(theta).hat @ y, atol=1e-7)
    assert_allclose(result.variances, result.scale * theta[1:])
    for step in np.vstack([np.eye(4), -np.eye(4)]):
        assert dense(theta * 1.1**step).score("reml") > result.score
    assert_agree(model.fit(engine="lowrank"), result)


@both_engines
def test_unseen_level_is_the_population_with_the_effects_variance(engine):
    result = SSANOVA("y ~ s(x) + re(g) + re(g):x", DATA).fit(engine=engine)
    new = pd.DataFrame({"x": [-0.5, 0.0, 1.5], "g": [99, 99, 100]})
    found = result.get_prediction(new).summary_frame()
    population = result.get_prediction(new[["x"]], exclude=["re(g)", "re(g):x"]).summary_frame()
    added = result.variances["re(g)"] + result.variances["re(g):x"] * new.x**2
    assert_allclose(found["mean"], population["mean"])
    assert_allclose(found["mean_se"] ** 2, population["mean_se"] ** 2 + added, rtol=1e-6)


@both_engines
def test_variance_on_the_boundary_is_zero(engine):
    level = DATA.assign(y=DATA.y - DATA.groupby("h").y.transform("mean"))
    result = SSANOVA("y ~ re(h)", level).fit(engine=engine)
    assert result.converged and result.variances["re(h)"] == 0
    assert_allclose(result.scale, level.y.var())


def test_many_levels_beside_a_smooth_term():
    rng = np.random.default_rng(1)
    g, x = np.repeat(np.arange(500), 10), rng.uniform(size=5000)
    effects = 0.7 * rng.normal(size=500)
    y = np.sin(6 * x) + effects[g] + 0.3 * rng.normal(size=5000)
    result = SSANOVA("y ~ s(x) + re(g)", {"y": y, "x": x, "g": g}).fit()
    assert_allclose([result.variances["re(g)"], result.scale], [effects.var(), 0.09], rtol=0.06)
