"""Every pair of choices either works, however it is computed and saved, or is refused by name.

A fit that works must be the mode of its penalised likelihood, as a dense Newton step judges it.
"""

import re
from itertools import combinations, product

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from responses import RESPONSES
from scipy import special, stats

from ssanova import AR1, SSANOVA, Monotone, SSANOVAError, load

from kriging import thetas
from marks import arbitrary_weights

# The choices of each kind. Their keys are arguments of the model, or of the fit in capitals.
KINDS = {
    "terms": {
        "product": {"terms": "s(x) * g"},
        "by": {"terms": "g + s(x, by=g)"},
        "surface": {"terms": "tp(x, z)"},
        "periodic": {"terms": "s(x) + s(z, period=1)"},
        "random": {"terms": "s(x) + re(who)"},
        "bar": {"terms": "s(x) + (1 + z | who)"},
    },
    "family": {
        name: {"family": name}
        for name in ["binomial", "negativebinomial", "gamma", "t", "ordinal", "cox", "hazard"]
    },
    "errors": {
        "AR1": {"errors": AR1("step", "who")},
        "nugget": {"errors": AR1("step", "who", nugget=True)},
    },
    "variance": {"variance": {"variance": "~ z"}},
    "weights": {"weights": {"weights": "w"}},
    "constraints": {"monotone": {"constraints": [Monotone("x")]}},
    "method": {"gcv": {"METHOD": "gcv"}, "ml": {"METHOD": "ml"}},
    "engine": {
        "exact": {"ENGINE": "exact"},
        "lowrank": {"ENGINE": "lowrank"},
        "dask": {"dask": True},
    },
}
PAIRS = {
    f"{a}-{b}": first[a] | second[b]
    for first, second in combinations(KINDS.values(), 2)
    for a, b in product(first, second)
}


