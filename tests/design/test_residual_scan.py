"""The scan of the residuals keeps its level under any independent errors, and finds waves."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

from ssanova import SSANOVA
from ssanova._design.residual_scan import _Scales, scan

N = 4_096
ERRORS = {
    "normal": lambda rng, x: rng.normal(size=N),
    "uneven": lambda rng, x: rng.normal(size=N) * rng.lognormal(0, 1, N),
    "a few rows hold all": lambda rng, x: rng.normal(size=N) * rng.lognormal(0, 2, N),
    "uneven along x": lambda rng, x: rng.normal(size=N) * np.exp(6 * x),
    "rare events": lambda rng, x: rng.binomial(1, 0.01, N) - 0.01,
}


@pytest.fixture(scope="module")
def inputs():
    return pd.DataFrame(np.random.default_rng(0).random((N, 3)), columns=[*"xzy"])


def rows_of(frame, terms="s(x)"):
    return SSANOVA(f"y ~ {terms}", frame)._observed.data


def details(data, scores):
    return scan(data, lambda rows: np.asarray(scores), range(len(data.design.subspaces)))


@pytest.mark.parametrize("cells", [32, 256])
@pytest.mark.parametrize("errors", ERRORS)
def test_the_statistic_at_one_scale_is_near_standard_normal(errors, cells):
    rng, x, z = np.random.default_rng(1), np.linspace(0, 1, N), []
    for _ in range(600):
        scores = ERRORS[errors](rng, x)
        z.append(_Scales.of(scores[None] / np.linalg.norm(scores), cells, 1.0).z[-1, 0])
    assert abs(np.mean(z)) < 0.2
    assert np.std(z) < 1.15
    assert np.std(z) > 0.7 or errors == "a few rows hold all"  # where the test is cautious
    assert np.mean(z > stats.norm.isf(0.01)) < 0.025


@pytest.mark.parametrize("terms", ["s(x)", "tp(x, z)"])
@pytest.mark.parametrize("errors", ERRORS)
def test_independent_errors_show_no_detail(errors, terms, inputs):
    """Bonferroni's bound on the largest of about twelve standard normals."""
    rng, data = np.random.default_rng(2), rows_of(inputs, terms)
    found = [details(data, ERRORS[errors](rng, inputs.x))[0] for _ in range(60)]
    assert np.mean([detail.z > stats.norm.isf(0.05 / 12) for detail in found]) < 0.1
    assert not any(detail.cells for detail in found)
    assert np.mean([detail.clustering for detail in found]) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("cycles", [5, 40, 300])
def test_a_wave_peaks_at_a_few_cells_for_each_cycle_of_its_own_input(cycles, inputs):
    scores = np.random.default_rng(3).normal(np.sin(2 * np.pi * cycles * inputs.x))
    found = details(rows_of(inputs, "s(x) + s(z)"), scores)
    assert 1.5 * cycles < found[0].cells < 6 * cycles
    assert found[1].cells == 0


def test_a_far_value_does_not_hide_a_wave(inputs):
    scores = np.random.default_rng(3).normal(np.sin(80 * np.pi * inputs.x))
    coded = inputs.assign(x=inputs.x.mask(inputs.index < 10, 99_999))
    assert details(rows_of(coded), scores)[0].cells == details(rows_of(inputs), scores)[0].cells > 0


def test_the_errors_of_clusters_give_their_design_effect_and_no_peak(inputs):
    rng, who = np.random.default_rng(4), np.arange(N) // 8
    scores = rng.normal(rng.normal(size=N // 8)[who])
    found = details(rows_of(inputs.assign(x=who)), scores)[0]
    assert found.clustering == pytest.approx(1 + 7 * 0.5, rel=0.1)  # Kish's 1 + (m - 1)ρ
    assert found.cells == 0


def test_the_errors_of_a_series_have_no_peak(inputs):
    scores = lfilter([1], [1, -0.3], np.random.default_rng(5).normal(size=N))
    found = details(rows_of(inputs.assign(x=np.arange(N))), scores)[0]
    assert found.z > 4
    assert found.cells == 0


def test_the_order_of_the_rows_and_the_units_of_the_scores_change_nothing(inputs):
    scores = np.random.default_rng(3).normal(np.sin(80 * np.pi * inputs.x))
    order = np.argsort(scores)
    given = details(rows_of(inputs), scores)[0]
    ordered = details(rows_of(inputs.iloc[order]), 1e6 * scores[order])[0]
    assert vars(ordered) == pytest.approx(vars(given))
