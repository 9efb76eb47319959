"""A model for the error variance, against the dense restricted likelihood and invariances."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ssanova
from ssanova import SSANOVA, Monotone, SSANOVAError, compare
from ssanova.sklearn import SSANOVARegressor


def simulate(n=300, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.random((n, 3)), columns=["x", "z", "w"]).assign(g=np.arange(n) % 10)
    data = data.assign(w=data.w + 0.5, variance=np.exp(2 * np.sin(5 * data.z) - 3))
    return data.assign(y=rng.normal(np.sin(5 * data.x), np.sqrt(data.variance / data.w)))


DATA = simulate()


def fit(variance="~ s(z)", data=DATA, formula="y ~ s(x)", **options):
    return SSANOVA(formula, data, variance=variance, weights="w").fit(**options)


def test_linear_models_maximise_the_restricted_likelihood():
    data = DATA[:40].assign(y=DATA.y - np.sin(5 * DATA.x))
    X, Z = (np.vander(data[name], 3) for name in "xz")

    def loss(gamma):
        root = np.sqrt(data.w * np.exp(-Z @ gamma)).to_numpy()
        R = np.linalg.qr(root[:, None] * np.column_stack([X, data.y]), "r").diagonal()
        return R[-1] ** 2 + np.log(R[:-1] ** 2).sum() - 2 * np.log(root).sum()

    best = optimize.minimize(loss, [0, 0, -3]).x
    result = fit("~ z + I(z**2)", data, "y ~ x + I(x**2)")
    assert_allclose(result.predict(which="scale"), np.exp(Z @ best), rtol=0.02)
    spread = np.sqrt(np.exp(Z @ best) / data.w)
    assert result.llf == pytest.approx(stats.norm.logpdf(result.resid, 0, spread).sum(), abs=0.25)


def test_a_constant_variance_is_the_plain_fit():
    plain, constant = fit(None), fit("~ 1")
    for which in ("mean", "scale"):
        assert_allclose(constant.predict(which=which), plain.predict(which=which), 1e-3, 1e-4)
    assert_allclose(compare(plain, constant).iloc[:, :3].diff().iloc[1], 0, atol=0.02)


def test_the_mean_is_the_weighted_fit_and_the_variance_is_found():
    result = fit("~ s(z) + s(x)")
    weighted = SSANOVA("y ~ s(x)", DATA, weights=DATA.w / result.predict(which="scale")).fit()
    frames = (own.get_prediction().summary_frame() for own in (result, weighted))
    assert_allclose(*(own.iloc[:, :4] for own in frames), atol=2e-3)
    band = result.get_prediction(which="scale").summary_frame()
    assert DATA.variance.between(band.mean_ci_lower, band.mean_ci_upper).mean() > 0.85
    assert "obs_ci_lower" not in band
    tests = result.anova().pvalue
    assert tests["variance: s(z)"] < 1e-10 < 0.01 < tests["variance: s(x)"]
    assert result.effect("variance: s(z)").predicted_mean.mean() == pytest.approx(0, abs=1e-9)
    assert [ax.get_ylabel() for ax in result.plot()][1] == "log variance: s(z)"
    assert "variance: s(z)" in str(result.summary())
    assert list(result.grid(n=2)) == ["x", "z"]
    assert result.plot_curves("z", which="scale").lines


def test_intervals_follow_the_variance():
    new = simulate(9_000, 1)
    found = fit(data=simulate(1_000)).get_prediction(new, weights="w").summary_frame()
    covered = new.y.between(found.obs_ci_lower, found.obs_ci_upper)
    assert_allclose(covered.groupby(pd.qcut(new.z, 3), observed=True).mean(), 0.95, atol=0.02)
    assert "obs_ci_lower" not in fit().get_prediction(new[["x"]]).summary_frame()


def test_the_check_names_the_remedy_and_compare_finds_it_needed():
    plain, modelled, larger = (
        fit(own, formula="y ~ s(x) + z") for own in (None, "~ s(z)", "~ s(z) + s(x)")
    )
    assert "variance='~ s(z)'" in plain.check().advice["changing variance"]
    assert not modelled.check().advice.any()
    table = compare(plain, modelled, larger)
    assert table.pvalue.iloc[1] < 1e-10 < 0.01 < table.pvalue.iloc[2]
    assert table.aic.iloc[1] < table.aic.iloc[0] - 50


def test_every_way_to_the_fit_agrees(tmp_path):
    data = DATA.assign(z=DATA.z.mask(DATA.index == 3))
    model = {"variance": "~ s(z) + re(g) + offset(w / 9)", "formula": "y ~ s(x) + re(g)"}
    exact, low = (fit(data=data, engine=own, **model) for own in ("exact", "lowrank"))
    lazy = fit(data=dd.from_pandas(data, npartitions=2), **model)
    exact.save(tmp_path / "whole")
    low.save(tmp_path / "bare", rows=False)
    loaded = [ssanova.load(tmp_path / name) for name in ("whole", "bare")]
    wanted = exact.get_prediction(data[:9]).summary_frame()
    for other in (low, lazy, *loaded, loaded[0].refit(data.y)):
        assert other.nobs == len(data) - 1
        assert_allclose(other.get_prediction(data[:9]).summary_frame(), wanted, atol=0.01)
        assert list(other.hyperparams.index) == ["scale", "re(g)", "variance: re(g)"]
        assert other.anova().pvalue["variance: s(z)"] < 1e-10
    assert_allclose(lazy.wresid.compute(), low.wresid, atol=1e-3)
    assert_allclose(lazy.predict(which="scale").compute(), low.predict(which="scale"), 1e-2)
    regressor = SSANOVARegressor("s(x)", variance="~ s(z)").fit(DATA, DATA.y, DATA.w)
    assert_allclose(regressor.predict(DATA), fit().fittedvalues)


def test_the_mean_may_be_constrained():
    data = DATA.assign(y=DATA.y - np.sin(5 * DATA.x) + np.tanh(10 * DATA.x))
    result = SSANOVA("y ~ s(x)", data, variance="~ s(z)", constraints=Monotone("x")).fit()
    assert np.diff(result.predict(result.grid("x"))).min() > -1e-6
    assert result.converged


@pytest.mark.parametrize("variance", ["y ~ z", 0.5, "~ s(nowhere)"])
def test_what_is_no_formula_of_the_inputs_is_refused(variance):
    with pytest.raises(SSANOVAError, match=r"variance= must|nowhere"):
        fit(variance)
