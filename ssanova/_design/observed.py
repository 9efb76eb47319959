"""The observations behind a fit, in memory or in a Dask frame.

`ssanova._data.partitioned` imports Dask, so it is imported only where a Dask frame is at hand.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from ssanova._data.intake import Table
from ssanova._data.profiles import ColumnProfile, profiles_of
from ssanova._data.responses.outcome import Outcome
from ssanova._data.schema import Schema
from ssanova._data.summary import summary_of
from ssanova._data.tables.labels import in_natural_order
from ssanova._design.dataset import Dataset
from ssanova._formula.terms import Formula
from ssanova._messages import SSANOVAError

if TYPE_CHECKING:
    from ssanova._data.partitioned.partitions import Partitions, Reader


@dataclass(frozen=True)
class Observed:
    """The rows, with either their table in memory or the Dask frame that they come from.

    ``lazy`` is a `LazyRows` for a Dask frame, and None where there is a ``table``.
    """

    data: Dataset
    outcome: Outcome
    table: Table | None
    lazy: Any = None

    def of(self, data: Dataset) -> "Observed":
        """Return the same rows with another design, response or weights."""
        table = self.table and replace(self.table, rows=data.rows)
        lazy = self.lazy and replace(self.lazy, source=data.source)
        return Observed(data, self.outcome, table, lazy)

    @cached_property
    def cases(self) -> Dataset:
        """The caller's own rows. For a hazard or a density, ``data`` has nodes in their place."""
        if self.table is None or self.table.rows is self.data.source:
            return self.data
        return replace(self.data, source=self.table.rows, summary=summary_of(self.table.rows))

    def in_memory(self, asked: str) -> Table:
        """Return the table. For a Dask frame, refuse the feature that ``asked`` names."""
        if self.table is None:
            raise SSANOVAError(
                f"{asked} does not support the rows of a Dask frame. Pass a pandas frame where "
                "it takes one, or fit to data.compute()."
            )
        return self.table


def _profiles(
    partition: pd.DataFrame, reader: "Reader", counts_cases: bool
) -> dict[str, ColumnProfile] | None:
    if not len(usable := reader.usable(partition)):
        return None
    cases = reader.outcome.read(usable, reader.schema)[1] if counts_cases else None
    return profiles_of(usable, reader.schema, cases)


def _join_profiles(
    a: dict[str, ColumnProfile], b: dict[str, ColumnProfile]
) -> dict[str, ColumnProfile]:
    return {name: profile + b[name] for name, profile in a.items()}


@dataclass(frozen=True)
class LazyRows:
    """The rows of a Dask frame, with the summaries of them that results need."""

    source: "Partitions"
    level_examples: pd.DataFrame

    def usable_frame(self) -> Any:
        """Return the Dask frame of the rows that the fit used."""
        from ssanova._data.partitioned.partitions import Opaque

        frame = self.source.frame
        return frame.map_partitions(Opaque(self.source.reader.usable), meta=frame._meta)

    def profiles(self, counts_cases: bool = False) -> dict[str, ColumnProfile]:
        """Return each column's range or levels, from one pass over the partitions."""
        from ssanova._data.partitioned.partitions import fold_partitions

        reader = self.source.reader
        found = fold_partitions(
            self.source.frame.to_delayed(),
            partial(_profiles, reader=reader, counts_cases=counts_cases),
            _join_profiles,
        )
        for name, profile in found.items():
            if profile.levels:  # partitions meet them in no particular order
                levels = in_natural_order(profile.levels, self.level_examples[name])
                found[name] = replace(profile, levels=levels)
        for variable in reader.schema.variables.values():
            # C(g, levels=) gives the variable an order of its own
            profile = found[variable.columns[0]]
            if variable.is_factor and set(profile.levels) == set(variable.levels):
                found[variable.columns[0]] = replace(profile, levels=variable.levels)
        return found


def observe_lazily(
    frame: Any, schema: Schema, outcome: Outcome, formula: Formula
) -> tuple[Observed, int, int]:
    """Read a Dask frame, for a design of the ``formula``, which may use only some of the schema.

    Also count the rows that lack a value, and those without weight.
    """
    from ssanova._data.partitioned.partitions import read_partitions

    source, counts = read_partitions(frame, schema, outcome)
    data = Dataset.of(replace(source.reader.schema, formula=formula), source)
    observed = Observed(data, source.reader.outcome, None, LazyRows(source, counts.level_examples))
    return observed, counts.absent, counts.total - counts.absent - counts.usable
