"""The checks of the residuals' distribution allow for their leverages, and notice skew."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ssanova import SSANOVA
from ssanova._inference.checks.autocorrelation import _score_test
from ssanova._inference.checks.check import sampled_rows, whitened
from ssanova._inference.checks.orderings import orderings
from ssanova._inference.checks.studentised import Studentised
from ssanova._inference.checks.windows import fitted_windows


def visits(seed, subjects=200, times=4, kept=1.0, slopes=1.0):
    """Return subjects' lines as ``f``, and standard normal errors as ``e``."""
    rng = np.random.default_rng(seed)
    who, t = np.indices((subjects, times)).reshape(2, -1)
    own = rng.normal(0, [2, slopes], (subjects, 2))[who]
    data = pd.DataFrame({"who": who, "t": t, "f": own[:, 0] + own[:, 1] * t})
    return data.assign(e=rng.normal(size=len(t)))[rng.random(len(t)) < kept]


@pytest.mark.parametrize("kept", [1.0, 0.6])
@pytest.mark.parametrize("terms, slopes", [("(t | who)", 1), ("C(who)", 0)])
def test_rows_of_uneven_leverage_show_no_fault(terms, slopes, kept):
    for seed in range(3):
        data = visits(seed, 150, 4, kept, slopes).eval("y = f + e / 2")
        advice = SSANOVA(f"y ~ t + {terms}", data).fit().check().advice
        assert not advice[["changing variance", "heavy tails", "skew"]].any()


@pytest.mark.parametrize(
    "errors, finding",
    [("e * (0.3 + t / 2)", "changing variance"), ("e ** 3", "heavy tails"), ("e ** 2", "skew")],
)
def test_faults_are_still_found_beside_random_effects(errors, finding):
    data = visits(0, 100, 6, slopes=0).eval(f"y = f + {errors}")
    assert SSANOVA("y ~ t + (1 | who)", data).fit().check().advice[finding]


def test_residuals_are_studentised():
    data = visits(0, 30, kept=0.8).eval("y = f + e")
    result = SSANOVA("y ~ t + (t | who)", data).fit()
    found = Studentised.of(result._fitted, sampled_rows(result._fitted))
    assert_allclose(found.values, result.resid / np.sqrt(result.scale * (1 - result.hat_diag)))


@pytest.mark.parametrize("terms", ["1", "C(t)", "s(t)", "(1 | t)", "(1 | who)", "t + (t | who)"])
def test_a_fit_to_little_but_noise_shows_no_changing_variance(terms):
    for seed in range(3):
        data = visits(seed, 200, 4, 0.6, slopes=0).eval("y = f / 5 + e")
        assert not SSANOVA(f"y ~ {terms}", data).fit().check().advice.get("changing variance")


def test_the_test_of_autocorrelation_holds_in_short_series_of_uneven_length():
    found = []
    for seed in range(25):
        data = visits(seed, 100, 3, 0.5, slopes=0).eval("y = f / 2 + e")
        fitted = SSANOVA("y ~ t + (1 | who)", data).fit()._fitted
        rows, ordering = next(orderings(fitted.design, fitted_windows(fitted)))
        found.append(_score_test(fitted, rows, whitened(fitted, rows), ordering).z)
    assert abs(np.mean(found)) < 0.6 and np.std(found) < 1.2


def test_short_series_with_slopes_of_their_own_are_seldom_called_autocorrelated():
    results = (
        SSANOVA("y ~ t + (t | who)", visits(seed, 150, 4, 0.6).eval("y = 0.3 * f + e")).fit()
        for seed in range(25)
    )
    assert sum(bool(result.check().advice["autocorrelation"]) for result in results) <= 1


@pytest.mark.parametrize("sign", [1, -1])
def test_mild_skew_is_noticed_but_symmetric_tails_are_not_skew(sign):
    rng = np.random.default_rng(0)
    x, errors = rng.random(2000), 100 + sign * rng.gamma(12, size=2000)
    found = SSANOVA("y ~ s(x)", {"x": x, "y": np.sin(6 * x) + errors}).fit().check().loc["skew"]
    assert found.statistic == pytest.approx(stats.skew(errors), abs=0.02)
    assert ("right" if sign > 0 else "left") in found.advice and "gamma" not in found.advice
    for _ in range(5):
        wild = {"x": x, "y": x + rng.standard_t(3, 2000)}
        assert not SSANOVA("y ~ x", wild).fit().check().advice["skew"]


def test_an_interaction_with_an_input_far_from_zero_is_not_concurvity():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=200), "year": rng.normal(2000, 5, 200)})
    data["y"] = rng.normal(data.x * (data.year - 2000))
    assert SSANOVA("y ~ x * year", data).fit().check().statistic["concurvity"] < 1.1
    additive = SSANOVA("y ~ x + year + I(x + y / 50)", data).fit()
    wanted = additive.diagnostics().kappa.max()
    assert additive.check().statistic["concurvity"] == pytest.approx(wanted)
