"""Each observation's fitted value and residual, and its influence on the fit."""

from typing import Any

import numpy as np
import pandas as pd

from ssanova._inference.fitted import FittedModel
from ssanova._linalg import Array

_LEAST_DIVISOR = 1e-12  # keeps the measures finite where a row is interpolated, or tr A is zero


def _by_observation(fitted: FittedModel, values: Array) -> pd.Series:
    table = fitted.observed("This result").in_memory("This result")
    return pd.Series(values, table.index, copy=True)


def _lazily(fitted: FittedModel, rows: Any, residuals: bool) -> Any:
    from ssanova._inference.lazy import fitted_lazily

    return fitted_lazily(fitted.estimate, rows, residuals)


def fitted_values(fitted: FittedModel) -> pd.Series:
    """Return the fitted mean μ of each observation. For a Dask frame the Series is lazy."""
    if (lazy := fitted.observed("fittedvalues").lazy) is not None:
        return _lazily(fitted, lazy, residuals=False)
    return _by_observation(fitted, fitted.estimate.family.link.mean(fitted.scored.rows.eta))


def residuals(fitted: FittedModel) -> pd.Series:
    """Return y - μ for each observation. For a Dask frame the Series is lazy."""
    observed = fitted.observed("resid")
    if observed.lazy is not None:
        return _lazily(fitted, observed.lazy, residuals=True)
    return observed.data.rows.y - fitted_values(fitted)


def hat_diag(fitted: FittedModel) -> pd.Series:
    """Return the leverage h of each observation, which is the diagonal of the hat matrix A."""
    return _by_observation(fitted, fitted.leverage)


def resid_loo(fitted: FittedModel) -> pd.Series:
    """Return the leave-one-out residuals at fixed smoothing, (y - μ) / (1 - h) for Gaussian data.

    For a family with working response z, leaving a row out moves its linear predictor to about
    η - (z - η) h / (1 - h), and the residual is taken from the mean there.
    """
    leverage, family = fitted.leverage, fitted.estimate.family
    remainder = np.maximum(1 - leverage, _LEAST_DIVISOR)
    if family.is_linear:
        return residuals(fitted) / remainder
    rows = fitted.working.rows
    left_out = rows.eta - (rows.y - rows.eta) * leverage / remainder
    return _by_observation(fitted, fitted.scored.rows.y - family.link.mean(left_out))


def cooks_distance(fitted: FittedModel) -> pd.Series:
    """Return w (z - η)² h / (σ² (1 - h)² tr A), with working responses z and weights w."""
    leverage, rows, estimate = fitted.leverage, fitted.working.rows, fitted.estimate
    squares = rows.weights * (rows.y - fitted.scored.rows.eta) ** 2 / estimate.scale
    remainder = np.maximum(1 - leverage, _LEAST_DIVISOR)
    return _by_observation(
        fitted, squares * leverage / (max(estimate.trace, _LEAST_DIVISOR) * remainder**2)
    )
