"""`ssanova.matrix` against hat matrices formed by brute force."""

import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from ssanova import SSANOVA, SSANOVAError, SSANOVAWarning
from ssanova.matrix import fit_kernels, fit_penalized, fit_ridge, fit_variance_components

CRITERIA = {
    "reml": {"method": "reml"},
    "ml": {"method": "ml"},
    "gcv": {"method": "gcv"},
    "gcv-1.4": {"method": "gcv", "alpha": 1.4},
    "ubre": {"method": "ubre", "scale": 0.1},
}
every_criterion = pytest.mark.parametrize("options", CRITERIA.values(), ids=CRITERIA)


@dataclass
class Case:
    """A call of one of the functions, with the S and Q_i that it amounts to."""

    function: object
    y: np.ndarray
    arguments: tuple
    S: np.ndarray
    Q: list
    rebuild: object

    def fit(self, y=None, **options):
        return self.function(self.y if y is None else y, *self.arguments, **options)

    def brute_force(self, smoothing, weights=None, method="reml", alpha=1.0, scale=None):
        """Return the score, σ² and A from Gu and Wahba's equations 10 and 11."""
        n, M = self.S.shape
        root = np.ones(n) if weights is None else np.sqrt(weights)
        parts = zip(self.Q, np.atleast_1d(smoothing), strict=True)
        V = np.eye(n) + np.outer(root, root) * sum(Q / (n * lam) for Q, lam in parts)
        F2 = scipy.linalg.null_space((root[:, None] * self.S).T) if M else np.eye(n)
        D = F2.T @ V @ F2
        P, y = F2 @ np.linalg.solve(D, F2.T), root * self.y
        A, rss, trace = (np.eye(n) - P) * root / root[:, None], y @ P @ P @ y, n - np.trace(P)
        if method == "gcv":
            return n * rss / (n - alpha * trace) ** 2, rss / (n - trace), A
        if method == "ubre":
            return (rss + 2 * scale * trace) / n, scale, A
        D = V if method == "ml" else D
        return y @ P @ y / n * np.exp(np.linalg.slogdet(D)[1] / len(D)), y @ P @ y / len(D), A


def kernel_case(k, with_S=True, n=60):
    rng = np.random.default_rng(k)
    x = rng.uniform(size=(k, n))
    Q = [np.exp(-((u - u[:, None]) ** 2) / 0.1) + 0.05 * np.minimum.outer(u, u) for u in x]
    y = np.sin(6 * x).sum(axis=0) + 0.3 * rng.normal(size=n)
    S = np.column_stack([np.ones(n), x[0]])[:, : 2 * with_S]

    def rebuild(result):
        return S @ result.params + sum(q @ c for q, c in zip(Q, result.coefficients, strict=True))

    return Case(fit_kernels, y, (S if with_S else None, Q), S, Q, rebuild)


def ridge_case(p, n=40):
    rng = np.random.default_rng(p)
    X = rng.normal(size=(n, p)) * 0.8 ** np.arange(p).clip(max=20)
    y = X @ rng.normal(size=p) + 0.3 * rng.normal(size=n)
    return Case(fit_ridge, y, (X,), X[:, :0], [X @ X.T], lambda result: X @ result.params)


def penalized_case(p, n=50):
    rng = np.random.default_rng(p)
    t, grid = rng.uniform(size=(n, 1)), np.linspace(0, 1, p)
    X = np.exp(-(((t - grid) / 0.1) ** 2)) * 5 / p
    P = np.diff(np.eye(p), 2) @ np.diff(np.eye(p), 2).T
    y = X @ np.sin(7 * grid) + 0.3 * rng.normal(size=n)
    S, Q = X @ np.vander(grid, 2), X @ np.linalg.pinv(P, 1e-12, hermitian=True) @ X.T
    return Case(fit_penalized, y, (X, P), S, [Q], lambda result: X @ result.params)


def variance_case(levels, sparse, n=60):
    rng = np.random.default_rng(sum(levels))
    B = [np.eye(q)[rng.integers(q, size=n)] for q in levels]
    X = np.column_stack([np.ones(n), rng.normal(size=n)])
    y = X @ [3, 1] + sum(b @ rng.normal(size=b.shape[1]) for b in B) + 0.3 * rng.normal(size=n)

    def rebuild(result):
        return X @ result.params + sum(b @ e for b, e in zip(B, result.random_effects, strict=True))

    given = [scipy.sparse.csr_matrix(b) for b in B] if sparse else B
    return Case(fit_variance_components, y, (X, given), X, [b @ b.T for b in B], rebuild)


