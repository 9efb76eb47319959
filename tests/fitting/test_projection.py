"""The quadratic programme of a constrained fit, against scipy's non-negative least squares."""

import numpy as np
import pytest
from scipy.optimize import nnls

from ssanova._constraints import projection


@pytest.mark.parametrize(("bold", "pivots"), [(0, 0), (1, 1), (0, 100), (15, 100)])
@pytest.mark.parametrize("seed", range(5))
def test_the_multipliers_are_those_of_the_dual_problem(monkeypatch, seed, bold, pivots):
    monkeypatch.setattr(projection, "_BOLD_PIVOTS", bold)
    monkeypatch.setattr(projection, "_PIVOTS", pivots)  # with too few, daqp takes over
    rng = np.random.default_rng(seed)
    x, shortfall = rng.random(40), rng.normal(size=40)
    C = np.exp(-np.abs(x - x[:, None])) + 0.01 * np.eye(40)
    found = projection.project(C, np.zeros(40), shortfall, rng.random(40) < 0.5)
    L = np.linalg.cholesky(C)
    expected = nnls(L.T, np.linalg.solve(L, shortfall))[0]
    assert found.active.tolist() == np.flatnonzero(expected).tolist()
    np.testing.assert_allclose(found.multipliers, expected[found.active], rtol=1e-5)
