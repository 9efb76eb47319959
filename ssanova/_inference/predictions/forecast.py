"""Predict later rows of the series, from the error that each had when it was last seen.

After h steps, φ = ρ^h of that error is left. It was measured from the estimate of f, so an error in
f at the last row cancels part of that at the new one.
"""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from ssanova._data.rows import Rows, take
from ssanova._data.series.neighbours import Series
from ssanova._data.tables.frames import as_frame, as_table, header_of, incomplete, select
from ssanova._inference.distribution.mixture import moved
from ssanova._inference.fitted import FittedModel
from ssanova._inference.predictions import evaluation
from ssanova._inference.predictions.noise import (
    JointNoise,
    ModelledNoise,
    NormalNoise,
    ProcessNoise,
)
from ssanova._inference.predictions.target import Target
from ssanova._likelihoods.autoregressive import Autoregressive
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError

_WHOLE = 1e-4  # how far a number of steps may be from a whole one, by rounding


class _Carried(NamedTuple):
    """The last row of each new row's series, and the φ from there. It is NaN if that is unknown."""

    last: Array
    phi: Array


def _carried(fitted: FittedModel, series: Series, data: Any) -> _Carried:
    table = fitted.observed("forecast()").in_memory("forecast()")
    if not {*series.columns} <= {*table.frame.columns}:
        raise SSANOVAError(
            "forecast() needs the times, which an earlier release left out when it saved this "
            "model. Fit the model again."
        )
    assert table.rows.lag is not None and table.rows.lag.position is not None
    is_last, frame = np.ones(len(table.rows), dtype=bool), select(data, series.columns)
    is_last[table.rows.lag.position[np.isfinite(table.rows.lag.steps)]] = False
    is_placed, ends = ~incomplete(frame), np.flatnonzero(is_last)
    found = _Carried(np.zeros(len(frame), dtype=np.int64), np.full(len(frame), np.nan))
    if not is_placed.any():
        return found
    places, steps = series.since(table.frame.iloc[ends], frame[is_placed])
    correlation = cast(Autoregressive, fitted.process or fitted.estimate.likelihood).errors
    whole = np.round(steps) if correlation.is_negative else steps
    if not np.allclose(steps, whole, rtol=0, atol=_WHOLE):
        raise SSANOVAError("Rho is negative, so forecast() needs times that are whole steps ahead.")
    found.last[is_placed], found.phi[is_placed] = ends[places], correlation.across(whole)
    return found


def _onward(target: Target, rows: Rows, last: Array, shift: Array, share: Array) -> Target:
    """Move the estimates by a ``shift``, which falls by a ``share`` of a rise in the last f."""
    combination = [*target.combination, (-share, take(rows.columns, last))]
    return replace(target, estimate=target.estimate + shift, combination=combination)


def _of_errors(fitted: FittedModel, target: Target, last: Array, phi: Array) -> Target:
    """Forecast Gaussian errors, which were seen exactly. Each is in units of its own spread."""
    rows, noise = fitted.with_eta.rows, target.noise
    variance: Array | float
    if isinstance(noise, ModelledNoise):
        variance = np.exp(noise.log_variance().eta) / noise.weights / fitted.estimate.scale
        noise = replace(noise, weights=noise.weights / (1 - phi**2))
    elif isinstance(noise, NormalNoise):
        variance, noise = noise.variance, NormalNoise(noise.variance * (1 - phi**2))
    else:
        raise SSANOVAError("forecast() needs the columns of the variance's formula too.")
    share = phi * np.sqrt(variance * rows.weights[last])
    target = _onward(target, rows, last, share * (rows.y - rows.eta)[last], share)
    return replace(target, noise=noise)


def _of_process(fitted: FittedModel, target: Target, last: Array, phi: Array) -> Target:
    """Forecast a latent process. The error of f is taken to be the same at all the earlier rows."""
    assert fitted.process is not None
    seen, rows, noise = fitted.integral.filter, fitted.with_eta.rows, target.noise
    of_level = seen.chain.smoothed(seen.weights, np.ones(len(rows))).mean[last]
    left = fitted.estimate.scale * seen.found.variance[last]
    shift = phi * seen.found.mean[last]
    variance = fitted.process.variance * (1 - phi**2) + phi**2 * left
    if isinstance(noise, JointNoise) and fitted.law:
        cases = moved(noise.cases(), shift, np.sqrt(variance))
        shift = target.link.of(fitted.law.mean(cases)) - target.estimate
        noise = replace(noise, cases=lambda: cases)
    elif isinstance(noise, ProcessNoise):
        noise = replace(noise, variance=variance)
    return replace(_onward(target, rows, last, shift, phi * of_level), noise=noise)


def _with_earlier_lags(fitted: FittedModel, data: Any) -> Any:
    """Give new rows the histories that reach back into the rows of the fit."""
    schema, earlier = fitted.design.schema, fitted.observed("forecast()").in_memory("forecast()")
    for key, history in schema.histories.items():
        if not {*history.columns} <= {*header_of(data)}:
            both = pd.concat([earlier.frame[history.reads], select(data, history.reads)])
            later = schema.with_lags(both, [key]).iloc[len(earlier.frame) :]
            data = as_frame(data).assign(**{name: later[name].array for name in history.columns})
    return data


def forecast(fitted: FittedModel, data: Any, weights: Any) -> tuple[FittedModel, Target]:
    """Return the forecast of each row, and the fit whose errors it has."""
    if (series := fitted.facts.series) is None:
        raise SSANOVAError(
            "forecast() needs a model with errors=AR1(...). Without one, the past says nothing of "
            "later errors, so use get_prediction()."
        )
    last, phi = _carried(fitted, series, data := as_table(data))
    data = _with_earlier_lags(fitted, data)
    of_mean, selection, which = evaluation.resolve(fitted, None, None, "mean")
    target = evaluation.values(of_mean, data, selection, which, weights, among=np.isfinite(phi))
    onward = _of_process if fitted.process else _of_errors
    return of_mean, onward(fitted, target, last[target.complete], phi[target.complete])
