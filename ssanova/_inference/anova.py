"""A test that each term is zero.

A term with a penalised part gets a likelihood ratio test (Crainiceanu and Ruppert, 2004), in which
the other terms are random effects with their θ held still (Greven et al., 2008). The term's own θ
is found afresh, and the null distribution allows for that. Any other term gets Wald's F test.
"""

import numpy as np
import pandas as pd
from scipy import special

from ssanova._design.dataset import Dataset
from ssanova._design.design import Design
from ssanova._engines.exact.problem import KernelProblem, project_off
from ssanova._engines.lowrank.model import LowRankPosterior, LowRankSetup
from ssanova._engines.lowrank.problem import FeatureProblem
from ssanova._engines.posterior import Posterior, Setup
from ssanova._fitting.estimation import Estimate
from ssanova._fitting.gaussian import Smoother
from ssanova._inference.null_distribution import NullDistribution, rebate
from ssanova._linalg import Array, cholesky, gram, matmul, solve_lower, squared_norm, thin_qr
from ssanova._messages import advance
from ssanova._optimize.criteria import Criterion
from ssanova._optimize.multistart import minimize
from ssanova._optimize.problem import Problem, rounding_floor
from ssanova._optimize.ray import Ray, Tridiagonal, grid_minimum
from ssanova._optimize.search import Search

_FEW_ROWS = 400
_TOLERANCE = 0.01  # of the search without a term, as a deviance
_HIGHEST = 1e10  # of t, for a term whose subspaces each have unit trace
_CONFOUNDED = 1e-11  # an eigenvalue of such a term that is only rounding error


def term_tests(
    data: Dataset, estimate: Estimate, fixed: Array, edf: pd.Series, df: float
) -> pd.DataFrame:
    """Test each term on Gaussian data, which for a family are the final working data.

    ``fixed`` has the θ_i that the caller chose, and NaN elsewhere. ``df`` is that of the scale, and
    infinite if the scale is known.
    """
    design, scale = data.design, estimate.scale if np.isinf(df) else None
    setup = _pose(data, estimate) if design.subspaces else None
    rows = []
    for term in edf.index:
        advance("tests")
        own = _subspaces_of(design, term)
        if setup is not None and setup.problem.sizes[own].any():
            others = _null_theta(setup.problem, estimate.posterior.theta, own, fixed, scale)
            rows.append(_likelihood_ratio_test(setup, design, term, others, scale))
        else:
            rows.append(_wald_test(data, estimate, term, df))
    tests = pd.DataFrame(rows, edf.index, ["statistic", "pvalue"], dtype=float)
    return pd.concat([edf, tests], axis=1)


def _subspaces_of(design: Design, term: str) -> Array:
    return np.array([part.term == term for part in design.subspaces], dtype=bool)


def _pose(data: Dataset, estimate: Estimate) -> Setup:
    """Pose the fit's problem again, in the cheapest form that is accurate at its θ."""
    posterior = estimate.posterior
    if not isinstance(posterior, LowRankPosterior):
        automatic = np.full(len(posterior.theta), np.nan)
        search = Search("reml", fixed=posterior.theta, start=automatic)
        engine = "auto" if data.n > _FEW_ROWS else "exact"
        return Smoother(data, search, engine, automatic).fit(data, thorough=False).setup
    features = posterior.features
    if not estimate.family.is_linear:  # the fit's Gram matrix has the weights of an earlier step
        return LowRankSetup.of(data, features)
    blank = FeatureProblem(posterior.reduced, np.zeros(features.width + 1), data.n, 0.0)
    return LowRankSetup(features, np.zeros(len(posterior.d)), blank).responding(data)


def _rounding(data: Dataset) -> float:
    """Return a sum of squares that rounding in the response could account for."""
    sample = data.survey.sample
    mean_square = float(np.average(sample.y**2, weights=sample.weights))
    return 100 * rounding_floor(mean_square * sample.weights.mean() * data.n)


def _sum_of_squares(posterior: Posterior, columns: Array) -> float:
    """Return d'V⁻¹d for some unpenalised coefficients, whose covariance is σ²V."""
    R = thin_qr(posterior.fixed_root()[:, columns])[1]
    return squared_norm(solve_lower(R.T, posterior.d[columns]))


def _wald_test(data: Dataset, estimate: Estimate, term: str, df: float) -> tuple[float, float]:
    columns = data.design.column_terms == term
    squares, m = _sum_of_squares(estimate.posterior, columns), int(columns.sum())
    if squares <= _rounding(data):
        return 0.0, 1.0
    F = squares / (m * estimate.scale)
    return F, special.chdtrc(m, m * F) if np.isinf(df) else special.fdtrc(m, df, F)


