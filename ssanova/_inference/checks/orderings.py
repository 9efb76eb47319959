"""The orders in which rows may be a series, each as its pairs of neighbours."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.design import Design
from ssanova._inference.checks.windows import numeric_inputs
from ssanova._linalg import Array

FEWEST_PAIRS = 12  # of neighbours, from which a correlation is estimated
_MOST_GROUPINGS = 6  # factors that are tried as the groups of a series
# The response has sorted the rows if its rises less its falls are this share of both. For errors in
# their own order the share is near zero.
_SORTED = 0.8
_MOST_TIES = 0.01  # the share of neighbours that may have the same time
_REGULAR = 0.15  # a time is regular if most gaps are within this share of their median


@dataclass(frozen=True)
class Ordering:
    """One way to read the rows as series.

    Attributes
    ----------
    time : the key of the variable that orders them, or None for the order that they came in.
    by : the keys of the factors whose groups are separate series.
    later, earlier : the positions of the two rows of each pair of neighbours.
    gaps : the time between the two, if there is one.
    """

    time: str | None
    by: tuple[str, ...]
    later: Array
    earlier: Array
    gaps: Array | None = None

    @cached_property
    def is_regular(self) -> bool:
        """Whether most gaps in the time are equal."""
        if self.gaps is None:
            return False
        return bool(np.mean(np.abs(self.gaps / np.median(self.gaps) - 1) < _REGULAR) > 0.5)


def _groupings(design: Design) -> list[tuple[str, ...]]:
    """Return the sets of factors to try as groups: none, each from the coarsest, and all."""
    variables = design.schema.variables
    factors = sorted(
        (k for k in variables if variables[k].is_factor), key=lambda k: len(variables[k].levels)
    )
    return [
        (),
        *[(key,) for key in factors[-_MOST_GROUPINGS:]],
        *[tuple(factors)] * (len(factors) > 1),
    ]


def _as_given(rows: Rows) -> Iterator[Ordering]:
    """Yield the order that the rows came in, unless they were sorted by the response.

    Where most neighbours have the same inputs, sorting among those is enough to rule it out.
    """
    changes = [np.diff(x.reshape(len(rows), -1), axis=0).any(axis=1) for x in rows.columns.values()]
    steps, tied = np.sign(np.diff(rows.y)), ~np.any([*changes, np.zeros(len(rows) - 1)], axis=0)
    telling = steps[tied] if tied.mean() >= 0.5 else steps
    if (turns := np.count_nonzero(telling)) > FEWEST_PAIRS and abs(telling.sum()) < _SORTED * turns:
        yield Ordering(None, (), np.arange(1, len(rows)), np.arange(len(rows) - 1))


def orderings(design: Design, rows: Rows, window: str | None) -> Iterator[Ordering]:
    """Yield each input that could be a time, in the coarsest groups where it has no ties."""
    if window is None:
        yield from _as_given(rows)
    smooth = design.keys({part.name for part in design.subspaces if _is_curve(design, part.pieces)})
    for key in numeric_inputs(design) if window is None else [window]:
        x = rows.columns[key]
        by_time = np.argsort(x)
        if not np.diff(x[by_time]).all():  # only ties need the slower sort that keeps their order
            by_time = np.argsort(x, kind="stable")
        for by in _groupings(design):
            groups = [rows.columns[name][by_time] for name in by]
            order = by_time[np.lexsort(groups)] if by else by_time
            together = np.ones(len(x) - 1, dtype=bool)
            for name in by:
                together &= np.diff(rows.columns[name][order]) == 0
            gaps = np.diff(x[order])[together]
            if len(gaps) < FEWEST_PAIRS or np.mean(gaps == 0) > _MOST_TIES:
                continue
            found = Ordering(key, by, order[1:][together], order[:-1][together], gaps)
            # In a scattered input that is fitted by a line, likeness is curvature and not time.
            if key in smooth or found.is_regular:
                yield found
            break


def _is_curve(design: Design, pieces: tuple[tuple[int, bool], ...]) -> bool:
    return any(design.marginals[index].space.decay for index, _ in pieces)


def in_series(rows: Rows) -> Ordering:
    """Return the order of rows that carry their predecessors: all the rows, or a sorted run."""
    assert rows.lag is not None
    later, position = np.flatnonzero(np.isfinite(rows.lag.steps)), rows.lag.position
    if position is None:
        later = later[later > 0]
    return Ordering(None, (), later, later - 1 if position is None else position[later])