SINGLE = {
    "kernel": kernel_case(1),
    "kernel-without-S": kernel_case(1, with_S=False),
    "ridge": ridge_case(8),
    "wide-ridge": ridge_case(90),
    "penalized": penalized_case(15),
    "wide-penalized": penalized_case(70),
    "one-way": variance_case([9], sparse=False),
    "sparse-one-way": variance_case([9], sparse=True),
    "wide-one-way": variance_case([70], sparse=True),
}
CASES = SINGLE | {
    "kernels": kernel_case(3),
    "kernels-without-S": kernel_case(2, with_S=False),
    "crossed": variance_case([9, 5], sparse=False),
    "sparse-crossed": variance_case([9, 5], sparse=True),
    "wide-crossed": variance_case([6, 58], sparse=True),
}
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
every_single = pytest.mark.parametrize("case", SINGLE.values(), ids=SINGLE)


@every_case
@every_criterion
@pytest.mark.parametrize("weighted", [False, True])
def test_fit_is_the_brute_force_minimum(case, options, weighted):
    weights = np.random.default_rng(0).uniform(0.5, 2, len(case.y)) if weighted else None
    result = case.fit(weights=weights, **options)
    score, scale, A = case.brute_force(result.smoothing, weights, **options)
    assert result.converged
    assert_allclose([result.score, result.scale], [score, scale], rtol=1e-6)
    assert_allclose(result.fittedvalues, A @ case.y, atol=1e-6)
    assert_allclose(result.resid, case.y - A @ case.y, atol=1e-6)
    assert_allclose(case.rebuild(result), A @ case.y, atol=1e-6)
    assert_allclose(result.hat_diag, A.diagonal(), atol=1e-6)
    assert_allclose(result.df_resid, len(A) - np.trace(A), atol=1e-6)
    for step in np.vstack([np.eye(len(case.Q)), -np.eye(len(case.Q))]):
        nearby = case.brute_force(result.smoothing * 1.1**step, weights, **options)[0]
        assert nearby >= score * (1 - 1e-7)


@every_single
@every_criterion
def test_curve(case, options):
    result = case.fit(**options)
    truth = np.cos(np.arange(len(case.y)))
    assert result.score <= result.curve().score.min() * (1 + 1e-9)
    curve = result.curve(np.ravel(result.smoothing) * [0.3, 1, 50, np.inf], truth=truth)
    for row in curve.itertuples():
        score, _, A = case.brute_force(row.smoothing, **options)
        error = np.mean((truth - A @ case.y) ** 2)
        assert_allclose([row.score, row.trace, row.error], [score, np.trace(A), error], 1e-6, 1e-9)


@pytest.mark.parametrize("method", ["reml", "ml", "gcv", "ubre"])
@pytest.mark.parametrize("name", ["ridge", "wide-ridge", "sparse-one-way"])
def test_curve_at_zero_is_its_limit(name, method):
    curve = CASES[name].fit(**CRITERIA[method]).curve([0, 1e-10, 1e-6])
    if name != "wide-ridge" and method in ("reml", "ml"):
        assert np.inf == curve.score[0] > curve.score[1] > 2 * curve.score[2]
    else:
        assert_allclose(curve.score[0], curve.score[1], rtol=1e-4)
    assert_allclose(curve.trace[0], curve.trace[1], rtol=1e-5)


@every_single
def test_limits_bound_the_search(case):
    best = np.ravel(case.fit().smoothing)[0]
    for limits, wanted in [((5, np.inf), 5), ((0, 0.2), 0.2), ((0.1, 10), 1)]:
        found = case.fit(limits=best * np.array(limits)).smoothing
        assert_allclose(found, wanted * best, rtol=1e-4)


@every_case
def test_many_responses(case):
    Y = np.column_stack([case.y, case.y[::-1], 3 * case.y + 1])
    together = case.fit(Y, method="gcv")
    for j, y in enumerate(Y.T):
        alone = case.fit(y, method="gcv")
        for name in ["score", "scale", "smoothing", "edf", "params", "fittedvalues", "hat_diag"]:
            assert_allclose(getattr(together, name)[..., j], getattr(alone, name), 1e-9, 1e-12)
        assert_allclose(together.history.loc[j], alone.history, rtol=1e-9)
    if len(case.Q) == 1:
        assert_allclose(together.curve([1.0], truth=y).loc[2], alone.curve([1.0], truth=y))


