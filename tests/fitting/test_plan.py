"""Ranks grow for signal and for nothing else, and every attempt is logged with its reason."""

import logging
import re

import numpy as np
import pandas as pd
import pytest
from responses import RESPONSES
from scipy.signal import lfilter
from scipy.special import expit

from ssanova import AR1, SSANOVA

from steering import CURVES, errors_in_se, mean_square_error, run, two_curves

# Two gentle curves need under a hundred features each, and a rank that runs away passes a thousand.
SMALL = 250
ATTEMPT = re.compile(
    r"(Start values from the sample|Approach|Search|Restarts|Trial) "
    r"(by the exact engine|at the ranks \[[\d, ]+\]), because (\w+ \w+.+)\."
)


def stages(attempts):
    return [ATTEMPT.fullmatch(text)[1] for text in attempts]


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
@pytest.mark.parametrize("family, first", [("gaussian", "Search"), ("poisson", "Approach")])
def test_each_attempt_is_logged_with_a_reason(family, first, engine, caplog):
    rng, data = two_curves(200)
    model = SSANOVA(CURVES, data.assign(y=RESPONSES[family](rng, data.f)), family=family)
    with caplog.at_level(logging.INFO, logger="ssanova"):
        ranks = model.fit(engine=engine)._fitted.estimate.ranks
    assert {(record.name, record.levelname) for record in caplog.records} == {("ssanova", "INFO")}
    found = stages(caplog.messages)
    assert (found[0], found[-2:]) == (first, ["Search", "Restarts"])
    assert caplog.messages[0].endswith("because the fit begins.")
    assert ("exact engine" if ranks is None else str(ranks.tolist())) in caplog.messages[-1]


def test_the_log_names_separation_as_the_reason_for_a_prior():
    rng, data = two_curves(200)
    data["g"] = np.resize([*"abcd"], 200)
    data["y"] = rng.poisson(np.exp(data.f)) * (data.g != "d")
    fit = run("y ~ s(x) + s(z) + g", data, family="poisson")
    assert sum("no maximum without a prior" in text for text in fit.attempts) == 1
    assert fit.said("separated")


def test_a_sample_gives_only_the_start():
    rng, data = two_curves(45_000)
    fit = run(CURVES, data.assign(y=rng.normal(data.f)))
    assert stages(fit.attempts)[0] == "Start values from the sample"
    assert stages(fit.attempts)[-2:] == ["Search", "Restarts"]
    assert fit.result.scale == pytest.approx(fit.result.resid.pow(2).mean(), rel=1e-3)


@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_uneven_weights_that_are_no_precisions_leave_the_ranks_small(family):
    rng, data = two_curves(10_000)
    data = data.assign(y=RESPONSES[family](rng, data.f), w=rng.lognormal(0, 2, len(data)))
    fit = run(CURVES, data, family=family, weights="w")
    assert fit.ranks.max() < SMALL
    assert not fit.said("rank=")


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_overdispersion_leaves_the_ranks_small(family):
    rng, data = two_curves(10_000)
    eta = rng.normal(data.f, 1)
    if family == "poisson":
        data = data.assign(y=rng.poisson(np.exp(eta + 3)), w=1)
    else:
        data = data.assign(y=rng.binomial(200, expit(eta)) / 200, w=200)
    fit = run(CURVES, data, family=family, weights="w")
    assert fit.ranks.max() < SMALL
    assert fit.said("overdispersed") and not fit.said("rank=")


def test_a_series_without_its_errors_is_warned_of_at_small_ranks():
    rng, data = two_curves(19_000)
    data["t"] = np.arange(len(data))
    noise = lfilter([0.8], [1, -0.6], rng.normal(size=len(data)))
    data["y"] = np.sin(6 * data.t / len(data)) + np.cos(4 * data.z) + noise
    fit = run("y ~ s(t) + s(z)", data)
    assert fit.ranks.max() < SMALL
    assert fit.said("AR1(")
    assert run("y ~ s(t) + s(z)", data, errors=AR1("t")).warnings == []


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_curve_in_the_number_of_a_subject_leaves_the_ranks_small(family):
    rng, data = two_curves(12_000)
    data["who"] = np.arange(len(data)) // 6
    data["y"] = RESPONSES[family](rng, data.f + rng.normal(0, 0.7, 2_000)[data.who])
    fit = run("y ~ s(x) + s(z) + s(who)", data, family=family)
    assert fit.ranks.max() < SMALL


