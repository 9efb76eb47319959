"""Each pair in the table of unsupported combinations is refused by name."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from ssanova import AR1, SSANOVA, Monotone, Quantile, SSANOVAError
from ssanova._supported import PARTS, UNSUPPORTED

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"t": np.arange(30), "y": RNG.poisson(5, 30), "g": np.arange(30) % 5})

# The arguments of the model and of the fit that bring each part in, and a word of its name.
USES = {
    "family": ({"family": "poisson"}, {}, "poisson"),
    "own scale": ({"family": "t"}, {}, "t family"),
    "survival": (
        {"family": "hazard", "formula": "Surv(t, y > 3) ~ s(t)"},
        {"scale": None},
        "hazard family",
    ),
    "cox": ({"family": "cox", "formula": "Surv(t, y > 3) ~ g"}, {}, "cox family"),
    "hazard": ({"family": "hazard", "formula": "Surv(t, y > 3) ~ s(t)"}, {}, "hazard family"),
    "automatic": ({"terms": " + auto(g)"}, {}, r"auto\(\)"),
    "lags": ({"terms": " + lags(g, 2, time=t)"}, {}, r"lags\(\)"),
    "start": ({}, {"start": 1e-3}, "start="),
    "df": ({"formula": "y ~ s(t, df=4)"}, {}, "df="),
    "quantile": ({"family": Quantile(0.5)}, {}, "Quantile"),
    "scale": ({}, {"scale": 1.0}, "scale="),
    "variance": ({"variance": "~ t"}, {}, "variance="),
    "joint": ({"varying": {"scale": "~ t"}}, {}, "varying="),
    "callback": ({}, {"callback": print}, "callback="),
    "sampling": ({"sampling_weights": "y"}, {}, "sampling_weights="),
    "robust": ({}, {"cov_type": "robust"}, "cov_type='robust'"),
    "errors": ({"errors": AR1("t", rho=0.5)}, {}, "AR1"),
    "latent": ({"errors": AR1("t", nugget=True)}, {}, "nugget=True"),
    "ordinal": ({"family": "ordinal"}, {}, "ordinal family"),
    "classes": ({"family": "multinomial"}, {}, "multinomial family"),
    "estimated rho": ({"errors": AR1("t")}, {}, "rho"),
    "constraints": ({"constraints": [Monotone("t")]}, {}, "constraints="),
    "operator": ({"operator": np.eye(30)}, {}, "operator="),
    "bar": ({"terms": " + (1 + t | g)"}, {}, "correlated random effect"),
    "arrays": ({"weights": np.ones(30)}, {}, "weights="),
    "dask": ({"data": dd.from_pandas(DATA, npartitions=2)}, {}, "Dask"),
    "ml": ({}, {"method": "ml"}, "'ml'"),
    "gcv": ({}, {"method": "gcv"}, "'gcv'"),
    "ubre": ({}, {"method": "ubre", "scale": 1.0}, "'ubre'"),
    "gu-wahba": ({}, {"algorithm": "gu-wahba"}, "gu-wahba"),
    "smoothing": ({}, {"smoothing": 1e-3}, "smoothing="),
    "exact": ({}, {"engine": "exact"}, "'exact'"),
    "lowrank": ({}, {"engine": "lowrank"}, "low-rank"),
    "rank": ({}, {"rank": 5}, "rank="),
}


def test_every_part_is_tried():
    assert USES.keys() == PARTS.keys() >= {part for pair in UNSUPPORTED for part in pair}


@pytest.mark.parametrize("first, second", UNSUPPORTED)
def test_an_unsupported_pair_is_refused_by_name(first, second):
    (model, fit, one), (more_model, more_fit, other) = USES[first], USES[second]
    with pytest.raises(SSANOVAError, match=f"{one}.* does not support .*{other}"):
        given = {"formula": "y ~ s(t)", "data": DATA} | model | more_model
        if (first, second) == ("robust", "operator"):  # which is refused only when it is fitted
            given |= {"formula": "~ s(t)", "response": DATA.y}
        if (first, second) in [
            ("joint", "ubre"),
            ("quantile", "ubre"),
        ]:  # whose scale= would be refused first
            fit = {"scale": None}
        SSANOVA(given.pop("formula") + given.pop("terms", ""), **given).fit(**more_fit | fit)