@every_case
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_of_y(case, unit):
    assert_allclose(case.fit(case.y * unit).fittedvalues / unit, case.fit().fittedvalues, atol=1e-4)


@every_case
@pytest.mark.parametrize("method", ["reml", "gcv"])
def test_response_in_the_null_space(case, method):
    y = case.S @ np.full(case.S.shape[1], 7.0)
    result = case.fit(y, method=method)
    assert_allclose(result.fittedvalues, y, atol=1e-9)
    assert 0 <= result.score < 1e-20
    if case.function is not fit_penalized:  # whose S is computed, so that y is a little outside it
        assert np.all(np.isinf(result.smoothing))


@every_case
def test_smoothing_is_taken_back_and_results_pickle(case):
    result = pickle.loads(pickle.dumps(case.fit()))
    assert_allclose(case.fit(smoothing=result.smoothing).hat_diag, result.hat_diag, atol=1e-10)


@pytest.mark.parametrize("algorithm", ["newton", "gu-wahba"])
@pytest.mark.parametrize("method", ["reml", "gcv"])
def test_iterates_do_not_depend_on_the_scale_of_a_kernel(algorithm, method):
    case, units = CASES["kernels"], np.array([1e-12, 1.0, 1e12])
    plain = case.fit(method=method, algorithm=algorithm)
    Q = np.array(case.Q) * units[:, None, None]
    scaled = fit_kernels(case.y, case.S, Q, method, algorithm=algorithm)
    assert len(plain.history) > 1
    assert_allclose(scaled.history.score, plain.history.score, rtol=1e-7)
    assert_allclose(scaled.history[[0, 1, 2]] / units, plain.history[[0, 1, 2]], rtol=1e-4)


def test_callback_start_and_maxiter():
    case, steps = CASES["kernels"], []
    result = case.fit(callback=steps.append, start=[1.0, 0.1, 1.0], smoothing={1: 0.002})
    assert [step.score for step in steps] == result.history.score.tolist()
    assert_allclose(result.history.loc[0, [0, 1, 2]], [1.0, 0.002, 1.0])
    assert_allclose(steps[-1].fitted, result.fittedvalues)
    with pytest.warns(SSANOVAWarning, match="did not converge"):
        assert not case.fit(start=1.0, maxiter=1).converged


def test_start_chooses_among_local_minima():
    x = np.linspace(0, 1, 100)
    y = np.sin(4 * x) + 0.3 * np.sin(90 * x) + 0.05 * np.random.default_rng(0).normal(size=100)
    arguments = y, np.vander(x, 2), [np.abs(x - x[:, None]) ** 3], "gcv"
    best, smooth = fit_kernels(*arguments), fit_kernels(*arguments, start=1e-2)
    assert smooth.edf[0] < 10 < best.edf[0] and best.score < smooth.score
    assert best.curve(smooth.smoothing * [0.9, 1, 1.1]).score.argmin() == 1


@pytest.mark.parametrize("method", ["reml", "gcv"])
@pytest.mark.parametrize("grouped", [False, True])
def test_raw_thin_plate_matrix_gives_the_formulas_fit(method, grouped):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"u": rng.uniform(size=70), "v": rng.uniform(size=70)})
    g = np.arange(70) % 7
    data = data.assign(g=g, y=np.sin(5 * data.u * data.v) + g % 3 + 0.1 * rng.normal(size=70))
    r = np.hypot(*(data[c].to_numpy() - data[[c]].to_numpy() for c in "uv"))
    Q = [r**2 * np.log(r + (r == 0)) / (8 * np.pi), g == g[:, None]][: 1 + grouped]
    data["y"] -= 0 if grouped else g % 3
    S = np.column_stack([np.ones(70), data.u, data.v])
    result = fit_kernels(data.y, S, Q, method)
    wanted = SSANOVA("y ~ tp(u, v)" + " + re(g)" * grouped, data).fit(method)
    assert_allclose(result.smoothing, wanted.smoothing, rtol=2e-3)
    assert_allclose(result.fittedvalues, wanted.fittedvalues, atol=1e-4)
    rebuilt = S @ result.params + np.einsum("kij,kj->i", np.array(Q), result.coefficients)
    assert_allclose(rebuilt, result.fittedvalues, atol=1e-8)
    with pytest.raises(SSANOVAError, match=r"Q\[0\] is not positive semi-definite, as method='ml'"):
        fit_kernels(data.y, S, Q, "ml")


