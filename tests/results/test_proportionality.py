"""The check of proportional hazards, and the residual plots of survival models."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ssanova import SSANOVA, SSANOVAError, load

from marks import arbitrary_weights

FOLDER = Path(__file__).parents[1] / "r_output"
TIED = pd.read_csv(FOLDER / "survival.csv")
ROW = "proportional hazards"
FAMILIES = pytest.mark.parametrize("family, baseline", [("cox", ""), ("hazard", " + s(t)")])


def simulate(n=400, seed=0, late=lambda data: 0.0):
    """Return times whose log hazard gains ``late`` after 0.5."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(n), "z": rng.normal(size=n), "g": np.resize([*"abc"], n)})
    due = rng.exponential(np.exp(-np.sin(6 * data.x) - 0.3 * data.z))
    due = np.where(due < 0.5, due, 0.5 + (due - 0.5) * np.exp(-late(data)))
    end = rng.uniform(0, 4, n)
    return data.assign(t=np.minimum(due, end), e=due < end, w=rng.lognormal(0, 0.7, n))


@arbitrary_weights
def test_the_statistic_is_the_robust_score_test_of_a_dense_likelihood():
    data = simulate(80).assign(start=lambda own: own.t * own.x / 2)
    result = SSANOVA("Surv(start, t, e) ~ z + strata(g)", data, family="cox", weights="w").fit()
    z, w = data.z.to_numpy(), data.w.to_numpy()
    scores, information = np.zeros((2, 80)), np.zeros(2)
    for i, row in data[data.e].iterrows():
        g = (np.sum(w * data.e * (data.t < row.t)) + row.w / 2) / np.sum(w * data.e)
        at_risk = ((data.start < row.t) & (data.t >= row.t) & (data.g == row.g)).to_numpy()
        shares = at_risk * w * np.exp(result.params["z"] * z)
        shares /= shares.sum()
        centred = z - shares @ z
        scores += np.outer([g, 1], row.w * centred * ((np.arange(80) == i) - shares))
        information += np.array([g, 1]) * row.w * (shares @ centred**2)
    adjusted = scores[0] - information[0] / information[1] * scores[1]
    assert result.check().statistic[ROW] == pytest.approx(adjusted.sum() ** 2 / np.sum(adjusted**2))


@FAMILIES
@pytest.mark.parametrize(
    "term, late",
    [
        ("g", lambda data: 1.5 * (data.g == "b")),
        ("z", lambda data: -0.7 * data.z),
        ("s(x)", lambda data: -1.2 * np.sin(6 * data.x)),
    ],
)
def test_the_term_that_changes_is_named(term, late, family, baseline):
    result = SSANOVA(f"Surv(t, e) ~ s(x) + z + g{baseline}", simulate(800, 0, late), family=family)
    assert f"the effect of {term} changes" in result.fit().check().advice[ROW]


@pytest.mark.parametrize("family", ["cox", "hazard"])
@pytest.mark.parametrize("weights", [None, "w"])
@arbitrary_weights
def test_sound_models_have_even_p_values(family, weights):
    pvalues = np.array(
        [
            SSANOVA(
                "Surv(t, e) ~ np.sin(6 * x) + z",
                simulate(150, seed),
                family=family,
                weights=weights,
            )
            .fit()
            .check()
            .pvalue[ROW]
            for seed in range(40)
        ]
    )
    assert np.sum(pvalues < 0.01) <= 2 and 8 <= np.sum(pvalues < 0.5) <= 26


@pytest.mark.parametrize("family", ["cox", "hazard"])
@arbitrary_weights
def test_units_origins_order_and_files_change_nothing(family, tmp_path):
    data, formula = simulate(200), "Surv(t, e) ~ z + g"
    other = data.assign(t=data.t * 365, z=data.z + 2000, w=data.w * 50, g=data.g.replace("a", "d"))
    first, second = (
        SSANOVA(formula, d, family=family, weights="w").fit() for d in (data, other[::-1])
    )
    second.save(tmp_path / "fit")
    assert load(tmp_path / "fit").check().pvalue[ROW] == pytest.approx(
        first.check().pvalue[ROW], 1e-3
    )
    second.save(tmp_path / "fit", rows=False)
    for call in (load(tmp_path / "fit").check, load(tmp_path / "fit").plot_residuals):
        with pytest.raises(SSANOVAError, match="saved without them"):
            call()


def test_matched_sets_have_no_time_to_change_with():
    data = simulate(300).assign(t=1, e=np.arange(300) % 3 == 0, k=np.arange(300) // 3)
    assert SSANOVA("Surv(t, e) ~ z + strata(k)", data, family="cox").fit().check().advice[ROW] == ""


def test_the_plotted_residuals_are_coxphs():
    result = SSANOVA("Surv(start, stop, event) ~ x + z", TIED, family="cox").fit()
    held = TIED.assign(known=result.params["z"] * TIED.z)
    result = SSANOVA("Surv(start, stop, event) ~ x + offset(known)", held, family="cox").fit()
    deviance, _, martingale, schoenfeld = (ax.collections for ax in result.plot_residuals())
    assert_allclose(
        deviance[0].get_offsets().T, [result.predict(which="linear"), result.resid_deviance]
    )
    assert_allclose(martingale[0].get_offsets()[:, 1], result.resid)
    wanted = np.sort(json.loads((FOLDER / "baselines.json").read_text())["schoenfeld"])
    found = np.sort(schoenfeld[0].get_offsets()[:, 1])
    assert_allclose(found, wanted / np.mean(wanted**2), atol=1e-6)


@FAMILIES
def test_the_plots_show_a_coefficient_that_changes(family, baseline):
    data = simulate(3000, 0, lambda data: -0.6 * data.z)
    result = SSANOVA(f"Surv(t, e) ~ s(x) + z{baseline}", data, family=family).fit()
    _, cox_snell, _, over_time = result.plot_residuals()
    x, y = cox_snell.lines[0].get_data()
    assert np.abs(x - y)[x < 1].max() < 0.08
    t, change = over_time.collections[0].get_offsets().T
    assert over_time.get_title() == "z"
    assert change[t > 0.5].mean() - change[t < 0.5].mean() == pytest.approx(-0.6, abs=0.12)
