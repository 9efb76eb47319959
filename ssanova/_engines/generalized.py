"""The fit of a non-Gaussian family.

A few rounds of Gaussian fits to working data (Gu's, 1992, performance-oriented iteration) settle
the engine, its ranks and a start for θ. Newton's method on the true criterion then finishes.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssanova._design.dataset import Dataset
from ssanova._design.rows import Rows
from ssanova._engines.gaussian import Smoother
from ssanova._engines.laplace import LaplaceObjective
from ssanova._engines.posterior import Fit, Posterior, Setup
from ssanova._engines.reweighting import Predictor, loss_tolerance
from ssanova._engines.totals import scored, total, working
from ssanova._linalg import Array, solve_lower
from ssanova._messages import SSANOVAError, warn
from ssanova._solvers.families import Family
from ssanova._solvers.newton import Descent, Iterate, descend
from ssanova._solvers.problem import Problem

_ROUNDS = 8
_REVISIONS = 20  # of the dispersion and the ranks, each followed by another descent
_DISPERSIONS = (1e-6, 1e3)
_UNBOUNDED = 1e3  # mean variance of the unpenalised part of a logit or a logarithm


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


def _shrunk(rows: Rows, mean: float, share: float) -> Rows:
    return replace(rows, y=rows.y + share * (mean - rows.y))


def _first_guess(rows: Rows, family: Family, mean: float) -> Rows:
    guess = np.maximum(rows.y, 0)
    guess = (guess + mean) / 2 if family.name == "binomial" else 0.9 * guess + 0.1 * mean
    return replace(rows, eta=family.link.of(guess))


def _dispersion_losses(rows: Rows, families: list[Family], leverage: float) -> Array:
    """Return minus twice the log likelihood, with Cox and Reid's (1987) adjustment for the fit."""
    mean = families[0].link.mean(rows.eta)
    return np.array(
        [
            total(rows, family.deviance(rows.y, mean))
            - 2 * family.saturated(rows.y, rows.weights, 1.0).sum()
            - leverage * np.log1p(family.dispersion * mean).sum()
            for family in families
        ]
    )


def _with_best_dispersion(data: Dataset, family: Family, trace: float) -> Family:
    """Take Newton steps in the logarithm of the dispersion, at the current means."""
    if not family.estimates_dispersion:
        return family
    for _ in range(30):
        near = [replace(family, dispersion=family.dispersion * np.exp(h)) for h in (-0.05, 0, 0.05)]
        summarise = partial(_dispersion_losses, families=near, leverage=trace / data.n)
        below, here, above = data.sum(summarise, "dispersion")
        slope, curvature = (above - below) / 0.1, (above - 2 * here + below) / 0.05**2
        step = -slope / max(curvature, abs(slope) / 2, 1e-3)
        dispersion = float(np.clip(family.dispersion * np.exp(step), *_DISPERSIONS))
        step, family = (
            np.log(dispersion / family.dispersion),
            replace(family, dispersion=dispersion),
        )
        if abs(step) < 0.01:
            break
    return family


def _residual_sums(rows: Rows, family: Family) -> Array:
    mean = family.link.mean(rows.eta)
    scaled = (rows.y - mean) / family.variance(mean)
    wrong = np.sum(rows.y != (mean > 0.5))
    skew = np.sum(family.variance_slope(mean) * scaled)
    return np.array([total(rows, scaled * (rows.y - mean)), skew, wrong])


def _is_unbounded(data: Dataset, family: Family, setup: Setup) -> bool:
    """Whether the unpenalised part is running off to infinity, where the weights vanish."""
    if family.scale is None or family.link.name in ("power", "identity"):
        return False
    spread = solve_lower(setup.fixed_triangle().T, data.whitener.T)
    sample = data.survey.sample
    return bool(np.sum(spread**2) * min(len(sample), data.n) > _UNBOUNDED * sample.weights.sum())


class _Separated(Exception):
    """The likelihood has no finite maximum."""


def _rounds(
    smoother: Smoother, data: Dataset, family: Family, at: Predictor, fit: Fit | None
) -> tuple[Fit, Predictor, Family]:
    """Alternate Gaussian fits and reweighting until the deviance nearly settles."""
    for _ in range(_ROUNDS):
        fit = smoother.fit(working(at.data, family), previous=fit, thorough=False)
        solution, before = fit.solution, at
        scale = smoother.search.scale or solution.rss / data.n
        ceiling = 10 * (at.deviance + solution.penalty + solution.rss)
        at = replace(at, penalty=np.inf).toward(
            data, family, fit.posterior(), solution.penalty, ceiling
        )
        if family.estimates_dispersion:
            family = _with_best_dispersion(at.data, family, solution.trace)
            at = Predictor.of(at.data, family, at.penalty)
        if abs(at.deviance - before.deviance) < 0.5 * scale * solution.trace:
            break
    assert fit is not None
    return fit, at, family


