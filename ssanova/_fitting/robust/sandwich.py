"""Give a finished fit its sandwich covariance.

With V the model's covariance and J the variance of the score, it is V (J + Σ_i δ_i / θ_i) V. The
second part is the bias of smoothing, under a prior whose variance in subspace i is θ_i times that
subspace's own scale δ_i. If the model is right, the whole is its posterior covariance.

Uneven weights and few clusters leave little to choose θ by, and a real curve often comes out as a
line, whose band would miss it. So the sandwich is the jackknife's for a fit with slightly rougher
curves, under the prior of Chung et al. (2013) that keeps θ from zero, plus the square of the gap to
that fit.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from ssanova._engines.lowrank.model import LowRankModel
from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._engines.lowrank.problem import FeatureProblem
from ssanova._engines.lowrank.robust import Sandwich
from ssanova._engines.posterior import linear_predictor
from ssanova._fitting.estimate import Estimate
from ssanova._fitting.robust.meat import Meat
from ssanova._fitting.robust.smoothing import chosen
from ssanova._fitting.robust.units import Units
from ssanova._linalg import Array, gram, matmul, square_root, thin_qr
from ssanova._objectives.information import Information

# For each subspace of a curve. Without it, bands for weak curves cover as little as 70%. At one or
# more, a subspace with a single direction would have no limit.
_MORE_EDF = 0.9
_STEP = 1e-5  # of a central difference in a family's parameter
_UNSEEN = 1e-9  # a share of the model's variance of a score, which no unit has shown

_ALONE = (
    "Some coefficients rest on a single {unit}, or there are more of them than of {unit}s, so the "
    "data cannot show their robust errors. They have the model's own errors, which may be too "
    "small. Pool such levels, or write re(g) for their factor."
)


def _family_scores(estimate: Estimate, meat: Meat) -> Array:
    """Return each row's score in the family's own parameters, (parameters, rows)."""
    rows, likelihood = meat.units.observed.data.rows, estimate.likelihood
    eta, weights = linear_predictor(meat.posterior, rows), rows.unsampled.weights
    values = np.array([parameter.value for parameter in likelihood.parameters])

    def loglik(values: Array) -> Array:
        family = likelihood.family.at(values)
        deviance = family.deviance_at(rows.y, eta, weights)
        return rows.sampled(family.saturated(rows.y, weights, 1.0) - deviance / 2)

    steps = _STEP * np.eye(len(values))
    return np.array([loglik(values + h) - loglik(values - h) for h in steps]) / (2 * _STEP)


def _with_cut_points(estimate: Estimate, meat: Meat) -> tuple[Array, Array]:
    """Return the whitener and the spread, with further rows for any parameters that move f."""
    if (correction := estimate.correction) is None:
        return meat.whitener, meat.spread
    slopes = np.array([cast(LowRankPosterior, slope).coefficients for slope in correction.slopes])
    whitener = np.vstack([meat.whitener, matmul(correction.root, slopes)])
    direct = matmul(correction.root, _family_scores(estimate, meat)) * meat.units.factor
    spread = np.zeros((len(whitener), len(whitener)))
    for chunk, U in meat.chunks():
        scores = matmul(whitener, U)
        scores[len(U) :] += chunk.totals(direct[:, chunk.entries.rows])
        spread += gram(scores.T)
    return whitener, spread


def _unseen(meat: Meat, scale: float) -> Array:
    """Return the combinations of the columns of S whose score is zero in every unit.

    They show only at the fit's own mode, so the ``meat`` must be that of the fit.
    """
    M = len(meat.posterior.d)
    values, vectors = np.linalg.eigh(meat.spread[:M, :M])
    return vectors[:, values < _UNSEEN * values.max(initial=scale)]


def _information(estimate: Estimate, problem: FeatureProblem, free: Array) -> Information:
    """Return REML's expected curvature, which is the same at any scale, in θ and the log scale."""
    found = problem.factor(estimate.x).evaluate("reml")
    hessian = np.pad(-found.complexity.hessian, (0, 1))
    hessian[-1, -1] = problem.n
    expected = found.complexity._replace(gradient=np.zeros(len(hessian)), hessian=hessian)
    return Information.of(expected, found, free)


def _nested_share(meat: Meat) -> Array:
    """Return the variance of any nested random effects given the rest, which stays the model's."""
    others = meat.whitener[:, meat.is_scored]
    return np.eye(len(others)) - gram(thin_qr(others / np.linalg.norm(others, axis=0))[0].T)


def _root(estimate: Estimate, meat: Meat, inflation: Array, unseen: Array) -> Array:
    """Return a root of the sandwich at some posterior. What is `_unseen` keeps its variance."""
    (whitener, spread), posterior = _with_cut_points(estimate, meat), meat.posterior
    unseen, nested = np.pad(unseen, ((0, len(spread) - len(unseen)), (0, 0))), meat.units.nested
    precisions = meat.per_feature(~nested * inflation / meat.theta)
    middle = spread / estimate.scale + gram(unseen.T) + gram((whitener * np.sqrt(precisions)).T)
    if nested.any():
        middle[: posterior.features.width, : posterior.features.width] += _nested_share(meat)
    root = matmul(square_root(middle), whitener)
    return root * meat.per_feature(posterior.theta > 0, 1.0)


def with_sandwich(estimate: Estimate, units: Units, model: LowRankModel, free: Array) -> Estimate:
    """Return the estimate with its sandwich. ``free`` marks the θ_i that were chosen."""
    posterior, scale = cast(LowRankPosterior, estimate.posterior), estimate.scale
    problem, design = model.problem, posterior.design
    meat = Meat(units, estimate.likelihood, posterior)
    scales = meat.scales(scale)
    trace = np.trace(meat.spread) / scale + estimate.edf[units.nested].sum()
    is_curve = [design.grouping_of(part) is None for part in design.subspaces]
    curves = free & np.array(is_curve, dtype=bool)
    unseen = _unseen(meat, scale)
    if curves.any():
        theta = chosen(problem, posterior.theta, curves, scales, _MORE_EDF)
        rougher = model.posterior(problem.factor(theta).solution)
        meat = replace(meat, posterior=rougher, is_jackknife=True)
    root = _root(estimate, meat, scales / scale, unseen)
    gap = (meat.posterior.coefficients - posterior.coefficients) / np.sqrt(scale)
    sandwich = Sandwich(
        np.vstack([root, gap]), meat.posterior.theta * scales / scale, scales, float(trace),
        units.df, units.count,
    )  # fmt: skip
    unit = "row" if units.clusters is None else "cluster"
    told = [_ALONE.format(unit=unit)] if unseen.size else []
    information = _information(estimate, problem, free)
    return replace(
        estimate, sandwich=sandwich, information=information, warnings=(*estimate.warnings, *told)
    )
