"""Enums, named tuples, masked arrays and other subclasses of plain data, in a saved model."""

from collections import OrderedDict, defaultdict, namedtuple
from enum import Enum, IntEnum, StrEnum

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import ssanova
from ssanova import SSANOVA, SSANOVAError

Pair = namedtuple("Pair", "low high")
Site = Enum("Site", {"north": "a", "east": "b", "west": "c"}, type=str)
Dose = Enum("Dose", {"low": 0.25, "mid": 0.5, "high": 1.0}, type=float)
LEVELS = {
    "text enum": list(Site),
    "float enum": list(Dose),
    "StrEnum": list(StrEnum("Name", "a b c")),
    "IntEnum": list(IntEnum("Grade", "a b c")),
    "enum": list(Enum("Kind", "a b c")),
    "named tuple": [Pair(0, 1), Pair(0, 2), Pair(1, 2)],
    "enum in a tuple": [(site, 1) for site in Site],
}


def table(levels="abc"):
    rng = np.random.default_rng(0)
    x, codes = rng.random(60), np.arange(60) % 3
    g = pd.Series([levels[code] for code in codes], dtype=object)
    return pd.DataFrame({"x": x, "g": g, "y": np.sin(6 * x) + codes + rng.normal(0, 0.3, 60)})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model"


@pytest.mark.parametrize(
    ("expression", "k"),
    [
        ("x > k.mean()", np.ma.masked_greater([0.2, 0.6, 2.0], 1)),
        ("x > k['cuts'][0].mean()", {"cuts": [np.ma.masked_greater([0.2, 0.6, 2.0], 1)]}),
        ("x / (x + k.high)", Pair(0.1, 0.3)),
        ("x / (x + k.high)", next(pd.DataFrame({"high": [0.3]}).itertuples())),
        ("x**k.value", Dose.mid),
        ("x * g.map(k)", defaultdict(lambda: 2.0, a=1.0)),
    ],
)
def test_a_constant_of_a_subclass_is_asked_for(path, expression, k):
    data = table()
    result = SSANOVA(f"y ~ I({expression})", data, context={"k": k}).fit()
    result.save(path)
    with pytest.raises(SSANOVAError, match=r"Pass context=\{'k'"):
        ssanova.load(path, trusted=True)
    loaded = ssanova.load(path, context={"k": k}, trusted=True)
    assert_allclose(loaded.predict(data), result.predict(data))


def test_plain_constants_and_options_are_still_stored(path):
    data, context = table(), {"k": OrderedDict(a=1, b=np.float32(2), c=4), "ends": Pair(0, 1)}
    result = SSANOVA("y ~ s(x, domain=ends) + g.map(k)", data, context=context).fit()
    result.save(path)
    assert_allclose(ssanova.load(path).predict(data), result.predict(data))


@pytest.mark.parametrize("term", ["C(g)", "re(g)"])
@pytest.mark.parametrize("categorical", [False, True])
@pytest.mark.parametrize("kind", LEVELS)
def test_levels_are_kept(path, kind, categorical, term):
    data = table(LEVELS[kind])
    if categorical:
        categories = pd.Index(LEVELS[kind], dtype=object, tupleize_cols=False)
        data["g"] = pd.Categorical.from_codes(np.arange(60) % 3, categories[::-1])
    result = SSANOVA(f"y ~ x + {term}", data).fit()
    result.save(path)
    loaded = ssanova.load(path)
    assert_allclose(loaded.predict(data), result.predict(data))
    assert_frame_equal(loaded.contrasts("g"), result.contrasts("g"))
    assert_frame_equal(grid := loaded.grid("g"), result.grid("g"))
    assert_allclose(loaded.predict(grid), result.predict(grid))


def test_an_expression_reads_the_saved_rows_as_it_did_the_enum(path):
    data = table(list(Site))
    result = SSANOVA("y ~ I(x * (g == 'b'))", data).fit()
    result.save(path)
    loaded = ssanova.load(path)
    assert_allclose(loaded.predict(data), result.predict(data))
    assert_allclose(loaded.predict(loaded._fitted.observations.table.frame), result.predict(data))


def test_rows_that_an_expression_needs_as_objects_are_refused(path):
    data = table(LEVELS["named tuple"])
    result = SSANOVA("y ~ s(x) + g.map(lambda pair: pair.high)", data).fit(engine="lowrank")
    with pytest.raises(SSANOVAError, match=r"Pair objects in 'g'.*rows=False"):
        result.save(path)
    result.save(path, rows=False)
    assert_allclose(ssanova.load(path, trusted=True).predict(data), result.predict(data))
