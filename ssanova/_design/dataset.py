"""A design together with the observations that it was built on."""

import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ssanova._data.rows import Columns, Rows, Source, count
from ssanova._data.schema import Schema
from ssanova._data.summary import DataSummary, summary_of
from ssanova._design.build import build_design
from ssanova._design.collinearity import null_triangle
from ssanova._design.design import Design
from ssanova._formula.terms import Formula
from ssanova._linalg import Array


def _weighted(rows: Rows, total: Callable[[Columns, Array], Any]) -> tuple[Any, float]:
    return total(rows.columns, rows.weights), float(rows.weights.sum())


def _added(a: tuple[Any, float], b: tuple[Any, float]) -> tuple[Any, float]:
    return a[0] + b[0], a[1] + b[1]


@dataclass(frozen=True)
class Dataset:
    """All that an engine needs. S R⁻¹ is well conditioned, where R is the ``null_triangle``."""

    design: Design
    source: Source
    summary: DataSummary
    null_triangle: Array

    @classmethod
    def of(cls, schema: Schema, source: Source) -> "Dataset":
        """Summarise the rows, build the design, and check that S has full rank."""
        summary = summary_of(source)
        design = build_design(schema, summary, source)
        return cls(design, source, summary, null_triangle(design, source, summary))

    def under(self, formula: Formula) -> "Dataset":
        """Return the same rows with the design of another formula in the same variables."""
        schema = replace(self.design.schema, formula=formula)
        return self.with_design(build_design(schema, self.summary, self.source))

    def with_design(self, design: Design) -> "Dataset":
        """Return the same rows with another design, whose S must have full rank."""
        R = null_triangle(design, self.source, self.summary) if design.fixed else np.empty((0, 0))
        return replace(self, design=design, null_triangle=R)

    def map(self, change: Callable[[Rows], Rows]) -> "Dataset":
        """Change the response or the weights of every row, in the sample too."""
        source, old = self.source.map(change), self.summary
        same = old.sample is self.source
        sample = source if same and isinstance(source, Rows) else change(old.sample)
        summary = DataSummary(old.extent, old.points, old.counts, old.weights, sample)
        return Dataset(self.design, source, summary, self.null_triangle)

    def with_rows(self, rows: Rows) -> "Dataset":
        """Return data in memory with all their rows changed at once. A smaller sample stays."""
        sample = rows if self.summary.sample is self.source else self.summary.sample
        return replace(self, source=rows, summary=replace(self.summary, sample=sample))

    def responding(self, y: Array) -> "Dataset":
        """Return data in memory with another response."""
        rows = self.rows.responding(y)
        return replace(self, source=rows, summary=summary_of(rows))

    @property
    def rows(self) -> Rows:
        """The observations, which must be in memory."""
        assert isinstance(self.source, Rows)
        return self.source

    def sum(self, summarise: Callable[[Rows], Any], stage: str) -> Any:
        """Add up a number, or an array, over the blocks of rows."""
        return self.source.fold(summarise, operator.add, stage)

    def average(self, total: Callable[[Columns, Array], Any], stage: str) -> Any:
        """Average over the rows' inputs, given a function for a weighted sum over some of them."""
        if isinstance(self.source, Rows) and self.source.operator is not None:
            size = count(self.source.columns)
            return total(self.source.columns, np.ones(size)) / size
        found, weight = self.source.fold(partial(_weighted, total=total), _added, stage)
        return found / weight

    @contextmanager
    def for_many_passes(self) -> Iterator["Dataset"]:
        """Give the data set with any Dask rows kept at hand, if there is room for them."""
        doubles = self.n * (2 + sum(np.size(x[0]) for x in self.summary.points.values()))
        with self.source.kept(8 * doubles) as source:
            yield replace(self, source=source)

    def sampled(self) -> "Dataset":
        """Return the data set with its sample in place of its rows."""
        return replace(self, source=self.summary.sample)

    @property
    def n_fixed(self) -> int:
        """M, the number of columns of S."""
        return len(self.null_triangle)

    @property
    def n(self) -> int:
        return len(self.source) if isinstance(self.source, Rows) else self.summary.n
