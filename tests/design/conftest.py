"""One small data set, and every kind of model on it, on both engines."""

import warnings
from dataclasses import dataclass
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

from ssanova import SSANOVA

from marks import MISFIT

# The right-hand side and the family. Each model reads x and g.
KINDS = {
    "spline": ("s(x) + g", "gaussian"),
    "interaction": ("s(x) * s(g)", "gaussian"),
    "tp": ("tp(x, z) + g", "gaussian"),
    "sphere": ("sphere(z, x) + g", "gaussian"),
    "re": ("x + re(g)", "gaussian"),
    "parametric": ("x * g", "gaussian"),
    "poisson": ("s(x) + g", "poisson"),
    "operator": ("s(x) + g", "gaussian"),
}


def simulate(n=48):
    """Return data whose numbers are whole, so that every dtype holds them exactly."""
    rng = np.random.default_rng(7)
    x, z, g = rng.integers(0, 100, n), rng.integers(0, 80, n), np.resize(["ash", "elm", "oak"], n)
    y = rng.poisson(np.exp(2.5 + np.sin(x / 16) + z / 200 + 0.5 * (g == "elm")))
    w = rng.integers(1, 4, n)
    return pd.DataFrame({"x": x, "z": z, "y": y, "w": w}, dtype=float).assign(g=g)


@dataclass(frozen=True)
class Model:
    kind: str
    engine: str

    def fit(self, data, **arguments):
        terms, family = KINDS[self.kind]
        if self.kind == "operator":
            # Each observation is a blend of its own point and the average over all of them.
            size = len(data["y"])
            arguments |= {"operator": 0.8 * np.eye(size) + 0.2 / max(size, 1)}
            model = SSANOVA(f"~ {terms}", data, response=data["y"], weights=data["w"], **arguments)
        else:
            model = SSANOVA(f"y ~ {terms}", data, family=family, weights="w", **arguments)
        with warnings.catch_warnings():  # the weights are arbitrary, and some models leave out z
            warnings.filterwarnings("ignore", MISFIT)
            return model.fit(engine=self.engine)

    @property
    def clean(self):
        return _clean_fit(self)

    def check(self, result, new=None, tolerance=1e-6):
        """Assert that a result is the clean fit. ``new`` is the clean data in another form."""
        data = simulate()
        found = result.get_prediction(data if new is None else new).summary_frame()
        expected = self.clean.get_prediction(data).summary_frame()
        columns = ["mean", "mean_se"]
        np.testing.assert_allclose(found[columns], expected[columns], rtol=tolerance)
        np.testing.assert_allclose(result.edf, self.clean.edf, atol=100 * tolerance)


@cache
def _clean_fit(model):
    return model.fit(simulate())


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def data():
    return simulate()


@pytest.fixture(params=["exact", "lowrank"])
def engine(request):
    return request.param


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


@pytest.fixture
def model(kind, engine):
    return Model(kind, engine)


@pytest.fixture
def any_model(kind):
    """Each kind of model, for what is settled before an engine is chosen."""
    return Model(kind, "auto")
