"""As many of the observations as a picture can show."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssanova._data.profiles import ColumnProfile
from ssanova._data.rows import Columns, Rows, take
from ssanova._data.tables.dtypes import as_floats
from ssanova._data.tables.labels import factorize, label
from ssanova._design.observed import Observed
from ssanova._inference.checks.check import unmerged_rows
from ssanova._inference.fitted import FittedModel
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError

_MOST_ROWS = 5_000  # more points would only cover one another


@dataclass(frozen=True)
class Sample:
    """Some points, as the data's columns and encoded, and some observations.

    Without an operator the points are those of the observations. The frame of a Dask fit has only
    the columns that can be recovered from their encoding.
    """

    frame: pd.DataFrame
    points: Columns
    rows: Rows

    @classmethod
    def of(cls, observed: Observed) -> "Sample":
        if (table := observed.table) is None:
            return cls._sampled(observed)
        points, rows = _thinned(len(table.frame)), table.rows
        return cls(
            table.frame.iloc[points], take(rows.columns, points), rows.take(_thinned(len(rows)))
        )

    @classmethod
    def _sampled(cls, observed: Observed) -> "Sample":
        """Return the sample of a Dask fit, which has only the rows that its summary kept."""
        summary, variables = observed.data.summary, observed.data.design.schema.variables
        rows = unmerged_rows(summary, _thinned(int(summary.counts.sum())))
        columns = {
            variable.columns[0]: variable.decode(rows.columns[key])
            for key, variable in variables.items()
            if variable.is_column
        }
        return cls(pd.DataFrame(columns), rows.columns, rows)

    def column(self, name: str, profile: ColumnProfile) -> Array | None:
        """Return a column as floats, or as positions among the profile's levels."""
        if name not in self.frame:
            return None
        column = self.frame[name]
        if profile.kind != "levels":
            values = np.nan_to_num(as_floats(column, profile.kind), nan=profile.mean)
            return values.clip(profile.low, profile.high)
        codes, found = factorize(column.ffill().bfill(), name)
        position = {label(level): code for code, level in enumerate(profile.levels)}
        return np.array([position[label(level)] for level in found])[codes]


def _thinned(count: int) -> Array:
    """Return the sorted positions of a fixed random sample of so many rows, or of all of few."""
    return np.sort(np.random.default_rng(0).choice(count, min(count, _MOST_ROWS), replace=False))


def sample_of(fitted: FittedModel, for_points: str | None = None) -> Sample | None:
    """Return the sample, or None if the model has no rows.

    ``for_points`` names an option that draws the responses. The model is then refused unless it has
    them, each at a single point.
    """
    if for_points:
        fitted.require_responses(for_points)
    if for_points and fitted.observed(for_points).data.summary.sample.operator is not None:
        raise SSANOVAError(
            f"{for_points} does not support operator=, whose observations are not at single "
            "points. Use plot_residuals()."
        )
    return None if fitted.observations is None else Sample.of(fitted.observations)