def _null_theta(
    problem: Problem, theta: Array, own: Array, fixed: Array, scale: float | None
) -> Array:
    """Return the other subspaces' θ: as fitted, or as they would be without ``own`` if larger.

    Where inputs are correlated, a null term can take over another's signal, and the fitted θ alone
    would make it look needed.
    """
    others, fixed = np.where(own, 0.0, theta), np.where(own, 0.0, fixed)
    if not theta[own].any() or not np.isnan(fixed).any():
        return others
    search = Search("reml", fixed, others, scale=scale, tol=_TOLERANCE)
    return np.maximum(others, minimize(problem, search, thorough=False).best.theta)


def _likelihood_ratio_test(
    setup: Setup, design: Design, term: str, others: Array, scale: float | None
) -> tuple[float, float]:
    """Test a term's subspaces together with its columns of S, given the ``others``' θ.

    The subspaces share one variance ratio t, in proportions that the response has no part in.
    """
    problem = setup.problem
    own, columns = _subspaces_of(design, term), design.column_terms == term
    direction = np.divide(1, problem.sizes, out=np.zeros(len(own)), where=own & (problem.sizes > 0))
    if isinstance(problem, KernelProblem):
        ray, eigenvalues, misfit = _whiten_kernels(problem, others, direction)
    else:
        assert isinstance(problem, FeatureProblem)
        ray, eigenvalues, misfit = _whiten_features(problem, others, direction)
    if columns.any():
        without = setup.posterior(problem.evaluate(others, "reml").solution)
        misfit += _sum_of_squares(without, columns)

    criterion = Criterion("reml", problem.n, problem.n_fixed, scale=scale)
    mu = np.maximum(eigenvalues, 0)
    # Below this range the ratio hardly changes. A confounded term gets a range where it is nil.
    limits = (0.02 / float(np.linalg.norm(mu)), _HIGHEST) if mu.max() > _CONFOUNDED else (0.5, 1.0)
    pieces = design.subspaces[int(own.argmax())].pieces
    is_spline = any(design.marginals[index].space.decay for index, _ in pieces)

    def loss(t: Array) -> Array:
        return ray.loss(criterion, t) - is_spline * rebate(np.log1p(np.outer(t, mu)).sum(axis=1))

    least = loss(np.array([0.0, grid_minimum(loss, *limits, 1e-4)])).min()
    statistic = float(criterion.loss(misfit, 0.0) - least)
    if statistic < 1e-12 * problem.n:
        return 0.0, 1.0
    m, contrasts = int(columns.sum()), int(criterion.n_effective)
    law = NullDistribution(mu, limits, m, contrasts, scale is not None, is_spline)
    return statistic, law.tail(statistic)


def _whiten_kernels(
    problem: KernelProblem, others: Array, direction: Array
) -> tuple[Ray, Array, float]:
    """Whiten by the model with θ = ``others``, and project off S.

    Return the criteria along the ``direction``, its eigenvalues, and the misfit at its origin.
    """
    V = problem.combine(others)
    V[np.diag_indices_from(V)] += 1
    L = cholesky(V)
    F, z = thin_qr(solve_lower(L, problem.F))[0], solve_lower(L, problem.z)
    z = z - matmul(F, matmul(F.T, z))
    T = Tridiagonal.of(project_off(F, solve_lower(L, solve_lower(L, problem.combine(direction)).T)))
    return Ray(T, z, problem.rest, features=False), T.eigenvalues, squared_norm(z) + problem.rest


def _whiten_features(
    problem: FeatureProblem, others: Array, direction: Array
) -> tuple[Ray, Array, float]:
    """Do what `_whiten_kernels` does, by eliminating the other features from the Gram matrix."""
    root, G = problem.reduced.scaled(others + direction)
    rest, own = (np.repeat(theta > 0, problem.reduced.ranks) for theta in (others, direction))
    b, H = root * problem.b, G[np.ix_(rest, rest)]
    H[np.diag_indices_from(H)] += 1
    L = cholesky(H)
    shared, explained = solve_lower(L, G[np.ix_(rest, own)]), solve_lower(L, b[rest])
    misfit = max(problem.total - squared_norm(explained), 1e-14 * problem.total)
    T = Tridiagonal.of(G[np.ix_(own, own)] - gram(shared))
    ray = Ray(T, b[own] - matmul(explained, shared), misfit, features=True)
    return ray, T.eigenvalues, misfit
