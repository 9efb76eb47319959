"""Read a response that may be known only to lie between two ends."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from ssanova._data.responses.follow_up import events_of
from ssanova._data.responses.outcome import Outcome
from ssanova._data.rows import Columns, Rows
from ssanova._data.schema import Schema
from ssanova._data.variables.variable import LARGEST_VALUE, Variable
from ssanova._formula.expressions import columns_of
from ssanova._formula.names import to_text
from ssanova._formula.survival import censoring_arguments
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError

# A row's y is a finite end. Its upper end is in UPPER, unless OPEN is -1 or 1, which make the lower
# or the upper infinite. So no column holds an infinity.
UPPER, OPEN = "(upper end)", "(open end)"
_FURTHEST = LARGEST_VALUE  # which stands for an infinite end


def ends_of(rows: Rows) -> tuple[Array, Array] | None:
    """Return the lower and the upper end of each response, or None if they are not censored."""
    if (side := rows.columns.get(OPEN)) is None:
        return None
    return np.where(side < 0, -np.inf, rows.y), np.where(side > 0, np.inf, rows.columns[UPPER])


@dataclass(frozen=True)
class Censored(Outcome):
    """An `Outcome` whose ``response`` is the two arguments of ``Interval`` or ``Surv``."""

    call: str = "Interval"
    arguments: tuple[str, ...] = ()

    @classmethod
    def from_call(
        cls, call: str, schema: Schema, header: Any, weights: str | None, missing: str
    ) -> Self:
        """Find the columns that the formula's response reads."""
        arguments = censoring_arguments(schema.formula, call)
        finite = f"np.clip({{}}, -{_FURTHEST}, {_FURTHEST})" if call == "Interval" else "{}"
        sources = [finite.format(source) for source in arguments]
        response = (Variable(s, columns_of(s, header, schema.context)) for s in sources)
        return cls(tuple(response), weights, missing, False, call=call, arguments=arguments)

    @property
    def label(self) -> str:
        return f"{self.call}({', '.join(map(to_text, self.arguments))})"

    def check(self) -> None:
        """Refuse ends that are not numbers. A time may be a duration, in days."""
        for end in self.response[: 1 + (self.call == "Interval")]:
            if end.kind not in ("number", "duration") or end.names:
                raise SSANOVAError(f"In {self.label}, each end must be one column of numbers.")

    def _ends(self, frame: pd.DataFrame, schema: Schema) -> tuple[Array, Array]:
        first, second = self.response
        lower = first.learn(frame, schema.context)[1]
        if self.call == "Surv":
            return lower, np.where(events_of(second, first, frame, schema), lower, _FURTHEST)
        upper = second.learn(frame, schema.context)[1]
        if wrong := np.sum((upper < lower) | (lower == _FURTHEST) | (upper == -_FURTHEST)):
            raise SSANOVAError(
                f"In {self.label}, the lower end is above the upper in {wrong:,} rows. Correct "
                "them. The ends of an exact value are equal, and an open end is infinite."
            )
        if wrong := np.sum(upper - lower == 2 * _FURTHEST):
            raise SSANOVAError(f"In {self.label}, {wrong:,} rows have no finite end. Drop them.")
        return lower, upper

    def read(self, frame: pd.DataFrame, schema: Schema) -> tuple[Array, Array]:
        lower, upper = self._ends(frame, schema)
        return np.where(lower > -_FURTHEST, lower, upper), self.read_weights(frame)

    def more_columns(self, frame: pd.DataFrame, schema: Schema) -> Columns:
        lower, upper = self._ends(frame, schema)
        side = 1.0 * (upper == _FURTHEST) - (lower == -_FURTHEST)
        return {UPPER: np.where(side > 0, lower, upper), OPEN: side}
