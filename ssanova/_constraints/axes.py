"""The values of a column over which a constraint holds."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ssanova._data.schema import Schema
from ssanova._data.tables import labels
from ssanova._data.tables.dtypes import as_floats, from_floats, kind_of, zone_of
from ssanova._linalg import Array

_NEAR_TIE = 200  # a gap is a near tie if the six gaps around it span this many times as much


@dataclass(frozen=True)
class Axis:
    """Nodes across a column's range, or its levels. A position is an index among them.

    Between two nodes a position may be fractional.
    """

    name: str
    kind: str
    nodes: Array
    zone: str | None = None

    @classmethod
    def of(cls, column: pd.Series, schema: Schema, cells: int) -> "Axis":
        """Cut the range into about this many cells, which are narrow where the data are dense."""
        name, kind = str(column.name), kind_of(column)
        if kind in ("text", "levels") or schema.names_levels(name):
            codes = labels.factorize(column, name)[0]
            first = np.unique(codes, return_index=True)[1]
            return cls(name, "levels", column.iloc[first].to_numpy())
        x = np.unique(as_floats(column, kind))
        zone = zone_of(column) if kind == "date" else None
        return cls(name, kind, _nodes(x[np.isfinite(x)], cells), zone)

    def thinned(self, nodes: int) -> "Axis":
        """Return the axis with only so many of its nodes, evenly spaced among them."""
        return replace(self, nodes=self.nodes[np.linspace(0, self.last, nodes).round().astype(int)])

    def through(self, column: pd.Series) -> "Axis":
        """Move the nearest inner nodes onto these values."""
        if not self.is_continuous or kind_of(column) != self.kind:
            return self
        x, nodes = as_floats(column, self.kind), self.nodes.copy()
        x = x[np.isfinite(x)]
        nearest = np.interp(x, nodes, np.arange(len(nodes))).round().astype(int)
        inner = (nearest > 0) & (nearest < self.last)
        nodes[nearest[inner]] = x[inner]
        return replace(self, nodes=nodes)

    @property
    def is_continuous(self) -> bool:
        return self.kind != "levels"

    @property
    def last(self) -> int:
        return len(self.nodes) - 1

    def numbers(self, positions: Array) -> Array:
        """Return the values at these positions of a continuous axis, as floats."""
        return np.interp(positions, np.arange(len(self.nodes)), self.nodes)

    def values(self, positions: Array) -> Any:
        """Return what a frame would hold at these positions."""
        if not self.is_continuous:
            return self.nodes[positions.astype(int)]
        return from_floats(self.numbers(positions), self.kind, self.zone)


def _nodes(x: Array, cells: int) -> Array:
    """Return the nodes of about so many cells across some sorted, distinct values.

    Half the cells are shared equally among the gaps between the values, and half by the gaps'
    widths. With the data among the nodes, a spline that is level at the nodes is level between
    them.
    """
    if len(x) < 2:
        return x
    x = x[np.unique(np.linspace(0, len(x) - 1, cells // 2 + 1).round().astype(int))]
    # Differences across a near tie would be all rounding error.
    index = np.arange(1, len(x) - 1)
    around = x[np.minimum(index + 3, len(x) - 1)] - x[np.maximum(index - 3, 0)]
    apart = np.minimum(x[index] - x[index - 1], x[-1] - x[index]) > around / _NEAR_TIE
    x = x[np.r_[True, apart, True]]
    gaps = np.diff(x)
    pieces = np.maximum(np.round(cells / 2 * (1 / len(gaps) + gaps / gaps.sum())), 1).astype(int)
    return np.interp(np.arange(pieces.sum() + 1), np.r_[0, np.cumsum(pieces)], x)
