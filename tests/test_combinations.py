"""Every pair of choices either works, however it is computed and saved, or is refused by name."""

from itertools import combinations, product

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from responses import RESPONSES

from ssanova import AR1, SSANOVA, Monotone, SSANOVAError, load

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
    "errors": {"AR1": {"errors": AR1("step", "who")}, "variance": {"variance": "~ z"}},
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


def fit(terms="s(x)", family="gaussian", dask=False, METHOD="reml", ENGINE="auto", **model):
    data = simulate(family)
    formula = f"{'Surv(y, event)' if 'event' in data else 'y'} ~ {terms}"
    data = dd.from_pandas(data, npartitions=2) if dask else data
    return SSANOVA(formula, data, family=family, **model).fit(METHOD, engine=ENGINE)


@pytest.mark.filterwarnings("ignore:The errors look autocorrelated")
@pytest.mark.parametrize("pair", PAIRS)
def test_pair(pair, tmp_path):
    try:
        result = fit(**(choices := PAIRS[pair]))
    except SSANOVAError as error:
        if "does not support" in str(error):  # which only the table of `_supported.py` says here
            return
        raise
    new = simulate("gaussian")[::16]
    found = result.get_prediction(new, which="linear").summary_frame()
    assert result.converged
    assert np.isfinite(found.iloc[:, :4]).all(axis=None)
    assert result.anova().pvalue.min() < 0.01

    result.save(tmp_path / "fit")
    again = load(tmp_path / "fit")
    assert_allclose(again.get_prediction(new, which="linear").summary_frame(), found, rtol=1e-9)
    assert str(again.summary()) == str(result.summary())

    if {"dask", "ENGINE"} & choices.keys():
        plain = fit(**choices | {"dask": False, "ENGINE": "auto"})
        shift = (plain.predict(new, which="linear") - found["mean"]) / found.mean_se
        assert np.sqrt(np.mean(shift**2)) < 0.1
