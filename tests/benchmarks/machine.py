"""Say on what machine, and with which versions, a table was measured."""

import os
import platform
import re
import subprocess
from importlib.metadata import version
from pathlib import Path

import ssanova

LIBRARIES = ["numpy", "scipy", "pandas", "numba"]
THREAD_LIMITS = ["NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"]


def _processor():
    named = re.search(r"^model name\s*: (.+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    return named[1] if named else platform.machine()


def _version_in_r(package):
    script = f"cat(packageDescription('{package}')$Version)"
    found = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True)
    if found.returncode:
        raise ModuleNotFoundError(f"R has no package {package}.")
    return found.stdout


def caption(in_r=(), in_python=()):
    """Return the sentence under a table. It raises an error if a peer is not installed."""
    versions = {"ssanova": ssanova.__version__, "Python": platform.python_version()}
    versions |= {name: version(name) for name in [*LIBRARIES, *in_python]}
    if in_r:
        versions["R"] = _version_in_r("base")
        versions |= {name: _version_in_r(name) for name in in_r if name != "stats"}
    *most, last = [f"{name} {number}" for name, number in versions.items()] + [
        f"`{name}={os.environ[name]}`" for name in THREAD_LIMITS if name in os.environ
    ]
    cores = len(os.sched_getaffinity(0))
    return f"Measured on {cores} cores of {_processor()}, with {', '.join(most)} and {last}."
