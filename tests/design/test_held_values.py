"""Where grids and plots hold angles and dates."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.stats import circmean

import ssanova
from ssanova import SSANOVA


@pytest.fixture(params=["memory", "dask", "saved without rows"])
def fit(request, tmp_path):
    def fitted(terms, data):
        table = dd.from_pandas(data, npartitions=3) if request.param == "dask" else data
        result = SSANOVA(f"y ~ {terms}", table).fit(engine="lowrank")
        if request.param != "saved without rows":
            return result
        result.save(tmp_path / "model", rows=False)
        return ssanova.load(tmp_path / "model")

    return fitted


@pytest.mark.parametrize(
    ("terms", "low"),
    [("s(a, period=360)", 0), ("s(np.radians(a), period=2 * np.pi)", 0), ("sphere(z, a)", -180)],
)
def test_an_angle_is_held_at_its_circular_mean(fit, data, terms, low):
    data["a"] = low + np.random.default_rng(0).normal(-10, 30, len(data)) % 360
    held = fit(f"x + {terms}", data).grid("x").a.iloc[0]
    assert held == pytest.approx(circmean(data.a, low + 360, low))


@pytest.mark.parametrize("terms", ["s(a, period=12)", "a + s(I(a), period=5)"])
def test_the_mean_serves_for_even_angles_and_for_a_trend(fit, data, terms):
    data["a"] = np.arange(len(data)) % 12
    assert fit(f"x + {terms}", data).grid("x").a.iloc[0] == pytest.approx(5.5)


@pytest.mark.parametrize("terms", ["s(t) + re(t.dt.year)", "t + re(t)", "re(t)"])
@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020", periods=12, freq="100D"),
        pd.date_range("2020", periods=12, freq="100D", tz="Asia/Tokyo"),
        pd.period_range("2020Q1", periods=12, freq="Q-MAR"),
    ],
    ids=["dates", "zoned", "periods"],
)
def test_a_date_in_a_random_effect_stays_a_date(fit, data, terms, times):
    result = fit(terms, data.assign(t=times.repeat(4)))
    grid = result.grid("t")
    assert isinstance(grid.t.iloc[0], pd.Timestamp | pd.Period)
    assert np.isfinite(result.predict(grid)).all()
    result.plot_curves("t")
    result.plot()
