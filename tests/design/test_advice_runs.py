"""Advice about terms and families, which must run on the data that drew it and end the finding."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from ssanova import SSANOVA, Density, SSANOVAError, SSANOVAWarning


def simulate(n=200):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((n, 3)), columns=[*"xzw"])
    data = data.assign(g=rng.choice([*"abc"], n), k=rng.integers(4, size=n), y=rng.normal(size=n))
    data["within"] = data.g + rng.choice([*"pq"], n)
    return data.assign(time=rng.exponential(size=n), died=rng.random(n) < 0.7)


DATA = simulate()


def offered(formula, data=DATA, **options):
    """Return each piece of code in the warning that a formula draws."""
    with pytest.warns(SSANOVAWarning) as caught:
        SSANOVA(formula, data, **options)
    (text,) = (str(warning.message) for warning in caught)
    return re.findall(r"(?:Write|Add|, or) (.+?)(?: for |\.$)", text)


@pytest.mark.parametrize(
    ("others", "codes"),
    [
        ("1", ["s(x) * s(z)", "tp(x, z)"]),
        ("s(x)", ["s(x) * s(z)"]),
        ("x", ["s(z)"]),
        ("I(2 * x + 1e9)", ["s(z)"]),
        ("tp(x, w)", ["s(z)"]),
        ("g + s(x, by=g)", ["s(z)"]),
    ],
)
def test_the_main_effects_that_are_offered_can_be_added(others, codes):
    data = DATA.assign(x=(DATA.x * 1024).round())
    assert offered(f"y ~ {others} + s(x, z)", data) == codes
    for code in codes:
        SSANOVA(f"y ~ {others} + {code}" + " + s(x, z)" * ("tp" not in code), data)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ within + s(x, by=g)", "gaussian"),
        ("y ~ s(x) + s(z) + s(I(x), m=1):s(z)", "gaussian"),
        ("Surv(time, died) ~ s(x, by=g) + strata(g)", "cox"),
        ("Surv(time, died) ~ s(x):k + strata(k)", "cox"),
    ],
)
def test_an_effect_that_the_model_holds_in_another_way_is_not_asked_for(formula, family):
    assert SSANOVA(formula, DATA, family=family).fit().converged


def test_a_distributed_lag_is_asked_only_for_what_it_can_estimate():
    rng, n, lags = np.random.default_rng(0), 100, 5
    past = np.lib.stride_tricks.sliding_window_view(rng.normal(size=n + lags - 1), lags)
    points = pd.DataFrame({"x": past.ravel(), "lag": np.tile(range(lags), n)})
    options = {
        "operator": scipy.sparse.kron(scipy.sparse.eye(n), np.ones((1, lags))).tocsr(),
        "response": rng.normal(past @ np.exp(-np.arange(lags))),
    }
    assert offered("~ s(x, lag)", points, **options) == ["s(x)"]
    assert SSANOVA("~ s(x) + s(x, lag)", points, **options).fit().converged


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("softmax", "'multinomial'"),
        ("Log-Logistic", "'weibull'"),
        ("zip", "ZeroInflated"),
        ("zero_inflated_poisson", "ZeroInflated"),
        ("gaulss", "varying="),
        ("inverse_gamma", "Density"),
    ],
)
def test_a_family_that_is_lacking_is_not_taken_for_a_misspelling(name, remedy):
    with pytest.raises(SSANOVAError, match=f"There is no family '{name}'.*{remedy}"):
        SSANOVA("y ~ s(x)", DATA, family=name)


def test_a_conditional_density_gives_the_chances_of_classes():
    data = DATA.assign(y=DATA.g)
    result = Density("~ y * s(x)", data, given="x").fit()
    shares = data.y.value_counts(normalize=True)
    found = [result.pdf(data.assign(y=label)).mean() for label in shares.index]
    assert found == pytest.approx(shares.tolist(), abs=1e-3)


@pytest.mark.parametrize("step", [1, 0.25])
@pytest.mark.parametrize("spread", ["wide", "narrow"])
def test_a_tweedie_whose_scale_sticks_is_pointed_to_a_family_for_counts(spread, step):
    rng = np.random.default_rng(0)
    mean = np.exp(0.5 * np.sin(5 * (x := rng.random(600))))
    counts = rng.poisson(rng.gamma(2, mean / 2)) if spread == "wide" else rng.binomial(4, mean / 4)
    data = {"x": x, "y": step * counts}
    with pytest.warns(SSANOVAWarning, match="sticks at the step.*'quasipoisson'"):
        stuck = SSANOVA("y ~ s(x)", data, family="tweedie").fit()
    assert "'quasipoisson'" in stuck.check().advice["overdispersion"]
    assert SSANOVA("y ~ s(x)", data, family="quasipoisson").fit().converged


def test_a_tweedie_of_amounts_in_whole_units_draws_no_warning():
    rng = np.random.default_rng(0)
    data = DATA.assign(y=np.ceil(rng.gamma(2 * rng.poisson(2, len(DATA)), 50)))
    result = SSANOVA("y ~ x", data, family="tweedie").fit()
    assert result.hyperparams.estimate["power"] == pytest.approx(4 / 3, abs=0.1)
