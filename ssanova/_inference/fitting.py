"""Make a `FittedModel`: for the first time, with other settings, or for another response."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from ssanova import _limits
from ssanova._data.intake import read_new_response
from ssanova._data.responses.censored import Censored
from ssanova._design.dataset import Dataset
from ssanova._design.observed import Observed
from ssanova._fitting.calibration import calibrated
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._fitting.estimator import Estimator, Watcher
from ssanova._fitting.joint.fit import JointPlan
from ssanova._fitting.joint.process import ProcessPlan
from ssanova._fitting.robust.units import Units
from ssanova._fitting.tuning import tunable, tuned
from ssanova._fitting.variance import Weighting, fit_with_variance
from ssanova._inference.checks.report import with_warnings
from ssanova._inference.distribution.parameters import degeneracies, limits_reached
from ssanova._inference.facts import VARIANCE, Facts
from ssanova._inference.fitted import FittedModel
from ssanova._likelihoods.autoregressive import Autoregressive
from ssanova._likelihoods.distributions.distribution import Distribution
from ssanova._likelihoods.families.quantile import Pinball
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.joint import JointLikelihood
from ssanova._likelihoods.latent.likelihood import Latent
from ssanova._messages import SSANOVAError, progress_bar

_FEATURES_PER_DF = 3  # about how many features reproduce each degree of freedom of a spline


def fitted_model(
    observed: Observed,
    settings: Settings,
    facts: Facts,
    of_variance: Dataset | None,
    watch: Watcher | None = None,
    variance_name: str = VARIANCE,
) -> FittedModel:
    """Fit a model to the observations.

    If the error variance has a model, ``of_variance`` is the same rows with that model's design.
    """
    if of_variance is not None and tunable(of_variance.design):
        raise SSANOVAError("A gp() in variance= needs its range=. Or write it in varying=.")
    has_few_passes = of_variance is None and settings.likelihood.is_quadratic
    with nullcontext(observed.data) if has_few_passes else observed.data.for_many_passes() as data:
        if isinstance(settings.likelihood.family, Pinball):
            rows, data, likelihood = calibrated(data, settings)
            observed, settings = observed.of(rows), replace(settings, likelihood=likelihood)
        if tunable(data.design):
            plain = replace(settings, constraints=(), cov_type="model")
            (data,) = tuned([data], plain, lambda sets: [Estimator(sets[0], plain).estimate()])
            observed = replace(observed, data=replace(observed.data, design=data.design))
        if settings.is_robust:
            estimate = Estimator(data, settings).estimate_robustly(Units.of(observed), watch)
            return FittedModel(estimate, settings.with_df_of(estimate), facts, observed)
        if of_variance is None:
            estimate = Estimator(data, settings).estimate(watch)
            return FittedModel(estimate, settings.with_df_of(estimate), facts, observed)
        mean, spread = fit_with_variance(data, settings, of_variance, watch)
    variance = FittedModel(
        spread.estimate,
        spread.settings.with_df_of(spread.estimate),
        facts.of_predictor(variance_name),
        observed.of(spread.data),
    )
    settings = settings.with_df_of(mean.estimate)
    return FittedModel(mean.estimate, settings, facts, observed.of(mean.data), variance=variance)


def jointly_fitted(
    observed: Observed,
    settings: Settings,
    facts: Facts,
    distribution: Distribution,
    others: Sequence[Dataset],
) -> FittedModel:
    """Fit several predictors. The ``others`` are the same rows with the designs of the rest."""

    def plan(sets: Sequence[Dataset]) -> JointPlan:
        if not ((series := facts.series) and series.spacing):
            return JointPlan(likelihood, sets, settings)
        errors = Autoregressive.of(settings.likelihood.family, series.spacing, series.errors.rho)
        return ProcessPlan(likelihood, sets, settings, Latent.over(errors))

    def estimates(sets: Sequence[Dataset]) -> list[Estimate]:
        return [estimate for estimate, _ in plan(sets).estimate().predictors]

    with observed.data.for_many_passes() as data:
        likelihood = JointLikelihood.of(distribution, data, facts.response)
        data, *others = tuned([data, *others], settings, estimates, bool(facts.series))
        observed = replace(observed, data=replace(observed.data, design=data.design))
        ((estimate, settings), *rest), joint = plan([data, *others]).estimate()
    fits = (
        FittedModel(*found, facts.of_predictor(predictor.name), observed.of(rows))
        for found, predictor, rows in zip(rest, distribution.predictors[1:], others, strict=True)
    )
    fitted = FittedModel(estimate, settings, facts, observed, joint=joint, others=tuple(fits))
    estimate = replace(estimate, warnings=estimate.warnings + degeneracies(fitted, likelihood))
    joint = replace(joint, notes=limits_reached(fitted, likelihood))
    return replace(fitted, estimate=estimate, joint=joint)


def as_given(fitted: FittedModel, asked: str) -> Observed:
    """Return the observations with the caller's weights, which a model of the variance changes."""
    observed = fitted.observed(asked)
    if fitted.variance is None:
        return observed
    undo = Weighting(fitted.variance.estimate.posterior, fitted.estimate.scale, power=1)
    return observed.of(observed.data.map(undo))


