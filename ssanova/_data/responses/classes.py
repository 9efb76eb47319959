"""Read a response whose values are classes without an order."""

from dataclasses import dataclass, replace
from typing import Self

import pandas as pd

from ssanova import _limits
from ssanova._data.responses.outcome import Outcome
from ssanova._data.schema import Schema
from ssanova._formula.expressions import split_factor
from ssanova._formula.names import to_text
from ssanova._messages import SSANOVAError, listing


@dataclass(frozen=True)
class Classes(Outcome):
    """An `Outcome` whose y is the place of each row's class among the levels."""

    @classmethod
    def like(cls, outcome: Outcome) -> Self:
        """Return the reader that takes another's response as a factor, even if it holds numbers."""
        (variable,) = outcome.response
        source = variable.source if split_factor(variable.source) else f"C({variable.source})"
        return cls((replace(variable, source=source),), outcome.weights, outcome.missing, False)

    @property
    def label(self) -> str:
        return to_text(self.response[0].expression)

    def learn(self, frame: pd.DataFrame, schema: Schema) -> Outcome:
        """Learn the classes, and refuse any category that is declared but has no usable row."""
        (variable,) = self.response
        column = frame[variable.columns[0]] if variable.is_column else pd.Series()
        if isinstance(column.dtype, pd.CategoricalDtype):
            counts = column.value_counts(sort=False)
            if empty := [*counts.index[counts == 0]]:
                raise SSANOVAError(
                    f"The response {self.label} has no usable row of the class {listing(empty)}. "
                    "Remove that category, as by .cat.remove_unused_categories()."
                )
        return super().learn(frame, schema)

    def check(self) -> None:
        levels = self.response[0].levels
        _limits.require(len(levels), _limits.CLASSES, f"Classes of {self.label}", "Pool some.")
        if len({*map(str, levels)}) < max(len(levels), 2):
            raise SSANOVAError(
                f"The response {self.label} must have two or more classes with different names, "
                f"but has {listing(levels)} in the usable rows."
            )
