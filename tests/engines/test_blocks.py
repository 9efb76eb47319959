"""Block elimination, against the dense matrix of the same features and finite differences."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssanova
from ssanova import AR1, SSANOVA, SSANOVAError
from ssanova._engines.blocks import order as nesting
from ssanova._engines.blocks.posterior import BlockPosterior
from ssanova._fitting import repose

from marks import misspecified

pytestmark = misspecified
CURVES = "s(t) * h + x + re(who) + re(who):s(t)"


def simulate(subjects=14, seed=0):
    """Return ragged subjects in uneven sites, who meet items in trials of several points."""
    rng = np.random.default_rng(seed)
    trials = pd.DataFrame({"who": np.repeat(range(subjects), rng.integers(2, 6, subjects))})
    trials = trials.assign(trial=trials.index, item=rng.integers(0, 6, len(trials)))
    data = trials.loc[trials.index.repeat(6)].reset_index(drop=True)
    n, data["site"] = len(data), np.sqrt(data.who).astype(int)
    data = data.assign(
        t=rng.random(n), x=rng.normal(size=n), w=rng.uniform(0.5, 2, n), step=range(n)
    )
    data["h"], own = np.where(data.who % 3, "a", "b"), rng.normal(0, 0.5, (4, n))
    f = np.sin(5 * data.t) + own[0, data.who] + own[1, data.who] * np.cos(4 * data.t)
    f += own[2, data.item] * (1 + data.x / 2) + own[3, data.trial] / 2
    return data.assign(y=rng.normal(f, 0.3), k=rng.poisson(np.exp(f + 1)))


DATA = simulate()
NEW = DATA[::19].assign(who=lambda d: np.where(d.index % 2, d.who, 99), t=lambda d: 1.3 * d.t)


@pytest.fixture
def blocks(monkeypatch):
    monkeypatch.setattr(nesting, "_FEWEST_FEATURES", 0)
    monkeypatch.setattr(nesting, "_WORTHWHILE", np.inf)


def both(monkeypatch, formula, model=(), **options):
    """Return the fits with blocks and without."""
    fits = []
    monkeypatch.setattr(nesting, "_WORTHWHILE", np.inf)
    for fewest in (0, np.inf):
        monkeypatch.setattr(nesting, "_FEWEST_FEATURES", fewest)
        fits.append(SSANOVA(formula, DATA, **dict(model)).fit(rank=7, **options))
    assert fits[0]._fitted.estimate.posterior.elimination.groupings
    return fits


@pytest.mark.parametrize(
    ("formula", "model"),
    [
        (f"y ~ {CURVES}", {"weights": "w"}),
        (f"y ~ {CURVES} + re(trial) + re(item) + re(item):x + offset(w)", {}),
        ("y ~ 0 + re(site) + re(who) + re(trial)", {}),
        (f"y ~ {CURVES} + re(item) + re(item):s(t)", {"errors": AR1("step", "who", rho=0.4)}),
        (f"k ~ {CURVES} + re(item)", {"family": "poisson"}),
        ("y ~ s(t) + (1 + x | who) + (1 + x | item)", {}),
    ],
)
def test_blocks_give_the_dense_posterior(monkeypatch, formula, model):
    ours, dense = both(monkeypatch, formula, model, smoothing=2e-3, tol=1e-11)
    close = {"rtol": 1e-6, "atol": 1e-7}
    for name in ("score", "scale", "edf", "params", "bse", "hat_diag", "resid_loo"):
        assert_allclose(getattr(ours, name), getattr(dense, name), **close)
    for terms in (None, "re(who)", list(ours.edf.index[-2:])):
        frames = (own.get_prediction(NEW, terms=terms).summary_frame() for own in (ours, dense))
        assert_allclose(*frames, **close)
    assert_allclose(*(own.difference(NEW, NEW[::-1]).se_mean for own in (ours, dense)), **close)
    for term in ours.edf.index:
        assert_allclose(*(own.effect(term, NEW).summary_frame() for own in (ours, dense)), **close)
    assert_allclose(*(own.contrasts("who").iloc[:, :2] for own in (ours, dense)), **close)
    assert_allclose(*(own.simulate(NEW, 3, seed=0) for own in (ours, dense)), atol=1e-4)


@pytest.mark.parametrize(
    ("response", "model", "method"),
    [
        ("y", {}, "reml"),
        ("y", {}, "ml"),
        ("y", {}, "gcv"),
        ("y", {"errors": AR1("step", "trial")}, "reml"),
        ("k", {"family": "poisson"}, "ml"),
        ("k", {"family": "poisson"}, "ubre"),
        ("k", {"family": "negativebinomial"}, "reml"),
    ],
)
def test_blocks_find_the_dense_minimum_and_conclusions(monkeypatch, response, model, method):
    formula = f"{response} ~ s(t) * h + re(who) + re(who):s(t) + re(item)"
    ours, dense = both(monkeypatch, formula, model, method=method, tol=1e-10)
    assert ours.score == pytest.approx(dense.score, rel=1e-6)
    assert_allclose(ours.fittedvalues, dense.fittedvalues, rtol=1e-3, atol=1e-3)
    assert_allclose(ours.hyperparams, dense.hyperparams, rtol=0.02, atol=1e-4)
    population = ["s(t)", "h", "s(t):h"]
    assert_allclose(*(own.anova().loc[population] for own in (ours, dense)), rtol=0.01, atol=0.02)
    assert ours.anova().pvalue["re(who):s(t)"] < 0.01
    assert_allclose(*(ssanova.compare(own).iloc[:, :3] for own in (ours, dense)), rtol=1e-3)


@pytest.mark.parametrize("method", ["reml", "ml", "gcv"])
@pytest.mark.parametrize(
    "terms", [f"{CURVES} + re(trial) + re(item)", "s(t) + (x + t | who) + (x | item) + (x | trial)"]
)
def test_derivatives_agree_with_finite_differences(blocks, terms, method):
    fitted = SSANOVA(f"y ~ {terms}", DATA, weights="w").fit(rank=6, smoothing=1e-2)._fitted
    problem = repose.as_fitted(fitted.estimate, fitted.quadratic).problem
    x = np.random.default_rng(0).uniform(0.3, 1, len(fitted.estimate.x))
    found, steps = problem.factor(x).evaluate(method), 1e-5 * np.eye(len(x))
    around = [[problem.factor(x + sign * h).evaluate(method) for h in steps] for sign in (1, -1)]
    for part in ("misfit", "complexity"):
        above, below = ([getattr(own, part) for own in side] for side in around)
        pairs, jet = list(zip(above, below, strict=True)), getattr(found, part)
        slopes = [(a.value - b.value) / 2e-5 for a, b in pairs]
        assert_allclose(jet.gradient, slopes, rtol=1e-5, atol=1e-6)
        curvatures = [(a.gradient - b.gradient) / 2e-5 for a, b in pairs]
        # That of GCV is itself a forward difference.
        allowed = (5e-3 if method == "gcv" else 1e-6) * np.abs(curvatures).max()
        assert_allclose(jet.hessian, curvatures, atol=allowed)


def chosen(formula, data, **model):
    posterior = SSANOVA(formula, data, **model).fit(smoothing=1e-2)._fitted.estimate.posterior
    if isinstance(posterior, BlockPosterior):
        return {posterior.design.marginals[own].keys[0] for own in posterior.elimination.groupings}
    return None


def test_nested_groupings_are_eliminated_together_unless_a_series_crosses_them():
    data, formula = simulate(200), "y ~ x + re(item) + re(who) + re(trial)"
    assert chosen(formula, data) == {"re(who)", "re(trial)"}
    assert chosen(formula, data, errors=AR1("step", "who", rho=0.2)) == {"re(who)", "re(trial)"}
    assert chosen("y ~ x + re(who)", data, errors=AR1("step", rho=0.2)) is None
    assert chosen("y ~ x + re(item)", data) is None


def test_row_order_dask_refits_and_files_change_nothing(tmp_path):
    # In order of trial, the rows would look autocorrelated.
    data = simulate(120).sample(frac=1, random_state=1, ignore_index=True)
    formula = "y ~ s(t) * h + (1 + x | item) + re(who) + re(who):s(t)"
    result = SSANOVA(formula, data).fit()
    result.save(tmp_path / "rows")
    result.save(tmp_path / "none", rows=False)
    others = [
        SSANOVA(formula, data.sample(frac=1, random_state=0)).fit(),
        SSANOVA(formula, dd.from_pandas(data, 3)).fit(),
        result.refit(data.y),
        *(ssanova.load(tmp_path / name) for name in ("rows", "none")),
    ]
    expected = result.get_prediction(NEW, unconditional=True).summary_frame()
    for other in others:
        assert_allclose(
            other.get_prediction(NEW, unconditional=True).summary_frame(), expected, atol=2e-3
        )
        assert_allclose(other.anova().statistic, result.anova().statistic, rtol=0.01, atol=0.02)
    assert np.isfinite(result.check().statistic).all()
    assert len(result.plot()) == 7
    scores = result.plot_score("re(who)").lines[0].get_ydata()
    assert scores.min() == pytest.approx(result.score, rel=1e-5)


def test_more_levels_than_one_matrix_could_hold():
    """In a balanced one-way layout, REML has a closed form."""
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(0, 2, (30_000, 1)), 1, (30_000, 2))
    result = SSANOVA("y ~ re(g)", {"g": np.repeat(range(30_000), 2), "y": y.ravel()}).fit()
    within = y.var(axis=1, ddof=1).mean()
    assert_allclose(
        result.hyperparams.estimate, [within, y.mean(axis=1).var(ddof=1) - within / 2], 1e-3
    )
    assert result.anova().pvalue["re(g)"] < 1e-99


def test_two_large_crossed_factors_are_refused():
    rng = np.random.default_rng(0)
    data = {name: rng.permutation(30_000) % 10_000 for name in "ab"} | {"y": rng.random(30_000)}
    with pytest.raises(SSANOVAError, match="limit is 8,000"):
        SSANOVA("y ~ re(a) + re(b)", data).fit()
