"""Run the checks: all of them when asked, and after every fit the few that can make it wrong."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from ssanova._data.rows import Rows
from ssanova._inference.checks import distribution, flexibility
from ssanova._inference.checks.autocorrelation import (
    autocorrelation,
    left_by_process,
    ruled_out_alternation,
)
from ssanova._inference.checks.check import Check, sampled_rows
from ssanova._inference.checks.dispersion import overdispersion, overdispersion_at_ties
from ssanova._inference.checks.proportionality import proportional_hazards
from ssanova._inference.checks.quantile_residuals import checks_of_distribution, checks_of_steps
from ssanova._inference.checks.shares import cases_beyond, share_below
from ssanova._inference.checks.skewed_input import skewed_input
from ssanova._inference.checks.stuck_scale import stuck_scale
from ssanova._inference.checks.studentised import Studentised
from ssanova._inference.checks.support import impossible_responses
from ssanova._inference.checks.variance import changing_variance
from ssanova._inference.checks.weights import imprecise_weights
from ssanova._inference.checks.windows import fitted_windows
from ssanova._inference.distribution.mixture import Steps
from ssanova._inference.fitted import FittedModel
from ssanova._likelihoods.families.quantile import Pinball
from ssanova._messages import warn


def _is_clustered(fitted: FittedModel) -> bool:
    return fitted.settings.cov_type == "cluster"


def _checks_of_noise(fitted: FittedModel, rows: Rows) -> dict[str, Check | None]:
    """Check the distribution of each row, on which a robust fit does not rest."""
    residuals = Studentised.of(fitted, rows)
    return {
        "imprecise weights": imprecise_weights(fitted),
        "changing variance": changing_variance(fitted, residuals) if residuals else None,
        "heavy tails": distribution.heavy_tails(fitted, residuals) if residuals else None,
        "skew": distribution.skew(fitted, residuals) if residuals else None,
        "excess zeros": distribution.excess_zeros(fitted, rows),
        "impossible responses": impossible_responses(fitted, rows),
    }


def _checks_of_responses(fitted: FittedModel) -> dict[str, Check | None]:
    rows, checks = sampled_rows(fitted), dict[str, Check | None]()
    if not fitted.settings.is_robust:
        checks["overdispersion"] = stuck_scale(fitted) or overdispersion(fitted)
    if not _is_clustered(fitted):
        checks["autocorrelation"] = autocorrelation(fitted, fitted_windows(fitted))
    if not fitted.settings.is_robust:
        checks |= _checks_of_noise(fitted, rows)
    checks["skewed input"] = skewed_input(fitted, rows)
    checks["concurvity"] = flexibility.concurvity(fitted)
    checks["near interpolation"] = flexibility.near_interpolation(fitted)
    if not _is_clustered(fitted):
        checks["signal beyond the features"] = flexibility.signal_beyond_features(fitted, rows)
    return checks


def _checks_of_predictors(fitted: FittedModel) -> dict[str, Check | None]:
    return {
        "autocorrelation": autocorrelation(fitted, fitted_windows(fitted)),
        "imprecise weights": imprecise_weights(fitted),
        **checks_of_distribution(fitted),
    }


def _checks_of_process(fitted: FittedModel) -> dict[str, Check | None]:
    return {
        "autocorrelation": left_by_process(fitted, steps := Steps.of(fitted)),
        "overdispersion": overdispersion_at_ties(fitted),
        **checks_of_steps(fitted, steps),
        "concurvity": flexibility.concurvity(fitted.alone),
    }


def _checks_of_quantile(fitted: FittedModel) -> dict[str, Check | None]:
    family, checks = cast(Pinball, fitted.estimate.family), dict[str, Check | None]()
    if not _is_clustered(fitted):
        checks["autocorrelation"] = autocorrelation(fitted, fitted_windows(fitted))
    if not fitted.settings.is_robust:
        checks["imprecise weights"] = imprecise_weights(fitted)
        checks["share below"] = share_below(fitted, family, sampled_rows(fitted))
    checks["rows beyond"] = cases_beyond(fitted, family)
    checks["skewed input"] = skewed_input(fitted, sampled_rows(fitted))
    return checks | {"concurvity": flexibility.concurvity(fitted)}


def _checks_of_times(fitted: FittedModel) -> dict[str, Check | None]:
    return {
        "imprecise weights": imprecise_weights(fitted),
        "proportional hazards": proportional_hazards(fitted),
        "concurvity": flexibility.concurvity(fitted),
    }


def check_table(fitted: FittedModel) -> pd.DataFrame:
    """Return a row for each check that applies to the model."""
    if fitted.process:
        checks = _checks_of_process(fitted)
    elif fitted.joint:
        checks = _checks_of_predictors(fitted)
    elif isinstance(family := fitted.estimate.family, Pinball):
        checks = _checks_of_quantile(fitted)
    else:
        checks = (_checks_of_times if family.is_rate else _checks_of_responses)(fitted)
    found = {name: check for name, check in checks.items() if check is not None}
    columns = {
        "statistic": np.array([check.statistic for check in found.values()], dtype=float),
        "pvalue": np.array([check.pvalue for check in found.values()], dtype=float),
        "advice": [check.advice for check in found.values()],
    }
    return pd.DataFrame(columns, list(found))


def _serious_findings(fitted: FittedModel) -> list[str]:
    """Run the quick checks, and return the advice of those that find the fit badly wrong."""
    if fitted.process:  # whose residuals hold the process, and would raise all the others
        checks = [overdispersion_at_ties(fitted)]
    else:
        checks = [imprecise_weights(fitted)]
        if not fitted.estimate.family.is_rate:
            checks += _quick_checks_of_responses(fitted)
    return [check.advice for check in checks if check is not None and check.is_serious]


def _quick_checks_of_responses(fitted: FittedModel) -> list[Check | None]:
    family, checks = fitted.estimate.family, list[Check | None]()
    if isinstance(family, Pinball):
        checks.append(cases_beyond(fitted, family))
    elif not fitted.joint:
        checks.append(flexibility.near_interpolation(fitted))
        if not fitted.settings.is_robust:
            checks.append(overdispersion(fitted) if family.is_discrete else stuck_scale(fitted))
    if fitted.is_correlated:
        checks.append(ruled_out_alternation(fitted))
    elif not _is_clustered(fitted):
        checks.append(autocorrelation(fitted, fitted_windows(fitted)))
    return checks


def with_warnings(fitted: FittedModel, checks: bool = True) -> FittedModel:
    """Issue the warnings of a new fit, and return the fit with them recorded.

    With ``checks``, they include the serious findings of the quick checks.
    """
    found = (*fitted.estimate.warnings, *(_serious_findings(fitted) if checks else ()))
    for message in found:
        warn(message)
    if found == fitted.estimate.warnings:
        return fitted
    return replace(fitted, estimate=replace(fitted.estimate, warnings=found))
