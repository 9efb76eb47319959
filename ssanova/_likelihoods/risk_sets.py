"""Sums over the rows that are at risk at each event, in linear time after one sort.

Time is swept backwards through each stratum. A row joins the running sum at its stop, and leaves it
at any start. Each event is a *step*, whose risk set is the running sum A at its time. Under Efron's
(1977) rule, the l-th of d tied events instead has (1 - l/d) A + (l/d) A⁻, where A⁻ lacks them all.

A running sum keeps the rounding error of all that has left it. So numbers of very different sizes
are summed in separate *bands*, and a band that has nobody at risk counts as exactly zero.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ssanova._data.rows import START, STOP, STRATUM, Rows
from ssanova._linalg import Array, slices

# Given the positions of some rows, returns a new array of their values, (width, rows).
Values: TypeAlias = Callable[[Array], Array]

_CHUNK_DOUBLES, _FEWEST_ENTRIES = 2**18, 256  # of a chunk, for the cache and for BLAS
_BAND = 12.0  # its width in the logarithm, which leaves eleven digits
_LEAVES, _CENSORED, _EVENT = range(3)  # their order at one time


def _starts_of_runs(*keys: Array) -> Array:
    """Mark the entries in which any key differs from the entry before."""
    changes = [key[1:] != key[:-1] for key in keys]
    return np.append(np.ones(min(len(keys[0]), 1), dtype=bool), np.any(changes, axis=0))


def _bands(sizes: Array) -> Array:
    """Return which of some positive numbers are in each band, (bands, numbers)."""
    logs = np.log(sizes)
    band = ((logs.max(initial=-np.inf) - logs) / _BAND).astype(int)
    return np.union1d(0, np.flatnonzero(np.bincount(band)))[:, None] == band


def _running(sums: Array, origins: Array, entries: Array, shift: Array) -> Array:
    """Return the sums of each entry's stratum before it, or through it where ``shift`` is true."""
    found, origin = sums.take(entries + shift, axis=1), origins[entries]
    if origins[-1] > 0:
        found -= sums.take(np.maximum(origin, 0), axis=1) * (origin > 0)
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
        """Sort the rows' entries. Unless it is ``by_efron``, tied events share one risk set."""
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
        if START in columns:
            ends = place[n:]
        else:
            ends = np.searchsorted(stratum, columns[STRATUM], "right")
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
        bands = _bands(risk)
        carries, waiting = np.zeros((len(bands), width + 1)), np.empty((width, 0))
        for chunk in slices(len(self.rows), max(_CHUNK_DOUBLES // (width or 1), _FEWEST_ENTRIES)):
            rows, origins = self.rows[chunk], self.origins[chunk] - chunk.start
            ends = chunk.start, chunk.stop
            times = slice(*np.searchsorted(self.last, ends))
            begun = self.first[slice(*np.searchsorted(self.first, ends) * self.has_ties)]
            through = np.append(self.last[times], chunk.stop - 1) - chunk.start
            entries = np.append(through, begun - chunk.start)
            shifts, of_rows = np.arange(len(entries)) < len(through), values(rows)
            found = np.zeros((width, len(entries)))

            for band, carry in zip(bands, carries, strict=True):
                sums = np.empty((width + 1, len(rows) + 1))  # whose last row counts the members
                sums[:, 0], sums[-1, 1:] = carry * (origins[0] < 0), self.signs[chunk] * band[rows]
                np.multiply(of_rows, sums[-1, 1:] * risk[rows], out=sums[:-1, 1:])
                running = _running(np.cumsum(sums, axis=1, out=sums), origins, entries, shifts)
                running[:, running[-1] == 0] = 0
                carry[:] = running[:, len(through) - 1]
                found += running[:-1]

            before = A = found[:, : len(through) - 1]
            if self.has_ties:
                waiting = np.hstack([waiting, found[:, len(through) :]])
                before, waiting = np.split(waiting, [A.shape[1]], axis=1)
            yield times, A, before

    def sums(self, risk: Array, values: Array) -> Array:
        """Return the sum of values (width, rows) times their risk, over each step's risk set."""
        swept = self.sweep(risk, lambda rows: values.take(rows, axis=1), len(values))
        _, *blocks = zip(*swept, strict=True)
        A, before = (np.hstack(pieces).take(self.time, axis=1) for pieces in blocks)
        return A + self.fraction * (before - A) if self.has_ties else A

    def spread(self, sizes: Array, values: Array | float = 1.0) -> Array:
        """Add up sizes times values, (..., steps), over the steps that each row is at risk in."""
        found: Any = 0.0
        for band in _bands(sizes):
            amounts = band * sizes * values
            totals = np.zeros((*amounts.shape[:-1], len(self.last) + 1))
            np.cumsum(self.by_time(amounts)[..., ::-1], axis=-1, out=totals[..., -2::-1])
            part = totals[..., self.enters] - totals[..., self.leaves]
            if self.has_ties:
                part[..., self.events] -= self.by_time(self.fraction * amounts)[..., self.time]
            found = found + part
        return found
