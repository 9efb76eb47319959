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
from ssanova._engines.protocol import Posterior, WorkingModel
from ssanova._fitting import repose
from ssanova._fitting.estimate import Estimate
from ssanova._inference.null_distribution import NullDistribution, logdet_discount
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._linalg import Array, solve_lower, squared_norm, thin_qr
from ssanova._messages import advance
from ssanova._optimize.criteria import Criterion
from ssanova._optimize.multistart import MultiStart
from ssanova._optimize.problem import Problem, rounding_floor
from ssanova._optimize.ray import grid_minimum
from ssanova._optimize.search import Search
from ssanova._optimize.smoothing import SmoothingObjective

_TOLERANCE = 0.01  # of the search without a term, as a deviance
_HIGHEST = 1e10  # of t, for a term whose subspaces each have unit trace
_CONFOUNDED = 1e-11  # an eigenvalue of such a term that is only rounding error


def term_tests(
    quadratic: Quadratic, estimate: Estimate, fixed: Array, edf: pd.Series, df: float
) -> pd.DataFrame:
    """Test each term on the fit's quadratic, with any correlation or working weights held still.

    ``fixed`` has the θ_i that the caller chose, and NaN elsewhere. ``df`` is that of the scale, and
    infinite if the scale is known.
    """
    data = quadratic.data
    design, scale = data.design, estimate.scale if np.isinf(df) else None
    model = repose.cheapest(estimate, quadratic) if design.subspaces else None
    rows = []
    for term in edf.index:
        advance("tests")
        own = _subspaces_of(design, term)
        if model is not None and model.problem.kernel_traces[own].any():
            others = _null_theta(model.problem, estimate.posterior.theta, own, fixed, scale)
            rows.append(_likelihood_ratio_test(model, design, term, others, scale))
        else:
            rows.append(_wald_test(data, estimate, term, df))
    tests = pd.DataFrame(rows, edf.index, ["statistic", "pvalue"], dtype=float)
    return pd.concat([edf, tests], axis=1)


def _subspaces_of(design: Design, term: str) -> Array:
    return np.array([part.term == term for part in design.subspaces], dtype=bool)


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
    return np.maximum(
        others, MultiStart(SmoothingObjective(problem, search)).run([others]).best.theta
    )


def _likelihood_ratio_test(
    model: WorkingModel, design: Design, term: str, others: Array, scale: float | None
) -> tuple[float, float]:
    """Test a term's subspaces together with its columns of S, given the ``others``' θ.

    The subspaces share one variance ratio t, in proportions that the response has no part in.
    """
    problem = model.problem
    own, columns = _subspaces_of(design, term), design.column_terms == term
    traces, factor = problem.kernel_traces, problem.factor(others)
    ray = factor.ray(np.divide(1, traces, out=np.zeros(len(own)), where=own & (traces > 0)))
    criterion, mu = Criterion("reml", problem.n, problem.n_fixed, scale=scale), ray.eigenvalues
    misfit = float(ray.misfit(criterion, np.zeros(1))[0])
    if columns.any():
        misfit += _sum_of_squares(model.posterior(factor.solution), columns)

    # Below this range the ratio hardly changes. A confounded term gets a range where it is nil.
    limits = (0.02 / float(np.linalg.norm(mu)), _HIGHEST) if mu.max() > _CONFOUNDED else (0.5, 1.0)
    pieces = design.subspaces[int(own.argmax())].pieces
    is_spline = any(design.marginals[index].space.decay for index, _ in pieces)

    def loss(t: Array) -> Array:
        return ray.loss(criterion, t) - is_spline * logdet_discount(
            np.log1p(np.outer(t, mu)).sum(axis=1)
        )

    least = loss(np.array([0.0, grid_minimum(loss, *limits, 1e-4)])).min()
    statistic = float(criterion.loss(misfit, 0.0) - least)
    if statistic < 1e-12 * problem.n:
        return 0.0, 1.0
    m, contrasts = int(columns.sum()), int(criterion.n_effective)
    law = NullDistribution(mu, limits, m, contrasts, scale is not None, is_spline)
    return statistic, law.tail(statistic)
