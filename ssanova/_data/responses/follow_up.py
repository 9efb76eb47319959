"""Read the response of a survival model: when each row was at risk, and whether it had an event."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssanova._data.responses.outcome import Outcome
from ssanova._data.rows import START, STOP, STRATUM, Columns, Rows
from ssanova._data.schema import Schema
from ssanova._data.tables.labels import refuse_text
from ssanova._data.variables.variable import Variable
from ssanova._formula.expressions import columns_of
from ssanova._linalg import EPS, Array
from ssanova._messages import SSANOVAError, listing

_SAME_TIME = EPS**0.5  # the relative gap within which times are tied, as in R's coxph
_LEAST_SPAN = 1e-4  # of the last time, so that a span of rounding errors alone is one time


def rounding_of(times: Array, distinct: Array, is_cox: bool = True) -> Array:
    """Return how far rounding may have moved some times, given the sorted times of a fit.

    A time that was found by subtraction has the error of the larger numbers that it came from, so
    a Cox model gives an early time the error of the median. A hazard may read the logarithm of its
    times, and must keep the early ones apart. The span is a cap, for times with a distant origin.
    """
    span = max(np.ptp(distinct), _LEAST_SPAN * distinct[-1])
    return _SAME_TIME * np.minimum(np.maximum(times, np.median(distinct) * is_cox), span)


def with_ties(rows: Rows, is_cox: bool) -> Rows:
    """Give starts and stops that differ only by rounding the least of their values."""
    keys = [key for key in (START, STOP) if key in rows.columns]
    distinct, which = np.unique([rows.columns[key] for key in keys], return_inverse=True)
    which = which.reshape(len(keys), -1)
    is_new = np.diff(distinct, prepend=-np.inf) > rounding_of(distinct, distinct, is_cox)
    if START in keys:  # a spell keeps its length, however short
        start, stop = np.cumsum(is_new)[which]
        is_new[which[1, start == stop]] = True
    tied = distinct[is_new][np.cumsum(is_new) - 1][which]
    return replace(rows, columns=rows.columns | dict(zip(keys, tied, strict=True)))


def events_of(variable: Variable, time: Variable, frame: pd.DataFrame, schema: Schema) -> Array:
    """Return one for each row that ends in an event, and zero for each that is censored."""
    learned, event = variable.learn(frame, schema.context)
    found = learned.levels if learned.is_factor else np.unique(event).tolist()
    if event.ndim > 1 or not all(value in (0, 1) for value in found):
        raise SSANOVAError(
            f"The event {variable.label} must be binary, with 1 or True for an event and 0 or "
            f"False for a censored time, but it holds {listing(found)}. Write a test for the "
            f"one that is an event: Surv({time.label}, {variable.label} == ...)."
        )
    return np.array(found, dtype=float)[event] if learned.is_factor else event


@dataclass(frozen=True)
class FollowUp(Outcome):
    """An `Outcome` whose ``response`` is any start, the stop, the event, and any strata."""

    @classmethod
    def from_formula(
        cls, schema: Schema, header: Any, strata: list[str], weights: str | None, missing: str
    ) -> "FollowUp":
        """Find the columns that the arguments of ``Surv()`` and ``strata()`` read."""
        sources = [(source, False) for source in schema.formula.response]
        sources += [(", ".join(strata), True)] if strata else []
        response = (
            Variable(source, columns_of(source, header, schema.context), grouping)
            for source, grouping in sources
        )
        return cls(tuple(response), weights, missing, binomial=False)

    @property
    def strata(self) -> Variable | None:
        return self.response[-1] if self.response[-1].grouping else None

    @property
    def _times_and_event(self) -> tuple[Variable, ...]:
        return self.response[:-1] if self.strata else self.response

    @property
    def times(self) -> tuple[Variable, ...]:
        """Any start, and the stop."""
        return self._times_and_event[:-1]

    @property
    def stop(self) -> Variable:
        return self._times_and_event[-2]

    @property
    def label(self) -> str:
        return f"Surv({', '.join(variable.label for variable in self._times_and_event)})"

    def check(self) -> None:
        """Refuse times that are neither numbers nor durations."""
        for time in self.times:
            if time.is_factor:
                refuse_text(time.levels, f"The time {time.label}")
            if time.kind not in ("number", "duration") or time.names:
                raise SSANOVAError(
                    f"The time {time.label} must be one column of numbers or durations. For dates, "
                    "subtract the date of origin."
                )

    def read(self, frame: pd.DataFrame, schema: Schema) -> tuple[Array, Array]:
        """Return whether each row ends in an event, and its weight."""
        variable = self._times_and_event[-1]
        event = events_of(variable, self.stop, frame, schema)
        if not event.any():
            raise SSANOVAError(
                f"There are no events: {variable.label} marks every usable row as censored."
            )
        return event, self.read_weights(frame)

    def more_columns(self, frame: pd.DataFrame, schema: Schema) -> Columns:
        """Return the stop, the stratum and any start of each row, after checking the times."""
        variables = self.times
        *start, stop = (time.learn(frame, schema.context)[1] for time in variables)
        for variable, times in zip(variables, [*start, stop], strict=True):
            if times.min() < 0:
                raise SSANOVAError(
                    f"The time {variable.label} is negative in {np.sum(times < 0):,} rows. Measure "
                    "it from an origin that comes before every row."
                )
        if start and (wrong := np.sum(stop <= start[0])):
            raise SSANOVAError(
                f"The stop {variables[1].label} is before or at its start {variables[0].label} in "
                f"{wrong:,} rows. Correct or drop them."
            )
        columns = {STOP: stop, STRATUM: self.strata_of(frame, schema)}
        return columns | ({START: start[0]} if start else {})

    def strata_of(self, frame: pd.DataFrame, schema: Schema) -> Array:
        """Return the code of each row's stratum."""
        if self.strata is None:
            return np.zeros(len(frame), dtype=np.intp)
        return self.strata.encode(frame, schema.context)
