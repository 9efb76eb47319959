"""A regressor's y that holds labels, whose order scikit-learn's arrays would lose."""

from typing import Any

import numpy as np
import pandas as pd

from ssanova._data.tables.conversion import as_column
from ssanova._data.variables.variable import RESPONSE
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError
from ssanova._results.results import SSANOVAResults


def _require_present(y: Any) -> None:
    if pd.isna(y).any():
        raise SSANOVAError("Input y contains NaN. Drop those rows first.")


def as_ratings(y: Any) -> pd.Categorical | None:
    """Return y if it is an ordered categorical, of any library."""
    y = as_column(y.squeeze(axis=1) if isinstance(y, pd.DataFrame) else y)
    if not isinstance(dtype := getattr(y, "dtype", None), pd.CategoricalDtype) or not dtype.ordered:
        return None
    _require_present(y)
    return pd.Categorical(y)


def as_response(y: Array, ratings: pd.Categorical | None) -> Any:
    """Return codes as their ratings and numbers as floats. `SSANOVA` judges any other labels."""
    if ratings is not None:
        return pd.Categorical.from_codes(y, dtype=ratings.dtype)
    try:
        return y.astype(float)
    except ValueError:
        _require_present(y)
        return y


def as_scores(y: Any, result: SSANOVAResults) -> Any:
    """Return y with any labels replaced by the numbers that stand for them in a fit."""
    outcome = result._fitted.observed("score()").outcome
    if not (response := outcome.response[0]).is_factor:
        return y
    _require_present(y := np.ravel(as_column(y)))
    return outcome.scores(response.levels)[response.encode(pd.DataFrame({RESPONSE: y}), {})]
