"""A new space needs its own file, an entry in the table and a record, as the manual says."""

import subprocess
import sys
from pathlib import Path
from shutil import copytree, ignore_patterns

import pytest

import ssanova
from ssanova._storage.record import FORMAT

SPACE = """
from dataclasses import dataclass

from ssanova._spaces.knots import Stationary, squared_distance

@dataclass(frozen=True)
class Cauchy(Stationary):
    reach: float

    decay = 2.5

    def kernel(self, a, b):
        return 1 / (1 + squared_distance(a, b) / self.reach**2)

def choose_cauchy(request):
    return Cauchy(request.options["reach"])
"""
ENTRY = """
from ssanova._spaces.cauchy import choose_cauchy
CALLS = {
    "cauchy": Call(choose_cauchy, "coordinates", ("reach",), 2, 2, is_random=True),
"""
RECORD = f"""
from ssanova._spaces.cauchy import Cauchy
SPACES += (Record("cauchy", Cauchy, "reach", since={FORMAT + 1}),)
"""
SCRIPT = """
import sys
import numpy as np, pandas as pd, scipy.optimize, scipy.spatial
from numpy.testing import assert_allclose
import ssanova

rng = np.random.default_rng(0)
data = pd.DataFrame(rng.uniform(size=(150, 3)), columns=["u", "v", "x"])
data["y"] = rng.normal(np.sin(5 * data.u) * np.cos(3 * data.v) + data.x, 0.3)
new = data[:20] * 0.9

def kriging(trace):
    "Return the fit of universal kriging that has this many degrees of freedom."
    distance = scipy.spatial.distance_matrix(data[["u", "v"]], data[["u", "v"]]) / 0.4
    Q, S = 1 / (1 + distance**2), np.column_stack([np.ones(150), data.x])
    F = np.linalg.qr(S, "complete")[0][:, 2:]
    def hat(ridge):
        return np.eye(150) - ridge * F @ np.linalg.solve(F.T @ Q @ F + ridge * np.eye(148), F.T)
    return hat(scipy.optimize.brentq(lambda ridge: hat(ridge).trace() - trace, 1e-6, 1e3)) @ data.y

for engine, tolerance in ("exact", 1e-6), ("lowrank", 0.01):
    result = ssanova.SSANOVA("y ~ cauchy(u, v, reach=0.4) + x", data).fit(engine=engine)
    assert_allclose(result.fittedvalues, kriging(result.hat_diag.sum()), atol=tolerance)
    assert result.anova().pvalue["cauchy(u, v)"] < 1e-6
    assert result.hyperparams.estimate["cauchy(u, v)"] > 0
    assert 1 in [axes.get_aspect() for axes in result.plot().flat], "it is drawn as a map"
    result.save(engine, rows=engine == "exact")
    frames = [fit.get_prediction(new).summary_frame() for fit in (ssanova.load(engine), result)]
    assert_allclose(*frames, rtol=1e-9)
assert ssanova.load(sys.argv[1]).nobs == 36

# A program that has a function of the same name keeps its meaning.
line = ssanova.SSANOVA("y ~ cauchy(x)", data, context={"cauchy": np.tanh}).fit()
assert_allclose(line.params["cauchy(x)"], np.polyfit(np.tanh(data.x), data.y, 1)[0])
"""
OLD_FILE = Path(__file__).parents[1] / "results/saved/format-1/splines-exact.ssanova"


def append(file, text):
    file.write_text(file.read_text("utf-8") + text, "utf-8")


def test_a_new_space_fits_as_kriging_does_and_is_saved_in_a_new_format(tmp_path):
    source, ignored = Path(ssanova.__file__).parent, ignore_patterns("__pycache__")
    package = copytree(source, tmp_path / "ssanova", ignore=ignored)
    (package / "_spaces/cauchy.py").write_text(SPACE)
    table = package / "_spaces/table.py"
    table.write_text(table.read_text("utf-8").replace("\nCALLS = {\n", ENTRY), "utf-8")
    append(package / "_storage/records/spaces.py", RECORD)
    record = package / "_storage/record.py"
    raised = record.read_text("utf-8").replace(f"FORMAT = {FORMAT}", f"FORMAT = {FORMAT + 1}")
    record.write_text(raised, "utf-8")
    command = [sys.executable, "-c", SCRIPT, OLD_FILE]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    with pytest.raises(ssanova.SSANOVAError, match="newer ssanova"):
        ssanova.load(tmp_path / "exact")
