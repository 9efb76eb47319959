"""The unpenalised coefficients in the data's units, with their Wald tests and intervals."""

import numpy as np
import pandas as pd

from ssanova._inference.fitted import FittedModel
from ssanova._inference.hypotheses.wald import critical_value, two_sided_pvalues
from ssanova._linalg import gram, matmul


def params(fitted: FittedModel) -> pd.Series:
    """Return the coefficients, by the names of their columns."""
    design = fitted.design
    return pd.Series(matmul(design.units, fitted.estimate.posterior.d), design.column_names)


def cov_params(fitted: FittedModel) -> pd.DataFrame:
    """Return the posterior covariance of the coefficients."""
    root = matmul(fitted.estimate.whole_posterior.fixed_root(), fitted.design.units.T)
    names = fitted.design.column_names
    return pd.DataFrame(fitted.estimate.scale * gram(root), names, names)


def standard_errors(fitted: FittedModel) -> pd.Series:
    """Return the posterior standard deviation of each coefficient."""
    covariance = cov_params(fitted)
    return pd.Series(np.sqrt(np.diag(covariance)), covariance.index)


def tvalues(fitted: FittedModel) -> pd.Series:
    """Return each coefficient over its standard error."""
    return params(fitted) / standard_errors(fitted)


def pvalues(fitted: FittedModel) -> pd.Series:
    """Return two-sided p-values from Student's t, or from the normal if the scale is known."""
    t = tvalues(fitted)
    return pd.Series(two_sided_pvalues(t.to_numpy(), fitted.df_params), t.index)


def conf_int(fitted: FittedModel, alpha: float) -> pd.DataFrame:
    """Return the lower (column 0) and upper (column 1) limits at the level 1 - ``alpha``."""
    half_width = standard_errors(fitted) * [critical_value(alpha, df) for df in fitted.df_params]
    centre = params(fitted)
    return pd.DataFrame({0: centre - half_width, 1: centre + half_width})
