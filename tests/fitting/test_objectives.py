"""Every family's derivatives and every objective's gradient, against finite differences."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from responses import RESPONSES
from scipy.special import expit

from ssanova import AR1, SSANOVA
from ssanova._fitting import repose
from ssanova._objectives import laplace
from ssanova._objectives.mode import loss_tolerance

from marks import arbitrary_weights, misspecified
from steering import CURVES, two_curves

RNG, links = np.random.default_rng(3), sm.families.links
DATA = pd.DataFrame({"x": RNG.random(90), "z": RNG.random(90), "w": RNG.uniform(1, 2, 90)})
ETA = np.sin(5 * DATA.x) + DATA.z**2
DATA = DATA.assign(
    y=RNG.normal(ETA, 0.3),
    binary=RNG.binomial(1, expit(2 * ETA - 1)),
    count=RNG.poisson(RNG.gamma(2, np.exp(ETA + 1))),
    size=RNG.gamma(3, np.exp(ETA)),
    step=RNG.permutation(120)[:90],
    time=RNG.random(90),
    wild=ETA + 0.3 * RNG.standard_t(3, 90),
    wait=RNG.wald(np.exp(ETA), 2),
    amount=RNG.gamma(2 * RNG.poisson(np.exp(ETA / 2)), np.exp(ETA / 2)),
    share=RNG.beta(4 * expit(ETA), 4 * expit(-ETA)),
    rating=np.digitize(RNG.logistic(2 * ETA), [-1, 0.5, 2]),
)
MODELS = {
    "logit": ("binary", {"family": "binomial"}),
    "probit": ("binary", {"family": sm.families.Binomial(links.Probit())}),
    "poisson": ("count", {"family": "poisson"}),
    "sqrt poisson": ("I(count + 1)", {"family": sm.families.Poisson(links.Sqrt())}),
    "negative binomial": ("count", {"family": "nb"}),
    "quasipoisson": ("count", {"family": "quasipoisson"}),
    "quasibinomial": ("I(count / (count + 3))", {"family": "quasibinomial"}),
    "gamma": ("size", {"family": "gamma"}),
    "log gaussian": ("I(y + 3)", {"family": sm.families.Gaussian(links.Log())}),
    "t": ("wild", {"family": "t"}),
    "inverse gaussian": ("wait", {"family": "inversegaussian"}),
    "tweedie": ("amount", {"family": "tweedie"}),
    "beta": ("share", {"family": "beta"}),
    "ordinal": ("rating", {"family": "ordinal"}),
    "whole steps": ("y", {"errors": AR1("step")}),
    "irregular times": ("y", {"errors": AR1("time")}),
}
CASES = [
    (name, method)
    for name, (_, options) in MODELS.items()
    for method in (["reml", "ml"] if "errors" in options else ["reml", "ml", "gcv"])
]


def free_objective(fitted):
    """Return the fit's criterion, to a fine tolerance and with no θ held."""
    estimate, search = fitted.estimate, fitted.settings.search
    return repose.objective_at(
        estimate,
        fitted.observations.data,
        fitted.family_eta,
        repose.as_fitted(estimate, fitted.quadratic),
        replace(search, fixed=search.fixed * np.nan, tol=1e-12),
    )


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
@pytest.mark.parametrize("name, method", CASES)
@misspecified
@arbitrary_weights
def test_the_gradient_is_that_of_the_loss(name, method, engine):
    response, options = MODELS[name]
    model = SSANOVA(f"{response} ~ s(x) + s(z) + offset(w / 5)", DATA, weights="w", **options)
    fitted = model.fit(method, engine=engine, smoothing=[1e-4, 3e-3])._fitted
    objective, theta = free_objective(fitted), fitted.estimate.posterior.theta
    x = objective.parameters.vector(theta)
    x[2:] += 0.3  # away from the minimum, where any gradient would do
    steps = 1e-2 * np.append(theta, np.ones(len(x) - 2))
    changes = [objective(x + h).loss.value - objective(x - h).loss.value for h in np.diag(steps)]
    np.testing.assert_allclose(
        objective(x).loss.gradient * 2 * steps, changes, rtol=1e-3, atol=1e-7
    )
    blocks = [own.block for own in objective.parameters.others]
    wanted = {"negative binomial": ["family"], "gamma": ["scale"], "log gaussian": ["scale"]}
    wanted |= {"quasipoisson": ["scale"], "quasibinomial": ["scale"], "inverse gaussian": ["scale"]}
    wanted |= {"beta": ["family"]} | {name: 2 * ["family"] for name in ("t", "tweedie", "ordinal")}
    wanted |= dict.fromkeys(["whole steps", "irregular times"], ["correlation"])  # noqa: RUF024
    assert blocks == (wanted.get(name, []) if method != "gcv" else [])


@pytest.mark.parametrize("method", ["reml", "ml", "gcv"])
@pytest.mark.parametrize("family", ["binomial", "poisson", "negativebinomial", "gamma"])
def test_the_gradient_for_many_rows_loses_little_without_the_moving_weights(
    family, method, monkeypatch
):
    """An error e in a slope forgoes e² / 2H of the loss, which must be within its tolerance."""
    rng, data = two_curves(21_000)
    model = SSANOVA(CURVES, data.assign(y=RESPONSES[family](rng, data.f)), family=family)
    monkeypatch.delattr(laplace, "complexity_adjoint")  # so that the exact gradient cannot be had
    fitted = model.fit(method, smoothing=[1e-6, 3e-5])._fitted
    objective, theta = free_objective(fitted), fitted.estimate.posterior.theta
    x = objective.parameters.vector(theta)
    at, steps = objective(x), np.append(1e-2 * theta, np.full(len(x) - 2, 1e-3))
    above, below = (
        np.array([objective(x + sign * h, at).loss.value for h in np.diag(steps)])
        for sign in (1, -1)
    )
    found, changes = at.loss.gradient * steps, (above - below) / 2
    assert np.linalg.norm((found - changes)[:2]) < 2e-3 * np.linalg.norm(changes[:2])
    forgone = (found - changes) ** 2 / (2 * np.abs(above + below - 2 * at.loss.value))
    assert forgone.max() < loss_tolerance(len(data))


@pytest.mark.parametrize("name", [name for name, (_, own) in MODELS.items() if "family" in own])
@misspecified
@arbitrary_weights
def test_the_score_and_information_are_those_of_the_deviance(name):
    response, options = MODELS[name]
    fitted = SSANOVA(f"{response} ~ x", DATA, weights="w", **options).fit()._fitted
    family, rows, h = fitted.estimate.family, fitted.with_eta.rows, 1e-4
    below, at, above = (family.deviance_at(rows.y, rows.eta + d, rows.weights) for d in (-h, 0, h))
    score = family.expansion(rows.y, rows.eta, rows.weights, observed=True)[0]
    np.testing.assert_allclose(score, (below - above) / (4 * h), rtol=1e-5, atol=1e-7)
    assert at.min() > -1e-6
    curvature = family.curvature(rows.y, rows.eta, rows.weights)
    np.testing.assert_allclose(curvature, (below + above - 2 * at) / (2 * h * h), 1e-4, 1e-5)
    if family.has_distribution and not family.is_discrete:
        p = (np.arange(20_000) + 0.5) / 20_000
        eta, weights = np.full(len(p), rows.eta[0]), np.full(len(p), rows.weights[0])
        y = family.quantile(p, family.link.mean(eta), weights / (scale := fitted.estimate.scale))
        score, expected = family.expansion(y, eta, weights, observed=False)
        assert np.mean(score**2) == pytest.approx(scale * expected[0], rel=0.01)
