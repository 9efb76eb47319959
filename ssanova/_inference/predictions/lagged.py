"""The effect of an exposure against a reference: summed over the lags, or at single ones."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ssanova._data.rows import Columns, count
from ssanova._data.schema import ONES, keys_of, ones
from ssanova._data.variables.curves import History
from ssanova._engines.protocol import Process
from ssanova._inference.fitted import FittedModel
from ssanova._inference.predictions.target import Target
from ssanova._likelihoods.links import Link
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, progress_bar, suggestion


def against(process: Process, columns: Columns, key: str, reference: Array | float) -> Target:
    """Return a process at some points, less its values there with one curve at a reference."""
    size, base = count(columns), columns | {key: np.zeros(columns[key].shape) + reference}
    change, combination = process.mean(columns) - process.mean(base), [(1.0, columns), (-1.0, base)]
    frame, complete = pd.DataFrame(index=range(size)), np.ones(size, dtype=bool)
    return Target(process, combination, change, Link("identity"), frame, complete)


def _main_terms(fitted: FittedModel) -> dict[str, tuple[FittedModel, str, str]]:
    """Return the fit, the term and the key of each exposure, by each name that it has."""
    found: dict[str, tuple[FittedModel, str, str]] = {}
    for fit in reversed([fitted, *fitted.further]):
        for term in fit.design.schema.formula.terms:
            if term.kinds == {"lags"}:
                (key,) = keys_of(term.factors[0])
                exposure = fit.design.schema.histories[key].exposure
                names = [exposure.label, *exposure.columns * (len(exposure.columns) == 1)]
                found |= dict.fromkeys(names, (fit, term.label, key))
    return found


def _numbers(name: str, given: Any) -> Array:
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim > 1 or not (len(values) and np.isfinite(values).all()):
        raise SSANOVAError(f"{name} must be a finite number, or a list of them, not {given!r}.")
    return values


def _lags(lag: Any, history: History) -> Array:
    if not np.isin(lags := _numbers("lag=", lag), range(len(history.columns))).all():
        raise SSANOVAError(f"lag= takes whole numbers from 0 to {len(history.columns) - 1}.")
    return lags.astype(int)


def lag_effect(
    fitted: FittedModel, column: Any, at: Any, reference: Any, lag: Any
) -> tuple[FittedModel, Target]:
    """Return the effect of each value, at each of any lags in turn, and the fit that has it."""
    if not isinstance(column, str) or column not in (terms := _main_terms(fitted)):
        known = suggestion(column, terms) if isinstance(column, str) and terms else ""
        raise SSANOVAError(f"The model has no term lags() of {column!r} alone. {known}")
    (fit, term, key), values = terms[column], _numbers("at", at)
    history, context = fit.design.schema.histories[key], fit.design.schema.context
    if len(base := _numbers("reference", reference)) > 1:
        raise SSANOVAError("reference must be one number.")
    index = pd.Index(values, name=column)
    if column in history.exposure.columns:
        encoded = history.exposure.encode(pd.DataFrame({column: np.append(values, base)}), context)
        values, base = encoded[:-1], encoded[-1:]
    marks = np.ones((1, len(history.columns)), dtype=bool)
    if lag is not None:
        marks = (lags := _lags(lag, history))[:, None] == np.arange(len(history.columns))
        if np.ndim(lag):
            index = pd.MultiIndex.from_product([index, lags], names=[column, "lag"])
    curves = np.where(marks, values[:, None, None], base).reshape(len(index), -1)
    with progress_bar():
        process = fit.estimate.whole_posterior.effect(fit.effects[term], fit.averages or ())
        target = against(process, {ONES: ones(len(index)), key: curves}, key, base)
    return fit, replace(target, frame=index.to_frame())
