import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.interpolate import make_smoothing_spline

from ssanova import SSANOVA, SSANOVAWarning, _limits, datasets

from hard_shapes import disagreement, hard_shapes
from marks import misspecified

SHAPES = hard_shapes(600)
INTERACTION = "y ~ s(x1) + s(x2) + s(x3) + s(x1, x2)"


@pytest.mark.parametrize("name", [name for name in SHAPES if name != "far outlier"])
@misspecified
def test_agrees_with_the_exact_engine(name):
    model = SSANOVA(*SHAPES[name])
    exact, low = (model.fit(engine=engine) for engine in ("exact", "lowrank"))
    assert (exact.engine, low.engine) == ("exact", "lowrank")
    assert max(disagreement(exact, low)) < 0.1


def test_a_rough_interaction_agrees_where_it_is_seen():
    """At this size both engines smooth away the shape of that name, so this one is coarser."""
    x, z, noise = np.random.default_rng(0).random((3, 700))
    model = SSANOVA(
        "y ~ s(x) * s(z)", {"x": x, "z": z, "y": np.sin(12 * x) * np.sin(12 * z) + noise}
    )
    exact, low = (model.fit(engine=engine) for engine in ("exact", "lowrank"))
    assert exact.edf["s(x, z)"] > 60
    assert max(disagreement(exact, low)) < 0.1


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
def test_a_far_outlier_gets_features_that_agree_with_a_banded_spline(engine):
    """Kernel matrices cannot resolve these data, so the oracle is scipy's O(n) algorithm."""
    formula, data = SHAPES["far outlier"]
    result, data = SSANOVA(formula, data).fit(engine=engine), data.sort_values("x")
    penalty = len(data) * result.smoothing.iloc[0] * (1.1 * np.ptp(data.x)) ** 3
    wanted = make_smoothing_spline(data.x, data.y, lam=penalty)(data.x)
    got = result.get_prediction(data)
    assert result.engine == "lowrank"
    assert result.df_model > 5
    assert np.sqrt(np.mean(((got.predicted_mean - wanted) / got.se_mean) ** 2)) < 0.02


@pytest.mark.parametrize(
    "options", [{"method": "gcv"}, {"method": "ml"}, {"method": "ubre", "scale": 1}]
)
def test_every_criterion_with_weights(options):
    data = datasets.simulate_interaction(500)
    model = SSANOVA(INTERACTION, data, weights=0.5 + data.x3)
    exact, low = (model.fit(engine=engine, **options) for engine in ("exact", "lowrank"))
    assert max(disagreement(exact, low)) < 0.1
    assert low.score == pytest.approx(exact.score, rel=5e-3)


def test_errors_agree_in_a_gap_and_beyond_the_data():
    x = np.append(np.linspace(0, 1, 300), np.linspace(2, 3, 300))
    data = {"x": x, "y": np.sin(9 * x) + np.random.default_rng(0).normal(0, 0.2, 600)}
    new = {"x": [-2, -0.1, 0.5, 1.2, 1.5, 3.1, 6]}
    exact, low = (
        SSANOVA("y ~ s(x)", data).fit(engine=e).get_prediction(new) for e in ("exact", "lowrank")
    )
    np.testing.assert_allclose(low.se_mean, exact.se_mean, rtol=0.03)
    assert np.all(abs(low.predicted_mean - exact.predicted_mean) < 0.1 * exact.se_mean)


@pytest.mark.parametrize("engine", ["exact", "lowrank", "auto"])
def test_finds_oscillations_that_the_first_features_cannot_see(engine):
    rng = np.random.default_rng(0)
    x, z = rng.random((2, 900))
    truth = np.sin(100 * np.pi * x) + np.sin(3 * z)
    data = {"x": x, "z": z, "y": truth + rng.normal(0, 0.2, 900)}
    assert (
        np.mean((SSANOVA("y ~ s(x) + s(z)", data).fit(engine=engine).fittedvalues - truth) ** 2)
        < 0.03
    )


def faint_wave(cycles, size, n=200_000):
    rng = np.random.default_rng(1)
    x, z = rng.random((2, n))
    truth = size * np.sin(2 * np.pi * cycles * x) + x
    return pd.DataFrame({"x": x, "z": z, "truth": truth, "y": rng.normal(truth)})


# The sample shows nothing of the finer wave. It shows the other, too faintly for REML to follow.
@pytest.mark.parametrize("cycles, size", [(100, 0.2), (40, 0.17)])
@pytest.mark.parametrize(
    "formula, rank",
    [("y ~ s(x)", None), ("y ~ s(x) + s(z)", None), ("y ~ s(x) + s(z)", {"s(x)": 500})],
)
def test_a_wave_that_is_too_faint_for_the_sample_is_followed(formula, rank, cycles, size):
    data = faint_wave(cycles, size)
    result = SSANOVA(formula, data).fit(rank=rank)
    assert np.mean((result.fittedvalues - data.truth) ** 2) < 0.2 * size**2 / 2


def test_a_faint_weekly_cycle_is_followed_in_binary_responses():
    rng = np.random.default_rng(1)
    day, z = rng.integers(365, size=100_000), rng.random(100_000)
    wave = 0.4 * np.sin(2 * np.pi * day / 7)
    data = pd.DataFrame({"day": day, "z": z, "y": rng.logistic(wave + z) > 0})
    result = SSANOVA("y ~ s(day) + s(z)", data, family="binomial").fit()
    assert np.var(special.logit(result.fittedvalues) - wave - z) < 0.2 * np.var(wave)


def test_a_faint_wave_beyond_all_the_features_is_named():
    with pytest.warns(SSANOVAWarning, match=r"detail in s\(x\)"):
        SSANOVA("y ~ s(x) + s(z)", faint_wave(1_000, 0.5)).fit()


