"""The estimates beside f and λ, and their intervals."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ssanova
from ssanova import SSANOVA

from kriging import cubic_kernel
from marks import misspecified


def groups(seed, spread=1.0, levels=12, size=8):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.repeat(range(levels), size), "x": rng.random(levels * size)})
    return data.assign(y=rng.normal(rng.normal(0, spread, levels)[data.g]))


@misspecified
def test_the_scale_of_a_linear_model_has_its_exact_interval():
    result = SSANOVA("y ~ x", groups(0)).fit()
    wanted = 94 * result.scale / stats.chi2.ppf([0.975, 0.025], 94)
    assert list(result.hyperparams.columns) == ["estimate", "ci_lower", "ci_upper"]
    assert_allclose(result.hyperparams.loc["scale"], [result.scale, *wanted])


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
def test_a_balanced_variance_component_has_the_textbook_interval(engine):
    """The group means' variance is σ_g² + σ²/8, times a χ² variable on 11 degrees of freedom."""
    data = groups(1)
    result = SSANOVA("y ~ re(g)", data).fit(engine=engine)
    ends = 11 * data.groupby("g").y.mean().var() / stats.chi2.ppf([0.975, 0.025], 11)
    wanted = [result.variances["re(g)"], *(ends - result.scale / 8)]
    assert_allclose(result.hyperparams.loc["re(g)"], wanted, rtol=0.01)


def test_a_variance_of_zero_has_an_upper_limit():
    data = groups(0, spread=0.0).assign(y=lambda d: d.y - 0.9 * d.groupby("g").y.transform("mean"))
    estimate, lower, upper = SSANOVA("y ~ re(g)", data).fit().hyperparams.loc["re(g)"]
    assert estimate == lower == 0 < upper < 0.5


def test_a_variance_that_the_data_cannot_show_has_no_upper_limit():
    table = SSANOVA("y ~ C(g) + re(g)", groups(0)).fit().hyperparams
    assert table.loc["re(g)"].tolist() == [0, 0, np.inf]


def test_slopes_are_in_the_units_of_the_data_and_curves_are_averaged_over_the_rows():
    data = groups(2).assign(y=lambda d: d.y + 3 * np.sin(5 * d.x + d.g))
    small, large = (
        SSANOVA("y ~ x + re(g) + re(g):x", data.assign(x=unit * data.x)).fit().hyperparams
        for unit in (1, 1000)
    )
    assert_allclose(large.loc["re(g):x"], small.loc["re(g):x"] / 1e6, rtol=1e-3)
    result = SSANOVA("y ~ s(x, domain=(0, 1)) + re(g) + re(g):s(x)", data).fit()
    x = data.x.to_numpy()
    shapes = [np.mean((x - 0.5) ** 2), cubic_kernel(x, x).diagonal().mean()]
    assert list(result.hyperparams.index) == ["scale", "re(g)", "re(g):s(x)"]
    assert result.hyperparams.estimate.iloc[2] == pytest.approx(result.variances[1:] @ shapes)


@misspecified
def test_only_what_is_estimated_is_listed():
    data = groups(3).assign(k=lambda d: np.round(np.exp(d.y / 2)))
    for formula, family, options, names in [
        ("y ~ s(x)", "gaussian", {"scale": 1.0}, []),
        ("y ~ s(x) + re(g)", "gaussian", {"method": "gcv"}, ["scale", "re(g)"]),
        ("k ~ s(x)", "poisson", {}, []),
        ("k ~ s(x) + re(g)", "poisson", {"smoothing": {"re(g)": 0.01}}, []),
        ("k ~ s(x) + re(g)", "poisson", {"method": "ubre"}, ["re(g)"]),
        ("k ~ s(x)", "nb", {}, ["alpha"]),
        ("k ~ s(x)", "nb", {"method": "gcv"}, ["alpha"]),
        ("I(k + 1) ~ s(x) + re(g)", "gamma", {}, ["scale", "re(g)"]),
    ]:
        result = SSANOVA(formula, data, family=family).fit(**options)
        table = result.hyperparams
        assert list(table.index) == names
        assert ((table.ci_lower <= table.estimate) & (table.estimate < table.ci_upper)).all()
        assert ("Hyperparameters" in str(result.summary())) == bool(names)


@pytest.mark.parametrize(
    "family, name, draw",
    [
        ("nb", "alpha", lambda rng, mean: rng.poisson(rng.gamma(2, mean / 2))),
        ("gamma", "scale", lambda rng, mean: rng.gamma(2, mean / 2)),
    ],
)
def test_a_familys_interval_is_as_wide_as_its_estimate_varies(family, name, draw):
    rng = np.random.default_rng(0)
    x = rng.random(500)
    result = SSANOVA("y ~ x", {"x": x, "y": draw(rng, np.exp(1 + x))}, family=family).fit()
    logs = np.log([result.refit(draw(rng, np.exp(1 + x))).hyperparams.loc[name] for _ in range(80)])
    assert np.mean(logs[:, 2] - logs[:, 1]) / 3.92 == pytest.approx(logs[:, 0].std(), rel=0.2)


def test_poisson_data_bound_alpha_from_above():
    rng = np.random.default_rng(0)
    data = {"x": rng.random(300), "y": rng.binomial(50, 0.1, 300)}
    estimate, lower, upper = SSANOVA("y ~ s(x)", data, family="nb").fit().hyperparams.loc["alpha"]
    assert lower <= estimate < 1e-4 < upper < 0.05


@misspecified
def test_the_summary_uses_its_own_level():
    result = SSANOVA("y ~ x", groups(0)).fit()
    assert f"{94 * result.scale / stats.chi2.ppf(0.05, 94):.4f}" in str(result.summary(alpha=0.1))


def test_files_of_version_1():
    folder = Path(__file__).parent / "saved" / "format-1"
    whole = ssanova.load(folder / "factors-lowrank.ssanova").hyperparams
    assert list(whole.index) == ["scale", "re(g)", "re(g):z"]
    assert np.isfinite(whole).all(axis=None)
    rowless = ssanova.load(folder / "thin-plate-lowrank.ssanova")
    assert_allclose(rowless.hyperparams.estimate, [rowless.scale, *rowless.variances])
    assert rowless.hyperparams.ci_lower.isna().all()