def _finish(
    objective: LaplaceObjective, theta: Array, problem: Problem, guarded: bool
) -> tuple[Descent, list[Posterior]]:
    data, search, posteriors = objective.data, objective.search, []

    def observe(at: Iterate) -> None:
        setup = objective.mode.setup
        if guarded and _is_unbounded(data, objective.family, setup):
            raise _Separated
        posteriors.append(setup.posterior(at.solution))

    tol = max(search.tol, loss_tolerance(data))
    free = search.free(problem)
    return descend(
        objective, theta, free, problem.ceiling, tol, search.maxiter, observe
    ), posteriors


def _start(smoother: Smoother, data: Dataset, family: Family) -> tuple[Fit, Predictor, Family]:
    """Run the rounds, first on the sample if the rows are many."""
    guess = partial(_first_guess, family=family, mean=_typical_mean(data, family))
    if not smoother.wants_pilot(data):
        return _rounds(smoother, data, family, Predictor.of(data.map(guess), family), None)
    sample = data.sampled()
    pilot, _, family = _rounds(
        smoother, sample, family, Predictor.of(sample.map(guess), family), None
    )
    at = Predictor.of(scored(data, pilot.posterior()), family)
    if not np.isfinite(at.deviance):
        at = Predictor.of(data.map(guess), family)
    return _rounds(smoother, data, family, at, smoother.anticipate(data, pilot))


def _fit(smoother: Smoother, data: Dataset, family: Family, guarded: bool) -> GeneralizedFit:
    search = smoother.search
    fit, at, family = _start(smoother, data, family)
    for _ in range(_REVISIONS):
        scale = search.scale or fit.solution.rss / data.n
        objective = LaplaceObjective(data, family, search, at, fit.setup, scale)
        descent, posteriors = _finish(objective, fit.solution.theta, fit.setup.problem, guarded)
        at, found = (
            objective.mode.predictor,
            replace(fit, setup=objective.mode.setup, descent=descent),
        )
        fit = smoother.enlarged(working(at.data, family), found)
        revised = _with_best_dispersion(at.data, family, fit.solution.trace)
        if fit is found and abs(revised.dispersion - family.dispersion) <= 2e-3 * family.dispersion:
            break
        family, at = revised, Predictor.of(at.data, revised)

    pearson, skew, wrong = at.data.sum(partial(_residual_sums, family=family), "residuals")
    if guarded and family.name == "binomial" and not wrong:
        raise _Separated
    converged = descent.converged and objective.mode.shortfall < 100 * loss_tolerance(data)
    setup, solution = found.setup, found.solution
    if not family.is_canonical:  # standard errors use the expected information, as mgcv's do
        setup = setup.reweighted(working(at.data, family))
        solution = setup.problem.evaluate(solution.theta, "reml").solution
    final = replace(
        found, setup=setup, descent=Descent((replace(descent.best, solution=solution),), converged)
    )
    # Fletcher's (2012) refinement of the Pearson estimate.
    fletcher = pearson / (data.n - solution.trace) / (1 + max(skew / data.n, -0.9))
    scale = search.scale or family.scale or max(float(fletcher), 1e-200)
    return GeneralizedFit(final, descent, posteriors, family, scale)


def fit_family(smoother: Smoother, data: Dataset, family: Family) -> GeneralizedFit:
    try:
        try:
            return _fit(smoother, data, family, guarded=True)
        except (_Separated, np.linalg.LinAlgError):
            if family.scale is None or family.link.name in ("power", "identity"):
                raise
        shrink = partial(_shrunk, mean=_typical_mean(data, family), share=1 / (data.n + 1))
        result = _fit(smoother, data.map(shrink), family, guarded=False)
    except np.linalg.LinAlgError:
        raise SSANOVAError(
            f"The {family.link.label} link keeps taking the mean outside the range of the "
            f"{family.name} family. Use its default link."
        ) from None
    warn(
        "The data are separated: the model can predict some responses perfectly, so the "
        "likelihood has no finite maximum. The fit was kept finite by spreading one average "
        "observation over all rows. Distrust it where the fitted mean is extreme."
    )
    return result