def fitted_again(fitted: FittedModel, observed: Observed, settings: Settings) -> FittedModel:
    """Fit the same designs to observations at the same points."""

    def with_design_of(other: FittedModel) -> Dataset:
        earlier = other.observed("This fit").data
        return replace(observed.data, design=earlier.design, null_triangle=earlier.null_triangle)

    if fitted.joint:
        others = [*map(with_design_of, fitted.others)]
        return jointly_fitted(observed, settings, fitted.facts, fitted.joint.distribution, others)
    if (variance := fitted.variance) is None:
        return fitted_model(observed, settings, fitted.facts, None)
    name = variance.facts.response
    return fitted_model(observed, settings, fitted.facts, with_design_of(variance), None, name)


def on_features(fitted: FittedModel) -> FittedModel:
    """Return the fit with a low-rank posterior at the same θ, which needs no rows.

    The fit is returned as it is if the caller chose its engine, or it would need too many features.
    """
    settings, estimate = fitted.settings, fitted.estimate
    if settings.engine != "auto" or _FEATURES_PER_DF * estimate.trace > _limits.FEATURES:
        return fitted
    search = replace(settings.search, fixed=estimate.posterior.theta)
    # Parameters that widen the intervals must stay free, for the new posterior to allow for them.
    likelihood = estimate.likelihood if estimate.correction else estimate.likelihood.held()
    held = replace(settings, likelihood=likelihood, search=search, engine="lowrank")
    other = Estimator(fitted.observed("save()").data, held).estimate()
    estimate = replace(estimate, posterior=other.posterior, correction=other.correction)
    return replace(fitted, estimate=estimate)


class Refitter:
    """Keeps the matrices of one design between refits. A model and its refits share one of these.

    The matrices are large and can be computed again, so a pickle leaves them out.
    """

    def __init__(self) -> None:
        self._estimator: Estimator | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"_estimator": None}

    def refit(self, fitted: FittedModel, y: Any) -> FittedModel:
        """Return the model fitted to the response ``y``, with the smoothing chosen anew."""
        fitted.require_responses("refit()")
        if fitted.searches:
            raise SSANOVAError(
                "refit() does not support auto(), whose terms suit one response. Make a new model."
            )
        observed = as_given(fitted, "refit()")
        table = observed.in_memory("refit()")
        if isinstance(observed.outcome, Censored):
            raise SSANOVAError("refit() does not support a censored response. Make a new model.")
        y = read_new_response(y, table, observed.outcome)
        if not fitted.joint:  # whose likelihood checks it
            fitted.estimate.family.check_response(y.min(), y.max(), "y")
        data = observed.data.responding(y)
        with progress_bar():
            family = fitted.settings.likelihood.family
            if (suited := family.suited_to(data, getattr(family, "labels", ()))) != family:
                likelihood, given = fitted.settings.likelihood, Independent(suited)
                likelihood = likelihood.beside(given) if isinstance(likelihood, Latent) else given
                settings = replace(fitted.settings, likelihood=likelihood)
                fitted, self._estimator = replace(fitted, settings=settings), None
            is_plain = not (fitted.variance or fitted.joint or isinstance(family, Pinball))
            if fitted.settings.is_robust or tunable(fitted.design) or not is_plain:
                return with_warnings(fitted_again(fitted, observed.of(data), fitted.settings))
            if self._estimator is None:
                self._estimator = Estimator(observed.data, fitted.settings)
            estimate = self._estimator.estimate_again(data)
            settings = fitted.settings.with_df_of(estimate)
            return with_warnings(FittedModel(estimate, settings, fitted.facts, observed.of(data)))
