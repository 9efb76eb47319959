"""Strata, tied times, models without inputs, and curves along inputs that change."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ssanova import SSANOVA, SSANOVAError, compare, load

FOLDER = Path(__file__).parent / "r_output"
DATA = pd.read_csv(FOLDER / "survival.csv")
DATA = DATA.assign(place=DATA.site.map({1: "p", 2: "q"}), ward=np.arange(150) % 4)
R = json.loads((FOLDER / "baselines.json").read_text())
TIMES = np.array([3, 8, 15])


def cox(terms, data=DATA, response="Surv(stop, event)"):
    return SSANOVA(f"{response} ~ {terms}", data, family="cox").fit()


def with_lower(curves):
    return np.append(curves.survival, curves.ci_lower)


def reloaded(result, folder, rows=True):
    result.save(folder / "fit", rows=rows)
    return load(folder / "fit")


@pytest.mark.parametrize(
    "terms",
    [
        "g * strata(site)",
        "g * strata(place)",
        "g + g:place + strata(place)",
        "g * place + strata(place)",
        "g * C(site) + strata(site)",
        "g * place + strata(site)",
    ],
)
def test_a_treatment_that_differs_by_stratum_is_coxphs(terms):
    result = cox(f"x + {terms}")
    assert_allclose(np.append(result.params, result.bse), R["by_site"], rtol=1e-6)


@pytest.mark.parametrize(
    "terms, alone",
    [
        ("g:strata(site)", "g"),
        ("g * site + strata(site)", "g"),
        ("x * g * strata(place)", "x * g"),
        ("s(x, by=strata(site))", "s(x)"),
        ("s(x, by=place) + strata(place)", "s(x)"),
    ],
)
def test_effects_by_stratum_are_those_of_separate_fits(terms, alone):
    data = DATA.assign(x=np.exp(DATA.x / 2))
    rows = data[data.site == 2]
    both, own = (
        result.difference(rows[1:9], rows[:1], which="linear")
        for result in (cox(terms, data), cox(alone, rows))
    )
    assert (np.abs(both.predicted_mean - own.predicted_mean) <= 0.02 * own.se_mean + 1e-9).all()
    assert_allclose(both.se_mean, own.se_mean, rtol=0.03, atol=1e-9)


def test_inputs_that_are_nested_in_the_strata_may_each_change_an_effect():
    assert len(cox("x:place + z:C(ward) + strata(ward)").params) == 6


@pytest.mark.parametrize("rows", [True, False])
@pytest.mark.parametrize("terms", ["x + x:place", "x * strata(place)", "s(x, by=place)", "x"])
def test_strata_get_no_hazard_ratio(terms, rows, tmp_path):
    result = reloaded(cox(f"z + {terms} + strata(place)"), tmp_path, rows)
    for call in (
        lambda: result.contrasts("place"),
        lambda: result.difference(DATA[:1], DATA[1:2]),
        lambda: result.difference(DATA[:1], DATA[1:2], which="linear"),
        lambda: result.plot_difference("x", by="place"),
        lambda: result.plot_curves("x", by="place"),
        lambda: result.plot_surface("x", "z", by="place"),
    ):
        with pytest.raises(SSANOVAError, match="no ratio between strata"):
            call()
    ratios = result.difference(DATA[:6], DATA[:1]).summary_frame()
    assert ratios.isna().all(axis=1).tolist() == [False, True] * 3
    assert result.difference(DATA[:6], DATA[:1], terms="z").predicted_mean.notna().all()


def test_an_input_that_is_constant_in_each_stratum_gets_no_ratio():
    result = cox("x * site + z + strata(ward, z > 1)")
    with pytest.raises(SSANOVAError, match="no ratio between strata"):
        result.derivative(DATA, "site")
    with pytest.raises(SSANOVAError, match="no ratio between strata"):
        result.difference(DATA[:1].assign(z=0.5), DATA[:1].assign(z=2))
    assert_allclose(result.derivative(DATA[:1], "z").predicted_mean, result.params["z"], 1e-6)


def test_effects_do_not_depend_on_the_levels_that_the_baselines_absorb():
    recoded = DATA.assign(x=DATA.x + 5, g=DATA.g.replace("a", "d"))
    first, second = (cox("(x + g) * strata(place)", data) for data in (DATA, recoded))
    for term in first.edf.index:
        assert_allclose(*(own.effect(term).predicted_mean for own in (first, second)), atol=1e-7)


def test_the_summary_of_a_treatment_by_stratum_beside_its_curves():
    data = DATA.assign(arm=np.where(DATA.z > 0.7, "b", "a"))
    result = cox("s(x) * arm * strata(place)", data)
    ratios = [
        result.difference(
            data.assign(arm="b", place=p), data.assign(arm="a", place=p), which="linear"
        ).predicted_mean.mean()
        for p in "pq"
    ]
    assert_allclose(result._fitted.coefficients.estimate.cumsum(), ratios, atol=1e-8)


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
def test_times_found_by_subtraction_are_tied_as_coxph_ties_them(unit):
    born, seen = 40.1 * DATA.w, 50.3 * DATA.w
    data = DATA.assign(
        years=unit * ((born + DATA.stop / 10) - born),
        entry=unit * ((seen + DATA.start / 10) - seen),
    )
    assert data.years.nunique() > DATA.stop.nunique()
    result = cox("x + z", data, "Surv(entry, years, event)")
    assert_allclose(result.params, R["rounded"], rtol=1e-7)
    for nudge in (1 - 1e-13, 1, 1 + 1e-13):
        curves = result.survival(data[:1], TIMES / 10 * unit * nudge)
        assert_allclose(with_lower(curves), R["rounded_curve"], atol=1e-7)
    exact, rounded = (
        SSANOVA(f"Surv({start}, {stop}, event) ~ s({stop}) + x", data, family="hazard").fit()
        for start, stop in (("start", "stop"), ("entry", "years"))
    )
    assert rounded.params["x"] == pytest.approx(exact.params["x"], rel=1e-3)


def test_times_that_truly_differ_are_not_tied():
    wanted, response = cox("x", DATA, "Surv(start, stop, event)").params, "Surv(a, b, event)"
    late = DATA.assign(a=DATA.start + 1.7e9, b=DATA.stop + 1.7e9)
    far = DATA.assign(a=DATA.start, b=DATA.stop.where(DATA.stop < DATA.stop.max(), 1e15))
    for data in (late, far):
        assert_allclose(cox("x", data, response).params, wanted, rtol=1e-9)
    brief, short = (DATA.assign(a=DATA.stop - gap, b=DATA.stop) for gap in (1e-12, 0.5))
    assert_allclose(cox("x", brief, response).params, cox("x", short, response).params)


@pytest.mark.parametrize("terms, family", [("x", "cox"), ("x", "hazard"), ("s(t) + x", "hazard")])
def test_events_at_time_zero_have_ordinary_residuals(terms, family):
    data = DATA.assign(t=DATA.stop - DATA.start - 1)
    assert data.event[data.t == 0].sum() > 10
    result = SSANOVA(f"Surv(t, event) ~ {terms}", data, family=family).fit()
    assert max(result.resid_quantile.abs().max(), result.resid_deviance.abs().max()) < 4
    assert abs(result.resid.sum()) < 1e-3


def test_a_model_without_inputs_has_the_curves_of_survfit(tmp_path):
    null, by_site = cox("1"), cox("strata(site)", response="Surv(start, stop, event)")
    for result, new, name in ((null, {}, "null"), (by_site, {"site": [1, 2]}, "null_strata")):
        for own in (result, reloaded(result, tmp_path)):
            assert_allclose(with_lower(own.survival(new, TIMES)), R[name], atol=1e-7)
        assert str(reloaded(result, tmp_path, rows=False).summary()) == str(result.summary())
        assert (result.check().advice == "").all() and len(result.plot_residuals()) == 4
    line = cox("x")
    assert compare(null, line).statistic.iloc[1] == pytest.approx(2 * (line.llf - null.llf))


def test_an_offset_alone_is_a_known_coefficient():
    assert cox("offset(x)").llf == pytest.approx(R["offset_llf"][0])
    line = cox("x")
    data = DATA.assign(known=line.params["x"] * DATA.x)
    found = cox("offset(known)", data).survival(data[:3], TIMES)
    assert_allclose(found.survival, line.survival(data[:3], TIMES).survival, rtol=1e-7)


HISTORY = pd.DataFrame({"start": [0, 4, 9], "stop": [4, 9, 20], "x": [-1, 1, 0], "z": [1, 2, 3]})


def test_a_curve_along_changing_inputs_is_survfits():
    result = cox("x + z", response="Surv(start, stop, event)")
    spells = pd.concat([HISTORY.assign(who="a")[::-1], HISTORY.assign(who="b", x=[0, np.nan, 0])])
    curves = result.survival(spells.groupby("who"), [*TIMES, 21])
    assert_allclose(with_lower(curves.loc["a"][:3]), R["history"], atol=1e-7)
    assert curves.survival.isna().tolist() == [False] * 3 + [True] * 5
    assert len(result.survival(spells, TIMES)) == 6 * 3
    with pytest.raises(SSANOVAError, match="overlap"):
        result.survival(spells.assign(who=1).groupby("who"), TIMES)
    with pytest.raises(SSANOVAError, match=r"needs a model of Surv\(start"):
        cox("x").survival(spells.groupby("who"), TIMES)


@pytest.mark.parametrize("terms, family", [("strata(site)", "cox"), ("s(stop) * x", "hazard")])
def test_a_curve_along_spells_is_the_product_of_their_conditional_curves(terms, family):
    result = SSANOVA(f"Surv(start, stop, event) ~ s(z) + {terms}", DATA, family=family).fit()
    spells = HISTORY.assign(site=[1, 1, 2], who=0)
    ends = [result.survival(spells[i : i + 1], spells.iloc[i, :2]).survival for i in range(3)]
    wanted = np.cumprod([1, *(end.iloc[1] / end.iloc[0] for end in ends)])
    assert_allclose(result.survival(spells.groupby("who"), [0, 4, 9, 20]).survival, wanted)
    steady = spells.assign(x=1, z=1, site=1)
    assert_allclose(
        result.survival(steady.groupby("who"), TIMES).iloc[:, -3:],
        result.survival(steady[:1], TIMES).iloc[:, -3:],
    )