@pytest.mark.parametrize("engine", ["auto", "lowrank"])
def test_weights_of_one_and_a_hair_more_by_class_keep_twenty_cycles(engine):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.choice(np.linspace(0, 1, 300), 2_000)})
    data["f"] = 2 * np.sin(40 * np.pi * data.x) - 0.5
    data["y"] = rng.binomial(1, expit(data.f))
    plain = run("y ~ s(x)", data, {"engine": "exact"}, family="binomial").result
    fit = run("y ~ s(x)", data, {"engine": engine}, family="binomial", weights=1 + 0.01 * data.y)
    assert fit.result.df_model == pytest.approx(plain.df_model, rel=0.03)
    assert mean_square_error(fit.result, data) < 0.15 * data.f.var()


def test_weights_of_one_and_a_hair_more_by_class_are_not_said_to_make_a_fit_follow_noise():
    rng, data = two_curves(500)
    data["y"] = rng.binomial(1, expit(data.f))
    assert run(CURVES, data, family="binomial", weights=1 + 0.01 * data.y).warnings == []


@pytest.mark.parametrize("cycles", [1, 20])
def test_class_weights_shift_the_level_and_keep_the_curve(cycles):
    """Weighting the events by eight multiplies their odds by eight, under either engine."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(6_000)})
    data["f"] = 1.5 * np.sin(2 * np.pi * cycles * data.x) - 2.5
    data["y"] = rng.binomial(1, expit(data.f))
    fit, exact = (
        run("y ~ s(x)", data, {"engine": engine}, family="binomial", weights=1 + 7 * data.y)
        for engine in ("lowrank", "exact")
    )
    shifted = data.assign(f=data.f + np.log(8))
    error, exact_error = (mean_square_error(each.result, shifted) for each in (fit, exact))
    assert fit.said("sampling_weights=")
    assert error < min(1.05 * exact_error, 0.5 * data.f.var())  # a line leaves all of that variance


@pytest.mark.parametrize("family", ["cox", "hazard"])
def test_twenty_cycles_in_a_hazard_are_followed(family):
    """The working residuals of times to an event are vast, and must not pass for the scale."""
    rng, data = two_curves(5_000)
    data["z"] = data.z.round(2)
    data["f"] = 0.7 * np.sin(40 * np.pi * data.z) + np.cos(4 * data.x)
    due, censored = rng.exponential(np.exp(-data.f)), rng.uniform(0, 3, len(data))
    data = data.assign(t=np.minimum(due, censored), died=due < censored)
    fit = run("Surv(t, died) ~ s(x) + s(z)", data, family=family)
    assert np.var(fit.result.predict(data, which="linear") - data.f) < 0.05  # a line leaves 0.25
    assert fit.warnings == []


def test_a_far_code_does_not_hold_a_binary_fit_at_a_smooth_minimum():
    """The criterion of these data has a second minimum, with just the features across the gap."""
    rng, data = two_curves(50_000, 10)
    data["f"] = 0.8 * np.sin(7 * data.x) + np.cos(4 * data.z)
    data["y"] = rng.binomial(1, expit(data.f))
    data.loc[:9, "x"] = 99_999
    fit = run(CURVES, data, family="binomial")
    assert errors_in_se(fit.result, data[10:2_000]) < 2
    assert fit.warnings == []


def test_a_wave_of_three_hundred_cycles_is_followed():
    rng, data = two_curves(15_000)
    data["f"] = np.sin(600 * np.pi * data.x) + np.sin(6 * data.z)
    fit = run(CURVES, data.assign(y=rng.normal(data.f, 0.5)))
    assert mean_square_error(fit.result, data[:2_000]) < 0.05  # a line leaves 0.5
    assert errors_in_se(fit.result, data[:300]) < 1.3
    assert fit.ranks[0] > 600 and fit.ranks[1] < SMALL
    assert any("the residuals show detail in 's(x)'" in text for text in fit.attempts)
    assert fit.warnings == []


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_rows_sorted_by_the_response_get_the_same_attempts_and_findings(family):
    rng, data = two_curves(42_000)
    data["y"] = RESPONSES[family](rng, data.f)
    given, ordered = (run(CURVES, rows, family=family) for rows in (data, data.sort_values("y")))
    assert ordered.attempts == given.attempts
    assert ordered.warnings == given.warnings == []
    assert not ordered.result.check().advice.any()


def test_the_checks_of_crossed_effects_in_trial_order_make_no_fit():
    rng, data = two_curves(3_000)
    data = data.assign(who=np.arange(3_000) // 30, item=rng.integers(0, 40, 3_000))
    effects = rng.normal(0, 0.6, 100)[data.who] + rng.normal(0, 0.5, 40)[data.item]
    data["y"] = np.sin(6 * data.x) + effects + lfilter([1], [1, -0.3], rng.normal(size=3_000))
    formula = "y ~ s(x) + re(who) + re(item)"
    ordered, shuffled = (run(formula, rows) for rows in (data, data.sample(frac=1, random_state=0)))
    assert ordered.attempts == shuffled.attempts
    assert sum("the fit begins" in text for text in ordered.attempts) == 1
