"""From the caller's arguments to the rows that are fitted."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from ssanova._data.responses.outcome import Outcome, require_numbers
from ssanova._data.rows import SAMPLING, Rows
from ssanova._data.schema import Schema
from ssanova._data.tables.frames import columns_named, incomplete, per_row, select
from ssanova._data.variables.across_rows import restored, stand_ins
from ssanova._data.variables.variable import ARGUMENTS, RESPONSE, WEIGHTS, column_variable
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, listing

_PROPORTIONS = "refit() keeps the trials of the fit. Pass proportions: successes over those trials."


def arguments_as_columns(
    weights: Any, sampling_weights: Any, response: Any = None
) -> tuple[str | None, str | None, dict[str, Any]]:
    """Return the columns of the two kinds of weight, and the arrays that are to join the frame.

    Weights may name a column of the data or hold the values, and ``response=`` holds values.
    """
    arrays = {} if response is None else {RESPONSE: response}

    def column(given: Any, name: str) -> str | None:
        if given is None or isinstance(given, str):
            return given
        arrays[name] = given
        return name

    return column(weights, WEIGHTS), column(sampling_weights, SAMPLING), arrays


@dataclass(frozen=True)
class Table:
    """Observations in memory.

    Attributes
    ----------
    frame : a copy of the columns that the terms and any series read, at the points of ``rows``.
    index : the labels of the observations.
    kept : which of the caller's observations these are.
    absent : how many of the others had a missing value; the rest had no weight.
    clusters : the code of each row's cluster, if the fit was given any.
    """

    rows: Rows
    frame: pd.DataFrame
    index: pd.Index
    kept: Array
    absent: int
    clusters: Array | None = None

    @property
    def weightless(self) -> int:
        return int(np.sum(~self.kept)) - self.absent


def no_usable_rows(total: int, empty: list[str]) -> SSANOVAError:
    """Return the error for data with no usable row. ``empty`` lists columns with no values."""
    if not total:
        return SSANOVAError("There are no usable rows: the data are empty.")
    cause = f"{listing(empty)} is always missing" if empty else "each lacks a value or has weight 0"
    return SSANOVAError(f"There are no usable rows among the {total:,}: {cause}.")


def _usable_part(frame: pd.DataFrame, schema: Schema, outcome: Outcome) -> tuple[Any, Array, int]:
    """Return a copy of the usable rows, a mask of them, and the number of incomplete rows."""
    keep, absent = outcome.usable(frame, schema)
    if not keep.any():
        raise no_usable_rows(len(frame), [name for name in frame if frame[name].isna().all()])
    if not keep.all():
        return frame[keep], keep, absent
    # A frame's own copy() would then copy its columns again, to join them.
    columns = {name: column.copy() for name, column in frame.items()}
    return pd.DataFrame(columns, frame.index, copy=False), keep, absent


def _with_arrays(frame: pd.DataFrame, arrays: dict[str, Any], aligned: bool) -> pd.DataFrame:
    """Add arrays to the frame as columns. If ``aligned``, a Series must have the frame's index."""
    if not arrays:
        return frame
    index = frame.index if aligned else None
    columns = {
        name: per_row(values, ARGUMENTS[name], len(frame), index).array
        for name, values in arrays.items()
    }
    return frame.assign(**columns)


def read_table(
    data: Any, schema: Schema, outcome: Outcome, arrays: dict[str, Any]
) -> tuple[Schema, Outcome, Table]:
    """Read one observation from each row. ``arrays`` holds any response and weights."""
    schema, data = schema.learn_lags(data, outcome.missing)
    sources = [name for history in schema.histories.values() for name in history.reads]
    wanted = outcome.columns + schema.columns() + sources
    names = dict.fromkeys(name for name in wanted if name not in arrays)
    given = _with_arrays(select(data, list(names)), arrays, aligned=True)
    inputs, response = schema.variables, outcome.response
    frame, schema, outcome = _with_stand_ins(given, schema, outcome)
    frame, keep, absent = _usable_part(frame, schema, outcome)
    outcome = outcome.learn(frame, schema)
    outcome.check()
    schema, columns = schema.learn(frame)
    restore = partial(restored, dropped=not keep.all())
    variables = {key: restore(schema.variables[key], learned) for key, learned in inputs.items()}
    schema = replace(schema, variables=variables)
    schema.check()
    rows = Rows(columns | outcome.more_columns(frame, schema), *outcome.read(frame, schema))
    rows = outcome.sampled(rows, frame)
    outcome = replace(outcome, response=tuple(map(restore, outcome.response, response)))
    if outcome.series:
        neighbours = outcome.series.neighbours(frame)
        series = outcome.series.learn(neighbours.counts, frame)
        outcome, rows = replace(outcome, series=series), series.lagged(rows, neighbours)
    times = [*outcome.series.columns, *sources] if outcome.series else []  # for forecasts
    kept = [*dict.fromkeys(schema.columns() + times)]
    read = frame if {*kept} <= {*frame.columns} else given[keep]
    table = Table(rows, columns_named(read, kept), frame.index, keep, absent)
    return schema, outcome, table


