"""The shortcuts for wide models give what the whole matrices do."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ssanova import SSANOVA
from ssanova._design.effects import Effect
from ssanova._engines.lowrank import truncation
from ssanova._engines.lowrank.integrated import Integrated, SharedInverse
from ssanova._engines.lowrank.problem import ActiveFactorisation, FeatureFactorisation
from ssanova._inference.hypotheses.hypothesis import Hypothesis
from ssanova._optimize.criteria import Criterion

rng = np.random.default_rng(0)
DATA = pd.DataFrame(rng.random((700, 30)) ** 1.5).add_prefix("x")
DATA["x1"] += DATA.x0
DATA["y"] = rng.normal(np.sin(7 * DATA.x0) + np.cos(25 * DATA.x2) / 2 + DATA.x3**2, 0.5) + 1e6
FITTED = SSANOVA("y ~ " + " + ".join(f"s(x{i})" for i in range(8)), DATA).fit(rank=20)._fitted
MODEL = FITTED.cheapest()
THETA = np.array([1e5, 0, 1e7, 30, 0, 0, 1e-2, 0]) / MODEL.problem.traces


@pytest.mark.parametrize("theta", [THETA, 0 * THETA])
@pytest.mark.parametrize("method", ["reml", "gcv", "ml"])
def test_leaving_idle_subspaces_out_changes_no_derivative_that_is_kept(theta, method):
    ours, whole = (
        kind(MODEL.problem, theta).evaluate(method)
        for kind in (ActiveFactorisation, FeatureFactorisation)
    )
    kept = np.outer(theta > 0, theta > 0) | np.eye(len(theta), dtype=bool)
    for a, b in (ours.misfit, whole.misfit), (ours.complexity, whole.complexity):
        assert a.value == pytest.approx(b.value, rel=1e-10, abs=1e-12)
        assert_allclose(a.gradient, b.gradient, rtol=1e-6)
        assert_allclose(a.hessian[kept], b.hessian[kept], rtol=1e-6)
    assert_allclose(ours.trace_PQ, whole.trace_PQ, rtol=1e-6)
    assert_allclose(ours.solution.d, whole.solution.d, atol=1e-9)


def test_a_ray_into_an_idle_subspace_is_the_same():
    direction, t = np.eye(8)[4] / MODEL.problem.traces, np.geomspace(0.1, 1e6, 5)
    criterion = Criterion("reml", MODEL.problem.n, MODEL.problem.n_fixed)
    ours, whole = (
        kind(MODEL.problem, THETA).ray(direction).loss(criterion, t)
        for kind in (ActiveFactorisation, FeatureFactorisation)
    )
    assert_allclose(ours, whole, rtol=1e-10)


@pytest.mark.parametrize("term", ["s(x0)", "s(x1)", "s(x2)", "s(x6)"])
def test_a_problem_with_the_others_integrated_out_has_the_whole_models_criterion(term):
    tested, plain = Hypothesis.of(FITTED.design, term), MODEL.less(Effect(FITTED.design, ()), ())
    kept = tested.subspaces | (np.arange(8) == 3)
    small = Integrated(SharedInverse(MODEL, THETA), tested.columns, kept).submodels(None)
    found = []
    for has_term, theta in (True, 1e3), (True, 0.0), (False, 1e3), (False, 1.0):
        columns, subspaces = has_term | ~tested.columns, has_term | ~tested.subspaces
        moved = np.where(kept, theta / MODEL.problem.traces, THETA)
        for submodels, among in (small, kept & subspaces), (plain, subspaces):
            problem = submodels(columns, among)
            fit = problem.factor(moved[among])
            misfit = fit.solution.rss + fit.solution.penalty
            found.append([misfit, problem.n - problem.n_fixed, fit.log_determinant])
    ours, whole = np.array(found[::2]), np.array(found[1::2])
    assert_allclose(ours[:, :2], whole[:, :2], rtol=1e-7)
    assert_allclose(np.diff(ours[:2, 2]), np.diff(whole[:2, 2]), atol=1e-7)
    assert_allclose(np.diff(ours[2:, 2]), np.diff(whole[2:, 2]), atol=1e-7)


def test_the_others_scores_without_a_term_are_those_of_the_smaller_model():
    tested, plain = Hypothesis.of(FITTED.design, "s(x0)"), MODEL.less(Effect(FITTED.design, ()), ())
    others = ~tested.subspaces
    penalties, edf = Integrated(SharedInverse(MODEL, THETA), tested.columns, ~others).without()
    found = plain(~tested.columns, others).factor(THETA[others]).evaluate("reml")
    assert_allclose(edf[others], found.edf, rtol=1e-6, atol=1e-20)
    assert_allclose(penalties[others], THETA[others] * found.solution.cQc, rtol=1e-6, atol=1e-20)


def test_a_wide_model_that_starts_with_few_features_ends_where_a_roomy_one_does(monkeypatch):
    sparing = SSANOVA("y ~ s(.)", DATA).fit(engine="lowrank")
    monkeypatch.setattr(truncation, "_FIRST_IN_ALL", np.inf)
    roomy = SSANOVA("y ~ s(.)", DATA).fit(engine="lowrank")
    assert sparing._fitted.estimate.ranks.sum() < 0.9 * roomy._fitted.estimate.ranks.sum()
    gaps = (sparing.fittedvalues - roomy.fittedvalues) / roomy.get_prediction().se_mean
    assert np.sqrt(np.mean(gaps**2)) < 0.1 and sparing.edf["s(x2)"] > 8
    assert_allclose(sparing.anova().pvalue, roomy.anova().pvalue, atol=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_a_small_exact_fit_that_is_found_on_features_is_the_exact_minimum(seed):
    data = DATA.sample(300, random_state=seed)
    model = SSANOVA("y ~ s(x0) + s(x2) + s(x3) + s(x4)", data)
    found, direct = model.fit(), model.fit(engine="exact", start=1e-6)
    assert found.engine == "exact" and len(found.history) < len(direct.history)
    assert found.score == pytest.approx(direct.score, rel=1e-9)
    assert_allclose(found.fittedvalues, direct.fittedvalues, rtol=0, atol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_an_exact_fit_of_many_subspaces_is_as_low_as_either_start_leads_to(seed):
    rng = np.random.default_rng(seed)
    x = np.exp(rng.normal(size=(260, 4)) + rng.normal(size=(260, 1)) / 2)
    data = pd.DataFrame(x, columns=[*"abcd"])
    data["y"] = rng.normal(np.sin(np.log(data.a * data.b)) + np.log(data.c), 0.3)
    model = SSANOVA("y ~ (s(a) + s(b) + s(c) + s(d)) ** 2", data)
    found, on_features = model.fit(), model.fit(engine="lowrank")
    finished = model.fit(engine="exact", start=on_features.smoothing)
    assert found.engine == "exact" and 260 * np.log(found.score / finished.score) < 1
