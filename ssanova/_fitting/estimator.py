"""One fit from start to finish: choose the engines, run the driver, and record what it found.

Some data have no proper minimum of the criterion. This is where each such kind is recognised and
fitted in the nearest way that has one, with a warning or a note in the estimate that says so.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ssanova._design.confounding import terms_like_the_error
from ssanova._design.dataset import Dataset
from ssanova._engines.choice import choose_engines
from ssanova._engines.protocol import Engine, Posterior
from ssanova._fitting import separation
from ssanova._fitting.constrained_correlation import with_correlation_again
from ssanova._fitting.copies import Copies
from ssanova._fitting.driver import Driver, Fit, ModelObjective
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._fitting.irls import NoModeError
from ssanova._fitting.recording import constrained, recorded
from ssanova._fitting.separation import SeparatedError
from ssanova._messages import SSANOVAError, listing
from ssanova._optimize.objective import Iterate
from ssanova._optimize.search import Search

# Told the score and the posterior at the start values and after each accepted step.
Watcher: TypeAlias = Callable[[float, Posterior], None]

# The share of the distinct rows' residual degrees of freedom that their copies may take from them.
# Past it the scale is often far too small. tests/benchmarks/trust.py measures the result.
_TAKEN_BY_COPIES = 0.1


class Estimator:
    """Fits a data set, and then other responses at the same points with the same weights."""

    def __init__(self, data: Dataset, settings: Settings) -> None:
        self._data, self._settings, likelihood = data, settings, settings.likelihood
        self._search, self._warnings = _without_confounded(data, settings)
        self._fixed_weights = likelihood.is_quadratic and not likelihood.parameters
        self._engines = _engines_for(data, replace(settings, search=self._search))

    def estimate(self, watch: Watcher | None = None) -> Estimate:
        """Fit the data."""
        return self._estimate(self._data, self._engines, watch)

    def estimate_again(self, data: Dataset) -> Estimate:
        """Fit data that differ only in their response, with the same matrices where they hold."""
        return self._estimate(data, self._reusing if self._fixed_weights else self._engines, None)

    @cached_property
    def _reusing(self) -> list[Engine]:
        """The engines of the first fit, each with the matrices that it ended on."""
        driver = Driver(self._data, self._settings.likelihood, self._search)
        last = driver.fit(self._engines, explores=False)
        fits = [last] if last.started_by is None else [last.started_by, last]
        return [*(fit.engine.reusing(fit.posed.model) for fit in fits), *self._engines[len(fits) :]]

    def _estimate(
        self, data: Dataset, engines: Sequence[Engine], watch: Watcher | None
    ) -> Estimate:
        """Run the driver, impose any constraints, and gather the warnings."""

        def report(objective: ModelObjective, at: Iterate, best: Iterate) -> None:
            if watch:
                watch(float(objective.scores(np.array(at.loss.value), best)), at.posterior)

        driver = Driver(data, self._settings.likelihood, self._search, report=watch and report)
        if (copies := None if driver.likelihood.family.is_rate else Copies.of(data)) is None:
            fit, scale = _fit_despite_separation(driver, engines), None
        else:
            fit, scale = self._fit_despite_copies(replace(driver, report=None), engines, copies)
            driver.replay(fit)
        settings = replace(self._settings, search=fit.objective.search)
        estimate = recorded(fit, settings)
        if settings.constraints and (moved := constrained(estimate, fit, settings)):
            estimate = with_correlation_again(moved, fit, driver, settings)
            if watch:
                watch(float(estimate.scores[-1]), estimate.posterior)
        warnings = [*self._warnings, *estimate.warnings]
        warnings += [separation.ADVICE] * fit.posed.likelihood.is_anchored
        if scale is not None:
            estimate = replace(estimate, scale=scale, by_distinct=True)
        return replace(estimate, warnings=tuple(warnings), copies=copies.share if copies else 0.0)

    def _fit_despite_copies(
        self, driver: Driver, engines: Sequence[Engine], copies: Copies
    ) -> tuple[Fit, float | None]:
        """Find the minimum next to that of the distinct rows, or else take their λ and scale.

        In the second case, also return that scale.
        """
        search, distinct = driver.search, copies.without(driver.data)

        def ordinary(search: Search, trace: float) -> Fit | None:
            """Return the fit, unless it takes far more than ``trace`` or breaks down on the way."""
            roughest = trace + _TAKEN_BY_COPIES * (driver.data.n * (1 - copies.share) - trace)
            try:
                fit = _fit_despite_separation(
                    replace(driver, search=search, roughest=roughest), engines
                )
            except SSANOVAError:
                return None
            return fit if fit.best.evaluation.trace <= roughest else None

        if search.has_start or np.isfinite(search.fixed).all() or distinct.n <= distinct.n_fixed:
            return _fit_despite_separation(driver, engines), None
        if fit := ordinary(search, distinct.n_fixed):
            return fit, None
        by_reml = search.by_likelihood("reml", driver.likelihood.family.scale)
        by_reml = replace(by_reml, tol=search.tol * (1 - copies.share))  # as for so few rows
        # The exact engine needs each row's predecessor to be among the rows.
        engine = "lowrank" if driver.likelihood.correlation else self._settings.engine
        settings = replace(self._settings, search=by_reml, engine=engine, constraints=())
        alone = Driver(distinct, driver.likelihood, by_reml)
        plain = _fit_despite_separation(alone, _engines_for(distinct, settings))
        near = replace(search, start=plain.best.theta, subsample=False, algorithm="newton")
        if fit := ordinary(near, plain.best.evaluation.trace):
            return fit, None
        theta = plain.best.theta * (1 - copies.share)  # since each distinct row has more weight
        held = replace(near, fixed=np.where(np.isnan(search.fixed), theta, search.fixed))
        engines = _engines_for(driver.data, replace(self._settings, search=held))
        fit = _fit_despite_separation(replace(driver, search=held), engines)
        return fit, recorded(plain, settings).scale


def _engines_for(data: Dataset, settings: Settings) -> list[Engine]:
    return choose_engines(
        data,
        settings.search,
        settings.engine,
        settings.ranks,
        settings.likelihood,
        is_constrained=bool(settings.constraints),
        curved={own.curved_column for own in settings.constraints},
    )


def _without_confounded(data: Dataset, settings: Settings) -> tuple[Search, list[str]]:
    """Return the search with zero for any variance that cannot be told from that of the errors."""
    search, likelihood = settings.search, settings.likelihood
    if search.scale or likelihood.family.scale or likelihood.correlation:
        return search, []
    terms = [
        term
        for term in terms_like_the_error(data)
        if np.isnan(search.fixed[data.design.subspaces_named(term)]).all()
    ]
    if not terms:
        return search, []
    fixed = np.where([part.term in terms for part in data.design.subspaces], 0.0, search.fixed)
    return replace(search, fixed=fixed), [
        f"There is one row for each level of {listing(terms)}, so its variance cannot be told from "
        "that of the errors. It is left at zero, and the scale holds both. Remove the term, or "
        "give the errors' variance as fit(scale=...)."
    ]


def _fit_despite_separation(driver: Driver, engines: Sequence[Engine]) -> Fit:
    """Fit the likelihood or, if it proves to have no maximum, the same with a weak prior."""
    try:
        return _fit_or_explain(driver, engines)
    except SeparatedError:
        likelihood = separation.anchored(driver.data, driver.likelihood)
        return _fit_or_explain(replace(driver, likelihood=likelihood, guarded=False), engines)


def _fit_or_explain(driver: Driver, engines: Sequence[Engine]) -> Fit:
    """Run the driver. If reweighting breaks down, name the cause or else try a safer start."""
    family = driver.likelihood.family
    try:
        return driver.fit(engines)
    except NoModeError as error:
        if driver.guarded and separation.fits_some_perfectly(error.state):
            raise SeparatedError from error
        if error.state.is_blocked:
            raise SSANOVAError(family.range_advice) from None
        if not (driver.is_wild or family.is_rate):
            return _fit_or_explain(replace(driver, is_wild=True), engines)
        raise SSANOVAError(
            f"No fit of {family.label} could be found in double precision. Look for responses or "
            "weights that are many orders of magnitude apart, or for a smoothing= near zero."
        ) from error
