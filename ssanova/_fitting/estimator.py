"""One fit from start to finish: choose the engines, run the driver, and record what it found."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ssanova import _limits
from ssanova._constraints.fit import fit_constrained
from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._engines.choice import choose_engines
from ssanova._engines.posterior import linear_predictor
from ssanova._engines.protocol import Engine, Posterior
from ssanova._fitting import separation
from ssanova._fitting.driver import Driver, Fit, ModelObjective, Reporter
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._fitting.gaussian import correlation_term
from ssanova._fitting.irls import NoModeError, loss_tolerance
from ssanova._fitting.pearson import fletcher_scale
from ssanova._fitting.separation import SeparatedError
from ssanova._fitting.warm_up import typical_mean
from ssanova._messages import SSANOVAError, listing, warn
from ssanova._optimize.objective import Iterate
from ssanova._optimize.options import warn_unless_converged

_ALTERNATING = 4.0  # standard deviations

# Told the score and the posterior at the start values and after each accepted step.
Watcher: TypeAlias = Callable[[float, Posterior], None]


class Estimator:
    """Fits a data set, and then other responses at the same points with the same weights."""

    def __init__(self, data: Dataset, settings: Settings) -> None:
        self._data, self._settings = data, settings
        likelihood = settings.likelihood
        self._fixed_weights = likelihood.is_quadratic and not likelihood.parameters
        self._engines = choose_engines(
            data, settings.search, settings.engine, settings.ranks, likelihood
        )

    def estimate(self, watch: Watcher | None = None) -> Estimate:
        """Fit the data."""
        return self._estimate(self._data, self._engines, watch)

    def estimate_again(self, data: Dataset) -> Estimate:
        """Fit data that differ only in their response, with the same matrices where they hold."""
        return self._estimate(data, self._reusing if self._fixed_weights else self._engines, None)

    @cached_property
    def _reusing(self) -> list[Engine]:
        """The engines of the first fit, each with the matrices that it ended on."""
        driver = Driver(self._data, self._settings.likelihood, self._settings.search)
        last = driver.fit(self._engines, explores=False)
        fits = [last] if last.started_by is None else [last.started_by, last]
        return [*(fit.engine.reusing(fit.posed.model) for fit in fits), *self._engines[len(fits) :]]

    def _estimate(
        self, data: Dataset, engines: Sequence[Engine], watch: Watcher | None
    ) -> Estimate:
        settings = self._settings

        def report(objective: ModelObjective, at: Iterate, best: Iterate) -> None:
            if watch:
                watch(float(objective.scores(np.array(at.loss.value), best)), at.posterior)

        fit = self._fit_despite_separation(data, engines, report if watch else None)
        estimate = _recorded(fit, settings)
        _warn_of_limits(fit, data)
        _warn_of_alternation(estimate, data)
        warn_unless_converged(estimate.converged, settings.search.maxiter)
        if settings.constraints and (constrained := _constrained(estimate, fit, settings)):
            estimate = constrained
            if watch:
                watch(float(estimate.scores[-1]), estimate.posterior)
        return estimate

    def _fit_despite_separation(
        self, data: Dataset, engines: Sequence[Engine], report: Reporter | None
    ) -> Fit:
        """Fit the data or, if they are separated, data softened just enough to have a finite fit.

        First only the responses that are predicted perfectly are softened, and then all of them.
        """
        likelihood, search = self._settings.likelihood, self._settings.search
        family, guarded, is_softened = likelihood.family, True, False
        while True:
            try:
                fit = _fit_or_explain(Driver(data, likelihood, search, guarded, report), engines)
                break
            except SeparatedError as error:
                shown_by = None if is_softened else error.posterior
                data = separation.softened(data, family, shown_by, typical_mean(data, family))
                guarded, is_softened = shown_by is not None, True
        if is_softened:
            warn(
                "The data are separated: the model can predict some responses perfectly, so the "
                "likelihood has no finite maximum. The fit was kept finite by moving those "
                "responses a little towards the mean. Distrust it where the fitted mean is extreme."
            )
        return fit


def _fit_or_explain(driver: Driver, engines: Sequence[Engine]) -> Fit:
    """Run the driver. If reweighting breaks down, name the cause that its last state shows."""
    family = driver.likelihood.family
    try:
        return driver.fit(engines)
    except NoModeError as error:
        if driver.guarded and separation.fits_some_perfectly(error.state):
            raise SeparatedError from error
        if error.state.is_blocked:
            raise SSANOVAError(
                f"The {family.link.label} link keeps taking the mean outside the range of the "
                f"{family.name} family. Use the {family.links[0]} link."
            ) from None
        raise SSANOVAError(
            f"No fit of {family.label} could be found in double precision. Look for responses or "
            "weights that are many orders of magnitude apart, or for a smoothing= near zero."
        ) from error


def _recorded(fit: Fit, settings: Settings) -> Estimate:
    """Return the record of a fit, with a family's posterior under the expected information."""
    objective = fit.objective
    best, path, posed, search = fit.best, fit.minimum.descent.path, fit.posed, settings.search
    found, posterior, family = best.evaluation, best.posterior, posed.likelihood.family
    n = posed.model.quadratic.data.n
    if posed.irls is None:
        criterion, solution = search.criterion(posed.model.problem), found.solution
        scale = criterion.estimate_scale(solution.rss, solution.penalty, found.trace)
    else:
        if not family.is_canonical:  # as in mgcv
            model = posed.model.reweighted(posed.likelihood.quadratic(posed.irls.data))
            found = model.problem.factor(best.theta).evaluate("reml")
            posterior = model.posterior(found.solution)
        scale = search.scale or family.scale or fletcher_scale(posed.irls.data, family, found.trace)
    accurate = search.is_likelihood and posed.model.problem.exact_hessian
    return Estimate(
        posterior=posterior,
        likelihood=posed.likelihood,
        n=n,
        scale=float(scale),
        edf=found.edf,
        trace=found.trace,
        scores=objective.scores(np.array([at.loss.value for at in path]), best),
        thetas=np.array([at.theta for at in path]),
        converged=fit.minimum.descent.converged and posed.shortfall < 100 * loss_tolerance(n),
        information=objective.information(best) if accurate else None,
    )


