"""Both forms of the problem, against the textbook scores and their finite differences."""

import numpy as np
import pytest
import scipy.linalg

from ssanova._engines.exact.one_kernel import OneKernelProblem
from ssanova._engines.exact.problem import KernelProblem
from ssanova._engines.lowrank.problem import FeatureProblem
from ssanova._engines.lowrank.reduced import Reduced
from ssanova._optimize.criteria import Criterion
from ssanova._optimize.objective import Iterate

RNG = np.random.default_rng(1)
N, M, RANKS = 45, 3, np.array([4, 12, 7])
S = RNG.normal(size=(N, M))
ZS = [RNG.normal(size=(N, rank)) / (1 + np.arange(rank)) for rank in RANKS]
Y = ZS[0].sum(axis=1) + RNG.normal(size=N)
THETA = np.array([0.7, 0.05, 2.0])
CRITERIA = {
    "reml": Criterion("reml", N, M),
    "reml, known scale": Criterion("reml", N, M, scale=1.3),
    "ml": Criterion("ml", N, M),
    "gcv": Criterion("gcv", N, M),
    "gcv, alpha": Criterion("gcv", N, M, alpha=1.4),
    "ubre": Criterion("ubre", N, M, alpha=1.2, scale=0.8),
}


def kernel_problem():
    return KernelProblem(Y, S, np.array([Z @ Z.T for Z in ZS]))


def feature_problem():
    X = np.column_stack([S, *ZS, Y])
    products = X.T @ X
    return FeatureProblem(Reduced.of(products[:-1, :-1], RANKS), products[-1], N, Y @ Y)


def textbook_score(criterion, theta):
    V = np.eye(N) + sum(t * Z @ Z.T for t, Z in zip(theta, ZS, strict=True))
    F = scipy.linalg.null_space(S.T)
    D = F.T @ V @ F
    residual = F @ np.linalg.solve(D, F.T)  # I - A
    rss, trace, form = np.sum((residual @ Y) ** 2), N - np.trace(residual), Y @ residual @ Y
    if criterion.method == "gcv":
        return rss / N / (1 - criterion.alpha * trace / N) ** 2
    if criterion.method == "ubre":
        return rss / N + 2 * criterion.alpha * criterion.scale * trace / N
    if criterion.method == "ml":
        return form / N * np.linalg.det(V) ** (1 / N)
    if criterion.scale:
        return (form / criterion.scale + np.log(np.linalg.det(D))) / N
    return form / N * np.linalg.det(D) ** (1 / (N - M))


@pytest.mark.parametrize("make", [kernel_problem, feature_problem])
@pytest.mark.parametrize("criterion", CRITERIA.values(), ids=CRITERIA)
class TestEveryCriterion:
    @pytest.mark.parametrize("theta", [THETA, THETA * [1, 0, 1]], ids=["inside", "on the bound"])
    def test_score_gradient_and_hessian(self, make, criterion, theta):
        found = make().factor(theta).evaluate(criterion.method)
        got = criterion.score_jet(Iterate.of(theta, criterion, found).loss)
        steps = np.diag(1e-4 * THETA)

        def slopes(at):
            ends = [[textbook_score(criterion, at + sign * h) for h in steps] for sign in (1, -1)]
            return np.subtract(*ends) / (2 * np.diag(steps))

        curvature = [(slopes(theta + h) - slopes(theta - h)) / (2 * h.sum()) for h in steps]
        assert got.value == pytest.approx(textbook_score(criterion, theta), rel=1e-10)
        np.testing.assert_allclose(got.gradient, slopes(theta), rtol=1e-5)
        np.testing.assert_allclose(got.hessian, curvature, rtol=1e-4, atol=1e-5)

    def test_the_ray_scores_every_multiple(self, make, criterion):
        if criterion.method == "ml":
            criterion = CRITERIA["reml"]  # whose ray starts the search under ML
        multiples = np.array([1e-3, 1.0, 50.0])
        got = criterion.score(make().ray(THETA).loss(criterion, multiples))
        np.testing.assert_allclose(got, [textbook_score(criterion, t * THETA) for t in multiples])


@pytest.mark.parametrize("method", ["reml", "ml", "gcv"])
def test_probes_and_surrogates_change_only_the_hessian(method):
    exact, probed, helped = kernel_problem(), kernel_problem(), kernel_problem()
    probed.exact_hessian = helped.exact_hessian = False
    helped.surrogate = feature_problem
    wanted, rough, close = (
        p.factor(THETA).evaluate(method).complexity for p in (exact, probed, helped)
    )
    np.testing.assert_allclose(rough.gradient, wanted.gradient)
    np.testing.assert_allclose(rough.hessian.diagonal(), wanted.hessian.diagonal(), rtol=0.5)
    np.testing.assert_allclose(close.hessian, wanted.hessian, rtol=1e-8)


@pytest.mark.parametrize("method", ["reml", "ml", "gcv"])
@pytest.mark.parametrize("theta", [0.0, 0.7, 1e4])
def test_one_decomposition_gives_what_the_inverse_gives(method, theta):
    problem = KernelProblem(Y, S, np.array([ZS[1] @ ZS[1].T]))
    wanted, got = (
        p.factor(np.array([theta])).evaluate(method) for p in (problem, OneKernelProblem(problem))
    )
    for a, b in zip(
        [*got.misfit, *got.complexity], [*wanted.misfit, *wanted.complexity], strict=True
    ):
        np.testing.assert_allclose(a, b, rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(got.solution.d, wanted.solution.d, rtol=1e-7)
    np.testing.assert_allclose(got.solution.coefficients, wanted.solution.coefficients, atol=1e-9)
