"""Make a `FittedModel` from observations: for the first time, or again with other settings."""

from contextlib import nullcontext
from dataclasses import replace

from ssanova import _limits
from ssanova._design.dataset import Dataset
from ssanova._design.observed import Observed
from ssanova._fitting.estimate import Settings
from ssanova._fitting.estimator import Estimator, Watcher
from ssanova._fitting.variance import Weighting, fit_with_variance
from ssanova._inference.facts import VARIANCE, Facts
from ssanova._inference.fitted import FittedModel

_FEATURES_PER_DF = 3  # about how many features reproduce each degree of freedom of a spline


def fitted_model(
    observed: Observed,
    settings: Settings,
    facts: Facts,
    of_variance: Dataset | None,
    watch: Watcher | None = None,
) -> FittedModel:
    """Fit a model to the observations.

    If the error variance has a model, ``of_variance`` is the same rows with that model's design.
    """
    has_few_passes = of_variance is None and settings.likelihood.is_quadratic
    with nullcontext(observed.data) if has_few_passes else observed.data.for_many_passes() as data:
        if of_variance is None:
            estimate = Estimator(data, settings).estimate(watch)
            return FittedModel(estimate, settings, facts, observed)
        mean, own = fit_with_variance(data, settings, of_variance, watch)
    its_facts = Facts(VARIANCE, None, facts.absent, facts.weightless)
    variance = FittedModel(own.estimate, own.settings, its_facts, observed.of(own.data))
    return FittedModel(mean.estimate, settings, facts, observed.of(mean.data), variance=variance)


def as_given(fitted: FittedModel, asked: str) -> Observed:
    """Return the observations with the caller's weights, which a model of the variance changes."""
    observed = fitted.observed(asked)
    if fitted.variance is None:
        return observed
    undo = Weighting(fitted.variance.estimate.posterior, fitted.estimate.scale, power=1)
    return observed.of(observed.data.map(undo))


def fitted_again(fitted: FittedModel, observed: Observed, settings: Settings) -> FittedModel:
    """Fit the same designs to observations at the same points."""
    of_variance = None
    if fitted.variance:
        own = fitted.variance.observed("This fit").data
        of_variance = replace(observed.data, design=own.design, null_triangle=own.null_triangle)
    return fitted_model(observed, settings, fitted.facts, of_variance)


def on_features(fitted: FittedModel) -> FittedModel:
    """Return the fit with a low-rank posterior at the same θ, which needs no rows.

    The fit is returned as it is if the caller chose its engine, or it would need too many features.
    """
    settings, estimate = fitted.settings, fitted.estimate
    if settings.engine != "auto" or _FEATURES_PER_DF * estimate.trace > _limits.FEATURES:
        return fitted
    search = replace(settings.search, fixed=estimate.posterior.theta)
    # Parameters that widen the intervals must stay free, for the new posterior to allow for them.
    likelihood = estimate.likelihood if estimate.widening else estimate.likelihood.held()
    held = replace(settings, likelihood=likelihood, search=search, engine="lowrank")
    other = Estimator(fitted.observed("save()").data, held).estimate()
    estimate = replace(estimate, posterior=other.posterior, widening=other.widening)
    return replace(fitted, estimate=estimate)
