"""How often robust fits reject a null curve, and how often their bands cover a true one."""

import warnings

import numpy as np
import pandas as pd
from scipy import special

from ssanova import AR1, SSANOVA, SSANOVAWarning

from sizes import sized

RUNS, ROWS, CLUSTER_SIZE = 500, 600, 15
SPREAD = 0.7  # of the clusters' effects, beside a latent noise of one
DESIGNS = {
    "Lognormal weights": None,
    "30 clusters, input of the clusters": (30, True),
    "30 clusters, input within them": (30, False),
    "60 clusters, input of the clusters": (60, True),
    "60 clusters, input within them": (60, False),
}


def simulate(rng, family, design, size):
    """Return data whose population has the curve f in x, on the scale of the family's link.

    The rows of a cluster share a normal deviate, which leaves each row's own distribution as it is.
    """
    clusters, is_theirs = design or (ROWS, False)
    n = ROWS if design is None else clusters * CLUSTER_SIZE
    g = np.arange(n) % clusters
    x = rng.random(clusters)[g] if is_theirs else rng.random(n)
    data = pd.DataFrame({"g": g, "x": x, "z": rng.random(n), "w": 250 * rng.lognormal(0, 1, n)})
    data["f"] = size * np.sin(2 * np.pi * x)
    eta = data.f + np.cos(3 * data.z)
    noise = (SPREAD * rng.normal(size=clusters)[g] + rng.normal(size=n)) / np.hypot(SPREAD, 1)
    if family == "cox":
        due, end = -special.log_ndtr(noise) / np.exp(eta), rng.uniform(0, 4, n)
        return data.assign(y=np.minimum(due, end), event=due < end)
    return data.assign(
        y=1 * (special.ndtr(noise) < special.expit(eta)) if family == "binomial" else eta + noise
    )


def fit(data, family, design):
    response = "Surv(y, event)" if family == "cox" else "y"
    model = SSANOVA(
        f"{response} ~ s(x) + s(z)", data, family=family, sampling_weights=None if design else "w"
    )
    return model.fit(cov_type="cluster", groups="g") if design else model.fit()


def coverage(result, data, design):
    """Return the share of the rows at which the band of the effect of x covers the truth."""
    band = result.effect("s(x)").conf_int()
    truth = data.f - np.average(data.f, weights=None if design else data.w)
    return np.mean((band.lower <= truth) & (truth <= band.upper))


def table(families=("gaussian", "binomial", "cox"), runs=RUNS):
    warnings.simplefilter("ignore", SSANOVAWarning)
    for family in families:
        for name, design in DESIGNS.items():
            found = []
            for seed in range(sized(runs, 2)):
                null, data = (
                    simulate(np.random.default_rng(seed), family, design, k) for k in (0, 1)
                )
                tests = [
                    (result := fit(d, family, design)).anova().pvalue["s(x)"] for d in (null, data)
                ]
                found.append([*np.less(tests, 0.05), coverage(result, data, design)])
            rates = (f"{rate:.1%}" for rate in np.mean(found, axis=0))
            columns = dict(zip(["Null rejected", "Curve found", "Band covers"], rates, strict=True))
            yield {"Family": family, "Design": name, **columns}


def trends(runs=RUNS):
    """Yield how often a trend is found in one short series that has none."""
    warnings.simplefilter("ignore", SSANOVAWarning)
    for rho in (0.4, 0.8):
        root = np.linalg.cholesky(rho ** np.abs(np.subtract.outer(*[t := np.arange(80)] * 2)))
        series = np.random.default_rng(0).normal(size=(sized(runs, 2), len(t))) @ root.T
        row = {"ρ": rho}
        for term in ("s(t)", "t"):
            fits = (SSANOVA(f"y ~ {term}", {"t": t, "y": y}, errors=AR1("t")).fit() for y in series)
            row[f"`{term}` rejected"] = (
                f"{np.mean([r.anova().pvalue[term] < 0.05 for r in fits]):.1%}"
            )
        yield row
