"""`import ssanova` stays quick, and the reference lists every public name."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import ssanova


def test_slow_libraries_wait_for_their_first_use():
    code = "import sys, ssanova; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    slow = {
        "dask",
        "formulaic",
        "matplotlib",
        "scipy.optimize",
        "scipy.stats",
        "sklearn",
        "statsmodels",
    }
    assert slow.isdisjoint(loaded.stdout.split())


def test_the_reference_has_every_public_name():
    words = set(
        re.findall(r"\w+", (Path(__file__).parents[1] / "docs/reference.md").read_text("utf-8"))
    )
    names = set()
    for module in (ssanova, ssanova.datasets, ssanova.matrix, ssanova.sklearn):
        names.update(module.__all__)
        for value in (getattr(module, name) for name in module.__all__):
            if inspect.isclass(value) and value.__name__.endswith(("Results", "Prediction")):
                names.update(name for name in dir(value) if not name.startswith("_"))
    assert names - words == set()