def test_kernels_with_nothing_to_add_are_dropped():
    case = CASES["kernel"]
    idle = [np.zeros_like(case.Q[0]), case.S @ case.S.T]
    result = fit_kernels(case.y, case.S, [*case.Q, *idle])
    assert_allclose(result.smoothing, [*case.fit().smoothing, np.inf, np.inf], rtol=1e-3)
    for Q in idle:
        assert_allclose(fit_kernels(case.y, case.S, Q).params, np.linalg.lstsq(case.S, case.y)[0])


def test_unbounded_likelihood_takes_its_interior_mode():
    case = CASES["wide-ridge"]
    X = case.arguments[0] - case.arguments[0].mean(axis=0)
    result = fit_ridge(case.y, X, "ml", intercept=True)
    assert result.curve([0]).score[0] == 0
    assert result.curve(result.smoothing * np.array([0.9, 1, 1.1])).score.argmin() == 1


def test_intercept_is_an_unpenalised_column():
    y, (X,) = CASES["ridge"].y + 1e6, CASES["ridge"].arguments
    wanted = fit_penalized(y, np.column_stack([np.ones(len(y)), X]), np.diag([0] + [1] * 8))
    assert wanted.nullity == 1
    assert_allclose(fit_ridge(y, X, intercept=True).params, wanted.params, rtol=1e-5)


@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_null_space_is_found_in_any_units(order):
    case = CASES["wide-penalized"]
    X, D, units = case.arguments[0], np.diff(np.eye(70), order).T, np.geomspace(1e-2, 1e2, 70)
    plain = fit_penalized(case.y, X, D.T @ D, nullity=order)
    scaled = fit_penalized(case.y, X * units, 1e-20 * (D * units).T @ (D * units))
    assert scaled.nullity == order
    assert_allclose(scaled.params * units, plain.params, atol=1e-4)


def test_penalty_whose_eigenvalues_fade_into_rounding():
    x, y = np.linspace(0, 1, 60), CASES["kernel"].y
    K = np.exp(-((x - x[:, None]) ** 2) / 0.02)
    with pytest.warns(SSANOVAWarning, match="Pass nullity="):
        assert fit_penalized(y, K, K).nullity == 0
    found, wanted = fit_penalized(y + x, K, K, nullity=0), fit_kernels(y + x, None, [K])
    assert_allclose(found.fittedvalues, wanted.fittedvalues, atol=1e-5)


@pytest.mark.parametrize("method", ["reml", "gcv"])
def test_level_criterion_takes_the_smoothest_fit(method):
    assert fit_ridge(CASES["kernel"].y, np.eye(60), method).smoothing == np.inf


def test_zero_penalty_is_least_squares():
    y, (X,) = CASES["ridge"].y, CASES["ridge"].arguments
    assert_allclose(fit_penalized(y, X, np.zeros((8, 8))).params, np.linalg.lstsq(X, y)[0])


def test_truncation_ratio_says_when_truncation_matters():
    case = CASES["wide-penalized"]
    whole, slight, heavy = (case.fit(method="gcv", truncate=t) for t in [None, 1e-10, 0.05])
    assert whole.truncation_ratio == 1 > slight.truncation_ratio > 0.999 > heavy.truncation_ratio
    assert_allclose(slight.params, whole.params, atol=1e-4)
    assert slight.curve([0]).trace[0] < whole.curve([0]).trace[0]
    assert abs(heavy.score / whole.score - 1) > 1e-3


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_balanced_variances_are_those_of_the_analysis_of_variance(form):
    rng = np.random.default_rng(1)
    table = 2 * rng.normal(size=(12, 1)) + rng.normal(size=(12, 5))
    within, between = table.var(axis=1, ddof=1).mean(), table.mean(axis=1).var(ddof=1)
    B = form(np.repeat(np.eye(12), 5, axis=0))
    result = fit_variance_components(table.ravel(), np.ones(60), [B])
    assert_allclose([*result.variances, result.scale], [between - within / 5, within], rtol=1e-5)


