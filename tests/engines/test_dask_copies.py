"""A fit of many passes keeps a copy of a Dask frame: on disk, if it is too large for memory."""

import pickle
import shutil
import warnings
from contextlib import nullcontext
from unittest import mock

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client

from ssanova import SSANOVA, SSANOVAWarning
from ssanova._data.partitioned import kept, partitions

MODELS = {
    "t": ("y ~ s(x) + g", {"family": "t"}),
    "ordinal": ("rating ~ s(x) + g", {"family": "ordinal"}),
    "separated": ("n ~ s(x) + g", {"family": "poisson"}),
    "variance": ("y ~ s(x) + g", {"variance": "~ x"}),
}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(600), "g": rng.choice([*"abc"], 600)})
    data["y"] = np.sin(5 * data.x) + 0.3 * rng.standard_t(4, 600)
    data["rating"] = pd.qcut(data.y, 4, labels=[*"dbca"])
    data["n"] = rng.poisson(1 + data.x) * (data.g != "c")
    return data


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Make every frame too large for memory, and give the folder that takes its copy."""
    monkeypatch.setattr(kept, "_IN_MEMORY", 0)
    (folder := tmp_path / "copies").mkdir()
    with dask.config.set({"temporary-directory": str(folder)}):
        yield folder


@pytest.fixture
def reads(tmp_path):
    """A file that grows by a byte when the first partition is read, in whatever process."""
    return tmp_path / "reads"


@pytest.fixture
def lazy(data, reads):
    def read(start):
        with reads.open("a") as log:
            log.write("." * (start == 0))
        return data[start : start + 300]

    return dd.from_map(read, [0, 300], meta=data[:0])


def fit(name, frame):
    formula, options = MODELS[name]
    with pytest.warns(SSANOVAWarning, match=name) if name == "separated" else nullcontext():
        return SSANOVA(formula, frame, **options).fit(engine="lowrank")


def assert_as_with_no_copy(result, name, lazy):
    with mock.patch.multiple(kept, _IN_MEMORY=0, _SHARE_OF_DISK=0):
        wanted = fit(name, lazy)
    # Two fits of one Dask frame can differ in their last digits, with or without a copy.
    np.testing.assert_allclose(
        result.fittedvalues.compute(), wanted.fittedvalues.compute(), rtol=0, atol=1e-10
    )


@pytest.mark.parametrize("name", MODELS)
def test_the_frame_is_read_a_few_times_and_the_result_outlives_the_copy(name, lazy, reads, folder):
    result = fit(name, lazy)
    assert reads.stat().st_size <= 10
    assert not any(folder.iterdir())
    assert_as_with_no_copy(result, name, lazy)
    assert result.anova().pvalue.notna().all()


@pytest.mark.parametrize("in_memory", [0, 2**29])
def test_the_workers_of_a_cluster_share_the_copy(in_memory, lazy, reads, folder, monkeypatch):
    monkeypatch.setattr(kept, "_IN_MEMORY", in_memory)
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with Client(n_workers=2, threads_per_worker=1, **options):
        result = fit("t", lazy)
        assert reads.stat().st_size <= 10
        assert not any(folder.glob("ssanova-*"))
    assert_as_with_no_copy(result, "t", lazy)


@pytest.mark.parametrize("trouble", ["no folder", "no room", "fills up", "refuses", "vanishes"])
def test_without_a_copy_each_pass_reads_the_frame(trouble, lazy, reads, folder, monkeypatch):
    usage, fold = shutil.disk_usage(folder), partitions.fold_partitions

    def refuse(*_, **__):
        raise PermissionError

    def vanish(*arguments):
        for path in folder.glob("*/*"):
            path.unlink()
        return fold(*arguments)

    def filling(_):
        return usage._replace(free=next(free, 0))

    free = iter([usage.free] if trouble == "fills up" else [])
    if trouble == "no folder":
        folder.rmdir()
    elif trouble == "refuses":
        monkeypatch.setattr(kept, "pickle", mock.Mock(pickle, dump=refuse))
    elif trouble == "vanishes":
        monkeypatch.setattr(partitions, "fold_partitions", vanish)
    else:
        monkeypatch.setattr(shutil, "disk_usage", filling)
    result = fit("t", lazy)
    assert reads.stat().st_size > 10
    assert not any(folder.glob("*"))
    assert_as_with_no_copy(result, "t", lazy)


def test_a_copy_that_fails_is_not_tried_again_at_each_turn(lazy):
    with mock.patch.object(kept, "_on_disk", return_value=[]) as on_disk:
        fit("variance", lazy)
    assert on_disk.call_count == 1


@pytest.mark.parametrize("in_memory", [0, 2**29])
def test_a_filter_that_the_threads_leave_behind_hides_no_warning(in_memory, lazy, monkeypatch):
    def mute(partition):  # as pandas does when two of its threads restore filters out of order
        warnings.simplefilter("ignore", UserWarning)
        return partition

    monkeypatch.setattr(kept, "_IN_MEMORY", in_memory)
    formula, options = MODELS["separated"]
    with pytest.raises(SSANOVAWarning, match="separated"):
        SSANOVA(formula, lazy.map_partitions(mute, meta=lazy._meta), **options).fit()
    assert ("ignore", None, UserWarning, None, 0) not in warnings.filters


def test_an_interrupted_fit_leaves_no_copy(lazy, folder, monkeypatch):
    fold = partitions.fold_partitions

    def interrupt(*arguments):
        if any(folder.glob("*/*")):
            raise KeyboardInterrupt
        return fold(*arguments)

    monkeypatch.setattr(partitions, "fold_partitions", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fit("t", lazy)
    assert not any(folder.iterdir())
