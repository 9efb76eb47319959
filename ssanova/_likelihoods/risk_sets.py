"""Sums over the rows that are at risk at each event, in linear time after one sort.

Time is swept backwards through each stratum. A row joins the running sum at its stop, and leaves it
at any start. Each event is a *step*, whose risk set is the running sum A at its time. Under Efron's
(1977) rule, the l-th of d tied events instead has (1 - l/d) A + (l/d) A⁻, where A⁻ lacks them all.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from ssanova._data.rows import START, STOP, STRATUM, Rows
from ssanova._linalg import Array, slices

# Given the positions of some rows, returns a new array of their values, (width, rows).
Values: TypeAlias = Callable[[Array], Array]

_CHUNK_DOUBLES, _FEWEST_ENTRIES = 2**18, 256  # of a chunk, for the cache and for BLAS
_LEAVES, _CENSORED, _EVENT = range(3)  # their order at one time


def _starts_of_runs(*keys: Array) -> Array:
    """Mark the entries in which any key differs from the entry before."""
    changes = [own[1:] != own[:-1] for own in keys]
    return np.append(np.ones(min(len(keys[0]), 1), dtype=bool), np.any(changes, axis=0))


def _running(sums: Array, origins: Array, entries: Array, shift: int) -> Array:
    """Return the sums of each entry's stratum before it, or with a ``shift`` of one through it."""
    found, own = sums.take(entries + shift, axis=1), origins[entries]
    if origins[-1] > 0:
        found -= sums.take(np.maximum(own, 0), axis=1) * (own > 0)
    return found


@dataclass(frozen=True)
class RiskSets:
    """The order of the sweep. Its *entries* are rows that join or leave the running sum.

    Attributes
    ----------
    rows, signs, origins : for each entry, its row, ±1, and the first entry of its stratum.
    first, last : for each distinct time of an event, the entries of its first and last event.
    events, time, fraction, weight : for each step, its row, the index of its time, l/d, and the
        mean weight of the events at that time.
    enters, leaves : each row is at risk at the times from ``enters`` up to ``leaves``.
    """

    rows: Array
    signs: Array
    origins: Array
    first: Array
    last: Array
    events: Array
    time: Array
    fraction: Array
    weight: Array
    enters: Array
    leaves: Array

    @classmethod
    def of(cls, observed: Rows, by_efron: bool) -> "RiskSets":
        n, columns = len(observed), observed.columns
        when, kind = columns.get(STOP, np.zeros(n)), np.where(observed.y > 0, _EVENT, _CENSORED)
        if START in columns:
            when, kind = np.append(when, columns[START]), np.append(kind, np.full(n, _LEAVES))
        order = np.lexsort([kind, -when, np.resize(columns[STRATUM], len(when))])
        rows, when, kind = order % n, when[order], kind[order]
        is_new = _starts_of_runs(stratum := columns[STRATUM][rows])

        steps = np.flatnonzero(kind == _EVENT)
        is_first = _starts_of_runs(stratum[steps], when[steps])
        time, first = np.cumsum(is_first) - 1, steps[is_first]
        ties, events = np.bincount(time), rows[steps]
        last, counts = first + ties - 1, observed.y[events] * observed.weights[events]

        place = np.empty_like(order)
        place[order] = np.arange(len(order))
        ends = (
            place[n:] if START in columns else np.searchsorted(stratum, columns[STRATUM], "right")
        )
        origins = np.flatnonzero(is_new)[np.cumsum(is_new) - 1]
        return cls(
            rows, np.where(kind == _LEAVES, -1.0, 1.0), origins,
            first, last, events, time, by_efron * (steps - first[time]) / ties[time],
            (np.bincount(time, counts) / ties)[time],
            np.searchsorted(last, place[:n]), np.searchsorted(last, ends),
        )  # fmt: skip

    @cached_property
    def has_ties(self) -> bool:
        """Whether any step needs A⁻."""
        return bool(self.fraction.any())

    def by_time(self, values: Array) -> Array:
        """Add up values, (..., steps), over the steps of each time."""
        starts = np.flatnonzero(_starts_of_runs(self.time))
        return np.add.reduceat(values, starts, axis=-1) if len(starts) < len(self.time) else values

    def sweep(
        self, risk: Array, values: Values, width: int
    ) -> Iterator[tuple[slice, Array, Array]]:
        """Yield some times, with A and A⁻ of the values times their ``risk``, (width, times).

        Where no step needs A⁻, A stands in for it.
        """
        carry, waiting = np.zeros(width), np.empty((width, 0))
        for chunk in slices(len(self.rows), max(_CHUNK_DOUBLES // width, _FEWEST_ENTRIES)):
            rows, origins = self.rows[chunk], self.origins[chunk] - chunk.start
            sums = np.empty((width, len(rows) + 1))
            np.multiply(values(rows), self.signs[chunk] * risk[rows], out=sums[:, 1:])
            sums[:, 0] = carry * (origins[0] < 0)
            np.cumsum(sums, axis=1, out=sums)

            running = partial(_running, sums, origins)
            ends = chunk.start, chunk.stop
            times = slice(*np.searchsorted(self.last, ends))
            before = A = running(self.last[times] - chunk.start, 1)
            if self.has_ties:
                begun = self.first[slice(*np.searchsorted(self.first, ends))] - chunk.start
                waiting = np.hstack([waiting, running(begun, 0)])
                before, waiting = np.split(waiting, [A.shape[1]], axis=1)
            carry = running(np.array([len(rows) - 1]), 1)[:, 0]
            yield times, A, before

    def sums(self, risk: Array, values: Array) -> Array:
        """Return the sum of values (width, rows) times their risk, over each step's risk set."""
        swept = self.sweep(risk, lambda rows: values.take(rows, axis=1), len(values))
        _, *blocks = zip(*swept, strict=True)
        A, before = (np.hstack(own).take(self.time, axis=1) for own in blocks)
        return A + self.fraction * (before - A) if self.has_ties else A

    def spread(self, values: Array) -> Array:
        """Add up values (..., steps) over the steps whose risk sets each row is in."""
        at_times = self.by_time(values)
        # From the earliest time, where the values are smallest, so that few digits cancel.
        precision = np.longdouble if values.ndim == 1 else float
        totals = np.zeros((*values.shape[:-1], len(self.last) + 1), dtype=precision)
        np.cumsum(at_times[..., ::-1], axis=-1, dtype=precision, out=totals[..., -2::-1])
        found = (totals[..., self.enters] - totals[..., self.leaves]).astype(float)
        if self.has_ties:
            found[..., self.events] -= self.by_time(self.fraction * values)[..., self.time]
        return found
