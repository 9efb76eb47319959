"""Correlated slopes, curves by level and two marginals, against statsmodels and dense formulas."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, stats

import ssanova
from ssanova import SSANOVA, SSANOVAError, SSANOVAWarning, compare
from ssanova._formula.parser import parse

CORR = "corr(re(g), re(g):x)"


def simulate(root=((1, 0), (0.4, 0.5)), groups=25, seed=0):
    rng, n = np.random.default_rng(seed), 8 * groups
    data = pd.DataFrame({"g": np.arange(n) % groups, "x": rng.uniform(0, 3, n), "z": rng.random(n)})
    data["h"], own = rng.choice([*"abc"], n), rng.normal(size=(groups, 2)) @ np.transpose(root)
    f = own[data.g, 0] + (0.5 + own[data.g, 1]) * data.x
    curves = np.sin(np.select([data.h == "a", data.h == "b"], [2, 6], 12) * data.z)
    return data.assign(
        y=rng.normal(f, 0.5), k=rng.poisson(np.exp(f / 2)), c=rng.normal(curves, 0.2)
    )


DATA = simulate()


def deviance(data, columns, root, restricted=True):
    """Return -2 log likelihood of y ~ x with random effects of this root, at its best scale."""
    Z, X = columns @ root, np.column_stack([np.ones(len(data)), data.x])
    V = np.eye(len(data)) + Z @ Z.T * np.equal.outer(*[data.g.to_numpy()] * 2)
    products = np.column_stack([X, data.y]).T @ np.linalg.solve(V, np.column_stack([X, data.y]))
    n, fixed = len(data) - 2 * restricted, np.linalg.slogdet(products[:2, :2])[1]
    misfit = np.exp(np.linalg.slogdet(products)[1] - fixed)
    return np.linalg.slogdet(V)[1] + restricted * fixed + n * (1 + np.log(2 * np.pi * misfit / n))


@pytest.mark.parametrize(
    ("spelling", "labels", "correlated"),
    [
        ("(1 | g)", "re(g)", []),
        ("(1 | a/b)", "re(a) re(a):re(b)", []),
        ("(1 | a:b)", "re(a):re(b)", []),
        ("(x || g)", "re(g) re(g):x", []),
        ("(x | g)", "re(g) re(g):x", [2]),
        ("(1 + x + z | g) - re(g):z", "re(g) re(g):x", [2]),
        ("(1 | g) + (0 + x + np.log(z) | g)", "re(g) re(g):x re(g):np.log(z)", [2]),
        ("(x | a/b)", "re(a) re(a):x re(a):re(b) re(a):re(b):x", [2, 2]),
    ],
)
def test_lme4s_spellings(spelling, labels, correlated):
    formula = parse(f"y ~ {spelling}")
    assert [term.label for term in formula.terms] == labels.split()
    assert [len(group) for group in formula.correlated] == correlated
    assert formula.intercept


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("engine", ["auto", "exact"])
def test_correlated_slopes_are_those_of_statsmodels(method, engine):
    ours = SSANOVA("y ~ x + (1 + x | g)", DATA).fit(method, engine=engine)
    theirs = smf.mixedlm("y ~ x", DATA, "~x", groups="g").fit(reml=method == "reml", gtol=1e-9)
    C, effects = theirs.cov_re.to_numpy(), pd.DataFrame(theirs.random_effects).T.to_numpy()
    expected = [theirs.scale, *C.diagonal(), C[0, 1] / np.sqrt(C[0, 0] * C[1, 1])]
    assert list(ours.hyperparams.index) == ["scale", "re(g)", "re(g):x", CORR]
    assert_allclose(ours.hyperparams.estimate, expected, rtol=2e-3)
    assert_allclose(ours.variances, C.diagonal(), rtol=2e-3)
    assert compare(ours).loglik.iloc[0] == pytest.approx(theirs.llf)
    parts = ours.components(DATA[:25].assign(x=1))[["re(g)", "re(g):x"]]
    assert_allclose(parts, effects, atol=2e-3)
    assert ours.edf.sum() == pytest.approx(ours.hat_diag.sum() - 1)


def test_an_unseen_group_has_the_variance_of_its_line():
    result, x = SSANOVA("y ~ x + (x | g)", DATA).fit(), np.array([0.0, 2.0])
    new = {"g": [99, 99], "x": x}
    _, a, b, r = result.hyperparams.estimate
    whole, fixed = (result.get_prediction(new, terms=own).se_mean for own in (None, ["1", "x"]))
    assert_allclose(whole**2 - fixed**2, a + 2 * r * np.sqrt(a * b) * x + b * x**2)


def test_the_origin_and_units_of_a_slope_do_not_matter():
    plain, moved = (SSANOVA(f"y ~ x + ({x} | g)", DATA).fit() for x in ("x", "I(1.7e9 + 1e3 * x)"))
    assert_allclose(moved.fittedvalues, plain.fittedvalues, atol=1e-5)
    assert_allclose(moved.bse, plain.bse, rtol=1e-5)


@pytest.mark.parametrize("slopes", ["h", "poly(x, 2)", "0 + h", "x * z"])
def test_factors_and_bases_have_a_column_each(slopes):
    import formulaic

    data = simulate(groups=12)
    columns = formulaic.model_matrix(slopes, data).to_numpy()
    result, q = SSANOVA(f"y ~ x + ({slopes} | g)", data).fit(), columns.shape[1]
    assert len(result.hyperparams) == 1 + q * (q + 1) // 2

    def loss(entries):
        root = np.zeros((q, q))
        root[np.tril_indices(q)] = entries
        return deviance(data, columns, root)

    best = optimize.minimize(loss, np.eye(q)[np.tril_indices(q)], tol=1e-4)
    assert -2 * compare(result).loglik.iloc[0] == pytest.approx(best.fun, abs=2e-3)
    root = np.zeros((q, q))
    root[np.tril_indices(q)] = best.x
    assert_allclose(result.variances / result.scale, np.sum(root**2, axis=1), rtol=0.05, atol=0.02)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("root", [((1, 0), (-0.4, 0)), ((0, 0), (0, 0)), ((0, 0), (0, 0.5))])
def test_a_fit_at_the_boundary_converges_and_says_so(root, seed):
    data = simulate(root, 10, seed)
    result, columns = SSANOVA("y ~ x + (x | g)", data).fit(), np.column_stack([data.x**0, data.x])
    fits = [
        optimize.minimize(lambda e: deviance(data, columns, np.array([[e[0], 0], e[1:]])), start)
        for start in ([1, 0, 1], [0.2, -0.2, 0.1])
    ]
    best = min(fits, key=lambda fit: fit.fun)
    assert result.converged
    assert -2 * compare(result).loglik.iloc[0] == pytest.approx(best.fun, abs=1e-4)
    is_singular = abs(best.x[0] * best.x[2]) < 1e-4
    assert ("boundary" in str(result.summary())) == is_singular
    assert (result.hyperparams.estimate[CORR] in (-1, 0, 1)) == is_singular


def test_a_slope_is_tested_with_its_correlation():
    data = simulate(((1, 0), (0.1, 0.1)))
    small, apart, large = (
        SSANOVA(f"y ~ x + ({own} g)", data).fit() for own in ("1 |", "x ||", "x |")
    )
    statistic, pvalue = compare(small, large).iloc[1, 3:]
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, [1, 2]).mean())
    assert_allclose(large.anova().loc["re(g):x"].iloc[1:], [statistic, pvalue], rtol=0.01)
    statistic, pvalue = compare(apart, large).iloc[1, 3:]
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 1))
    assert np.isnan(compare(large, apart).pvalue.iloc[1])


def test_correlated_slopes_of_counts_maximise_the_laplace_approximation():
    data = simulate(groups=10)
    result = SSANOVA("k ~ x + (x | g)", data, family="poisson").fit("ml")
    X = np.column_stack([data.x**0, data.x])

    def loss(e):
        Z = (np.eye(10)[data.g][:, :, None] * (X @ [[e[0], 0], e[1:]])[:, None]).reshape(80, 20)
        B, penalty, b = np.hstack([X, Z]), np.diag([0, 0] + [1] * 20), np.zeros(22)
        b[:2] = np.linalg.lstsq(X, np.log(data.k + 5))[0]
        for _ in range(25):
            H = B.T * (mean := np.exp(B @ b)) @ B + penalty
            b += np.linalg.solve(H, B.T @ (data.k - mean) - penalty @ b)
        return (
            b[2:] @ b[2:]
            + np.linalg.slogdet(H[2:, 2:])[1]
            - 2 * stats.poisson.logpmf(data.k, mean).sum()
        )

    best = optimize.minimize(loss, [0.3, 0.1, 0.2], tol=1e-4)
    assert -2 * compare(result).loglik.iloc[0] == pytest.approx(best.fun, abs=2e-3)


@pytest.mark.parametrize(("formula", "family"), [("k", "poisson"), ("I(1 * (y > 1))", "binomial")])
def test_a_familys_correlation_is_found_again_at_its_fixed_variances(formula, family):
    model = SSANOVA(f"{formula} ~ x + (x | g)", simulate(groups=40, seed=1), family=family)
    free = model.fit()
    held = model.fit(smoothing=free.smoothing)
    assert held.score == pytest.approx(free.score, abs=1e-6)
    assert_allclose(held.hyperparams.estimate[CORR], free.hyperparams.estimate[CORR], atol=2e-3)


@pytest.mark.parametrize("engine", ["exact", "lowrank"])
@pytest.mark.parametrize(
    "term",
    ["s(z, domain=(0, 1){})", "s(z, period=1{})", "s(z, x, m=1, domain=(0, 3){})", "tp(z, x{})"],
)
def test_curves_by_level_are_separate_fits_given_the_scale(engine, term):
    with warnings.catch_warnings(action="ignore", category=SSANOVAWarning):
        result = SSANOVA(f"c ~ h + {term.format(', by=h')}", DATA).fit(engine=engine, scale=0.1)
        for _, own in DATA.groupby("h"):
            alone = SSANOVA(f"c ~ {term.format('')}", own).fit(scale=0.1).get_prediction()
            shift = (result.predict(own) - alone.predicted_mean) / alone.se_mean
            assert np.sqrt(np.mean(shift**2)) < (1e-3 if engine == "exact" else 0.1)
    assert len(result.smoothing) == 3


def test_curves_by_level_are_reported_and_saved(tmp_path):
    result = SSANOVA("c ~ h + s(z, by=h)", DATA).fit(engine="lowrank")
    assert list(result.smoothing.index) == [f"s(z, by=h)[{level}]" for level in "abc"]
    assert result.smoothing.is_monotonic_decreasing
    assert result.anova().pvalue["s(z, by=h)"] < 1e-20
    assert result.effect("s(z,by=h)", DATA.assign(h="b")).predicted_mean.mean() == pytest.approx(
        0, abs=1e-9
    )
    assert len(result.plot("s(z, by=h)").get_legend().get_texts()) == 3
    result.save(tmp_path / "model", rows=False)
    assert_allclose(ssanova.load(tmp_path / "model").predict(DATA), result.fittedvalues)
    with pytest.warns(SSANOVAWarning, match=r"Write h \+ s\(z, by=h\)"):
        SSANOVA("c ~ s(z, by=h)", DATA)


def test_by_a_number_is_a_varying_coefficient():
    by, written = (SSANOVA(f"c ~ s(z) + {own}", DATA).fit() for own in ("s(z, by=x)", "x + s(z):x"))
    pd.testing.assert_frame_equal(by.anova(), written.anova())
    assert by.predict(terms="s(z, by=x)").equals(written.predict(terms="s(z):x"))


@pytest.mark.parametrize(
    ("written", "same", "labels"),
    [
        ("s(z, m=2) + re(h):s(z, m=1)", "s(z) + re(h):s(I(z), m=1)", ["s(z)", "re(h):s(z)"]),
        (
            "s(z, period=1) + s(z, period=0.4)",
            "s(z, period=1) + s(I(z), period=0.4)",
            ["s(z)", "s(z, period=0.4)"],
        ),
        (
            "s(z, m=2, period=1) + re(h):s(z, m=1)",
            "s(z, period=1) + re(h):s(I(z), m=1, period=1)",
            ["s(z)", "re(h):s(z)"],
        ),
        ("s(z, m=1) + re(h):s(z, m=1.0)", "s(z, m=1) + re(h):s(z)", ["s(z)", "re(h):s(z)"]),
    ],
)
def test_options_that_are_written_out_differently_give_two_marginals(written, same, labels):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The errors look")
        ours, theirs = (SSANOVA(f"c ~ {own}", DATA).fit() for own in (written, same))
    assert list(ours.edf.index) == labels
    assert_allclose(ours.components(), theirs.components(), atol=1e-8)
    assert_allclose(ours.predict(terms=written.split(" + ")[1]), ours.components().iloc[:, 2])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x | g", "outside parentheses"),
        ("(s(x) | g)", r"re\(g\):s\(x\)"),
        ("(x | )", "groups on its right"),
        ("(0 | g)", "terms on its left"),
        ("z * (x | g)", "in a product"),
        ("(x | g) + (z | g)", "in two groups"),
        ("(x + I(2 * x) | g)", "collinear"),
        ("s(z, by='h')", "without quotes"),
        ("s(z, by=h):s(x, by=g)", "by=a:b"),
        ("h + s(z) + s(z, by=h)", "m=1"),
    ],
)
def test_what_cannot_be_meant_is_refused(terms, message):
    with pytest.raises(SSANOVAError, match=message):
        SSANOVA(f"y ~ {terms}", DATA)


def test_part_of_a_correlated_group_cannot_be_fixed():
    model = SSANOVA("y ~ x + (x | g)", DATA)
    with pytest.raises(SSANOVAError, match="all of them or for none"):
        model.fit(smoothing={"re(g)": 1.0})
    result = model.fit()
    assert_allclose(
        model.fit(smoothing=result.smoothing).hyperparams.estimate,
        result.hyperparams.estimate,
        1e-3,
    )
