"""Comparisons between fits and unconditional intervals, against dense formulas and statsmodels."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

from ssanova import AR1, SSANOVA, Monotone, SSANOVAError, SSANOVAWarning, compare, load

from marks import misspecified

pytestmark = misspecified
ENGINES = pytest.mark.parametrize("engine", ["exact", "lowrank"])


def simulate(n=96):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(n), "z": 50 * rng.random(n), "t": np.arange(n)})
    data["g"], data["h"], data["w"] = data.t % 8, np.resize([*"abc"], n), rng.uniform(1, 2, n)
    f = np.sin(5 * data.x) + rng.normal(0, 0.5, 8)[data.g]
    mean = np.exp(f + 1)
    return data.assign(y=rng.normal(f, 0.6), k=rng.poisson(mean), size=rng.gamma(4, mean / 4))


DATA = simulate()
Z = np.eye(8)[DATA.g]


def fits(*formulas, data=DATA, fit=(), **options):
    return [SSANOVA(formula, data, **options).fit(**dict(fit)) for formula in formulas]


def test_linear_models_get_statsmodels_likelihood_ratio_and_aic():
    formulas = "y ~ x", "y ~ poly(x, 3) + h"
    small, large = (
        smf.wls(f.replace("poly(x, 3)", "x + I(x**2) + I(x**3)"), DATA, weights=DATA.w).fit()
        for f in formulas
    )
    table = compare(*fits(*formulas, weights="w"))
    assert list(table) == ["edf", "loglik", "aic", "statistic", "pvalue"]
    assert list(table.index) == list(formulas)
    assert_allclose(
        table.iloc[:, :3], [[2, small.llf, small.aic + 2], [6, large.llf, large.aic + 2]]
    )
    assert_allclose(table.iloc[:, 3:], [[np.nan] * 2, large.compare_lr_test(small)[:2]])


@ENGINES
@pytest.mark.parametrize("method", ["reml", "ml", "gcv"])
def test_loglik_of_a_mixed_model_is_that_of_statsmodels(engine, method):
    options = {"engine": engine, "method": method}
    plain, mixed, wider = fits("y ~ z", "y ~ z + re(g)", "y ~ z + x + re(g)", fit=options)
    by_reml, by_ml = (smf.mixedlm("y ~ z", DATA, groups="g").fit(reml=own) for own in (1, 0))
    same, different = compare(plain, mixed), compare(mixed, wider)
    assert same.loglik.iloc[1] == pytest.approx(
        (by_ml if method == "ml" else by_reml).llf, abs=1e-3
    )
    assert same.pvalue.iloc[1] == pytest.approx(stats.chi2.sf(same.statistic.iloc[1], 1) / 2)
    assert different.attrs["method"] == "ml"
    assert different.loglik.iloc[0] == pytest.approx(by_ml.llf, abs=1e-3)


@pytest.mark.parametrize("scale", [None, 0.4])
def test_restricted_loglik_with_correlated_errors(scale):
    (result,) = fits("y ~ z + re(g)", errors=AR1("t"), fit={"scale": scale})
    R = result.hyperparams.estimate["rho"] ** np.abs(np.subtract.outer(*[np.arange(96)] * 2))
    V, X = result.scale * R + result.variances.iloc[0] * Z @ Z.T, sm.add_constant(DATA.z).to_numpy()
    density = stats.multivariate_normal(X @ result.params, V).logpdf(DATA.y)
    expected = density - np.linalg.slogdet(X.T @ np.linalg.solve(V, X) / (2 * np.pi))[1] / 2
    assert compare(result).loglik.iloc[0] == pytest.approx(expected)


def laplace(family, y, X, variance, parameter, restricted):
    """Return the log likelihood of a random intercept under a log link, and the mode."""
    laws = {
        "poisson": lambda m: (stats.poisson.logpmf(y, m), y - m, m),
        "gamma": lambda m: (
            stats.gamma.logpdf(y, 1 / parameter, scale=m * parameter),
            (y / m - 1) / parameter,
            y / m / parameter,
        ),
        "negativebinomial": lambda m: (
            stats.nbinom.logpmf(y, 1 / parameter, 1 / (1 + parameter * m)),
            (y - m) / (1 + parameter * m),
            m * (1 + parameter * y) / (1 + parameter * m) ** 2,
        ),
    }
    B, M = np.hstack([X, Z]), X.shape[1]
    penalty, b = np.diag([0] * M + [1 / variance] * 8), np.linalg.lstsq(B, np.log(y + 0.5))[0]
    for _ in range(12):
        density, score, weights = laws[family](np.exp(B @ b))
        H = B.T * weights @ B + penalty
        b += np.linalg.solve(H, B.T @ score - penalty @ b)
    integrated = np.s_[0 if restricted else M :]
    prior = stats.norm.logpdf(b[M:], 0, np.sqrt(variance)).sum()
    return density.sum() + prior - np.linalg.slogdet(H[integrated, integrated] / 2 / np.pi)[1] / 2


@ENGINES
@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("family", ["poisson", "gamma", "negativebinomial"])
def test_a_family_maximises_the_laplace_approximation(family, method, engine):
    response, X = "size" if family == "gamma" else "k", sm.add_constant(DATA.z).to_numpy()
    options = {"method": method, "engine": engine}
    (result,) = fits(f"{response} ~ z + re(g)", family=family, fit=options)
    y = DATA[response].to_numpy()
    best = optimize.minimize(
        lambda p: -laplace(family, y, X, *np.exp(p), method == "reml"), [-1, -1]
    )
    assert compare(result).loglik.iloc[0] == pytest.approx(-best.fun, abs=1e-3)
    theta = np.exp(best.x[0] - best.x[1] * (family == "gamma"))
    assert 1 / (96 * result.smoothing.iloc[0]) == pytest.approx(theta, rel=0.01)


def test_the_coding_of_the_unpenalised_columns_does_not_matter():
    plain = compare(*fits("y ~ h + x", "y ~ h + s(x)"))
    recoded = compare(*fits("y ~ h + x", "y ~ C(h, Helmert) + s(I(1000 * x))"))
    assert recoded.attrs["method"] == "reml"
    assert_allclose(recoded, plain, rtol=1e-5)


@pytest.mark.parametrize(
    ("small", "large", "free", "bounded"),
    [
        ({"formula": "y ~ x"}, {"formula": "y ~ s(x)"}, 0, 1),
        ({"formula": "y ~ s(z)"}, {"formula": "y ~ s(x) * s(z)"}, 2, 4),
        ({"formula": "y ~ x"}, {"formula": "y ~ x", "errors": AR1("t")}, 1, 0),
        (
            {"formula": "y ~ x", "errors": AR1("t", rho=0.5)},
            {"formula": "y ~ x", "errors": AR1("t")},
            1,
            0,
        ),
        (
            {"formula": "k ~ x", "family": "poisson"},
            {"formula": "k ~ x", "family": "negativebinomial"},
            0,
            1,
        ),
        ({"formula": "y ~ s(x)"}, {"formula": "y ~ x"}, None, None),
        ({"formula": "y ~ s(x)"}, {"formula": "y ~ s(z) + x"}, None, None),
        ({"formula": "y ~ s(x, m=1)"}, {"formula": "y ~ s(x) + h"}, None, None),
        ({"formula": "y ~ x + offset(w)"}, {"formula": "y ~ s(x)"}, None, None),
        ({"formula": "y ~ x", "errors": AR1("t")}, {"formula": "y ~ s(x)"}, None, None),
        ({"formula": "size ~ x"}, {"formula": "size ~ s(x)", "family": "gamma"}, None, None),
        ({"formula": "y ~ x"}, {"formula": "y ~ s(x)", "constraints": [Monotone("x")]}, None, None),
    ],
)
def test_only_nested_models_are_tested(small, large, free, bounded):
    table = compare(*(SSANOVA(data=DATA, **own).fit() for own in (small, large)))
    statistic, pvalue = table.iloc[1, 3:]
    assert np.isfinite(table.aic).all()
    if free is None:
        assert np.isnan([statistic, pvalue]).all()
        return
    assert statistic == pytest.approx(2 * table.loglik.diff().iloc[1])
    df = np.arange(bounded + 1)
    tails = np.nan_to_num(stats.chi2.sf(statistic, free + df))
    assert pvalue == pytest.approx(stats.binom.pmf(df, bounded, 0.5) @ tails)


@ENGINES
def test_unconditional_variance_and_aic_follow_from_refits(engine):
    model, new = SSANOVA("y ~ s(x) + re(g)", DATA), DATA[:5]
    result = model.fit(engine=engine, scale=0.5, rank=None if engine == "exact" else 20)
    rank = None if engine == "exact" else 20

    def at(*step):
        smoothing = result.smoothing * np.exp(0.02 * np.array(step))
        return model.fit(engine=engine, scale=0.5, rank=rank, smoothing=smoothing)

    steps = np.eye(2)
    J = np.array([(at(*e).fittedvalues - at(*-e).fittedvalues) / 0.04 for e in steps])
    corners = [(1, 1, 1), (1, -1, -1), (-1, 1, -1), (-1, -1, 1)]
    H = [
        [sum(c * 96 * at(*(a * e + b * f)).score for a, b, c in corners) / 0.04**2 for e in steps]
        for f in steps
    ]
    extra = np.einsum("in,ij,jn->n", J, 2 * np.linalg.inv(H), J)
    plain, wide = (result.get_prediction(new, unconditional=own).se_mean for own in (False, True))
    assert_allclose(wide**2 - plain**2, extra[:5], rtol=0.02)
    assert compare(result).aic.iloc[0] - result.aic == pytest.approx(
        2 * extra.sum() / 0.5, rel=0.02
    )
    draws = result.simulate(new, 20_000, seed=0, unconditional=True)
    assert_allclose(draws.std(axis=1), wide, rtol=0.02)


def test_unconditional_differences_slopes_and_fixed_smoothing():
    chosen, held = (
        SSANOVA("k ~ s(x)", DATA, family="poisson").fit(smoothing=s) for s in (None, 1e-4)
    )
    for ask in (
        lambda r, u: r.difference(DATA[:4], DATA[4:8], unconditional=u),
        lambda r, u: r.derivative(DATA[:4], "x", unconditional=u),
    ):
        assert (ask(chosen, True).se_mean > ask(chosen, False).se_mean).all()
        assert_allclose(ask(held, True).se_mean, ask(held, False).se_mean)


def test_a_term_that_is_estimated_as_zero_still_costs():
    data = DATA.assign(y=DATA.y - (DATA.y - np.sin(5 * DATA.x)).groupby(DATA.g).transform("mean"))
    small, large = fits("y ~ s(x)", "y ~ s(x) + re(g)", data=data)
    assert np.isinf(large.smoothing["re(g)"])
    table = compare(small, large)
    assert table.aic.diff().iloc[1] > 0
    assert table.pvalue.iloc[1] == 1


def test_row_order_and_dask_do_not_matter():
    formulas, options = ("y ~ s(x)", "y ~ s(x) + h"), {"engine": "lowrank"}
    small, large = fits(*formulas, fit=options)
    shuffled = fits(formulas[1], data=DATA.sample(frac=1, random_state=0), fit=options)
    assert_allclose(compare(small, *shuffled), compare(small, large), rtol=1e-5)
    lazy = fits(*formulas, data=dd.from_pandas(DATA, 3), fit=options)
    assert_allclose(compare(*lazy), compare(small, large), rtol=1e-3)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"data": DATA[1:]}, "has 96 and another 95"),
        ({"formula": "np.log(k + 1) ~ x"}, "same response"),
        ({"data": DATA.assign(k=DATA.k[::-1].to_numpy())}, "values of k"),
        ({"weights": "w"}, "weights"),
        ({"family": "poisson"}, "cannot be compared"),
    ],
)
def test_fits_to_other_observations_are_refused(other, message):
    first = {"formula": "k ~ x", "data": DATA}
    with pytest.raises(SSANOVAError, match=message):
        compare(SSANOVA(**first).fit(), SSANOVA(**first | other).fit())


def test_what_is_no_fit_with_rows_is_refused(tmp_path):
    (result,) = fits("y ~ s(x)", fit={"rank": 8})
    result.save(tmp_path / "model", rows=False)
    with pytest.raises(SSANOVAError, match="saved without"):
        compare(result, load(tmp_path / "model"))
    with pytest.raises(SSANOVAError, match=r"compare\(\*results\)"):
        compare([result, result])


def surface(noise):
    rng = np.random.default_rng(0)
    x, z = rng.random((2, 40))
    return pd.DataFrame({"x": x, "z": z, "y": rng.normal(np.sin(5 * x) * np.cos(3 * z), noise)})


def thin_plate_loglik(data, theta):
    """Return the normal log likelihood of y ~ tp(x, z), at the best plane and scale."""
    sites, n = data[["x", "z"]].to_numpy(), len(data)
    S, r = np.c_[np.ones(n), sites], np.linalg.norm(sites - sites[:, None], axis=2)
    P = np.eye(n) - S @ np.linalg.pinv(S)
    V = np.eye(n) + theta * P @ (r**2 * np.log(r + np.eye(n)) / (8 * np.pi)) @ P
    e = P @ data.y
    return stats.multivariate_normal(cov=V * (e @ np.linalg.solve(V, e)) / n).logpdf(e)


@ENGINES
def test_a_likelihood_without_a_maximum_has_no_loglik_and_no_test(engine):
    data = surface(0.01)
    assert np.all(np.diff([thin_plate_loglik(data, 10.0**k) for k in range(10)]) > 0)
    results = fits("y ~ x", "y ~ tp(x, z)", data=data, fit={"engine": engine})
    with pytest.warns(SSANOVAWarning, match="has no maximum"):
        line, plate = compare(*results).itertuples()
    assert line.loglik == pytest.approx(smf.ols("y ~ x", data).fit().llf)
    assert np.isnan([plate.loglik, plate.statistic, plate.pvalue]).all()
    assert plate.aic < line.aic


def test_loglik_of_a_thin_plate_is_the_mode_of_the_normal_likelihood():
    data = surface(0.3)
    mode = optimize.minimize_scalar(lambda k: -thin_plate_loglik(data, 10**k), bounds=(0, 4))
    table = compare(*fits("y ~ x", "y ~ tp(x, z)", data=data, fit={"engine": "exact"}))
    assert table.loglik.iloc[1] == pytest.approx(-mode.fun, abs=1e-4)


def test_an_interpolant_whose_likelihood_is_bounded_keeps_its_loglik():
    options = {"method": "ml", "engine": "exact"}
    (result,) = fits("y ~ gp(x, z, range=0.5)", data=surface(0), fit=options)
    assert result.df_resid < 0.01
    assert np.isfinite(compare(result).loglik.item())
