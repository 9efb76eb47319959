"""From the caller's arguments to the rows that are fitted."""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse

from ssanova._data.across_rows import restored, stand_ins
from ssanova._data.frames import columns_named, incomplete, per_row, select
from ssanova._data.labels import refuse_text
from ssanova._data.rows import SAMPLING, Columns, Rows
from ssanova._data.schema import Schema, ones
from ssanova._data.series import Series
from ssanova._data.variables import ARGUMENTS, RESPONSE, WEIGHTS, Variable
from ssanova._formula.expressions import columns_of
from ssanova._formula.names import identifier
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, listing

_PROPORTIONS = "refit() keeps the trials of the fit. Pass proportions: successes over those trials."


def column_variable(name: str) -> Variable:
    """Return the variable that is just this column."""
    return Variable(identifier(name), (name,))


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


def _read_weights(frame: pd.DataFrame, column: str | None) -> Array:
    """Return the weights in a column of complete rows, refusing negative ones."""
    if column is None:
        return ones(len(frame))
    variable, weights = column_variable(column).learn(frame, {})
    _require_numbers(variable, "The weights")
    if weights.min() < 0:
        raise SSANOVAError(
            f"The weights {variable.label} are negative in {np.sum(weights < 0):,} rows. A "
            "weight must be zero or more."
        )
    return _within_range(weights, variable.label)


@dataclass(frozen=True)
class Outcome:
    """How to read the response and the weights from a frame.

    A binomial response may be two labels, of which the second is the success, or two counts.
    An ``ordinal`` one may be ordered labels. ``series`` says how to read the times of correlated
    errors. ``weights`` and ``sampling`` name the columns of the two kinds of weight.
    """

    response: tuple[Variable, ...]
    weights: str | None
    missing: str
    binomial: bool
    series: Series | None = None
    ordinal: bool = False
    sampling: str | None = None

    @classmethod
    def of(
        cls,
        schema: Schema,
        header: Any,
        weights: str | None,
        missing: str,
        binomial: bool,
        ordinal: bool,
    ) -> "Outcome":
        """Find the columns that the formula's response reads, or else take ``response=``."""
        sources = schema.formula.response
        if len(sources) == 2 and not binomial:
            raise SSANOVAError(
                "Only the binomial family takes two responses, successes + failures. To fit their "
                "sum, write I(a + b)."
            )
        response = [Variable(s, columns_of(s, header, schema.context)) for s in sources]
        given = tuple(response or [column_variable(RESPONSE)])
        return cls(given, weights, missing, binomial, ordinal=ordinal)

    @property
    def label(self) -> str:
        given = self.response[0].columns == (RESPONSE,)
        return "y" if given else " + ".join(variable.label for variable in self.response)

    @property
    def _weight_columns(self) -> list[str]:
        return [name for name in (self.weights, self.sampling) if name is not None]

    @property
    def columns(self) -> list[str]:
        """The columns that the response, the weights and any correlated errors read."""
        names = [name for variable in self.response for name in variable.columns]
        names += self._weight_columns
        return names + (self.series.columns if self.series else [])

    def usable(self, frame: pd.DataFrame, schema: Schema) -> tuple[Array, int]:
        """Mark the rows that are complete and have weight. Also count the incomplete ones."""
        if self.series:
            self.series.require_times(frame, self.weights)
        lagged = [name for name in schema.columns(schema.histories) if name in frame]
        optional = {*schema.optional_columns(), *lagged} - {*self.columns}
        keep = ~incomplete(frame, self.missing, optional)  # the first rows always lack their lags
        if lagged:
            keep &= ~incomplete(frame[lagged])
        absent = len(keep) - int(keep.sum())
        for column in self._weight_columns:
            if keep.any():
                keep[keep] = _read_weights(frame[keep], column) > 0
        if keep.any() and self.binomial and len(self.response) == 2:
            counts = [variable.learn(frame[keep], schema.context)[1] for variable in self.response]
            keep[keep] = (counts[0] != 0) | (counts[1] != 0)
        return keep, absent

    def read_weights(self, frame: pd.DataFrame) -> Array:
        return _read_weights(frame, self.weights)

    def sampled(self, rows: Rows, frame: pd.DataFrame) -> Rows:
        """Return the rows of a frame with any sampling weights, in units of their mean."""
        if self.sampling is None:
            return rows
        sampling = _read_weights(frame, self.sampling)
        sampling = sampling / sampling.mean()
        columns = rows.columns | {SAMPLING: sampling}
        return replace(rows, columns=columns, weights=rows.weights * sampling)

    def learn(self, frame: pd.DataFrame, schema: Schema) -> "Outcome":
        """Return the outcome with the kind and the levels that its response has in these rows."""
        learned = tuple(variable.learn(frame, schema.context)[0] for variable in self.response)
        return replace(self, response=learned)

    def check(self) -> None:
        """Refuse a response of a kind that the family cannot take."""
        for variable in self.response:
            if self.ordinal and variable.is_factor:
                _require_order(variable)
            elif not (self.binomial and len(self.response) == 1 and len(variable.levels) == 2):
                _require_numbers(variable, "The response")

    def scores(self, levels: tuple[Any, ...]) -> Array:
        """Return the number that stands for each label: its place, or a rating's own value."""
        is_numeric = self.ordinal and all(isinstance(level, Real) for level in levels)
        if is_numeric and (np.diff(values := np.array(levels, dtype=float)) > 0).all():
            return values
        return np.arange(len(levels), dtype=float)

    def read(self, frame: pd.DataFrame, schema: Schema) -> tuple[Array, Array]:
        """Return y and the weights of usable rows. Counts become a proportion and its trials."""
        values = [
            self.scores(variable.levels)[variable.encode(frame, schema.context)]
            if variable.is_factor
            else variable.learn(frame, schema.context)[1]
            for variable in self.response
        ]
        if len(values) == 1:
            return _within_range(values[0], self.label), self.read_weights(frame)
        if min(values[0].min(), values[1].min()) < 0:
            raise SSANOVAError(f"The counts {self.label} must not be negative.")
        trials = values[0] + values[1]
        return values[0] / trials, self.read_weights(frame) * trials

    def more_columns(self, frame: pd.DataFrame, schema: Schema) -> Columns:
        """Return what else the likelihood needs to know of each usable row."""
        return {}


