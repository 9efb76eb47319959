"""Whether responses vary more than a family of known scale allows."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ssanova._data.rows import Rows
from ssanova._design.confounding import terms_like_the_error
from ssanova._design.dataset import Dataset
from ssanova._engines.posterior import with_eta
from ssanova._fitting import repose
from ssanova._fitting.copies import distinct_rows
from ssanova._inference.checks.check import LEVEL, SERIOUS_LEVEL, Check
from ssanova._inference.fitted import FittedModel
from ssanova._likelihoods.families.exponential import ExponentialFamily
from ssanova._likelihoods.families.family import Family
from ssanova._linalg import Array
from ssanova._optimize.criteria import Criterion

_MOST_KURTOSIS = 5.0  # past it, as for a Poisson mean below 0.2, one event would swamp the sum
_FEWEST_DF = 3  # of the residuals, below which a dispersion cannot be judged
_SERIOUS_RATIO = 1.5  # of the variances, at which standard errors are a fifth too small
_HIDES_DISPERSION = 0.1  # tr A over n, past which the fit may have absorbed the extra variance
# Each shrinking takes about a third of a cubic spline's edf, and all together leave a hundredth.
_SHRINKING, _MOST_SHRINKINGS = 5.0, 14


def _is_binary(rows: Rows, family: Family) -> bool:
    return family.has_trials and bool(np.isin(rows.y, (0, 1)).all())


def _is_frequency_table(data: Dataset, family: Family) -> bool:
    """Whether each point has a row for each count, whose weight says how often that was seen."""
    rows = data.summary.sample
    if not family.is_discrete or rows.operator is not None or (data.summary.counts > 1).any():
        return False
    if np.any(rows.y % 1) or np.any(rows.weights % 1) or not np.ptp(rows.weights):
        return False
    points, cells = distinct_rows(rows, with_response=False), distinct_rows(rows)
    return 2 * len(points) <= len(cells) == len(rows)


def _sums(rows: Rows, family: ExponentialFamily, scale: float, is_table: bool) -> Array:
    """Return the cases that count, and Σ r², its variance and Σ r⁴ for their Pearson residuals."""
    mean, precision = family.link.mean(rows.eta), 1.0 if is_table else rows.weights
    variance, slope = family.variance(mean), family.variance_slope(mean)
    curvature = family.variance_slope(mean + 1) - slope  # exact, as the variances are quadratic
    kurtosis = scale * (curvature + slope * (slope / variance)) / precision
    squares = precision * (rows.y - mean) ** 2 / (scale * variance)
    used = kurtosis < _MOST_KURTOSIS
    cases = (rows.weights / precision)[used]
    parts = np.ones(len(cases)), squares[used], 2 + kurtosis[used], squares[used] ** 2
    return np.einsum("ij,j->i", np.array(parts), cases)


@dataclass(frozen=True)
class Dispersion:
    """Pearson's estimate of the variance over the model's, and the chance of one so large.

    ``carriers`` is the effective number of rows that the estimate comes from.
    """

    ratio: float
    pvalue: float
    carriers: float

    @classmethod
    def of(cls, data: Dataset, family: Family, scale: float, trace: float) -> "Dispersion | None":
        """Test rows that carry their linear predictor. None if they cannot show a dispersion."""
        if not isinstance(family, ExponentialFamily) or _is_binary(data.summary.sample, family):
            return None
        is_table = _is_frequency_table(data, family)
        sums = partial(_sums, family=family, scale=scale, is_table=is_table)
        used, squares, spread, fourth = data.sum(sums, "dispersion")
        if (df := used * (1 - trace / max(data.n, used))) < _FEWEST_DF:
            return None
        shape = df * 2 * used / max(spread, used)  # of the χ² with the same variance
        pvalue = special.chdtrc(shape, shape * squares / df)
        return cls(float(squares / df), float(pvalue), float(squares**2 / (fourth or 1.0)))

    @property
    def is_serious(self) -> bool:
        return self.ratio > _SERIOUS_RATIO and self.pvalue < SERIOUS_LEVEL


def _smoother_fit(fitted: FittedModel) -> tuple[Dataset, float] | None:
    """Return the rows with the η of a smoother fit, and its tr A, if a free scale would choose it.

    The fit's own working rows are solved with all θ_i shrunk alike, while that raises their
    restricted likelihood. So a sound fit costs two factorisations, and no reweighting.
    """
    estimate, model = fitted.estimate, repose.as_fitted(fitted.estimate, fitted.quadratic)
    problem, theta = model.problem, estimate.posterior.theta
    criterion, best, least = Criterion("reml", problem.n, problem.n_fixed), None, np.inf
    for step in range(_MOST_SHRINKINGS):
        factor = problem.factor(np.append(theta / _SHRINKING**step, estimate.posterior.angles))
        misfit = factor.solution.rss + factor.solution.penalty
        if (loss := criterion.loss(misfit, factor.log_determinant)) >= least:
            break
        best, least = factor if step else None, loss
    if best is None:
        return None
    data = with_eta(fitted.observed("check()").data, model.posterior(best.solution))
    return data, best.evaluate("reml").trace


def _dispersion(fitted: FittedModel) -> Dispersion | None:
    """Return the Pearson dispersion, or None if the rows cannot show one.

    A rough fit may have absorbed the extra variance, so it is judged by any `_smoother_fit`.
    """
    estimate, family = fitted.estimate, fitted.estimate.family
    is_rough = estimate.trace > _HIDES_DISPERSION * estimate.n and not family.is_linear
    smoother = _smoother_fit(fitted) if is_rough else None
    data, trace = smoother or (fitted.independent_with_eta, estimate.trace)
    return Dispersion.of(data, family, estimate.scale, trace)


def overdispersion(fitted: FittedModel) -> Check | None:
    """Check the variance of the responses against the one that the model fixes.

    The statistic is their ratio. A model that has a parameter for the variance is not checked.
    """
    family, data = fitted.estimate.family, fitted.observed("check()").data
    has_parameter = family.parameters or not fitted.scale_is_known or terms_like_the_error(data)
    if has_parameter or (found := _dispersion(fitted)) is None:
        return None
    advice = (
        f"The responses are overdispersed: they vary {found.ratio:.3g} times as much as the "
        f"{family.name} model allows. The fit takes that for signal, and its bands and p-values "
        f"are too small. Use {family.overdispersed or 'fit() without scale='}."
    )
    is_serious = found.is_serious and family.is_discrete
    return Check(found.ratio, found.pvalue, advice if found.pvalue < LEVEL else "", is_serious)


def overdispersion_at_ties(fitted: FittedModel) -> Check | None:
    """Check the variance of rows that share a value of a latent process, which cannot absorb it."""
    estimate, data = fitted.estimate, fitted.observed("check()").data
    family, lag = estimate.family, data.rows.lag
    assert lag is not None
    if fitted.joint or family.parameters or not fitted.scale_is_known or lag.steps.all():
        return None
    seen, rows = fitted.integral.filter, replace(fitted.with_eta.rows, lag=None)
    trace = estimate.trace + float(np.sum(seen.weights * seen.found.variance))
    at_mode = data.with_rows(rows.at(rows.eta + seen.found.mean))
    if (found := Dispersion.of(at_mode, family, estimate.scale, trace)) is None:
        return None
    advice = (
        f"Rows at the same time share the AR1 process, but vary {found.ratio:.3g} times as much as "
        f"the {family.name} model allows, so its bands and p-values are too small. If they belong "
        f"to several series, name those in by=. Otherwise use "
        f"{family.overdispersed or 'fit() without scale='}."
    )
    advice = advice if found.pvalue < LEVEL else ""
    return Check(found.ratio, found.pvalue, advice, found.is_serious)
