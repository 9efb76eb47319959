"""Each observation's fitted value and residual, and its influence on the fit."""

from collections.abc import Callable
from functools import partial

import pandas as pd

from ssanova._data.rows import Rows
from ssanova._fitting.estimate import Estimate
from ssanova._inference.distribution.laws import JointLaw, quantile_residual
from ssanova._inference.distribution.mixture import Mixture, one_step_ahead
from ssanova._inference.fitted import FittedModel
from ssanova._inference.rates.survival import as_counts
from ssanova._inference.residuals.row_measures import RowMeasure
from ssanova._likelihoods.families.quantile import Pinball
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError

_LEAST_TRACE = 1e-12  # keeps Cook's distance finite for a fit that has no degrees of freedom

_OF_A_DISTRIBUTION = "resid_deviance", "resid_quantile"
_OF_A_LAW = {
    "fittedvalues": JointLaw.mean,
    "resid": JointLaw.residual,
    "resid_quantile": quantile_residual,
}


def _of_law(estimate: Estimate, rows: Rows, law: JointLaw, measure: Callable[..., Array]) -> Array:
    return measure(law, law.with_eta(rows))


def _by_observation(fitted: FittedModel, values: Array) -> pd.Series:
    table = fitted.observed("This result").in_memory("This result")
    return pd.Series(values, table.index, copy=True)


def of_each_row(fitted: FittedModel, asked: str, measure: RowMeasure) -> pd.Series:
    """Return a measure of each observation, as a Series that for a Dask frame is lazy."""
    if fitted.process and asked == "resid_quantile":
        found = quantile_residual(Mixture.of(fitted), one_step_ahead(fitted))
        return _by_observation(fitted, found)
    if fitted.law:
        if asked not in _OF_A_LAW:
            fitted.require_one_predictor(asked)
        measure = partial(_of_law, law=fitted.law, measure=_OF_A_LAW[asked])
    if isinstance(family := fitted.estimate.family, Pinball) and asked in _OF_A_DISTRIBUTION:
        raise SSANOVAError(f"{asked} needs a distribution, and {family.label} has none. Use resid.")
    if (lazy := fitted.observed(asked).lazy) is None:
        rows = as_counts(fitted) if fitted.estimate.family.is_rate else fitted.with_eta.rows
        return _by_observation(fitted, measure(fitted.estimate, rows))
    from ssanova._inference.predictions.lazy import measure_lazily

    return measure_lazily(fitted.estimate, lazy, measure)


def hat_diag(fitted: FittedModel) -> pd.Series:
    """Return the leverage of each observation, which is the diagonal of the hat matrix A."""
    return _by_observation(fitted, fitted.deletions.leverage)


def resid_loo(fitted: FittedModel) -> pd.Series:
    """Return y less the mean that would be fitted without its row; for a family, after one step."""
    deletions, rows = fitted.deletions, fitted.with_eta.rows
    left_out = rows.eta - deletions.leverage * deletions.shift
    return _by_observation(fitted, rows.y - fitted.estimate.family.link.mean(left_out))


def cooks_distance(fitted: FittedModel) -> pd.Series:
    """Return the squared move of the fit without each row, over σ² tr A."""
    estimate = fitted.estimate
    size = estimate.scale * max(estimate.trace, _LEAST_TRACE)
    return _by_observation(fitted, fitted.deletions.displacement / size)
