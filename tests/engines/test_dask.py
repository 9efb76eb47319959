import os

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

from ssanova import SSANOVA, SSANOVAError, datasets

FORMULA = "y ~ s(x1) + s(x2) + s(x3) + g + re(site)"


@pytest.fixture(scope="module")
def frame():
    data = datasets.simulate_interaction(24_000)
    data["g"] = np.where(data.index < 23_000, np.resize(["c", "b"], len(data)), "a")  # late level
    data["site"] = data.index // 1000
    data["w"] = np.where(data.index % 100, 1 + data.x1, 0)
    data["event"] = np.where(data.y > 12, "yes", "no")
    data.loc[3000:5999, "x1"] = np.nan  # a whole partition
    return data


@pytest.fixture(scope="module")
def lazy(frame, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parquet")
    dd.from_pandas(frame, npartitions=8).to_parquet(folder)
    return dd.read_parquet(folder)


@pytest.fixture(scope="module")
def in_memory(frame):
    return SSANOVA(FORMULA, frame, weights="w").fit()


def assert_same_fit(result, wanted, frame):
    got, wanted = result.get_prediction(frame[:200]), wanted.get_prediction(frame[:200])
    assert np.max(np.abs(got.predicted_mean - wanted.predicted_mean) / wanted.se_mean) < 1e-3
    np.testing.assert_allclose(got.se_mean, wanted.se_mean, rtol=1e-4)


def test_the_default_scheduler_gives_the_in_memory_fit(frame, lazy, in_memory):
    result = SSANOVA(FORMULA, lazy, weights="w").fit()
    assert_same_fit(result, in_memory, frame)
    assert str(result.summary()) == str(in_memory.summary())
    pd.testing.assert_frame_equal(result.grid("x1", "g", n=3), in_memory.grid("x1", "g", n=3))
    for series, wanted in [
        (result.predict(lazy), in_memory.predict(frame)),
        (result.predict(), in_memory.fittedvalues),
        (result.resid, in_memory.resid),
        (in_memory.predict(lazy[["x2"]], terms="s(x2)"), in_memory.predict(frame, terms="s(x2)")),
    ]:
        assert isinstance(series, dd.Series)
        pd.testing.assert_series_equal(series.compute(), wanted, atol=1e-5, check_index_type=False)
    with pytest.raises(SSANOVAError, match="Dask"):
        _ = result.hat_diag
    with pytest.raises(SSANOVAError, match="no column 'x1'"):
        result.predict(lazy[["x2"]])


def test_a_family_and_an_ordered_factor(frame):
    frame = frame.assign(o=pd.cut(frame.index, 4, labels=list("dbca")))
    formula = "event ~ s(x2) + s(o)"
    result = SSANOVA(formula, dd.from_pandas(frame, npartitions=3), family="binomial").fit()
    assert_same_fit(result, SSANOVA(formula, frame, family="binomial").fit(), frame)


def test_a_cluster_that_loses_a_worker_mid_fit(frame, lazy, in_memory, tmp_path):
    def die_once(partition, armed=tmp_path / "armed"):
        try:
            armed.unlink()
        except FileNotFoundError:
            return partition
        os._exit(1)

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster):
        model = SSANOVA(FORMULA, lazy.map_partitions(die_once, meta=lazy._meta), weights="w")
        (tmp_path / "armed").touch()
        result = model.fit()
        assert not (tmp_path / "armed").exists()
        assert result.predict(lazy).mean().compute() == pytest.approx(
            in_memory.predict(frame).mean()
        )
    assert_same_fit(result, in_memory, frame)


@pytest.mark.parametrize(
    "formula, options, fit, message",
    [
        ("y ~ s(x1) + center(x2)", {}, {}, "Compute it as a column"),
        ("y ~ s(x1) + I(x2 - x2.mean())", {}, {}, "Compute it as a column"),
        ("y ~ s(x1)", {"weights": np.ones(3)}, {}, "array of weights"),
        ("y ~ s(x1)", {"missing": "raise"}, {}, "missing"),
        ("y ~ s(x2) + x2", {}, {}, "collinear"),
        ("y ~ s(x1)", {}, {"engine": "exact"}, "Dask"),
    ],
)
def test_refusals(frame, formula, options, fit, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA(formula, dd.from_pandas(frame, npartitions=2), **options).fit(**fit)