def test_ranks_stop_growing_once_the_residuals_are_rounding():
    x, z = np.random.default_rng(0).random((2, 60_000))
    result = SSANOVA("y ~ s(x) + s(z)", {"x": x, "z": z, "y": np.sin(5 * x)}).fit()
    assert result.edf.sum() < 500
    assert np.std(result.resid) < 1e-6


def test_many_rows_in_any_order_give_one_fit():
    data = datasets.simulate_interaction(60_000)
    result = SSANOVA(INTERACTION, data).fit()
    shuffled = SSANOVA(INTERACTION, data.sample(frac=1, random_state=0)).fit()
    assert result.engine == "lowrank"
    assert np.mean((result.fittedvalues - data.truth) ** 2) < 3.5e-3
    np.testing.assert_allclose(shuffled.fittedvalues.sort_index(), result.fittedvalues, atol=1e-6)


def test_a_lattice_of_many_rows_still_agrees_with_exact():
    rng = np.random.default_rng(0)
    x, z = rng.integers(0, 24, (2, 200_000)) / 23
    model = SSANOVA(
        "y ~ s(x) * s(z)", {"x": x, "z": z, "y": np.cos(6 * (x - z)) + rng.normal(size=len(x))}
    )
    exact, auto = model.fit(engine="exact"), model.fit()
    grid = exact.grid("x", "z", n=24)
    shift = (auto.predict(grid) - exact.predict(grid)) / exact.get_prediction(grid).se_mean
    assert np.sqrt(np.mean(shift**2)) < 0.1


def test_a_level_that_the_sample_misses():
    data = datasets.simulate_additive(50_000).assign(g="common")
    data.loc[[7, 8], "g"] = ["one", "two"]
    result = SSANOVA("y ~ s(x4) + g", data).fit()
    np.testing.assert_allclose(result.resid[[7, 8]], 0, atol=1e-6)


def test_auto_chooses_by_cost():
    data = datasets.simulate_interaction(3000)
    assert SSANOVA(INTERACTION, data[:200]).fit().engine == "exact"
    assert SSANOVA(INTERACTION, data.round({"x1": 0, "x2": 1, "x3": 1})).fit().engine == "exact"
    assert SSANOVA(INTERACTION, data).fit().engine == "lowrank"


def test_rank_overrides_the_automatic_size():
    result = SSANOVA(INTERACTION, datasets.simulate_interaction(500)).fit(
        rank={"s(x1, x2)": 7, "s(x3)": 5}
    )
    assert result._fitted.estimate.ranks[2:].tolist() == [5, 7, 7, 7]
    assert "rank" in str(result.summary())


def test_reaching_the_memory_limit_warns(monkeypatch):
    monkeypatch.setattr(_limits, "FEATURES", 60)
    with pytest.warns(SSANOVAWarning, match="memory limit"):
        result = SSANOVA(*SHAPES["Doppler"]).fit(engine="lowrank")
    assert result._fitted.estimate.ranks.sum() <= 60


@misspecified
def test_a_far_outlier_leaves_the_rest_of_the_curve_alone():
    data = datasets.simulate_additive(150)
    wanted = SSANOVA("y ~ s(x4)", data[1:]).fit()
    for far in (1e2, 1e6):
        data.loc[0, "x4"] = far
        model = SSANOVA("y ~ s(x4)", data)
        same_penalty = wanted.smoothing * (149 / 150) * (np.ptp(data.x4[1:]) / np.ptp(data.x4)) ** 3
        fixed = model.fit(smoothing=same_penalty)
        np.testing.assert_allclose(fixed.fittedvalues[1:], wanted.fittedvalues, atol=0.05)
        assert model.fit().df_model == pytest.approx(wanted.df_model + 1, abs=1.5)
    data.loc[0, "x4"] = 999_999_999
    with pytest.warns(SSANOVAWarning, match="Half the values of x4"):
        SSANOVA("y ~ s(x4)", data).fit()


def test_outlying_sites_do_not_inflate_the_rank_of_a_surface():
    """Only a sample of so many sites orders the features, and it must allow for the far ones."""
    data = hard_shapes(6_000)["skewed thin plate"][1].assign(
        y=lambda d: d.y + np.random.default_rng(1).standard_normal(len(d))
    )
    result = SSANOVA("y ~ tp(x, z)", data).fit()
    assert result._fitted.estimate.ranks.sum() < 10 * result.edf.sum()


def test_a_checkerboard_that_the_first_products_cannot_see_is_followed():
    formula, data = hard_shapes(2_000)["rough interaction"]
    truth = np.sin(25 * data.x) * np.sin(25 * data.z)
    assert np.mean((SSANOVA(formula, data).fit().fittedvalues - truth) ** 2) < 0.03


def test_a_wave_at_few_distinct_inputs_is_followed():
    rng = np.random.default_rng(0)
    x, z = rng.random((2, 8_000))
    x = np.where(rng.random(8_000) < 0.7, x.round(1), x.round(2))
    truth = 0.7 * np.sin(40 * np.pi * x) + z
    result = SSANOVA("y ~ s(x) + s(z)", {"x": x, "z": z, "y": rng.normal(truth)}).fit()
    assert np.mean((result.fittedvalues - truth) ** 2) < 0.02


def test_a_far_code_in_an_interaction_is_named():
    data = datasets.simulate_additive(150)
    data.loc[0, "x4"] = 99_999
    with pytest.warns(SSANOVAWarning) as caught:
        SSANOVA("y ~ s(x4) * s(x3)", data).fit()
    assert "far outliers in x4" in str(caught[0].message)
