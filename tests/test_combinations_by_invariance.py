"""The pairs of choices that have no dense Newton step: each works, or is refused by name.

A fit that works must find the true curve, be the same in any order of the rows, and be saved whole.
"""

import re
from itertools import combinations, product

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ssanova import AR1, SSANOVA, Monotone, Quantile, SSANOVAError, ZeroInflated, load

from marks import arbitrary_weights

N, GROUPS = 300, 15
CONTEXT = {
    "bands": [f"band{i}" for i in range(8)],
    "ring": {i: [(i - 1) % GROUPS, (i + 1) % GROUPS] for i in range(GROUPS)},
    "kinship": pd.DataFrame(0.5 ** np.abs(np.subtract.outer(range(GROUPS), range(GROUPS)))),
}
# The choices of each kind. Their keys are arguments of the model, or of the fit in capitals.
KINDS = {
    "terms": {
        "lags": {"terms": "s(x) + lags(z, 2, time=step, by=who)"},
        "signal": {"terms": "s(x) + signal(bands)"},
        "areas": {"terms": "s(x) + re(who, neighbours=ring)"},
        "relatives": {"terms": "s(x) + re(who, covariance=kinship)"},
        "process": {"terms": "s(x) + gp(z, band0, range=0.5)"},
        "warp": {"terms": "s(x, warp=True)"},
        "df": {"terms": "s(x, df=4)"},
        "auto": {"terms": "auto(x, z, g)"},
        "product": {"terms": "s(x) * g"},
        "bar": {"terms": "s(x) + (1 + z | who)"},
    },
    "family": {
        "lognormal": {"family": "lognormal"},
        "inflated": {"family": ZeroInflated("poisson")},
        "quantile": {"family": Quantile(0.7)},
        "censored": {"response": "Interval(lower, upper)"},
        "varying": {"varying": {"scale": "~ z"}},
        "poisson": {"family": "poisson"},
        "cox": {"family": "cox", "response": "Surv(y, event)"},
    },
    "select": {"select": {"select": True}},
    "errors": {"AR1": {"errors": AR1("step", "who")}},
    "weights": {"weights": {"weights": "w"}, "sampling": {"sampling_weights": "w"}},
    "robust": {"cluster": {"COV_TYPE": "cluster", "GROUPS": "cluster"}},
    "constraints": {"monotone": {"constraints": [Monotone("x")]}},
    "method": {"gcv": {"METHOD": "gcv"}, "ml": {"METHOD": "ml"}},
    "engine": {"exact": {"ENGINE": "exact"}, "dask": {"dask": True}},
}
PAIRS = {
    f"{a}-{b}": first[a] | second[b]
    for first, second in combinations(KINDS.values(), 2)
    for a, b in product(first, second)
}


def simulate(family=None, weights=None, **choices):
    rng = np.random.default_rng(5)
    data = pd.DataFrame(rng.random((N, 10)), columns=["x", "z", *CONTEXT["bands"]])
    data = data.assign(g=rng.choice([*"ab"], N), who=np.arange(N) // 20, step=np.arange(N) % 20)
    data = data.assign(w=rng.integers(1, 3, N), cluster=data.index // 5, event=rng.random(N) < 0.8)
    eta = (np.tanh(4 * data.x - 2) + rng.normal(0, 0.15, GROUPS)[data.who]).to_numpy()
    if family == "cox":
        y = rng.exponential(np.exp(-eta))
    elif family == "poisson":
        exposure = data[weights] if weights else 1
        y = rng.poisson(exposure * np.exp(1 + eta)) / exposure
    elif isinstance(family, ZeroInflated):
        y = rng.poisson(np.exp(1.5 + eta)) * (rng.random(N) < 0.7)
    else:
        y = (np.exp if family == "lognormal" else np.positive)(rng.normal(eta, 0.5))
    return data.assign(y=y, lower=np.where(y < -1, -np.inf, y), upper=np.maximum(y, -1))


def fit(data, terms="s(x)", response="y", dask=False, **choices):
    model = {name: value for name, value in choices.items() if name.islower()}
    options = {name.lower(): value for name, value in choices.items() if name.isupper()}
    data = dd.from_pandas(data, npartitions=2) if dask else data
    return SSANOVA(f"{response} ~ {terms}", data, context=CONTEXT, **model).fit(**options)


@pytest.mark.filterwarnings("ignore:The errors look autocorrelated")
@pytest.mark.parametrize("pair", PAIRS)
@arbitrary_weights
def test_pair(pair, tmp_path):
    data = simulate(**(choices := PAIRS[pair]))
    try:
        result = fit(data, **choices)
    except SSANOVAError as error:
        assert re.search("does not support|need nugget=True", str(error))
        return
    found = result.get_prediction(data, which="linear").summary_frame().dropna(subset="mean")
    assert result.converged and np.isfinite(found.iloc[:, :4]).all(axis=None)
    assert found["mean"].corr(np.tanh(4 * data.x - 2)) > 0.85
    assert result.anova().pvalue["s(x)"] < 0.01

    result.save(tmp_path / "fit")
    again = load(tmp_path / "fit")
    assert_allclose(again.predict(data, which="linear").dropna(), found["mean"], rtol=1e-9)
    assert str(again.summary()) == str(result.summary())

    shuffled = fit(data.sample(frac=1, random_state=0), **choices | {"dask": False})
    shift = shuffled.predict(data, which="linear").dropna() - found["mean"]
    assert np.sqrt(np.mean((shift / found.mean_se) ** 2)) < 0.1