def _constrained(estimate: Estimate, fit: Fit, settings: Settings) -> Estimate | None:
    """Return the constrained fit as one more step of the search; None if it would be the same."""
    model, search = fit.posed.model, settings.search
    found = fit_constrained(fit.engine, model, fit.best.evaluation, search, settings.constraints)
    if found is None:
        return None
    best, criterion = found.best, search.criterion(model.problem)

    def scores(losses: Any) -> Any:
        return fit.objective.scores(losses + correlation_term(fit.posed, search), fit.best)

    return replace(
        estimate,
        posterior=best.posterior,
        scale=float(criterion.estimate_scale(best.rss, best.penalty, best.trace)),
        edf=best.unconstrained.edf,
        trace=best.trace,
        scores=np.append(estimate.scores, scores(best.loss)),
        thetas=np.vstack([estimate.thetas, best.posterior.theta]),
        converged=estimate.converged and best.unmet is None,
        curve=found.curve and (found.curve[0], scores(found.curve[1])),
        active=found.active,
    )


def _warn_of_limits(fit: Fit, data: Dataset) -> None:
    """Warn if the limit on features held the fit back."""
    if fit.review and fit.review.too_small.any():
        names = np.array([part.name for part in data.design.subspaces], dtype=object)
        warn(
            f"The low-rank engine reached its memory limit of {_limits.FEATURES:,} features "
            f"before {listing(names[fit.review.too_small])} had enough, so the fit may be too "
            "smooth. Simplify the model."
        )


def _warn_of_alternation(estimate: Estimate, data: Dataset) -> None:
    """Warn if the closest errors correlate negatively, where the step kept ρ from doing so."""
    rows, correlation = data.survey.sample, estimate.likelihood.correlation
    if rows.lag is None or correlation is None or correlation.is_negative:
        return
    closest = np.flatnonzero(rows.lag.steps < 1.5 * rows.lag.steps.min())
    if not estimate.likelihood.parameters or not len(closest):
        return
    now, lag = rows.take(closest), rows.lag.take(closest)
    before = Rows(lag.columns, lag.y, now.weights)
    products = np.prod([x.y - linear_predictor(estimate.posterior, x) for x in (now, before)], 0)
    if products.sum() < -_ALTERNATING * np.linalg.norm(products):
        warn(
            "The closest errors are negatively correlated, but rho can be negative only if every "
            "gap is a whole number of steps, and some are odd. Give AR1 the shortest gap as its "
            "step=, or number the periods and use that as its time."
        )
