"""One fit from start to finish: choose the route, run the plan, and record what it found."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeAlias, cast

import numpy as np

from ssanova._design.dataset import Dataset
from ssanova._engines.lowrank.model import LowRankModel
from ssanova._engines.protocol import Posterior
from ssanova._fitting.constrained.correlation import with_correlation_again
from ssanova._fitting.constrained.fit import constrained
from ssanova._fitting.copies import Copies
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._fitting.improper import despite_copies, without_confounded
from ssanova._fitting.recording import recorded
from ssanova._fitting.robust.sandwich import with_sandwich
from ssanova._fitting.robust.units import Units
from ssanova._fitting.steering.attempt import ModelObjective, Reporter
from ssanova._fitting.steering.plan import Plan, replay
from ssanova._fitting.steering.route import Route, choose_route
from ssanova._likelihoods.likelihood import has_fixed_weights, needs_all_rows
from ssanova._optimize.objective import Iterate

# Told the score and the posterior at the start values and after each accepted step.
Watcher: TypeAlias = Callable[[float, Posterior], None]


def _reporter(watch: Watcher | None) -> Reporter:
    def report(objective: ModelObjective, at: Iterate, best: Iterate) -> None:
        if watch:
            watch(float(objective.scores(np.array(at.loss.value), best)), at.posterior)

    return report


class Estimator:
    """Fits a data set, and then other responses at the same points with the same weights."""

    def __init__(self, data: Dataset, settings: Settings) -> None:
        search, self._warnings = without_confounded(data, settings)
        self._settings = replace(settings, search=search)
        self._route = choose_route(data, self._settings)

    def estimate(self, watch: Watcher | None = None) -> Estimate:
        """Fit the data."""
        return self._estimate(self._route, watch)

    def estimate_robustly(self, units: Units, watch: Watcher | None = None) -> Estimate:
        """Fit the data, with the smoothing and the covariance that these units' scores give."""
        likelihood, search = self._settings.likelihood, self._settings.search
        fit = Plan(self._route, likelihood, search, _reporter(watch), units).run("the fit begins")
        model = cast(LowRankModel, fit.posed.model)
        estimate = recorded(fit, replace(self._settings, search=fit.objective.search))
        estimate = replace(estimate, warnings=(*self._warnings, *estimate.warnings))
        return with_sandwich(estimate, units, model, search.free(model.problem))

    def estimate_again(self, data: Dataset) -> Estimate:
        """Fit data that differ only in their response, with the same matrices where they hold."""
        route = self._reusing if has_fixed_weights(self._settings.likelihood) else self._route
        return self._estimate(replace(route, data=data))

    @cached_property
    def _reusing(self) -> Route:
        plan = Plan(self._route, self._settings.likelihood, self._settings.search)
        plan.run("other responses are to share its matrices")
        return plan.reusing()

    def _estimate(self, route: Route, watch: Watcher | None = None) -> Estimate:
        """Run the plan, impose any constraints, and gather the warnings."""
        likelihood, search = self._settings.likelihood, self._settings.search
        family, scale, report = likelihood.family, None, _reporter(watch)
        # Counts repeat by nature, and at a known scale their repeats mislead no criterion.
        is_exempt = needs_all_rows(likelihood) or (family.is_discrete and search.scale)
        copies = None if is_exempt else Copies.of(route.data)
        if copies is None:
            fit = Plan(route, likelihood, search, report).run("the fit begins")
        else:
            fit, scale = despite_copies(route, copies, self._settings)
            replay(fit, report)
        settings = replace(self._settings, search=fit.objective.search)
        estimate = recorded(fit, settings)
        if settings.constraints and (moved := constrained(estimate, fit, settings)):
            estimate = with_correlation_again(moved, fit, settings)
            if watch:
                watch(float(estimate.scores[-1]), estimate.posterior)
        if scale is not None:
            estimate = replace(estimate, scale=scale, by_distinct=True)
        warnings = (*self._warnings, *estimate.warnings)
        return replace(estimate, warnings=warnings, copies=copies.share if copies else 0.0)