def test_tall_sparse_blocks_need_no_kernel():
    rng, n = np.random.default_rng(0), 50_000
    B = [scipy.sparse.eye_array(q, format="csr")[rng.integers(q, size=n)] for q in (200, 50)]
    effects = [2 * rng.normal(size=200), rng.normal(size=50)]
    y = B[0] @ effects[0] + B[1] @ effects[1] + rng.normal(size=n)
    result = fit_variance_components(y, np.ones(n), B)
    assert_allclose(result.variances, [e.var(ddof=1) for e in effects], rtol=0.03)


def test_zero_weight_drops_the_row():
    case, keep = CASES["kernels"], np.arange(60) % 7 > 0
    wanted = fit_kernels(case.y[keep], case.S[keep], [Q[keep][:, keep] for Q in case.Q])
    assert_allclose(case.fit(weights=keep).fittedvalues, wanted.fittedvalues)


@pytest.mark.parametrize("order", "CF")
def test_arguments_are_not_changed(order):
    case = CASES["penalized"]
    given = [np.array(A, order=order) for A in (case.y, case.S, case.Q[0], *case.arguments)]
    before, (y, S, Q, X, P) = [A.copy() for A in given], given
    for method in ["reml", "ml"]:
        fit_kernels(y, S, Q, method)
        fit_kernels(y, S, [Q, Q], method)
        fit_ridge(y, X, method)
        fit_penalized(y, X, P, method, truncate=1e-9)
        fit_variance_components(y, S, [X, X], method)
    for A, B in zip(given, before, strict=True):
        assert_array_equal(A, B)


y, one, eye = np.arange(6.0) ** 2, np.ones(6), np.eye(6)
huge = scipy.sparse.eye_array(200_000, format="csr")
REFUSALS = {
    "y has 1 NaN": lambda: fit_ridge([1, np.nan, 2], eye[:3]),
    "y must be a vector": lambda: fit_ridge([], eye),
    "real numbers": lambda: fit_ridge(y, eye * 1j),
    "X must be an array": lambda: fit_ridge(y, list("abcdef")),
    "X has no columns": lambda: fit_ridge(y, eye[:, :0]),
    "a row for each of the 6": lambda: fit_ridge(y, eye[:5]),
    "none may be negative": lambda: fit_ridge(y, eye, weights=-one),
    "one value for each": lambda: fit_ridge(y, eye, weights=[1, 2]),
    "lower < upper": lambda: fit_ridge(y, eye, limits=(2, 1)),
    "Did you mean 'gcv'": lambda: fit_ridge(y, eye, "gvc"),
    "needs the error variance": lambda: fit_ridge(y, eye, "ubre"),
    "too close to zero": lambda: fit_ridge(y, eye, smoothing=1e-320),
    "from 0 to inf": lambda: fit_ridge(y, eye).curve([-1]),
    "truth= has 6 columns": lambda: fit_ridge(y, eye).curve(truth=eye),
    r"Q\[1\] must be 6 × 6": lambda: fit_kernels(y, one, [eye, eye[:5, :5]]),
    r"Q\[0\] has 36 NaN": lambda: fit_kernels(y, one, [eye * np.nan]),
    "not symmetric": lambda: fit_kernels(y, one, [np.tri(6)]),
    "even off the columns of S": lambda: fit_kernels(y, one, [eye, np.diag(y - 9)]),
    "Q is empty": lambda: fit_kernels(y, one, []),
    "list of matrices": lambda: fit_kernels(y, one, None),
    "columns at 1 are zero or": lambda: fit_kernels(y, np.ones((6, 2)), [eye]),
    "6 columns for 6 rows": lambda: fit_kernels(y, eye, [eye]),
    "by position": lambda: fit_kernels(y, one, [eye], smoothing={"a": 1}),
    "does not support several": lambda: fit_kernels(y, one, [eye, eye], limits=(0, 1)),
    "needs one smoothing parameter": lambda: CASES["kernels"].fit().curve(),
    "Rows for 1 kernels": lambda: fit_kernels(np.ones(200_000), None, [huge]),
    "Penalised columns": lambda: fit_variance_components(np.ones(200_000), None, [huge]),
    "lesser of rows and columns": lambda: fit_ridge(np.ones(200_000), huge),
    "penalty is not positive": lambda: fit_penalized(y, eye, -eye),
    "not determined": lambda: fit_penalized(y, eye - 1 / 6, eye - 1 / 6),
    "has dimension 1": lambda: fit_penalized(y, eye, eye - 1 / 6, nullity=2),
    "share below 1": lambda: fit_penalized(y, eye, eye, truncate=100),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pytest.raises(SSANOVAError, match=message):
        REFUSALS[message]()
