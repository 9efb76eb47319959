"""The fit of a non-Gaussian family.

A few rounds of Gaussian fits to working data (Gu's, 1992, performance-oriented iteration) settle
the engine, its ranks and a start for θ. Newton's method on the true criterion then finishes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._engines.posterior import Fit, Posterior
from ssanova._fitting.dispersion import with_best_dispersion
from ssanova._fitting.gaussian import Smoother
from ssanova._fitting.irls import Mode, Predictor, loss_tolerance
from ssanova._fitting.laplace import LaplaceObjective
from ssanova._fitting.separation import (
    SeparatedError,
    can_separate,
    check_bounded,
    classifies_perfectly,
    softened,
)
from ssanova._fitting.totals import scored, total, working
from ssanova._likelihoods.families import Family
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, warn
from ssanova._optimize.multistart import rival_starts
from ssanova._optimize.newton import Descent, Iterate, descend
from ssanova._optimize.problem import Problem

_ROUNDS = 8
_REVISIONS = 20  # of the dispersion and the ranks, each followed by another descent
_RIVAL_START = 1e3  # θ_i tr Q_i


@dataclass(frozen=True)
class GeneralizedFit:
    """``fit`` is the Gaussian fit to the final working data; ``descent`` has the true losses, and
    ``posteriors`` the fit at each of its steps.
    """

    fit: Fit
    descent: Descent
    posteriors: list[Posterior]
    family: Family
    scale: float


def _typical_mean(data: Dataset, family: Family) -> float:
    y, weights = data.survey.sample.y, data.survey.sample.weights
    if family.scale is None:
        return float(np.average(np.abs(y), weights=weights)) or data.survey.extent.ranges[None][1]
    return float((total(data.survey.sample, y) / weights.mean() + 0.5) / (len(y) + 1))


def _first_guess(rows: Rows, family: Family, mean: float) -> Rows:
    if family.name == "binomial":
        guess = (rows.weights * rows.y + mean) / (rows.weights + 1)
    elif family.scale:
        guess = rows.y + 0.1 * min(mean, 1)
    else:
        guess = 0.9 * np.maximum(rows.y, 0) + 0.1 * mean
    return replace(rows, eta=family.link.of(guess))


def _residual_sums(rows: Rows, family: Family) -> Array:
    mean = family.link.mean(rows.eta)
    scaled = (rows.y - mean) / family.variance(mean)
    return np.array(
        [total(rows, scaled * (rows.y - mean)), np.sum(family.variance_slope(mean) * scaled)]
    )


def _fletcher_scale(data: Dataset, family: Family, trace: float) -> float:
    """Return Fletcher's (2012) refinement of the Pearson estimate."""
    pearson, skew = data.sum(partial(_residual_sums, family=family), "residuals")
    return max(float(pearson / (data.n - trace) / (1 + max(skew / data.n, -0.9))), 1e-200)


def _rounds(
    gaussian: Callable[[Dataset, Fit | None], Fit],
    data: Dataset,
    family: Family,
    at: Predictor,
    fit: Fit | None,
) -> tuple[Fit, Predictor, Family]:
    """Alternate Gaussian fits and reweighting until the deviance nearly settles."""
    for _ in range(_ROUNDS):
        fit = gaussian(working(at.data, family), fit)
        solution, before = fit.solution, at
        scale = family.scale or solution.rss / data.n
        # New features need not hold the old function exactly, hence the leeway.
        at = at.toward(data, family, fit.setup, solution, leeway=scale * solution.trace)
        if family.estimates_dispersion:
            family = with_best_dispersion(at.data, family, solution.trace)
            at = Predictor.of(at.data, family, at.norms)
        if abs(at.deviance - before.deviance) < 0.5 * scale * solution.trace:
            break
    assert fit is not None
    return fit, at, family


@dataclass(frozen=True)
class _Finish:
    """A descent on the true criterion, with its posterior at each step and its last mode."""

    descent: Descent
    posteriors: list[Posterior]
    mode: Mode


def _finish(objective: LaplaceObjective, theta: Array, problem: Problem, guarded: bool) -> _Finish:
    search, posteriors = objective.search, []

    def observe(at: Iterate) -> None:
        if guarded:
            check_bounded(objective.mode, objective.family)
        posteriors.append(objective.mode.setup.posterior(at.solution))

    start, free = search.completed(problem, theta), search.free(problem)
    tol = max(search.tol, loss_tolerance(objective.data))
    descent = descend(
        objective, start, free, problem.ceiling, tol, search.maxiter, observe, secant=True
    )
    return _Finish(descent, posteriors, objective.mode)


