"""Read the response and the weights of each row, and tell which rows are usable."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ssanova._data.rows import SAMPLING, Columns, Rows
from ssanova._data.schema import Schema, ones
from ssanova._data.series.neighbours import Series
from ssanova._data.tables.frames import incomplete
from ssanova._data.tables.labels import refuse_text
from ssanova._data.variables.variable import RESPONSE, Variable, column_variable
from ssanova._formula.expressions import columns_of
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, listing


def _read_weights(frame: pd.DataFrame, column: str | None) -> Array:
    """Return the weights in a column of complete rows, refusing negative ones."""
    if column is None:
        return ones(len(frame))
    variable, weights = column_variable(column).learn(frame, {})
    require_numbers(variable, "The weights")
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
                require_numbers(variable, "The response")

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


def require_numbers(variable: Variable, role: str) -> None:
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