def _with_stand_ins(
    frame: pd.DataFrame, schema: Schema, outcome: Outcome
) -> tuple[pd.DataFrame, Schema, Outcome]:
    """Make a column of each expression that reads other rows, in place of the columns it reads."""
    count = len(outcome.response)
    variables = [*outcome.response, *schema.variables.values()]
    found, computed = stand_ins(variables, frame, schema.context)
    if not computed:
        return frame, schema, outcome
    outcome = replace(outcome, response=tuple(found[:count]))
    schema = replace(schema, variables=dict(zip(schema.variables, found[count:], strict=True)))
    frame = frame.assign(**{name: column.array for name, column in computed.items()})
    return frame[list(dict.fromkeys(outcome.columns + schema.columns()))], schema, outcome


def read_functionals(
    data: Any, schema: Schema, outcome: Outcome, arrays: dict[str, Any], operator: Any
) -> tuple[Schema, Outcome, Table]:
    """Read observations that are linear functionals of f at the frame's rows."""
    if RESPONSE not in arrays or outcome.weights not in (None, WEIGHTS):
        raise SSANOVAError(
            "With operator=, the rows of the data are points and not observations. Write the "
            "formula as '~ s(t)', and pass response= and any weights= as arrays."
        )
    points = select(data, schema.columns()).copy()
    operator = _as_operator(operator, len(points))
    if (lacking := incomplete(points)).any():
        raise SSANOVAError(
            f"With operator=, every point must be complete, but {lacking.sum():,} have a missing "
            "value. Remove them and their columns of the operator."
        )
    observed = _with_arrays(pd.DataFrame(index=range(operator.shape[0])), arrays, aligned=False)
    if isinstance(arrays[RESPONSE], pd.Series):
        observed.index = arrays[RESPONSE].index
    observed, keep, absent = _usable_part(observed, schema, outcome)
    outcome = outcome.learn(observed, schema)
    outcome.check()
    schema, columns = schema.learn(points)
    schema.check()
    rows = Rows(columns, *outcome.read(observed, schema), operator[np.flatnonzero(keep)])
    return schema, outcome, Table(rows, points, observed.index, keep, absent)


def _as_operator(operator: Any, points: int) -> Any:
    """Check ``operator=``, and return it as a dense or CSR array of floats."""
    try:
        if np.iscomplexobj(operator):  # which a cast to float would cut to its real part
            raise TypeError("it has complex entries")
        sparse = scipy.sparse.issparse(operator)
        W = scipy.sparse.csr_array(operator, dtype=float) if sparse else np.asarray(operator, float)
    except (TypeError, ValueError) as error:
        raise SSANOVAError(f"operator= must be a matrix of numbers: {error}.") from error
    if W.ndim != 2 or W.shape[1] != points or not points:
        raise SSANOVAError(
            f"operator= must have a column for each of the {points:,} rows of the data, but has "
            f"shape {W.shape}."
        )
    if not np.isfinite(W.data if sparse else W).all():
        raise SSANOVAError("operator= has NaN or infinite entries. They must all be finite.")
    return W


def read_new_response(values: Any, table: Table, outcome: Outcome) -> Array:
    """Read another response, given by position for the rows used or for all the caller's rows."""
    counted = len(outcome.response) == 2
    if counted and np.ndim(values) == 2:
        raise SSANOVAError(_PROPORTIONS)
    whole = np.ndim(values) == 1 and len(values) == len(table.kept)
    column = per_row(values, "y", len(table.kept) if whole else len(table.index))
    frame = pd.DataFrame({"y": column[table.kept] if whole else column})
    if (absent := incomplete(frame)).any():
        raise SSANOVAError(
            f"y is missing in {absent.sum():,} of the rows of the fit. Fill them in."
        )
    variable, y = column_variable("y").learn(frame, {})
    if variable.is_factor and (levels := outcome.response[0].levels):
        return outcome.scores(levels)[replace(variable, levels=levels).encode(frame, {})]
    require_numbers(variable, "The response")
    if counted and y.max() > 1:
        raise SSANOVAError(_PROPORTIONS)
    return y.copy()
