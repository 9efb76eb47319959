"""How well a fit describes its observations: deviances and the log likelihood."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design
from ssanova._fitting.estimate import Settings
from ssanova._fitting.joint.fit import JointPlan
from ssanova._fitting.joint.process import ProcessPlan
from ssanova._formula.terms import Formula
from ssanova._inference.distribution.laws import JointLaw
from ssanova._likelihoods.families.exponential import ExponentialFamily
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.families.quantile import weighted_quantile
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.joint import JointLikelihood
from ssanova._likelihoods.latent.integral import Integral
from ssanova._likelihoods.latent.likelihood import Latent
from ssanova._likelihoods.likelihood import Likelihood
from ssanova._likelihoods.partial import Partial
from ssanova._linalg import Array, least_squares

# The limits of Fisher scoring for the intercept of the null model.
_NULL_STEPS = 100
_NULL_TOLERANCE = 1e-12  # the expected gain at which it stops, as a share of the deviance
_NULL_REACH, _NULL_PRECISION = 10.0, 1e-4  # beside a process, in standard deviations of η + u


@dataclass(frozen=True)
class Goodness:
    """The deviance of the fit and of a constant with any offset, and the log likelihood."""

    deviance: float
    null_deviance: float
    llf: float


def _deviance(rows: Rows, family: Family) -> float:
    each = family.deviance_at(rows.y, family.link.clipped(rows.eta), rows.unsampled.weights)
    return float(rows.sampled(each).sum())


def _saturated(rows: Rows, family: Family, scale: float) -> float:
    """Return the log likelihood of the model whose means equal the responses."""
    return float(rows.sampled(family.saturated(rows.y, rows.unsampled.weights, scale)).sum())


def goodness(data: Dataset, family: Family, scale: float, scale_known: bool) -> Goodness:
    """Return the deviances and the log likelihood of independent rows that carry the fit's η."""
    deviance = float(data.sum(partial(_deviance, family=family), "deviance"))
    scale = scale if scale_known else family.likelihood_scale(scale, deviance, data.n)
    saturated = data.sum(partial(_saturated, family=family, scale=scale), "likelihood")
    return Goodness(deviance, _null_deviance(data, family), saturated - deviance / (2 * scale))


def partial_goodness(data: Dataset, likelihood: Partial) -> Goodness:
    """Return the deviances and the log of a partial likelihood. The null model is the offset."""
    rows = data.rows
    null = rows.at(rows.observe(data.design.offset))
    return Goodness(
        likelihood.deviance(rows), likelihood.deviance(null), likelihood.profile(rows).loglik
    )


def latent_goodness(data: Dataset, likelihood: Latent) -> Goodness:
    """Return the deviances with the process's penalty, and the log likelihood over the process.

    The null model has the same process, and differs by the ratio of the likelihoods. For Gaussian
    rows, each deviance is a generalised sum of squares.
    """
    from scipy.optimize import minimize_scalar

    def deviance(of: Integral) -> float:
        return float(np.clip(of.deviance - scale * found.filter.log_determinant, 0, 1e100))

    rows, scale, offset = data.rows, likelihood.scale, data.rows.observe(data.design.offset)
    level, found = float(np.mean(rows.eta - offset)), likelihood.integral(rows)
    step = np.sqrt(likelihood.variance + likelihood.shift) + float(np.std(rows.eta - offset))
    null = minimize_scalar(
        lambda x: deviance(likelihood.integral(rows.at(level + step * x + offset))),
        bounds=(-_NULL_REACH, _NULL_REACH),
        options={"xatol": _NULL_PRECISION},
    )
    llf = _saturated(rows, likelihood.family, scale) - found.deviance / (2 * scale)
    return Goodness(deviance(found), float(null.fun), llf)


def joint_goodness(
    data: Dataset, law: JointLaw, settings: Settings, process: Latent | None
) -> Goodness:
    """Return -2 log likelihood for each deviance, as if the rows were independent.

    In the null model only the offsets vary, and any latent process, which it has to itself.
    """
    formulas = (posterior.design.schema.formula for posterior in law.posteriors)
    sets = [
        data.under(Formula(f.text, (), True, tuple(t for t in f.terms if "offset" in t.kinds), ()))
        for f in formulas
    ]
    nothing = np.empty(0)
    search = replace(settings.search, method="ml", fixed=nothing, start=nothing)
    likelihood = JointLikelihood.of(law.distribution, data, "y")
    given = likelihood, sets, replace(settings, search=search, ranks=nothing)
    null = (ProcessPlan(*given, process) if process else JointPlan(*given)).run()
    llf = float(data.sum(law.total, "likelihood"))
    return Goodness(-2 * llf, null.model.deviance, llf)


