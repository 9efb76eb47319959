"""A modelled variance where the likelihood would let it vanish: at ties, and on single rows."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ssanova import SSANOVA


def floored(n, shift=0.0):
    """Return a normal response that is raised to zero, with its true mean."""
    rng = np.random.default_rng(n)
    latent = np.sin(6 * (x := rng.random(n))) + shift
    truth = latent * stats.norm.cdf(latent / 0.3) + 0.3 * stats.norm.pdf(latent / 0.3)
    return pd.DataFrame({"x": x, "y": np.maximum(rng.normal(latent, 0.3), 0), "truth": truth})


def with_lone_level(seed=2):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.random(121), "g": [*"bcdefg"] * 20 + ["z"]})
    return data.assign(y=rng.normal(data.x + 3 * np.sin(2 * pd.factorize(data.g)[0])))


@pytest.mark.parametrize(("n", "shift"), [(100, 0), (300, 0), (300, -0.5), (3_000, 0)])
def test_the_mean_is_found_above_a_floor(n, shift):
    data = floored(n, shift)
    result = SSANOVA("y ~ s(x)", data, variance="~ s(x)").fit()
    assert result.converged
    assert np.sqrt(np.mean((result.fittedvalues - data.truth) ** 2)) < 0.8 / np.sqrt(n)
    peak, trough = np.sqrt(result.predict({"x": [0.26, 0.79]}, which="scale"))
    assert peak == pytest.approx(0.3, rel=0.3)
    assert trough < peak / 3


def test_a_ceiling_in_other_units_and_on_dask_gives_the_same_fit():
    data = floored(300)
    wanted = SSANOVA("y ~ s(x)", data, variance="~ s(x)").fit().fittedvalues
    flipped = data.assign(y=100 - 1e-4 * data.y)
    for frame in (flipped[::-1], dd.from_pandas(flipped, npartitions=2)):
        found = SSANOVA("y ~ s(x)", frame, variance="~ s(x)").fit().predict(data)
        assert_allclose(1e4 * (100 - found), wanted, atol=0.01)


@pytest.mark.parametrize("decimals", [4, 12])
def test_a_small_variance_that_is_real_is_kept(decimals):
    rng, sd = np.random.default_rng(0), np.repeat([1e-3, 1, 10], 200)
    data = pd.DataFrame({"g": sd.astype(str), "y": rng.normal(0, sd).round(decimals)})
    result = SSANOVA("y ~ C(g)", data, variance="~ C(g)").fit()
    assert_allclose(result.predict(which="scale"), data.groupby("g").y.transform("var"), rtol=0.01)


@pytest.mark.parametrize("variance", ["~ g", "~ 0 + g", "~ g + x", "~ re(g)"])
@pytest.mark.parametrize("level", ["a", "z"])
def test_a_level_of_one_row_has_the_pooled_variance(variance, level):
    data = with_lone_level().replace({"g": {"z": level}})
    plain, result = (SSANOVA("y ~ x + g", data, variance=v).fit() for v in (None, variance))
    assert result.converged
    assert result.predict(which="scale").iloc[-1] == pytest.approx(plain.scale, rel=0.1)
    assert_allclose(result.contrasts("g").se[-1:], plain.contrasts("g").se[-1:], rtol=0.1)
    assert (result.anova().pvalue.filter(like="variance") > 0.05).all()
    assert np.isfinite(result.get_prediction(which="scale").summary_frame()).all(axis=None)


@pytest.mark.parametrize("seed", range(3))
def test_a_random_effect_does_not_take_up_the_variance_of_its_one_row(seed):
    result = SSANOVA("y ~ x + re(g)", with_lone_level(seed), variance="~ g").fit()
    assert result.get_prediction().se_mean.iloc[-1] == pytest.approx(1, abs=0.25)


def test_two_rows_with_a_line_of_their_own_have_the_pooled_variance():
    data = with_lone_level()
    data.loc[119, "g"] = "z"
    plain, result = (SSANOVA("y ~ x * g", data, variance=v).fit() for v in (None, "~ g"))
    assert result.bse.iloc[-1] == pytest.approx(plain.bse.iloc[-1], rel=0.05)
    assert result.get_prediction(which="scale").summary_frame().notna().all(axis=None)


def test_a_far_row_that_the_curve_passes_through_keeps_a_variance_like_the_others():
    data = with_lone_level()
    data = data.assign(y=np.random.default_rng(1).normal(2 * np.sin(8 * data.x)))
    data.loc[120, "x"] = 50
    result = SSANOVA("y ~ s(x)", data, variance="~ x").fit()
    assert result.converged
    assert_allclose(result.predict(which="scale"), 1, atol=0.4)


@pytest.mark.parametrize("seed", range(3))
def test_the_turns_settle_where_the_mean_closes_in_on_a_level_of_two_rows(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": [*rng.random(40), 0.1, 0.9], "g": [*"ab" * 20, "z", "z"]})
    data["y"] = rng.normal(data.x)
    line = np.polyval(np.polyfit(data.x[:40], data.y[:40], 1), data.x)
    data.loc[40:, "y"] = line[40:] + 0.05
    result = SSANOVA("y ~ x", data, variance="~ g").fit()
    assert result.converged
    assert_allclose(result.fittedvalues, line, atol=0.06)
    assert_allclose(
        result.predict(which="scale")[:2], (data.y - line).groupby(data.g).var()[:2], 0.1
    )