@dataclass(frozen=True)
class Unobserved(Outcome):
    """The `Outcome` of a density, whose rows have weights and no response."""

    def read(self, frame: pd.DataFrame, schema: Schema) -> tuple[Array, Array]:
        return np.ones(len(frame)), self.read_weights(frame)


def _within_range(values: Array, name: str) -> Array:
    """Refuse values whose squares would underflow."""
    if 0 < max(values.max(), -values.min()) < 1e-60:
        raise SSANOVAError(f"{name} has no value beyond 1e-60. Rescale it.")
    return values


def _require_order(variable: Variable) -> None:
    """Refuse an ordinal response that has fewer than two levels, or no order among them."""
    if len(variable.levels) < 2:
        raise SSANOVAError(
            f"The response {variable.label} has only the level {listing(variable.levels)} in the "
            "usable rows, and a rating needs two or more."
        )
    if not variable.ordered:
        raise SSANOVAError(
            f"The levels {listing(variable.levels)} of the response {variable.label} have no "
            "order. Give them one, with pd.Categorical(..., categories=[lowest, ..., highest], "
            "ordered=True)."
        )


def _require_numbers(variable: Variable, role: str) -> None:
    """Refuse a variable that is not one column of numbers. ``role`` begins the message."""
    if variable.kind == "text":
        refuse_text(variable.levels, f"{role} {variable.label}")
    if variable.kind != "number" or variable.names:
        found = (
            f"the levels {listing(variable.levels)}" if variable.is_factor else f"{variable.kind}s"
        )
        hint = " For two labels, pass family='binomial'." if len(variable.levels) == 2 else ""
        if variable.is_factor and role == "The response" and not hint:
            kind, name = ("ratings", "ordinal") if variable.ordered else ("classes", "multinomial")
            hint = f" For {kind}, pass family={name!r}."
        raise SSANOVAError(
            f"{role} {variable.label} must be one column of numbers, but holds "
            f"{'several' if variable.names else found}.{hint}"
        )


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
    _require_numbers(variable, "The response")
    if counted and y.max() > 1:
        raise SSANOVAError(_PROPORTIONS)
    return y.copy()
