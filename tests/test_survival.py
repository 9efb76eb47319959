"""Cox models against R's coxph and a dense likelihood, and hazards against closed forms."""

import json
import pickle
import re
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ssanova import SSANOVA, SSANOVAError, SSANOVAWarning, compare, load
from ssanova._fitting import repose
from ssanova._likelihoods import risk_sets

from marks import arbitrary_weights

FOLDER = Path(__file__).parent / "r_output"
TIED = pd.read_csv(FOLDER / "survival.csv")
COXPH = json.loads((FOLDER / "survival.json").read_text())
SMOOTH = "s(x) + s(z) + g + re(who)"
FORMULAS = {
    "cox": f"Surv(time, event) ~ {SMOOTH}",
    "hazard": f"Surv(time, event) ~ s(time) + {SMOOTH}",
}
FAMILIES = pytest.mark.parametrize("family", FORMULAS)


def log_ratio(data):
    return np.sin(5 * data.x) + 0.5 * (data.g == "b")


def simulate(n=400, seed=0):
    """Weibull times, whose cumulative hazard is t² exp(log_ratio)."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(n), "z": rng.random(n), "g": np.resize([*"ab"], n)})
    due, censored = np.sqrt(rng.exponential(np.exp(-log_ratio(data)))), rng.uniform(0, 3, n)
    return data.assign(time=np.minimum(due, censored), event=due < censored, who=np.arange(n) % 15)


@pytest.mark.parametrize("chunk", [1, 2**18])
@pytest.mark.parametrize("case", COXPH, ids=lambda case: f"{case['formula']} {case['weighted']}")
@arbitrary_weights
def test_parametric_fits_are_coxphs(case, chunk, monkeypatch):
    monkeypatch.setattr(risk_sets, "_CHUNK_DOUBLES", chunk)
    monkeypatch.setattr(risk_sets, "_FEWEST_ENTRIES", 5)
    weights = "w" if case["weighted"] else None
    result = SSANOVA(case["formula"], TIED, family="cox", weights=weights).fit()
    assert_allclose(result.params, case["params"], rtol=1e-7)
    assert_allclose(result.bse, case["bse"], rtol=1e-6)
    assert_allclose(result.llf, case["llf"], rtol=1e-10)
    assert_allclose(result.resid[:20], case["resid"], atol=1e-7)
    curve = result.survival(TIED[:1], [3, 8, 15])
    assert_allclose(
        curve[["survival", "ci_lower"]].T, [case["survival"], case["ci_lower"]], atol=1e-6
    )


@pytest.mark.parametrize("method", ["reml", "ml"])
@arbitrary_weights
def test_the_gradient_of_the_criterion_is_its_slope(method):
    formula = "Surv(start, stop, event) ~ s(x) + s(z) + re(g) + strata(site)"
    fitted = SSANOVA(formula, TIED, family="cox", weights="w").fit(method, tol=1e-9)._fitted
    given = fitted.estimate, fitted.observations.data, fitted.with_eta, fitted.cheapest()
    objective, x = repose.objective_at(*given, fitted.settings.search), np.array([30.0, 8, 0.2])
    ends = [[objective(x + h * step).loss.value for h in (-1e-4, 1e-4)] for step in np.diag(x)]
    assert_allclose(objective(x).loss.gradient * x, np.diff(ends).ravel() / 2e-4, rtol=1e-4)


@FAMILIES
def test_a_fit_finds_the_truth_and_says_so(family):
    data = simulate(1_500)
    result = SSANOVA(FORMULAS[family], data, family=family).fit()
    new = (
        result.grid("x", "g", n=12, time=0.7) if family == "hazard" else result.grid("x", "g", n=12)
    )
    ratio = result.difference(new, new[6:7], which="linear", exclude="re(who)")
    errors = ratio.predicted_mean - (log_ratio(new) - log_ratio(new).iloc[6])
    assert (np.abs(errors) <= 3 * ratio.se_mean).all()
    assert ratio.se_mean.mean() < 0.13

    curves = result.survival(new, [0, 0.4, 1], exclude="re(who)")
    truth = np.exp(-(curves.time**2) * np.exp(log_ratio(curves)))
    assert truth.between(curves.ci_lower, curves.ci_upper).mean() > 0.85
    assert (curves.ci_upper - curves.ci_lower).max() < 0.25

    pvalues = result.anova().pvalue
    assert pvalues["s(x)"] < 1e-20 < 0.01 < pvalues["s(z)"]
    assert abs(result.effect("s(x)").predicted_mean.mean()) < 1e-9
    assert abs(result.resid.sum()) < 1e-3
    assert abs(result.resid_quantile.std() - 1) < 0.05
    assert result.contrasts("g", which="linear").estimate.iloc[-1] == pytest.approx(0.5, abs=0.15)
    assert (result.nobs, len(result.fittedvalues)) == (1_500, 1_500)
    assert f"{data.event.sum():,}" in str(result.summary())
    assert len(result.plot()) == len(result.edf)


@FAMILIES
def test_order_units_files_and_splitting_the_follow_up_change_nothing(family, tmp_path):
    data, formula = simulate(), FORMULAS[family]
    result = SSANOVA(formula, data, family=family).fit()
    wanted = result.survival(data[:4], [0.5, 1]).iloc[:, -3:]
    result.save(tmp_path / "fit")
    for other in load(tmp_path / "fit"), pickle.loads(pickle.dumps(result)):
        assert_allclose(other.survival(data[:4], [0.5, 1]).iloc[:, -3:], wanted)
        assert str(other.summary()) == str(result.summary())
    result.save(tmp_path / "fit", rows=False)
    assert str(load(tmp_path / "fit").summary()) == str(result.summary())

    hours = data[::-1].assign(time=pd.to_timedelta(data.time, "h"))
    found = (
        SSANOVA(formula, hours, family=family)
        .fit()
        .survival(data[:4], pd.to_timedelta([30, 60], "m"))
    )
    assert_allclose(found.iloc[:, -3:], wanted, atol=1e-3)
    halves = (
        data.assign(start=0.0, time=data.time / 2, event=False),
        data.assign(start=data.time / 2),
    )
    split = SSANOVA(
        formula.replace("(time, e", "(start, time, e"), pd.concat(halves), family=family
    )
    assert_allclose(split.fit().survival(data[:4], [0.5, 1]).iloc[:, -3:], wanted, atol=0.01)


@arbitrary_weights
def test_a_constant_hazard_is_the_events_over_the_time_at_risk():
    result = SSANOVA("Surv(start, stop, event) ~ 0 + g", TIED, family="hazard", weights="w").fit()
    sums = TIED.assign(events=TIED.w * TIED.event, risk=TIED.w * (TIED.stop - TIED.start))
    sums = sums.groupby("g")[["events", "risk"]].sum()
    assert_allclose(np.exp(result.params), sums.events / sums.risk, rtol=1e-6)
    curve = result.survival({"g": ["a"]}, 4).iloc[0]
    total = 4 * sums.events["a"] / sums.risk["a"]
    assert curve.ci_lower == pytest.approx(
        np.exp(-total * np.exp(1.959964 / sums.events["a"] ** 0.5)), 1e-4
    )


def test_an_interaction_with_time_tests_proportional_hazards():
    data, formula = simulate(600), "Surv(time, event) ~ s(time) * g + s(x)"
    assert SSANOVA(formula, data, family="hazard").fit().anova().pvalue["s(time):g"] > 0.05
    crossing = data.assign(time=data.time ** np.where(data.g == "a", 1, 2))
    assert SSANOVA(formula, crossing, family="hazard").fit().anova().pvalue["s(time):g"] < 1e-6


@pytest.mark.parametrize(
    "formula", ["Surv(start, stop, event) ~ x", "Surv(stop, event) ~ x + strata(site)"]
)
def test_risks_of_very_different_sizes_lose_no_digits(formula):
    data = TIED.assign(far=40 * TIED.z.round().clip(0, 1))
    result = SSANOVA(f"{formula} + offset(far)", data, family="cox").fit()
    eta, loglik = data.far + result.params["x"] * data.x, 0.0
    data = data.assign(start=-1) if "strata" in formula else data.assign(site=0)
    for (site, time), tied in data[data.event > 0].groupby(["site", "stop"]):
        at_risk = (data.site == site) & (data.start < time) & (time <= data.stop)
        others = data.index[at_risk].difference(tied.index)
        shares = np.arange(1, len(tied) + 1) / len(tied)
        totals = np.exp(eta[others]).sum() + shares * np.exp(eta[tied.index]).sum()
        loglik += eta[tied.index].sum() - np.log(totals).sum()
    assert result.llf == pytest.approx(loglik, rel=1e-11)


def test_a_cox_model_does_not_depend_on_the_origin_of_an_input():
    near, far = (
        SSANOVA("Surv(stop, event) ~ x + g", TIED.assign(x=TIED.x + year), family="cox").fit()
        for year in (0, 2_000)
    )
    assert_allclose([far.params, far.bse], [near.params, near.bse], rtol=1e-9)
    assert_allclose(*(own.get_prediction().summary_frame() for own in (far, near)), rtol=1e-8)
    ratios = np.exp(near.conf_int()[1:])
    assert_allclose(far.contrasts("g")[["ci_lower", "ci_upper"]], ratios)
    a, b = far.grid("x", n=3, g="b"), far.grid("x", n=3, g="a")
    assert_allclose(far.difference(a, b).conf_int(), ratios.iloc[[0] * 3])
    assert len(far.difference(b, b).significant_ranges("x")) == 0
    curves = far.survival({"x": [2_000], "g": ["a"]}, 5), near.survival({"x": [0], "g": ["a"]}, 5)
    assert_allclose(*(own.iloc[:, -3:] for own in curves), rtol=1e-4)


def test_the_test_of_a_factor_does_not_depend_on_its_coding():
    data = simulate().assign(g=lambda own: own.g.where(own.z < 0.8, "c"))
    found = [
        SSANOVA("Surv(time, event) ~ s(x) * s(z) + s(x) * g", own, family="cox").fit().anova()
        for own in (data, data.assign(g=data.g.replace("a", "d"), z=-data.z))
    ]
    assert_allclose(*found, rtol=1e-3, atol=1e-3)


def printed(result, name):
    """Return a coefficient and its standard error from each format of the summary."""
    summary = result.summary()
    texts = str(summary), summary.as_csv(), summary.as_latex(), summary._repr_html_()
    after = (text.replace("$-$", "-").partition(name)[2] for text in texts)
    return np.array([re.findall(r"-?\d+\.\d+", text)[:2] for text in after], dtype=float)


@pytest.mark.parametrize(
    "terms", ["g + s(u)", "g + z + s(u) + strata(k)", "g + s(u) + re(who)", "g * s(u)"]
)
def test_a_log_hazard_ratio_is_the_same_wherever_it_is_shown(terms, tmp_path):
    data = simulate(200).assign(u=lambda rows: np.exp(4 * rows.x), k=np.arange(200) % 3)
    result = SSANOVA(f"Surv(time, event) ~ {terms}", data, family="cox").fit()
    wanted = result.contrasts("g", which="linear").loc["b", ["estimate", "se"]].to_numpy()
    if "*" not in terms:
        assert_allclose([result.params["g[T.b]"], result.bse["g[T.b]"]], wanted)
    result.save(tmp_path / "whole")
    result.save(tmp_path / "bare", rows=False)
    for shown in (result, load(tmp_path / "whole"), load(tmp_path / "bare")):
        assert_allclose(printed(shown, "T.b"), [wanted] * 4, atol=1e-3)


def test_wrong_coefficients_in_the_file_of_a_cox_model_are_not_shown(tmp_path):
    result = SSANOVA("Surv(time, event) ~ g + s(x)", simulate(200), family="cox").fit()
    wanted = printed(result, "T.b")
    result._fitted.conclusions.coefficients[["estimate", "se"]] += 1.0
    result.save(tmp_path / "bare", rows=False)
    assert_allclose(printed(load(tmp_path / "bare"), "T.b"), wanted)


def test_a_steeply_falling_weibull_hazard_is_a_line_in_log_time():
    rng = np.random.default_rng(0)
    due, censored = rng.weibull(0.3, 20_000), rng.uniform(0, 6, 20_000)
    data = {"t": np.minimum(due, censored), "event": due < censored}
    result = SSANOVA("Surv(t, event) ~ np.log(t)", data, family="hazard").fit()
    assert (np.abs(result.params - [np.log(0.3), -0.7]) < 2.5 * result.bse).all()
    curves = [result.survival({"time": [1]}, times) for times in ([0], [10], [10, 1e5])]
    assert curves[0].survival.item() == 1
    assert curves[1].survival.item() == pytest.approx(curves[2].survival.iloc[0], rel=1e-12)


@FAMILIES
def test_fits_are_compared(family):
    data, full = simulate(), FORMULAS[family]
    formulas = full.replace("s(x) + s(z) + ", ""), full.replace("s(z) + ", ""), full
    table = compare(*(SSANOVA(own, data, family=family).fit() for own in formulas))
    assert table.pvalue.iloc[1] < 1e-10 < 0.05 < table.pvalue.iloc[2]
    assert table.aic.idxmax() == formulas[0]
    line, curve = (
        SSANOVA(own, data, family=family).fit() for own in (full.replace("s(x)", "x"), full)
    )
    assert compare(line, curve).pvalue.iloc[1] < 1e-4


@FAMILIES
def test_a_level_without_events_gets_a_warning(family):
    data = simulate()
    with pytest.warns(SSANOVAWarning) as caught:
        result = SSANOVA(
            FORMULAS[family], data.assign(event=data.event & (data.g == "a")), family=family
        ).fit()
    assert result.converged
    assert "no events" in str(caught[0].message)
    assert result.anova().pvalue["s(x)"] < 1e-4


@pytest.mark.parametrize(
    "formula, family, message",
    [
        ("Surv(stop - 3, event) ~ x", "cox", "negative in"),
        ("Surv(stop, start, event) ~ x", "cox", "before or at its start"),
        ("Surv(stop, 0 * event) ~ x", "hazard", "no events"),
        ("Surv(stop, event + 1) ~ x", "cox", "must be binary"),
        ("Surv(stop, g) ~ x", "hazard", "must be binary"),
        ("Surv(g, event) ~ x", "cox", "numbers or durations"),
        ("Surv(stop) ~ x", "cox", "must be Surv"),
        ("stop ~ x", "hazard", "must be Surv"),
        ("Surv(stop, event) ~ x", "poisson", "needs family='cox'"),
        ("Surv(stop, event) ~ s(stop)", "cox", "family='hazard'"),
        ("Surv(stop, event) ~ x + site + strata(site)", "cox", "site is constant"),
        ("Surv(stop, event) ~ x + re(strata(site))", "cox", "cannot hold strata"),
        ("Surv(stop, event) ~ x + strata(g=site)", "cox", r"as in strata\(g\)"),
        ("Surv(stop, event) ~ x + strata(site)", "hazard", r"s\(stop\) \* g"),
        ("Surv(stop / 7, event) ~ s(stop)", "hazard", "must be a column"),
        ("Surv(stop, event) ~ s(stop, domain=(0, 5))", "hazard", "must cover the data"),
    ],
)
def test_bad_models_are_refused_with_the_cause(formula, family, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA(formula, TIED, family=family).fit()


@FAMILIES
@pytest.mark.parametrize("response", ["Surv(days, event)", "Surv(days, stop, event)"])
def test_times_left_as_text_are_refused_with_the_cause(response, family):
    data = TIED.assign(days=[f"{1000 + row:,}" for row in range(len(TIED))])
    with pytest.raises(SSANOVAError, match=r"days holds numbers left as text.*thousands="):
        SSANOVA(f"{response} ~ s(x)", data, family=family)


def test_what_has_no_meaning_is_refused_by_name():
    formula = "Surv(stop, event) ~ s(x) + strata(g)"
    result = (model := SSANOVA(formula, TIED, family="cox")).fit()
    for message, call in {
        "method='gcv'": lambda: model.fit("gcv"),
        "engine='exact'": lambda: model.fit(engine="exact"),
        "Dask": lambda: SSANOVA(formula, dd.from_pandas(TIED, 2), family="cox"),
        "hat_diag does not": lambda: result.hat_diag,
        "not in the fit": lambda: result.survival({"x": [0], "g": ["d"]}, 1),
        "must be numbers": lambda: result.survival(TIED, pd.Timedelta("1D")),
        "needs its stratum": lambda: result.survival({"x": [0]}, 1),
        "zero or more": lambda: result.survival(TIED, [-1]),
        "needs family='cox'": lambda: SSANOVA("stop ~ x", TIED).fit().survival(TIED, 1),
    }.items():
        with pytest.raises(SSANOVAError, match=message):
            call()


def test_a_grid_holds_the_strata(tmp_path):
    data = simulate(120).assign(k=np.resize([1, 2, 3], 120))
    result = SSANOVA("Surv(time, event) ~ x + strata(g)", data, family="cox").fit()
    result.save(tmp_path / "fit")
    for own in (result, load(tmp_path / "fit")):
        assert own.grid("x", n=2).g.tolist() == ["a", "a"]
        assert own.grid("x", n=2, at=data.iloc[1]).g.tolist() == ["b", "b"]
        pd.testing.assert_frame_equal(
            own.survival(own.grid("g", x=0.5), [1]),
            own.survival({"x": [0.5, 0.5], "g": ["a", "b"]}, [1]),
        )
    crossed = SSANOVA("Surv(time, event) ~ x + strata(g, k)", data, family="cox").fit()
    pd.testing.assert_frame_equal(
        crossed.survival(crossed.grid(x=0.5, g="b", k=[1, 3]), [1]),
        crossed.survival({"x": [0.5, 0.5], "g": ["b", "b"], "k": [1, 3]}, [1]),
    )
