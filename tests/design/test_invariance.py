"""Units, order and degenerate data change nothing that they should not."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from ssanova import SSANOVA, SSANOVAError, SSANOVAWarning

from marks import misspecified


def assert_same_tests(result, clean):
    assert_allclose(result.anova()["pvalue"], clean.anova()["pvalue"], rtol=0.02, atol=1e-6)


@pytest.mark.parametrize("kind", ["spline", "interaction", "tp", "re", "poisson", "operator"])
@pytest.mark.parametrize(("shift", "factor"), [(1.7e9, 1), (0, 1e-9)])
def test_units_of_x(model, data, shift, factor):
    moved = data.assign(x=data.x * factor + shift, z=data.z * factor + shift)
    result = model.fit(moved)
    model.check(result, moved, tolerance=1e-4)
    assert_same_tests(result, model.clean)


@pytest.mark.parametrize(
    "kind", ["interaction", "tp", "sphere", "re", "parametric", "operator"]
)  # fmt: skip
@pytest.mark.parametrize(("shift", "factor"), [(0, 1e12), (0, 1e-12), (1e8, 1)])
def test_units_of_y(model, data, shift, factor):
    result = model.fit(data.assign(y=data.y * factor + shift))
    found, expected = result.get_prediction(data), model.clean.get_prediction(data)
    assert_allclose((found.predicted_mean - shift) / factor, expected.predicted_mean, atol=1e-3)
    assert_allclose(found.se_mean / factor, expected.se_mean, rtol=1e-4)
    assert_allclose(result.edf, model.clean.edf, atol=1e-3)
    assert_same_tests(result, model.clean)


@pytest.mark.parametrize("kind", ["interaction", "tp", "sphere", "re", "parametric", "operator"])
def test_units_of_the_weights(model, data):
    result = model.fit(data.assign(w=1000 * data.w))
    model.check(result, tolerance=1e-4)
    assert result.scale == pytest.approx(1000 * model.clean.scale, rel=1e-4)
    assert_same_tests(result, model.clean)


def test_order_of_the_rows(model, data):
    result = model.fit(data.sample(frac=1, random_state=0))
    model.check(result, tolerance=1e-5)
    assert_allclose(result.fittedvalues.sort_index(), model.clean.fittedvalues, rtol=1e-5)


def test_nearly_coincident_sites_fit_as_coincident_ones(model, data):
    doubled = pd.concat([data, data.assign(y=data.y + np.resize([2, 0, 1, 3], len(data)))])
    nudged = doubled.assign(x=doubled.x + 1e-10 * (np.arange(len(doubled)) >= len(data)))
    tied, near = (model.fit(frame).get_prediction(data) for frame in (doubled, nudged))
    assert_allclose(near.predicted_mean, tied.predicted_mean, rtol=1e-4)
    assert_allclose(near.se_mean, tied.se_mean, rtol=1e-3)


def test_constant_response(model, data):
    result = model.fit(data.assign(y=5.0))
    frame = result.get_prediction(data).summary_frame()
    assert_allclose(frame["mean"], 5, rtol=1e-6)
    assert np.isfinite(frame).all(axis=None)
    assert np.isfinite([result.score, result.aic, result.rsquared, *result.edf, *result.bse]).all()
    assert "nan" not in str(result.summary()).split()


@pytest.mark.parametrize("kind", ["spline", "interaction", "tp", "re", "parametric"])
def test_linear_response(model, data):
    result = model.fit(data.assign(y=3 + 2 * data.x))
    frame = result.get_prediction(data.assign(x=data.x + 0.5)).summary_frame()
    assert_allclose(frame["mean"], 4 + 2 * data.x, rtol=1e-8)
    assert frame["mean_se"].max() < 1e-6


@pytest.mark.parametrize("terms", ["s(x)", "tp(x, z)", "sphere(z, x)"])
def test_response_without_noise(data, engine, terms):
    data["y"] = np.sin(data.x / 30)
    result = SSANOVA(f"y ~ {terms}", data).fit(engine=engine)
    assert_allclose(result.fittedvalues, data.y, atol=2e-3)
    assert np.isfinite(result.get_prediction().summary_frame()).all(axis=None)


@pytest.mark.parametrize("terms", ["s(x)", "s(x, m=3)", "tp(x)"])
def test_few_distinct_values(data, engine, terms):
    two = data.assign(x=1.0 * (data.x > 50))
    line = SSANOVA(f"y ~ {terms}", two).fit(engine=engine)
    low, high = two.groupby("x").y.mean()
    assert_allclose(line.predict({"x": [0, 0.5, 1]}), [low, (low + high) / 2, high], rtol=1e-6)

    three = data.assign(x=data.x // 34, y=data.y + 500 * (data.x // 34 == 1))
    bent = SSANOVA(f"y ~ {terms}", three).fit(engine=engine)
    assert_allclose(bent.predict({"x": [0, 1, 2]}), three.groupby("x").y.mean(), atol=0.1)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("terms", ["s(x)", "tp(x, z)", "sphere(z, x)", "re(g)"])
@misspecified
def test_five_rows(data, engine, terms, family):
    result = SSANOVA(f"y ~ {terms}", data[:5], family=family).fit(engine=engine)
    assert np.isfinite(result.get_prediction(data).summary_frame()).all(axis=None)
    assert result.fittedvalues.sum() == pytest.approx(data.y[:5].sum(), rel=1e-5)


@pytest.mark.parametrize("terms", ["s(x)", "s(x) + s(z)", "tp(x, z)"])
@pytest.mark.parametrize("shape", ["skewed", "outlier"])
@misspecified
def test_low_rank_agrees_with_exact_on_awkward_inputs(terms, shape):
    rng = np.random.default_rng(3)
    u, z = rng.uniform(size=(2, 200))
    x = np.exp(8 * u) if shape == "skewed" else np.append(u[:-1], 1000)
    data = {"x": x, "z": z, "y": np.sin(6 * u) + z + rng.normal(0, 0.2, 200)}
    model = SSANOVA(f"y ~ {terms}", data)
    exact, low = (model.fit(engine=engine).get_prediction() for engine in ("exact", "lowrank"))
    assert (abs(low.predicted_mean - exact.predicted_mean) / exact.se_mean).max() < 0.1
    assert_allclose(low.se_mean, exact.se_mean, rtol=0.1)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ s(x)", {"x": 3.0}, "x is constant"),
        ("y ~ tp(x, z)", {"z": 3.0}, "z is constant"),
        ("y ~ sphere(z, x)", {"x": 3.0, "z": 4.0}, "position is constant"),
        ("y ~ x + s(z)", {"x": 3.0}, "x is constant"),
        ("y ~ s(x, period=1)", {}, "constant modulo the period"),
        ("y ~ tp(x, z)", {"z": lambda data: 2 * data.x + 1}, "sites are collinear"),
        ("y ~ s(g)", {"g": "oak"}, "g has only one level, 'oak'"),
        ("y ~ re(g)", {"g": "oak"}, "g has only one level"),
        ("y ~ g", {"g": "oak"}, "g has only one level"),
        ("y ~ s(x) + x", {}, r"x is collinear with .*s\(x\)"),
        ("y ~ s(x) + tp(x, z)", {}, r"collinear with .*s\(x\)"),
        ("y ~ s(x)", {"x": np.nan}, "no usable rows.*'x' is always missing"),
        ("y ~ sphere(x, z)", {}, "latitude runs from"),
        ("y ~ s(x)", {"y": lambda data: data.y * 1e-200}, "Rescale"),
        ("y ~ s(x)", {"x": lambda data: data.x * 1e200}, "beyond 1e60"),
    ],
)
def test_degenerate_data_are_named(data, formula, change, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA(formula, data.assign(**change))


def test_no_rows_and_too_few(data):
    with pytest.raises(SSANOVAError, match="no usable rows"):
        SSANOVA("y ~ s(x)", data[:0])
    with pytest.raises(SSANOVAError, match="too few usable rows, 2"):
        SSANOVA("y ~ s(x)", data[:2])


def test_copies_predict_identically(model, data):
    expected = model.clean.get_prediction(data).summary_frame()
    for twin in (copy.deepcopy(model.clean), pickle.loads(pickle.dumps(model.clean))):
        assert_allclose(twin.get_prediction(data).summary_frame(), expected, rtol=1e-12)


def test_a_context_of_globals_does_not_stop_pickling(data):
    context = {"np": np, "pd": pd, "unused": lambda: 0, "k": 2.0}
    result = SSANOVA("y ~ s(np.log(x + k))", data, context=context).fit()
    assert_array_equal(pickle.loads(pickle.dumps(result)).predict(data), result.predict(data))


def test_threads_and_worker_processes(data):
    models = [SSANOVA(f"y ~ s(x) * g + {term}", data) for term in ("center(z)", "s(z)")]
    jobs = [(model, engine) for model in models for engine in ("exact", "lowrank")]
    expected = [model.fit(engine=engine).predict(data) for model, engine in jobs]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda job: job[0].fit(engine=job[1]), jobs * 2))
    assert_array_equal([result.predict(data) for result in results], expected * 2)
    remote = joblib.Parallel(2)(joblib.delayed(result.predict)(data) for result in results[:4])
    assert_allclose(remote, expected, rtol=1e-12)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@misspecified
def test_running_out_of_iterations(data, engine, family):
    model = SSANOVA("y ~ s(x) * s(z)", data, family=family)
    with pytest.warns(SSANOVAWarning, match="did not converge"):
        result = model.fit(engine=engine, maxiter=1, start=1e-9)
    assert not result.converged
    assert result.score == result.history["score"].min()
    assert np.isfinite(result.predict(data)).all()
