"""Every objective's gradient against finite differences of its value, in all of its parameters."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

from ssanova import AR1, SSANOVA
from ssanova._fitting import repose

from marks import misspecified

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
    "whole steps": ("y", {"errors": AR1("step")}),
    "irregular times": ("y", {"errors": AR1("time")}),
}
CASES = [
    (name, method)
    for name, (_, options) in MODELS.items()
    for method in (["reml", "ml"] if "errors" in options else ["reml", "gcv"])
]


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
@pytest.mark.parametrize("name, method", CASES)
@misspecified
def test_the_gradient_is_that_of_the_loss(name, method, engine):
    response, options = MODELS[name]
    model = SSANOVA(f"{response} ~ s(x) + s(z) + offset(w / 5)", DATA, weights="w", **options)
    fitted = model.fit(method, engine=engine, smoothing=[1e-4, 3e-3])._fitted
    estimate, search = fitted.estimate, fitted.settings.search
    objective = repose.objective_at(
        estimate,
        fitted.observations.data,
        fitted.family_eta,
        repose.as_fitted(estimate, fitted.quadratic),
        replace(search, fixed=search.fixed * np.nan, tol=1e-12),
    )
    theta = estimate.posterior.theta
    x = objective.parameters.vector(theta)
    x[2:] += 0.3  # away from the minimum, where any gradient would do
    steps = 1e-3 * np.append(theta, np.ones(len(x) - 2))
    changes = [objective(x + h).loss.value - objective(x - h).loss.value for h in np.diag(steps)]
    np.testing.assert_allclose(
        objective(x).loss.gradient * 2 * steps, changes, rtol=1e-3, atol=1e-7
    )
    blocks = [own.block for own in objective.parameters.others]
    wanted = {"negative binomial": ["family"], "gamma": ["scale"], "log gaussian": ["scale"]}
    wanted |= {"quasipoisson": ["scale"], "quasibinomial": ["scale"]}
    wanted |= dict.fromkeys(["whole steps", "irregular times"], ["correlation"])  # noqa: RUF024
    assert blocks == (wanted.get(name, []) if method != "gcv" else [])
