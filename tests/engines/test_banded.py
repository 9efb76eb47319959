"""The engine for one long spline, against the dense exact engine."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssanova
from ssanova import SSANOVA
from ssanova._engines.banded.posterior import ChainPosterior
from ssanova._engines.exact.posterior import ExactPosterior
from ssanova._fitting.steering import route
from ssanova._inference.hypotheses.anova import penalised_tests

from marks import misspecified

pytestmark = misspecified


def simulate(n=200, cycles=2):
    """Return inputs with a gap, ties and some that all but tie."""
    rng = np.random.default_rng(0)
    x = rng.random(n)
    x[: n // 10], x[-5:] = x[: n // 10].round(1), x[-6] + 1e-11 * np.arange(5)
    data = pd.DataFrame(
        {"x": x + 0.2 * (x > 0.6), "z": rng.normal(size=n), "g": np.resize([*"abc"], n)}
    )
    data["w"], data["f"] = rng.uniform(0.5, 2, n), np.sin(2 * np.pi * cycles * data.x)
    return data.assign(y=rng.normal(data.f + data.z, 0.5), k=rng.poisson(np.exp(data.f + 1)))


DATA = simulate()
NEW = DATA[:12].assign(x=[-0.4, -0.2, -0.01, 0.1, 0.3, 0.3001, 0.7, 0.75, 1.1, 1.22, 1.5, 2.0])


def both(monkeypatch, formula, model=(), **options):
    fits = []
    for fewest in (0, np.inf):
        monkeypatch.setattr(route, "_LONG_SPLINE", fewest)
        fits.append(SSANOVA(formula, DATA, **dict(model)).fit(engine="exact", **options))
    assert isinstance(fits[0]._fitted.estimate.posterior, ChainPosterior)
    return fits


@pytest.mark.parametrize("smoothing", [1e-7, np.inf])
@pytest.mark.parametrize(
    "terms",
    ["s(x)", "g + z + s(x, m=1) + offset(w)", "z * g + s(x, m=3)", "s(x, domain=(0, 1.2)) + z"],
)
def test_the_posterior_is_the_dense_one(monkeypatch, terms, smoothing):
    ours, dense = both(monkeypatch, f"y ~ {terms}", {"weights": "w"}, smoothing=smoothing)
    close = {"rtol": 2e-6, "atol": 2e-6}
    for name in ("score", "scale", "edf", "params", "bse", "hat_diag", "fittedvalues"):
        assert_allclose(getattr(ours, name), getattr(dense, name), **close)
    for ask in (
        lambda own: own.get_prediction(NEW),
        lambda own: own.get_prediction(NEW, terms="s(x)"),
        lambda own: own.get_prediction(NEW, exclude="s(x)"),
        lambda own: own.difference(NEW, NEW.iloc[np.roll(range(12), 1)]),
        lambda own: own.effect("s(x)", NEW),
        lambda own: own.effect("Intercept", NEW),
    ):
        assert_allclose(ask(ours).summary_frame(), ask(dense).summary_frame(), **close)
    tables = (own._fitted.conclusions.coefficients for own in (ours, dense))
    assert_allclose(*tables, **close)
    if smoothing < np.inf:
        assert_allclose(*(own.simulate(NEW, 2, seed=0) for own in (ours, dense)), 1e-3, 1e-3)


@pytest.mark.parametrize(
    ("formula", "family", "method"),
    [
        ("y ~ s(x) + z", "gaussian", "reml"),
        ("y ~ s(x) + z", "gaussian", "gcv"),
        ("z ~ s(x)", "gaussian", "reml"),
        ("k ~ s(x) + g", "poisson", "ubre"),
        ("k ~ s(x)", "negativebinomial", "reml"),
        ("I(k > 2) ~ s(x)", "binomial", "reml"),
    ],
)
def test_the_minimum_and_the_conclusions_are_the_dense_ones(monkeypatch, formula, family, method):
    ours, dense = both(monkeypatch, formula, {"family": family}, method=method, tol=1e-12)
    assert ours.converged
    assert ours.score == pytest.approx(dense.score, rel=1e-7)
    frames = (own.get_prediction(unconditional=True).summary_frame() for own in (ours, dense))
    assert_allclose(*frames, rtol=2e-3, atol=2e-3)
    assert_allclose(ours.hyperparams, dense.hyperparams, rtol=0.01, atol=1e-4)
    # The spline's test is the dense engine's limiting one, which errs a little on the safe side.
    exact = penalised_tests(dense._fitted)["s(x)"][1]
    assert exact <= ours.anova().pvalue["s(x)"] <= exact**0.8
    monkeypatch.setattr(ExactPosterior, "has_eigenvalues", lambda *_: False)
    assert_allclose(ours.anova(), dense.anova(), rtol=2e-3)
    assert ours.plot_score().lines


def test_a_thousand_cycles_are_found_unasked_and_saved(tmp_path):
    data = simulate(60_000, 1_000)
    result = SSANOVA("y ~ s(x) + z", data).fit()
    assert result.engine == "exact"
    assert np.mean((result.predict(data.assign(z=0)) - data.f) ** 2) < 0.03
    assert result.anova().pvalue["s(x)"] < 1e-100
    result.save(tmp_path / "model")
    frames = (
        own.get_prediction(NEW).summary_frame()
        for own in (ssanova.load(tmp_path / "model"), result)
    )
    assert_allclose(*frames)


def test_a_wave_with_few_rows_to_a_cycle_is_found_unasked():
    data = simulate(25_000, 1_500)
    result = SSANOVA("y ~ s(x) + z", data).fit()
    assert np.mean((result.predict(data.assign(z=0)) - data.f) ** 2) < 0.1  # a line leaves 0.5


def test_a_fit_that_chose_this_engine_is_saved_without_rows_on_features(tmp_path, monkeypatch):
    monkeypatch.setattr(route, "_WORTH_BANDED", 30)
    result = SSANOVA("y ~ s(x) + z", data := simulate(2_000, 8)).fit()
    result.save(tmp_path / "model", rows=False)
    loaded, found = ssanova.load(tmp_path / "model"), result.get_prediction()
    assert (result.engine, loaded.engine) == ("exact", "lowrank")
    assert np.std((loaded.predict(data) - found.predicted_mean) / found.se_mean) < 0.1
