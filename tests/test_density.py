"""Densities against closed forms, and their integrals by rules that the package does not use."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import integrate, stats

from ssanova import Density, SSANOVAError, SSANOVAWarning, load


def simulate(n=600, seed=0):
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=n), rng.choice([*"abc"], n)
    data = pd.DataFrame({"x": x, "g": g, "y": rng.normal(x**2 / 2, 0.6), "z": rng.gamma(3, size=n)})
    return data.assign(hour=rng.vonmises(0, 2, n) * 12 / np.pi, h=rng.random(n) < stats.norm.cdf(x))


DATA = simulate()


def simpson(result, names, n, **held):
    """Integrate over the numeric variables, and sum over any factor g."""
    edges = result._density.edges
    axes = {name: np.linspace(edges[name][0], edges[name][-1], n) for name in names}
    axes |= {"g": [*"abc"]} if "g" in result._density.levels else {}
    grid = pd.MultiIndex.from_product(axes.values(), names=axes).to_frame().assign(**held)
    values = result.pdf(grid).to_numpy().reshape([len(own) for own in axes.values()])
    for name in names:
        values = integrate.simpson(values, x=axes[name], axis=0)
    return values.sum()


@pytest.mark.parametrize(
    "formula, given, names, n",
    [
        ("~ s(z)", None, ["z"], 2001),
        ("~ s(hour, period=24) * g", None, ["hour"], 1001),
        ("~ s(x) * s(y)", None, ["x", "y"], 201),
        ("~ tp(x, z)", None, ["x", "z"], 151),
        ("~ s(x) + s(y) + s(z) + s(x, y)", None, ["x", "y", "z"], 81),
        ("~ s(y) * s(x) + s(y) * g", ["x", "g"], ["y"], 1001),
    ],
)
def test_a_density_integrates_to_one_and_survives_saving(formula, given, names, n, tmp_path):
    result = Density(formula, DATA, given=given).fit()
    held = {"x": 0.77, "g": "b"} if given else {}
    assert result.converged
    assert simpson(result, names, n, **held) == pytest.approx(1, abs=2e-5)
    for rows in True, False:
        result.save(tmp_path / "fit", rows=rows)
        assert_allclose((other := load(tmp_path / "fit")).logpdf(DATA[:9]), result.logpdf()[:9])
        assert str(other.summary()) == str(result.summary())
        assert all(ax.has_data() for ax in other.plot())


def test_a_line_alone_is_the_truncated_exponential_with_the_mean_of_the_data():
    result = Density("~ z", DATA).fit()
    ends = result.ppf([0, 1])
    mean = integrate.quad(lambda z: z * result.pdf(z).item(), *ends)[0]
    assert mean == pytest.approx(DATA.z.mean(), rel=2e-4)
    assert result.pdf(ends + np.array([-1e-9, 1e-9])).tolist() == [0, 0]


def test_factors_alone_give_the_table_and_logistic_regression():
    result = Density("~ g * h", DATA).fit()
    shares = DATA.groupby(["g", "h"]).x.transform("size") / len(DATA)
    assert_allclose(result.pdf(), shares, rtol=1e-6)
    few = DATA.assign(x=DATA.x.round(1))
    chance = smf.logit("I(1 * h) ~ x", few).fit(disp=False).predict()
    result = Density("~ h * x", few, given="x").fit()
    assert_allclose(result.pdf(few.assign(h=True)), chance, rtol=1e-5)
    assert len(result.plot()) == 1


def test_distribution_quantiles_and_draws_agree():
    result = Density("~ s(z, domain=(0, 20))", DATA).fit()
    assert np.abs(result.pdf(DATA.z) - stats.gamma(3).pdf(DATA.z)).mean() < 0.015
    q = np.array([0.01, 0.3, 0.9])
    found = [integrate.quad(lambda z: result.pdf(z).item(), 0, end)[0] for end in result.ppf(q)]
    assert_allclose(found, q, atol=2e-5)
    assert_allclose(result.cdf(result.ppf(q)), q)
    assert stats.kstest(result.cdf(result.sample(5_000, seed=1)), "uniform").pvalue > 0.01

    joint = Density("~ s(x) * s(y)", DATA).fit()
    draws = joint.sample(40_000, seed=1)
    below = ((draws.x < 0.5) & (draws.y < 1)).mean()
    assert joint.cdf({"x": [0.5], "y": [1]}).item() == pytest.approx(below, abs=0.008)


def test_an_angle_is_the_same_a_period_later():
    result = Density("~ s(hour, period=24)", DATA).fit()
    assert_allclose(result.cdf([-6, 0, 24]), [result.cdf(18).item(), 0, 1], atol=1e-12)


def test_quantile_curves_follow_the_truth_and_never_cross():
    result, x = Density("~ s(y) * s(x)", simulate(2_000), given="x").fit(), np.linspace(-2, 2, 9)
    curves = result.ppf([0.1, 0.5, 0.9], {"x": x})
    assert_allclose(curves, stats.norm.ppf([0.1, 0.5, 0.9], x[:, None] ** 2 / 2, 0.6), atol=0.2)
    assert (np.diff(result.ppf(np.linspace(0, 1, 30), {"x": 3 * x})) > 0).all()
    assert_allclose(result.cdf({"x": x, "y": curves[0.9]}), 0.9)
    assert result.sample(3, {"x": x}).x.tolist() == np.repeat(x, 3).tolist()


def test_an_interaction_tests_independence():
    assert Density("~ s(x) * s(y)", DATA).fit().anova().pvalue["s(x, y)"] < 1e-20
    assert Density("~ s(x) * s(z)", DATA).fit().anova().pvalue["s(x, z)"] > 0.05


@pytest.mark.parametrize("n", [300, 30_000])
@pytest.mark.parametrize("steps", [[1], [5], [0, 5], [1, 1, 1, 5, 10]])
def test_rounding_and_heaping_make_no_spikes(n, steps):
    rng = np.random.default_rng(n)
    x, step = rng.normal(50, 10, n), rng.choice(steps, n)
    heaped = np.where(step > 0, np.round(x / np.maximum(step, 1)) * step, x)
    grid = np.linspace(35, 65, 301)
    found, wanted = (Density("~ s(x)", {"x": own}).fit().logpdf(grid) for own in (heaped, x))
    assert np.abs(found - wanted).max() < 0.2  # where the heaps themselves stand out by 1.5 or more


def test_a_table_of_counts_is_its_rows():
    rows = pd.DataFrame({"x": DATA.z.round()})
    table = rows.value_counts().reset_index()
    assert_allclose(
        Density("~ s(x)", table, weights="count").fit().pdf(rows),
        Density("~ s(x)", rows).fit().pdf(),
        0.02,
    )


def test_order_units_dates_and_weights_change_nothing():
    data = DATA.assign(z=DATA.z.round(1))
    wanted = Density("~ s(z)", data).fit().pdf(data)
    assert_allclose(Density("~ s(z)", data[::-1]).fit().pdf(data), wanted, rtol=1e-9)
    assert_allclose(1e6 * Density("~ s(z)", data[["z"]] * 1e6).fit().pdf(), wanted, rtol=1e-3)
    dates = pd.DataFrame({"z": pd.Timestamp("2020-01-01") + pd.to_timedelta(data.z, "D")})
    result = Density("~ s(z)", dates).fit()
    assert_allclose(result.pdf(), wanted, rtol=1e-3)
    assert abs(result.ppf(0.5) - dates.z.median()) < pd.Timedelta("5h")
    tilted = Density("~ s(x)", DATA, sampling_weights=np.exp(DATA.x / 2)).fit()
    assert tilted.ppf(0.5) == pytest.approx(0.5, abs=0.12)


@pytest.mark.parametrize(
    "formula, given, message",
    [
        ("~ s(x) + s(y) + s(z) + hour", None, "Numeric variables of a density: 4"),
        ("y ~ s(x)", None, "no response"),
        ("~ s(x, domain=(0, 1))", None, "must cover the data"),
        ("~ s(np.log(z))", None, "column of its own"),
        ("~ s(own(z))", None, "column of its own"),
        ("~ s(I(z * k))", None, "column of its own"),
        ("~ s(x) + g + C(g)", None, r"and C\(g\) is not"),
        ("~ s(z, domain=(0, top))", None, "'top' is not defined. Write its value"),
        ("~ s(z) + C(g, coding)", None, "'coding' is not defined. Write its value"),
        ("~ s(x) + re(g)", None, r"re\(g\)"),
        ("~ tp(x, y)", np.array(["x"]), "mixes given"),
        ("~ s(x)", "x", "no variable left"),
        ("~ s(x)", "y", "not in the formula"),
    ],
)
def test_bad_models_are_refused_with_the_cause(formula, given, message):
    with pytest.raises(SSANOVAError, match=message):
        Density(formula, DATA, given=given)


def test_a_doubtful_term_is_warned_of_once():
    with pytest.warns(SSANOVAWarning, match="pure interaction") as caught:
        Density("~ s(x, y)", DATA)
    assert len(caught) == 1


def test_a_column_that_is_given_twice_is_named_once():
    summary = Density("~ y * x", DATA, given=["x", "x"]).fit().summary().as_text()
    assert "y | x " in summary


@pytest.mark.parametrize("formula", ["~ s(z)", "~ s(hour, period=24)"])
def test_infinite_values_lie_outside_the_domain(formula):
    result, values = Density(formula, DATA).fit(), [-np.inf, np.nan, 3.0, np.inf]
    assert_allclose(result.cdf(values), [0, np.nan, result.cdf([3.0])[0], 1], rtol=1e-12)
    assert_allclose(result.pdf(values), [0, np.nan, result.pdf([3.0])[0], 0], rtol=1e-12)


def test_an_infinite_limit_gives_the_marginal_distribution():
    result = Density("~ s(x) + s(z)", DATA).fit()
    marginal = Density("~ s(x)", DATA).fit().cdf([0.3])
    assert_allclose(result.cdf({"x": [0.3], "z": [np.inf]}), marginal, atol=5e-3)
    with pytest.raises(SSANOVAError, match="x is infinite"):
        Density("~ s(z) * s(x)", DATA, given="x").fit().cdf({"x": [np.inf], "z": [1.0]})
