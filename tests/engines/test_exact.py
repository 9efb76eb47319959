"""The exact engine against dense formulas, and against gss on simulated data."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ssanova import SSANOVA, SSANOVAError, datasets

from marks import misspecified

R_OUTPUT = Path(__file__).parents[1] / "r_output"


def cubic(u, v):
    def k2(x):
        return ((x - 0.5) ** 2 - 1 / 12) / 2

    gap = np.abs(u[:, None] - v) - 0.5
    return np.outer(k2(u), k2(v)) - (gap**4 - gap**2 / 2 + 7 / 240) / 24


@pytest.mark.parametrize("method", ["reml", "gcv", "ml"])
def test_merged_replicates_give_the_unmerged_fit(method):
    rng = np.random.default_rng(0)
    n = 70
    x, z, w = rng.integers(0, 12, n) / 11, rng.normal(size=n), rng.uniform(0.5, 2, n)
    y = np.sin(5 * x) + z + rng.normal(0, 0.3, n)
    model = SSANOVA("y ~ s(x, domain=(0, 1)) + z", {"x": x, "z": z, "y": y}, weights=w)
    result = model.fit(method, engine="exact")

    root = np.sqrt(w)
    S, y = np.column_stack([np.ones(n), x - 0.5, z]) * root[:, None], y * root
    V = cubic(x, x) * np.outer(root, root) / (n * result.smoothing.iloc[0]) + np.eye(n)
    information = S.T @ np.linalg.solve(V, S)
    gls = np.linalg.solve(information, np.linalg.solve(V, S).T)
    P = np.linalg.solve(V, np.eye(n) - S @ gls)
    determinant = np.linalg.det(V) * np.linalg.det(information) / np.linalg.det(S.T @ S)
    score, scale = {
        "reml": (y @ P @ y / n * determinant ** (1 / (n - 3)), y @ P @ y / (n - 3)),
        "ml": (y @ P @ y / n * np.linalg.det(V) ** (1 / n), y @ P @ y / n),
        "gcv": (n * y @ P @ P @ y / np.trace(P) ** 2, y @ P @ P @ y / np.trace(P)),
    }[method]
    assert (result.score, result.scale) == pytest.approx((score, scale), rel=1e-9)
    np.testing.assert_allclose(result.resid * root, P @ y, atol=1e-9)
    np.testing.assert_allclose(result.hat_diag, 1 - np.diag(P), atol=1e-9)
    np.testing.assert_allclose(result.params, gls @ y, rtol=1e-8)
    np.testing.assert_allclose(result.cov_params(), scale * np.linalg.inv(information), rtol=1e-6)


@pytest.mark.parametrize(
    "case", json.loads((R_OUTPUT / "gss.json").read_text()), ids=lambda c: c["name"]
)
def test_against_gss(case):
    data = pd.read_csv(R_OUTPUT / "simulated.csv", dtype={"g": "category"})
    data["o"] = data.g.cat.as_ordered()
    result = SSANOVA(case["formula"], data, weights=case.get("weights")).fit(case["method"])
    assert result.score == pytest.approx(case["score"], rel=1e-5)
    assert result.scale == pytest.approx(case["scale"], rel=2e-3)
    got = result.get_prediction(data[:12], terms=case["term"])
    np.testing.assert_allclose(got.predicted_mean, case["mean"], atol=0.02 * np.mean(case["se"]))
    np.testing.assert_allclose(got.se_mean, case["se"], rtol=0.02)


def test_the_low_rank_start_reaches_the_same_optimum():
    model = SSANOVA("y ~ s(x1) * s(x2) + s(x3)", datasets.simulate_interaction(750))
    warm, cold = model.fit(engine="exact"), model.fit(engine="exact", start="subsample")
    assert warm.score == pytest.approx(cold.score, rel=1e-6)
    assert warm.history.score[0] < cold.history.score[0]


def test_too_many_points_are_refused():
    model = SSANOVA("y ~ s(x1) + s(x2)", datasets.simulate_additive(200_000))
    with pytest.raises(SSANOVAError, match="distinct points for 2 subspaces"):
        model.fit(engine="exact")


@pytest.mark.parametrize("engine, n", [("exact", 150), ("lowrank", 900)])
@pytest.mark.parametrize("formula", ["y ~ s(x3)", "y ~ s(x1) * s(x2) + offset(x3)"])
def test_refit_is_the_fit_to_the_new_response(engine, n, formula):
    data = datasets.simulate_interaction(n)
    first = SSANOVA(formula, data).fit(engine=engine)
    before = first.fittedvalues
    for y in (np.sin(7 * data.x3 * data.x2) + 0.1 * (data.y - data.truth), data.y[::-1].to_numpy()):
        fresh, again = SSANOVA(formula, data.assign(y=y)).fit(engine=engine), first.refit(y)
        shift = (again.fittedvalues - fresh.fittedvalues) / fresh.get_prediction().se_mean
        assert np.sqrt(np.mean(shift**2)) < (1e-3 if engine == "exact" else 0.05)
        assert again.rsquared == pytest.approx(fresh.rsquared, abs=2e-3)
    pd.testing.assert_series_equal(first.fittedvalues, before)


@pytest.mark.parametrize(
    "options", [{}, {"method": "gcv"}, {"method": "ml"}, {"method": "ubre", "scale": 1}]
)
@pytest.mark.parametrize("terms, n", [("s(x2) + x1", 90), ("s(x2) + s(x3)", 420)])
@misspecified
def test_refit_under_every_criterion(terms, n, options):
    data = datasets.simulate_additive(n).round({"x2": 3})
    y = np.sin(9 * data.x2) + data.y - data.truth
    again = SSANOVA(f"y ~ {terms}", data, weights="x4").fit(engine="exact", **options).refit(y)
    fresh = SSANOVA(f"y ~ {terms}", data.assign(y=y), weights="x4").fit(engine="exact", **options)
    assert again.score == pytest.approx(fresh.score, rel=1e-6)
    np.testing.assert_allclose(again.fittedvalues, fresh.fittedvalues, atol=5e-3)
    np.testing.assert_allclose(again.edf, fresh.edf, atol=0.05)