def simulate(family, n=160):
    rng = np.random.default_rng(5)
    data = pd.DataFrame(rng.random((n, 3)) + np.array([0, 0, 0.5]), columns=[*"xzw"])
    data = data.assign(g=rng.choice([*"ab"], n), who=np.arange(n) // 16, step=np.arange(n) % 16)
    eta = (np.tanh(4 * data.x - 2) + rng.normal(0, 0.2, 10)[data.who]).to_numpy()
    if family in ("cox", "hazard"):
        return data.assign(y=rng.exponential(np.exp(-eta)), event=rng.random(n) < 0.8)
    return data.assign(y=RESPONSES[family](rng, eta))


def fit(
    terms="s(x)", family="gaussian", dask=False, METHOD="reml", ENGINE="auto", RANK=None, **model
):
    data = simulate(family)
    formula = f"{'Surv(y, event)' if 'event' in data else 'y'} ~ {terms}"
    data = dd.from_pandas(data, npartitions=2) if dask else data
    return SSANOVA(formula, data, family=family, **model).fit(METHOD, engine=ENGINE, rank=RANK)


def row_logliks(family, data, eta, own):
    """The textbook log likelihood of each row, times any scale that the prior shares."""
    y, w, mean = data.y, data.w, np.exp(eta)
    if family == "binomial":
        return w * (y * eta - np.log1p(mean))
    if family == "negativebinomial":
        return w * stats.nbinom.logpmf(y, 1 / own["alpha"], 1 / (1 + own["alpha"] * mean))
    if family == "gamma":
        return -w * (y / mean + eta)
    if family == "t":
        return stats.t.logpdf(y, own["df"], eta, np.sqrt(own["scale"] / w))
    cuts = np.r_[-np.inf, own[own.index.str.startswith("cut")], np.inf]
    level = pd.factorize(y, sort=True)[0]
    return w * np.log(special.expit(cuts[level + 1] - eta) - special.expit(cuts[level] - eta))


def score_and_curvature(result, family, data, eta):
    own, w = result.hyperparams.estimate, data.w.to_numpy()
    if family == "cox":  # without ties
        shares = np.less_equal.outer(*[data.y.to_numpy()] * 2) * w * np.exp(eta)
        shares, events = shares / shares.sum(axis=1, keepdims=True), w * data.event.to_numpy()
        return events - events @ shares, np.diag(events @ shares) - (events * shares.T) @ shares
    if family == "gaussian":
        root = np.sqrt(w * result.scale / result.predict(data, which="scale").to_numpy())
        lags = np.abs(np.subtract.outer(*[data.step.to_numpy()] * 2))
        R = own.get("rho", 0.0) ** lags * np.equal.outer(*[data.who.to_numpy()] * 2)
        W = root[:, None] * np.linalg.inv(R) * root
        if "AR1 variance" in own:
            W = np.linalg.inv(R * own["AR1 variance"] / result.scale + np.diag(1 / w))
        return W @ (data.y.to_numpy() - eta), W
    low, at, high = (np.array(row_logliks(family, data, eta + h, own)) for h in (-1e-4, 0, 1e-4))
    return (high - low) / 2e-4, np.diag((2 * at - high - low) / 1e-8)


def prior_covariance(result, data):
    """Return S and the sum of the kernels, with random effects as their reported variances say."""
    fitted, own = result._fitted, result.hyperparams.estimate
    design = fitted.design
    columns = design.schema.encode(data, design.keys(design.everything))[0]
    used = [i for i, part in enumerate(design.subspaces) if not part.term.startswith("re(")]
    points = design.prepare(columns, used)
    theta = thetas(result).to_numpy()
    K = design.combined_kernel(points[:, None], points[None, :], theta, used)
    spreads = np.sqrt([own.get("re(who)", 0.0), own.get("re(who):z", 0.0)])
    correlation = np.nan_to_num(own.get("corr(re(who), re(who):z)", 0.0))
    Z = np.column_stack([np.ones(len(data)), data.z]) * spreads
    random = Z @ [[1, correlation], [correlation, 1]] @ Z.T
    same = np.equal.outer(*[data.who.to_numpy()] * 2)
    return design.null(columns), K + same * random / fitted.estimate.scale


def dense_step(result, family="gaussian", weights=None, **_):
    """Return Newton's step from the fit's η = Sd + Kc, in standard errors, at its parameters."""
    data = simulate(family) if weights else simulate(family).assign(w=1.0)
    band = result.get_prediction(data, which="linear").summary_frame()
    eta, (S, K) = band["mean"].to_numpy(), prior_covariance(result, data)
    g, W = score_and_curvature(result, family, data, eta)
    system = np.block([[np.eye(len(K)) + W @ K, W @ S], [S.T, np.zeros((S.shape[1],) * 2)]])
    solved = np.linalg.solve(system, np.append(g + W @ eta, np.zeros(S.shape[1])))
    step = np.hstack([K, S]) @ solved - eta
    return (step - (family == "cox") * step.mean()) / band.mean_se


def by_another_way(result, choices):
    """Fit in memory by the other engine or, for a model that needs features, at another rank."""
    choices = choices | {"dask": False}
    if choices.get("family") == "cox" or "|" in choices.get("terms", "") or result._fitted.process:
        other = fit(**choices | {"ENGINE": "lowrank", "RANK": {"s(x)": 60}})
        assert other._fitted.estimate.ranks[0] != result._fitted.estimate.ranks[0]
        return other
    other = fit(**choices | {"ENGINE": "exact" if result.engine == "lowrank" else "lowrank"})
    assert other.engine != result.engine
    return other


@pytest.mark.filterwarnings("ignore:The errors look autocorrelated")
@pytest.mark.parametrize("pair", PAIRS)
@arbitrary_weights
def test_pair(pair, tmp_path):
    try:
        result = fit(**(choices := PAIRS[pair]))
    except SSANOVAError as error:
        if re.search("does not support|nugget=True is for a Gaussian response", str(error)):
            return
        raise
    new = simulate("gaussian")[::16]
    found = result.get_prediction(new, which="linear").summary_frame()
    assert result.converged
    assert np.isfinite(found.iloc[:, :4]).all(axis=None)
    assert result.anova().pvalue.min() < 0.01

    # A hazard's rows are intervals of time, and a constraint that binds moves the mode. A family's
    # latent process has its own dense formulas, in tests/series.
    has_process = "family" in choices and result.hyperparams.estimate.get("AR1 variance")
    if not (choices.get("family") == "hazard" or result._fitted.estimate.active or has_process):
        step = dense_step(result, **choices)
        assert np.sqrt(np.mean(step**2)) < (0.1 if result.engine == "lowrank" else 0.01)

    result.save(tmp_path / "fit")
    again = load(tmp_path / "fit")
    assert_allclose(again.get_prediction(new, which="linear").summary_frame(), found, rtol=1e-9)
    assert str(again.summary()) == str(result.summary())

    if {"dask", "ENGINE"} & choices.keys():
        shift = by_another_way(result, choices).predict(new, which="linear") - found["mean"]
        assert np.sqrt(np.mean((shift / found.mean_se) ** 2)) < 0.1
