"""A fit goes on whatever has happened to numba's cache, and with its compiler switched off."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ssanova

# It runs the one file, because importing the package would double the time of each process.
LOOP = f"""
import runpy

@runpy.run_path({str(Path(ssanova.__file__).with_name("_jit.py"))!r})["compiled"]
def twice(x):
    return 2 * x
"""
CALL = "import loop; print(loop.twice(21), sum(loop.twice.stats.cache_hits.values()))"


def run(code, folder, **settings):
    paths = os.pathsep.join([str(folder), *sys.path])
    env = os.environ | {"PYTHONPATH": paths, "NUMBA_CACHE_DIR": str(folder)} | settings
    done = subprocess.run([sys.executable, "-Bc", code], env=env, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


@pytest.fixture
def folder(tmp_path):
    """A module with one compiled loop, which is in the cache."""
    (tmp_path / "loop.py").write_text(LOOP)
    assert run(CALL, tmp_path) == ["42", "0"]
    return tmp_path


@pytest.mark.parametrize(("pattern", "share"), [("*.nbi", 0), ("*.nbc", 0.5)])
def test_a_damaged_file_is_replaced(folder, pattern, share):
    (file,) = folder.rglob(pattern)
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    assert run(CALL, folder) == ["42", "0"]
    assert run(CALL, folder) == ["42", "1"]


@pytest.mark.parametrize("room", [0, 3_000])  # bytes: for nothing, or for the index alone
def test_a_full_disk_leaves_no_older_code_in_use(folder, room):
    pytest.importorskip("resource")
    (folder / "loop.py").write_text(LOOP.replace("2 * x", "20 * x"))
    full = f"import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room}))"
    assert run(f"{full}; {CALL}", folder) == ["420", "0"]
    assert run(CALL, folder) == ["420", "0"]


def test_fits_are_the_same_without_the_compiler(tmp_path):
    fits = """[
    SSANOVA("y ~ s(x1) * s(x2)", simulate_interaction(30_000)).fit().llf,
    SSANOVA("y ~ s(x1)", simulate_interaction(1_600)).fit(engine="exact", smoothing=1e-4).llf,
]"""
    imports = "from ssanova import SSANOVA; from ssanova.datasets import simulate_interaction"
    found = run(f"{imports}; print(*{fits})", tmp_path, NUMBA_DISABLE_JIT="1")
    expected = eval(fits, vars(ssanova) | vars(ssanova.datasets))
    assert_allclose(np.array(found, dtype=float), expected, rtol=1e-7)
