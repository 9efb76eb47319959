"""The compiled pass against the dense matrix of the same features."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import dask.dataframe as dd
import distributed
import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ssanova import AR1, SSANOVA, _threads, datasets, load
from ssanova._engines.lowrank import feature_map, truncation
from ssanova._engines.lowrank.compiled import passes
from ssanova._engines.lowrank.passes import _response, cross_products

from marks import misspecified

pytestmark = misspecified
DATA = datasets.simulate_interaction(1_500)
DATA = DATA.assign(g=pd.Categorical(DATA.index % 4), h=DATA.index % 13, t=DATA.index)
DATA["o"] = pd.Categorical(DATA.index // 7 % 5, ordered=True)
DATA["k"] = DATA.index % 11
NEW = DATA[:40].assign(x1=lambda d: 3 * d.x1 - 1, h=lambda d: 2 * d.h)


def compile_everything(monkeypatch, largest):
    monkeypatch.setattr(feature_map, "_COMPILED_WORK", 0)
    monkeypatch.setattr(passes, "work", lambda terms: 0)
    monkeypatch.setattr(passes, "_LARGE", largest)
    monkeypatch.setattr(passes, "_CHUNK_ROWS", 512)


def everything(fitted):
    posterior, observed = fitted.estimate.posterior, fitted.working.rows
    ols = np.linspace(1, 2, len(posterior.d))
    sums = cross_products(observed, posterior.features, ols).products
    size = np.sqrt(sums.diagonal())
    response = _response(observed, posterior.features, ols).products
    return sums / size / size[:, None], response / size / size[-1], posterior.leverage(observed)


@pytest.mark.parametrize("largest", [2**20, 150])
@pytest.mark.parametrize(
    ("terms", "errors"),
    [
        ("s(x1) * s(x2) + s(x3) + s(x2, x3)", None),
        ("s(x1) * s(x2) * s(x3)", None),
        ("s(x1) * g + x3 + s(x2):x3 + s(x1):poly(x3, 2) + s(o)", None),
        ("0 + re(h) + re(h):s(x1) + re(g)", None),
        ("s(x1, m=1) * s(x2, period=1) + g + s(x3, m=3, by=g) + offset(x3)", None),
        ("x1 + g", None),
        ("x2 + C(k) * s(x1) + o * g", None),
        ("0 + C(k)", None),
        ("s(t) + x1 + C(k, Sum)", AR1("t", rho=0.9)),
        ("tp(x1, x2) * g + s(x3)", None),
        ("tp(x1, x2) * s(x3)", None),
        ("tp(x1, x2, x3) + s(t)", None),
        ("g + s(x1, by=g) + s(x2, by=g) + s(x3)", None),
        ("s(x1) * s(x2) * g + s(x1, by=x3)", None),
        ("s(x1) * s(g) + s(I(x1), period=0.3) + x2:C(k):o", None),
        ("s(t) + s(x1) * s(x2) + re(g)", AR1("t", rho=0.9)),
    ],
)
def test_the_pass_gives_what_the_dense_matrix_does(terms, errors, largest, monkeypatch):
    monkeypatch.setattr(truncation, "_GRIDDED_ROWS", 0)
    model = SSANOVA(f"y ~ {terms}", DATA, weights=1 + DATA.x3, errors=errors)
    result = model.fit(engine="lowrank", rank=6, smoothing=1e-5)
    chosen = None, list(result.edf.index[-2:])

    def found():
        frames = (result.get_prediction(NEW, terms=own).summary_frame() for own in chosen)
        return *everything(result._fitted), *frames

    dense = found()
    compile_everything(monkeypatch, largest)
    for ours, wanted in zip(found(), dense, strict=True):
        assert_allclose(ours, wanted, rtol=1e-7, atol=1e-10)


@pytest.mark.parametrize(
    ("term", "rank"),
    [
        ("tp(x1, x2)", 80),
        ("tp(x1, I(9 * x2**2))", 80),
        ("sphere(60 * x1, 90 * x2)", 80),
        ("tp(x1, x2, x3)", 65),  # the most whose grid has fewer nodes than a quarter of the rows
    ],
)
def test_a_surface_on_a_grid_is_the_surface(term, rank, monkeypatch, tmp_path):
    data, fits = datasets.simulate_interaction(8_000), []
    data["y"] += np.sin(4 * data.x1 * data.x2) - data.truth
    formula = f"y ~ {term}" + " + s(x3)" * ("x3" not in term)
    monkeypatch.setattr(truncation, "_GRIDDED_ROWS", 0)
    for gridded in (truncation.gridded, lambda basis, *_: basis):
        monkeypatch.setattr(truncation, "gridded", gridded)
        fits.append(SSANOVA(formula, data).fit(rank={term: rank}))
    assert any(hasattr(own, "grid") for own in fits[0]._fitted.estimate.posterior.features.bases)
    new = NEW.assign(x1=lambda d: d.x1.clip(-0.5, 1.4))
    for ask in (lambda own: own.get_prediction(new), lambda own: own.effect(term, new)):
        ours, exact = map(ask, fits)
        assert np.abs((ours.predicted_mean - exact.predicted_mean) / exact.se_mean).max() < 0.1
        assert_allclose(ours.se_mean, exact.se_mean, rtol=0.03)
    fits[0].save(tmp_path / "surface")
    assert_allclose(load(tmp_path / "surface").predict(new), fits[0].predict(new))


def test_the_result_is_the_same_on_any_threads(monkeypatch):
    fitted = SSANOVA("y ~ s(x1) * s(x2) + s(x3)", DATA).fit(engine="lowrank")._fitted
    compile_everything(monkeypatch, 5_000)
    monkeypatch.setattr(_threads, "thread_count", lambda: 1)
    alone = everything(fitted)
    monkeypatch.setattr(_threads, "thread_count", lambda: 3)
    with ThreadPoolExecutor(2) as pool:
        for found in pool.map(everything, [fitted] * 2):
            for ours, wanted in zip(found, alone, strict=True):
                assert_array_equal(ours, wanted)


def test_a_large_fit_is_the_same_in_joblib_and_on_dasks_workers():
    def fit(data):
        return SSANOVA("y ~ s(x1) * s(x2) + s(x3)", data).fit().predict(DATA[:50])

    data = datasets.simulate_interaction(100_000)
    wanted, (found,) = fit(data), joblib.Parallel(2)([joblib.delayed(fit)(data)])
    assert_allclose(found, wanted, atol=1e-7)
    with distributed.Client(n_workers=1, dashboard_address=None):
        assert_allclose(fit(dd.from_pandas(data, npartitions=2)), wanted, atol=1e-7)


def test_numba_waits_for_many_rows_and_needs_no_folder_to_write_in():
    script = """
import sys, ssanova
def fit(n):
    data = ssanova.datasets.simulate_interaction(n)
    return ssanova.SSANOVA("y ~ s(x1) * s(x2) + s(x3)", data).fit()
fit(3_000).summary()
assert "numba" not in sys.modules
from numba.core import caching
caching.CacheImpl._locator_classes = []
assert fit(60_000).converged
from ssanova._engines.lowrank.compiled import kernels
assert kernels.scatter.signatures and isinstance(kernels.scatter._cache, caching.NullCache)
"""
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ)


def test_a_skewed_surface_finds_a_grid():
    """Without one, a pass costs the square of the knots at every row."""
    x, z = np.random.default_rng(0).lognormal(size=(2, 60_000))
    data = pd.DataFrame({"x": x, "z": z, "y": np.log1p(x * z)})
    result = SSANOVA("y ~ tp(x, z)", data).fit(rank=200, smoothing=1e-5)
    assert any(hasattr(own, "grid") for own in result._fitted.estimate.posterior.features.bases)
