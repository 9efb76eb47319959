"""A test that each term is zero.

A term with a penalised part gets a likelihood ratio test (Crainiceanu and Ruppert, 2004), in which
the other terms are random effects at their fitted θ (Greven et al., 2008). The term's own θ is
found afresh, and the null distribution allows for that. Any other term gets Wald's F test.
"""

import numpy as np
import pandas as pd
from scipy import special

from ssanova._design.dataset import Dataset
from ssanova._engines.estimation import Estimate
from ssanova._engines.exact import ExactSetup, exact_sites
from ssanova._engines.lowrank import LowRankPosterior, LowRankSetup
from ssanova._engines.posterior import Posterior
from ssanova._linalg import Array, cholesky, gram, matmul, solve_lower, squared_norm, thin_qr
from ssanova._messages import advance
from ssanova._results.null_distribution import tail_probability
from ssanova._solvers.criteria import Criterion
from ssanova._solvers.features import FeatureProblem
from ssanova._solvers.kernels import KernelProblem, project_off
from ssanova._solvers.ray import Ray, Tridiagonal

_HIGHEST = 1e10  # of t, for a term whose subspaces each have unit trace
_CONFOUNDED = 1e-13  # an eigenvalue of such a term that is only rounding error


def term_tests(data: Dataset, estimate: Estimate, edf: pd.Series, df: float) -> pd.DataFrame:
    """Test each term on Gaussian data, which for a family are the final working data.

    ``df`` is that of the scale, and infinite if the scale is known.
    """
    design, posterior = data.design, estimate.posterior
    setup = _pose(data, estimate) if design.subspaces else None
    rows = []
    for term in edf.index:
        advance("tests")
        columns = design.column_terms == term
        own = np.array([part.term == term for part in design.subspaces], dtype=bool)
        if setup is not None and setup.problem.sizes[own].any():
            scale = estimate.scale if np.isinf(df) else None
            rows.append(_likelihood_ratio_test(setup, posterior.theta, own, columns, scale))
        else:
            rows.append(_wald_test(posterior, columns, estimate.scale, df))
    tests = pd.DataFrame(rows, edf.index, ["statistic", "pvalue"], dtype=float)
    return pd.concat([edf, tests], axis=1)


def _pose(data: Dataset, estimate: Estimate) -> ExactSetup | LowRankSetup:
    """Pose the fit's problem again, with its Gram matrix if that has the data's weights."""
    posterior = estimate.posterior
    if not isinstance(posterior, LowRankPosterior):
        sites = exact_sites(data)
        assert sites is not None
        return ExactSetup.of(data, sites)
    features = posterior.features
    if not estimate.family.is_linear:
        return LowRankSetup.of(data, features)
    blank = FeatureProblem(posterior.reduced, np.zeros(features.width + 1), data.n, 0.0)
    return LowRankSetup(features, np.zeros(len(posterior.d)), blank).responding(data)


def _sum_of_squares(posterior: Posterior, columns: Array) -> float:
    """Return d'V⁻¹d for some unpenalised coefficients, whose covariance is σ²V."""
    R = thin_qr(posterior.fixed_root()[:, columns])[1]
    return squared_norm(solve_lower(R.T, posterior.d[columns]))


def _wald_test(
    posterior: Posterior, columns: Array, scale: float, df: float
) -> tuple[float, float]:
    if not (m := int(columns.sum())):
        return 0.0, 1.0
    F = _sum_of_squares(posterior, columns) / (m * scale)
    return F, special.chdtrc(m, m * F) if np.isinf(df) else special.fdtrc(m, df, F)


def _likelihood_ratio_test(
    setup: ExactSetup | LowRankSetup, theta: Array, own: Array, columns: Array, scale: float | None
) -> tuple[float, float]:
    """Test the subspaces ``own`` together with some ``columns`` of S.

    The subspaces share one variance ratio t, in proportions that the response has no part in.
    """
    problem, m, others = setup.problem, int(columns.sum()), np.where(own, 0.0, theta)
    direction = np.divide(1, problem.sizes, out=np.zeros(len(own)), where=own & (problem.sizes > 0))
    if isinstance(problem, KernelProblem):
        ray, eigenvalues, misfit = _whiten_kernels(problem, others, direction)
    else:
        ray, eigenvalues, misfit = _whiten_features(problem, others, direction)
    criterion = Criterion("reml", problem.n, problem.n_fixed, scale=scale)
    highest = _HIGHEST if eigenvalues.max() > _CONFOUNDED else 1.0
    best = ray.loss(criterion, np.array([0.0, ray.minimize(criterion, highest, 1e-4)])).min()
    if m:
        without = setup.posterior(problem.evaluate(others, "reml").solution)
        misfit += _sum_of_squares(without, columns)
    statistic = float(criterion.loss(misfit, 0.0) - best)
    if statistic < 1e-12 * problem.n:
        return 0.0, 1.0
    contrasts, known = int(criterion.n_effective), scale is not None
    return statistic, tail_probability(statistic, eigenvalues, highest, m, contrasts, known)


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
