"""Rows that repeat other rows whole, as those of a bootstrap resample or a bad join do.

Taken for replicates, they show an error variance of zero, and every criterion then falls without
end as the fit interpolates the distinct rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from ssanova._data.rows import Rows, apply, are_distinct, count, equal_rows
from ssanova._data.summary import summary_of
from ssanova._design.dataset import Dataset
from ssanova._linalg import Array

# Equal responses at one point are copies only if unequal ones are scarce: under this share of
# the points, and of those that chance would give. Otherwise they are true replicates of a discrete
# or a rounded response.
_REPLICATES = 0.25
# A sample seldom holds two rows at one point, so there it is the responses that must be diverse.
_DISTINCT_RESPONSES = 0.5


def _observed_at(rows: Rows) -> list[Array]:
    """Return columns that are equal in two rows only if those observe the same thing."""
    if rows.operator is None:
        return list(rows.columns.values())
    probes = np.random.default_rng(0).normal(size=(count(rows.columns), 2))
    return [apply(rows.operator, probes).astype(np.float32)]  # without the product's rounding


def distinct_rows(rows: Rows, with_response: bool = True) -> Array:
    """Return the position of the first of each set of equal rows."""
    if any(map(are_distinct, inputs := _observed_at(rows))):
        return np.arange(len(rows))
    return np.sort(equal_rows(rows.y * with_response, *inputs)[0])


@dataclass(frozen=True)
class Copies:
    """The share of rows that are copies, and one of each distinct row in the sample."""

    share: float
    distinct: Rows

    @classmethod
    def of(cls, data: Dataset) -> "Copies | None":
        """Return the copies in the data, or None if they have none."""
        found, sample = data.summary, data.summary.sample
        # The counts of data with an operator are those of its points.
        counts = found.counts if sample.operator is None else np.ones(len(sample))
        responses, repeats = np.unique(sample.y, return_inverse=True)[1], counts.sum()
        chances = np.bincount(responses, counts) / repeats
        if len(chances) == repeats:
            return None
        if repeats < found.n and len(chances) < _DISTINCT_RESPONSES * len(sample):
            return None
        first, points = distinct_rows(sample), len(distinct_rows(sample, False))
        by_chance = (repeats - points) * (1 - chances @ chances)
        share = 1 - len(first) / repeats
        if share <= 0 or len(first) - points >= _REPLICATES * min(points, by_chance):
            return None
        return cls(float(share), replace(sample, weights=sample.weights / counts).take(first))

    def without(self, data: Dataset) -> Dataset:
        """Return the data with one of each row."""
        return replace(data, source=self.distinct, summary=summary_of(self.distinct))
