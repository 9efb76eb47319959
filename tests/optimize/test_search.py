"""The search for smoothing parameters, as `SSANOVA.fit` offers it."""

import numpy as np
import pytest
import scipy.interpolate
import scipy.optimize

from ssanova import SSANOVA, SSANOVAError, SSANOVAWarning, datasets

from marks import misspecified
from random_designs import random_design

DATA = datasets.simulate_interaction(120, seed=3)
MODEL = SSANOVA("y ~ s(x1) + s(x2) + s(x3) + s(x1, x2)", DATA)


@pytest.mark.parametrize("seed", range(48))
@misspecified
def test_random_designs_converge_to_finite_fits(seed):
    result = SSANOVA(*random_design(seed)).fit(["reml", "gcv", "ml"][seed // 12 % 3])
    assert result.converged
    assert np.isfinite(result.get_prediction().summary_frame()).all(axis=None)
    assert np.isfinite([result.score, result.scale, result.aic, *result.edf, *result.pvalues]).all()


@pytest.mark.parametrize("method", ["reml", "ml", "gcv"])
def test_a_general_optimiser_finds_nothing_lower(method):
    model = SSANOVA("y ~ s(x2) + s(x3)", DATA)
    found = scipy.optimize.minimize(
        lambda logs: model.fit(method, smoothing=np.exp(logs)).score, [-9, -9], method="Nelder-Mead"
    )
    assert model.fit(method).score <= found.fun * (1 + 1e-9)


def test_an_optimum_at_zero_is_reached_and_left():
    data = DATA.assign(
        y=np.sin(6 * DATA.x1)
        + DATA.x2
        + 0.3 * np.resize([1, -1], 120)[DATA.x2.rank().astype(int) - 1]
    )
    model = SSANOVA("y ~ s(x1) + s(x2)", data)
    result = model.fit()
    assert result.smoothing["s(x2)"] == np.inf
    assert result.edf["s(x2)"] == 1
    assert model.fit(start=[np.inf, 1e-3]).score == pytest.approx(result.score, rel=1e-8)


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
def test_fixed_and_started_parameters(engine):
    result = MODEL.fit(engine=engine)
    again = MODEL.fit(engine=engine, smoothing=result.smoothing)
    assert len(again.history) == 1
    np.testing.assert_allclose(again.fittedvalues, result.fittedvalues, atol=0.02)
    some = MODEL.fit(engine=engine, smoothing={"s(x3)": 1e-3, "s(x2):s(x1)": 1e-6})
    np.testing.assert_allclose(some.smoothing.iloc[2:], [1e-3, 1e-6, 1e-6, 1e-6])
    assert some.score > result.score
    for start in (result.smoothing, "subsample", {"s(x3)": 1.0}):
        assert MODEL.fit(engine=engine, start=start).score == pytest.approx(result.score, rel=2e-3)


def test_smoothing_is_the_lambda_of_the_penalised_objective():
    x = np.linspace(0, 1, 50)
    y = np.sin(5 * x) + np.cos(40 * x)
    result = SSANOVA("y ~ s(x, domain=(0, 1))", {"x": x, "y": y}).fit(smoothing=1e-4)
    spline = scipy.interpolate.make_smoothing_spline(x, y, lam=50 * 1e-4)
    np.testing.assert_allclose(result.fittedvalues, spline(x), atol=1e-9)


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
def test_the_callback_follows_the_history(engine):
    steps = []
    result = MODEL.fit("GML", engine=engine, callback=steps.append)
    assert [(s.iteration, s.score) for s in steps] == list(enumerate(result.history.score))
    assert result.history.score.is_monotonic_decreasing
    np.testing.assert_allclose(steps[-1].fitted, result.fittedvalues)


@pytest.mark.parametrize(
    "options", [{"engine": "exact"}, {"engine": "lowrank"}, {"algorithm": "gu-wahba"}]
)
def test_running_out_of_iterations(options):
    with pytest.warns(SSANOVAWarning, match="did not converge"):
        result = MODEL.fit(maxiter=1, **options)
    assert not result.converged
    assert len(result.history) <= 2
    assert result.score > MODEL.fit(**options).score


@pytest.mark.parametrize(
    "options, message",
    [
        ({"method": "relm"}, "Did you mean 'reml'"),
        ({"method": "ubre"}, "scale="),
        ({"method": "gcv", "scale": 1.0}, "ubre"),
        ({"method": "gcv", "alpha": 100}, "degrees of freedom"),
        ({"alpha": 1.4}, "applies to"),
        ({"engine": "fast"}, "Unknown engine"),
        ({"algorithm": "gu-wahba", "engine": "lowrank"}, "does not support"),
        ({"smoothing": [1, 2]}, "2 values for 6"),
        ({"smoothing": 0}, "positive"),
        ({"smoothing": 1e-60}, "double precision"),
        ({"smoothing": {"s(x4)": 1}}, "no term"),
        ({"start": "random"}, "subsample"),
        ({"rank": 2.5}, "whole"),
        ({"rank": 5, "engine": "exact"}, "low-rank"),
        ({"maxiter": -1}, "maxiter"),
        ({"tol": 0}, "tol"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(SSANOVAError, match=message):
        MODEL.fit(**options)


def test_the_progress_bar_appears_only_when_asked(capsys):
    MODEL.fit()
    assert not capsys.readouterr().err
    MODEL.fit(progress=True)
    assert "steps" in capsys.readouterr().err


def test_gcv_does_not_fall_into_interpolation_by_chance():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x = rng.random(60)
        data = {"x": x, "y": np.sin(6 * x) + rng.normal(0, 0.3, 60)}
        assert SSANOVA("y ~ s(x)", data).fit("gcv").df_resid > 5
    exact = SSANOVA("y ~ s(x)", {"x": x, "y": np.sin(6 * x)}).fit("gcv")
    assert np.abs(exact.resid).max() < 1e-4


@pytest.mark.parametrize("terms", ["s(x1)", "tp(x1, x2)"])
def test_ml_does_not_fall_into_interpolation(terms):
    x = np.linspace(0, 1, 48)
    data = {
        "x1": x,
        "x2": np.resize([0, 0.3, 0.1], 48),
        "y": np.random.default_rng(0).normal(np.sin(5 * x)),
    }
    model = SSANOVA(f"y ~ {terms}", data)
    result = model.fit("ml")
    assert result.df_model < 10
    assert result.score <= model.fit("ml", smoothing=model.fit().smoothing).score


@pytest.mark.parametrize("n", [120, 450, 900])
@pytest.mark.parametrize("engine", ["exact", "auto"])
def test_a_short_cycle_is_found_as_the_paper_finds_it(n, engine):
    t = np.arange(n)
    model = SSANOVA(
        "y ~ s(t)", {"t": t, "y": np.random.default_rng(0).normal(np.sin(0.8 * t), 0.7)}
    )
    published = model.fit("gcv", algorithm="gu-wahba")
    assert model.fit("gcv", engine=engine).score == pytest.approx(published.score, rel=1e-5)
