"""What a fit with several predictors reports of its distribution's parameters."""

import numpy as np
import pandas as pd
from scipy import special

from ssanova._inference.checks.check import spread_rows
from ssanova._inference.estimates import coefficients
from ssanova._inference.estimates.hyperparameters import COLUMNS
from ssanova._inference.fitted import FittedModel
from ssanova._likelihoods.joint import JointLikelihood, own_weights

_MOST_ROWS = 5_000  # that show whether a parameter is at its limit
_NEARLY_ALL = 0.9  # of the rows, which must be at a limit for the summary to say so
_PILED = 0.9  # the share of the rows on spikes, which a floor under part of the data does not reach
_CERTAIN = 1 - 1e-4  # the chance of a response; a separated fit stops a little beyond it
_THIN_TAIL = 0.01  # of the rows, which a sound curve in a skewed input may fit with certainty


def is_constant(predictor: FittedModel) -> bool:
    return not predictor.design.schema.formula.terms


def constants(fitted: FittedModel, alpha: float) -> pd.DataFrame:
    """Return the parameters that do not vary, with Wald intervals on the scales of their links."""
    z, rows = np.append(0, special.ndtri([alpha / 2, 1 - alpha / 2])), {}
    predictors = fitted.joint.distribution.predictors[1:] if fitted.joint else ()
    for predictor, other in zip(predictors, fitted.others, strict=True):
        if is_constant(other):
            eta, se = coefficients.params(other), coefficients.standard_errors(other)
            row = rows[predictor.name] = predictor.link.mean(eta.iloc[0] + z * se.iloc[0])
            is_limit = (limit := predictor.limit) and limit.lower <= row[0] <= limit.upper
            if is_limit or predictor.is_bounded(eta.iloc[0]):
                row[1:] = np.nan  # as the curvature there is only that of a penalty
    return pd.DataFrame([*rows.values()], list(rows), COLUMNS, dtype=float)


def scale_of(fitted: FittedModel) -> float:
    """Return the parameter ``scale``: NaN if it varies, and one if there is none."""
    has_scale = any(other.facts.response == "scale" for other in fitted.others)
    return float(constants(fitted, 0.05).estimate.get("scale", np.nan if has_scale else 1.0))


def with_constants(fitted: FittedModel, table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Put the `constants` of a fit above a table of its other hyperparameters."""
    if not len(found := constants(fitted, alpha)):
        return table
    found = found.set_axis(table.columns, axis=1)
    return pd.concat([found, table]) if len(table) else found


@np.errstate(all="ignore")
def degeneracies(fitted: FittedModel, likelihood: JointLikelihood) -> tuple[str, ...]:
    """Warn of a parameter at an unsound bound, and of a density that is a spike on most rows."""
    assert fitted.law is not None
    rows = fitted.law.with_eta(spread_rows(fitted.observed("fit()").data.summary, _MOST_ROWS))
    pairs = zip(fitted.law.distribution.predictors, rows.eta.T, strict=True)
    found = tuple(p.at_bounds for p, eta in pairs if p.at_bounds and p.is_bounded(eta).mean() > 0.5)
    is_tied = np.isin(rows.y, likelihood.values[likelihood.rounding > 0])
    if np.mean(is_tied & (likelihood.narrowness(rows, [*rows.eta.T]) > 0)) < _PILED:
        return found
    return (
        *found,
        f"The {fitted.family_name} density piles up on tied responses, so the fit and its tests "
        "may be badly wrong. Use a family for counts, ratings or zeros, or write rounded values "
        "as Interval(lower, upper).",
    )


@np.errstate(all="ignore")
def limits_reached(fitted: FittedModel, likelihood: JointLikelihood) -> tuple[str, ...]:
    """Tell of parameters at a limit on nearly all the rows, and of spreads or chances on some."""
    assert fitted.law is not None
    rows = fitted.law.with_eta(spread_rows(fitted.observed("summary()").data.summary, _MOST_ROWS))
    notes = []
    for predictor, eta in zip(fitted.law.distribution.predictors, rows.eta.T, strict=True):
        values, limit = predictor.link.mean(eta), predictor.limit
        if limit and np.mean((limit.lower <= values) & (values <= limit.upper)) > _NEARLY_ALL:
            notes.append(limit.note)
    if share := np.mean(likelihood.narrowness(rows, [*rows.eta.T]) > 0):
        notes.append(
            f"The spread is at its lower limit for {np.ceil(100 * share):.0f}% of the rows, "
            "whose responses are tied or fitted exactly."
        )
    distribution = fitted.law.distribution
    mass = distribution.mass(rows.y, [*rows.eta.T], own_weights(distribution, rows))
    if np.mean(mass > _CERTAIN) > _THIN_TAIL:
        notes.append(
            "Some responses are fitted with certainty, as those of a level with no events are. A "
            "coefficient that would be infinite has no meaning, nor have its error and its test."
        )
    return tuple(notes)
