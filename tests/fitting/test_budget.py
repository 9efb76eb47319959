"""A family's search does a bounded amount of work, and says so if that cuts it short."""

import numpy as np
import pandas as pd
import pytest

from ssanova import SSANOVA, SSANOVAWarning
from ssanova._fitting.steering import attempt
from ssanova._likelihoods.independent import Independent


def skewed_model():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(150), "z": rng.random(150)})
    data["y"] = rng.wald(np.exp(np.sin(6 * data.x) + data.z**2), 2)
    return SSANOVA("y ~ s(x) + s(z)", data, family="inversegaussian")


@pytest.mark.parametrize("method", ["reml", "gcv"])
def test_a_spent_budget_gives_the_best_fit_so_far_and_a_warning(monkeypatch, method):
    best = skewed_model().fit(method, start=1.0, tol=1e-9)
    monkeypatch.setattr(attempt, "_STEPS", 1)
    with pytest.warns(SSANOVAWarning, match="converge"):
        cut = skewed_model().fit(method, start=1.0, tol=1e-9)
    assert best.converged and not cut.converged
    assert best.score < cut.score < np.inf


def test_a_search_among_rounding_errors_ends(monkeypatch):
    """Copies draw GCV towards interpolation, where a beta's deviance is all rounding."""
    passes, deviance = [], Independent.deviance
    monkeypatch.setattr(Independent, "deviance", lambda *args: passes.append(1) or deviance(*args))
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((60, 3)), columns=["a", "b", "c"])
    mean = 1 / (1 + np.exp(-np.sin(5 * data.a * data.b) - np.sin(6 * data.c)))
    data["y"] = rng.beta(10 * mean, 10 * (1 - mean))
    copied = data.iloc[np.append(range(60), rng.choice(60, 60))]
    result = SSANOVA("y ~ tp(a, b) + s(c)", copied, family="beta").fit("gcv")
    assert result.converged and result.df_model < 30
    assert len(passes) < 3 * attempt._STEPS