def _pinball(rows: Rows, q: float, null: float, design: Design) -> Array:
    errors = rows.y - np.array([rows.eta, null + design.offset(rows.columns)])
    return np.array([*map(rows.total, errors * (q - (errors < 0)))])


def quantile_goodness(data: Dataset, q: float) -> Goodness:
    """Return twice the pinball loss for each deviance. A quantile has no likelihood."""
    sample = data.summary.sample
    null = float(weighted_quantile(data.design.less_offset(sample), sample.weights, q))
    losses = data.sum(partial(_pinball, q=q, null=null, design=data.design), "deviance")
    return Goodness(2 * float(losses[0]), 2 * float(losses[1]), np.nan)


def _moments(rows: Rows) -> Array:
    """Return the weighted sum of the responses, and the sum of the weights."""
    return np.array([rows.total(rows.y), rows.weights.sum()])


def _deviance_about(rows: Rows, family: ExponentialFamily, mean: float) -> float:
    """Return the deviance of the rows about one constant mean."""
    return rows.total(family.deviance(rows.y, np.array(mean))) / family.own_scale


def _has_constant(data: Dataset) -> bool:
    """Whether the unpenalised columns span a constant, as all the levels of a factor do."""
    if data.design.schema.formula.intercept or not data.n_fixed:
        return data.design.schema.formula.intercept
    S = data.design.null(data.summary.points)
    S, ones = S / np.maximum(np.abs(S).max(axis=0), 1e-300), np.ones(len(S))
    return bool(np.abs(S @ least_squares(S, ones) - ones).max() < 1e-8)


def _null_deviance(data: Dataset, family: Family) -> float:
    """Return the deviance of the best model that has just an intercept and any offset.

    As in statsmodels, a least-squares model that cannot fit a constant is measured against none.
    """
    likelihood = Independent(family)
    if family.is_linear and not _has_constant(data):
        zero = partial(_null_sums, likelihood=likelihood, design=data.design, intercept=0.0)
        return float(data.sum(zero, "deviance")[0])
    if data.design.offsets or data.summary.sample.lag or not isinstance(family, ExponentialFamily):
        return _fitted_null_deviance(data, likelihood)
    weighted, weight = data.sum(_moments, "mean")
    low, high = family.mean_range
    mean = np.clip(weighted / weight, low + 1e-300, high - 1e-16)
    return float(data.sum(partial(_deviance_about, family=family, mean=mean), "deviance"))


def _null_sums(rows: Rows, likelihood: Likelihood, design: Design, intercept: float) -> Array:
    """Return the deviance at this intercept, with its score and information."""
    constant = 1.0 if rows.lag is None or rows.lag.carry is None else 1 - rows.lag.carry
    rows = rows.at(intercept * constant + rows.observe(design.offset))
    if np.isinf(deviance := likelihood.deviance(rows)):
        return np.array([np.inf, 0.0, 0.0])
    working = likelihood.working(rows)
    score = working.total(constant * (working.y - rows.eta))
    return np.array([deviance, score, np.sum(working.weights * constant**2)])


def _fitted_null_deviance(data: Dataset, likelihood: Likelihood) -> float:
    """Return the deviance at the best intercept, found by Fisher scoring with step halving."""

    def sums(intercept: float) -> Array:
        at = partial(_null_sums, likelihood=likelihood, design=data.design, intercept=intercept)
        return data.sum(at, "deviance")

    # If the mean of the fit less the offset leaves the family's range, one of its ends does not.
    sample = data.summary.sample
    fit = sample.eta - sample.observe(data.design.offset)
    for intercept in (fit.mean(), fit.max(), fit.min()):
        deviance, score, information = sums(intercept)
        if np.isfinite(deviance):
            break
    else:
        return np.nan
    step = score / information
    for _ in range(_NULL_STEPS):
        if abs(step * score) <= _NULL_TOLERANCE * deviance:
            break
        if (trial := sums(intercept + step))[0] < deviance:
            intercept, (deviance, score, information) = intercept + step, trial
            step = score / information
        else:
            step /= 2
    return float(deviance)