def _challenged(first: _Finish, objective: LaplaceObjective) -> _Finish:
    """Descend again from curves of some five degrees of freedom, if any is nearly straight.

    Rougher starts would be no service: as θ → ∞, binary data separate and the criterion falls.
    """
    problem, best, search = first.mode.setup.problem, first.descent.best, objective.search
    straight = search.free(problem) & (best.solution.edf < 2)
    if search.has_start or not straight.any() or not rival_starts(problem):
        return first
    start = np.where(straight, _RIVAL_START / np.maximum(problem.sizes, 1e-280), best.theta)
    try:
        rival = _finish(objective, start, problem, guarded=True)
    except (SeparatedError, np.linalg.LinAlgError):
        return first
    lower = rival.descent.converged and rival.descent.best.loss.value < best.loss.value - 1e-3
    if not lower or classifies_perfectly(rival.mode, objective.family):
        return first
    descent = Descent((*first.descent.path, rival.descent.best), converged=True)
    return _Finish(descent, [*first.posteriors, rival.posteriors[-1]], rival.mode)


def _start(smoother: Smoother, data: Dataset, family: Family) -> tuple[Fit, Predictor, Family]:
    """Run the rounds, first on the sample if the rows are many.

    Ranks never shrink, so they may grow only once the working data have come near their end.
    """

    def growing(working: Dataset, previous: Fit | None) -> Fit:
        return smoother.fit(working, previous=previous, thorough=False)

    guess = partial(_first_guess, family=family, mean=_typical_mean(data, family))
    first = data.sampled() if smoother.wants_pilot(data) else data
    fit, at = None, Predictor.of(first.map(guess), family)
    if smoother.can_sketch():
        fit, at, family = _rounds(smoother.sketch, first, family, at, None)
        fit = fit if smoother.engine != "exact" else None
    fit, at, family = _rounds(growing, first, family, at, fit)
    if first is data:
        return fit, at, family
    at = Predictor.of(scored(data, fit.posterior()), family)
    if not np.isfinite(at.deviance):
        at = Predictor.of(data.map(guess), family)
    return _rounds(smoother.sketch, data, family, at, smoother.anticipate(data, fit))


def _fit(smoother: Smoother, data: Dataset, family: Family, guarded: bool) -> GeneralizedFit:
    search = smoother.search
    fit, at, family = _start(smoother, data, family)
    theta = np.where(np.isnan(search.start), fit.solution.theta, search.start)
    for revision in range(_REVISIONS):
        scale = search.scale or fit.solution.rss / data.n
        objective = partial(LaplaceObjective, data, family, search, at, fit.setup, scale)
        finish = _finish(objective(), theta, fit.setup.problem, guarded)
        if guarded and not revision and data.survey.is_whole:
            finish = _challenged(finish, objective())
        at, theta = finish.mode.predictor, finish.descent.best.theta
        found = replace(fit, setup=finish.mode.setup, descent=finish.descent)
        fit = smoother.enlarged(working(at.data, family), found)
        revised = with_best_dispersion(at.data, family, fit.solution.trace)
        if fit is found and abs(revised.dispersion - family.dispersion) <= 2e-3 * family.dispersion:
            break
        family, at = revised, Predictor.of(at.data, revised)
    if guarded and classifies_perfectly(finish.mode, family):
        raise SeparatedError

    setup, best = found.setup, found.descent.best
    if not family.is_canonical:  # standard errors use the expected information, as mgcv's do
        setup = setup.reweighted(working(at.data, family))
        best = replace(best, solution=setup.problem.evaluate(theta, "reml").solution)
    converged = found.descent.converged and finish.mode.shortfall < 100 * loss_tolerance(data)
    final = replace(found, setup=setup, descent=Descent((best,), converged))
    scale = search.scale or family.scale or _fletcher_scale(at.data, family, best.solution.trace)
    return GeneralizedFit(final, finish.descent, finish.posteriors, family, scale)


def fit_family(smoother: Smoother, data: Dataset, family: Family) -> GeneralizedFit:
    """Fit the data, or if they are separated, data softened just enough to have a finite fit."""
    softenings: list[Posterior | None] = []
    while True:
        try:
            result = _fit(smoother, data, family, guarded=all(softenings))
            break
        except (SeparatedError, np.linalg.LinAlgError) as error:
            if not can_separate(family) or not all(softenings):
                raise SSANOVAError(
                    f"The {family.link.label} link keeps taking the mean outside the range of the "
                    f"{family.name} family. Use its default link."
                ) from None
            softenings.append(None if softenings else getattr(error, "posterior", None))
            data = softened(data, family, softenings[-1], _typical_mean(data, family))
    if softenings:
        warn(
            "The data are separated: the model can predict some responses perfectly, so the "
            "likelihood has no finite maximum. The fit was kept finite by moving those responses "
            "a little towards the mean. Distrust it where the fitted mean is extreme."
        )
    return result
