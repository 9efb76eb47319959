"""A small summary of any number of rows: their extent, and a sample that stands for them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssanova._data.rows import Columns, Lag, Rows, Source, count, take
from ssanova._data.schema import ONES
from ssanova._linalg import Array, slices
from ssanova._threads import CACHED_ROWS, in_threads

_WHOLE = 20_000  # up to this many rows are their own sample
_SAMPLE = 8_192  # the distinct rows in the sample of more
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, as in Fibonacci hashing
_STEPS = 65_521  # a value is rounded to one of this many steps of its range before it is hashed
_EXACT_BITS = 28  # of a row's key; the other 36 can still choose 8,192 among billions of rows


@dataclass(frozen=True)
class Extent:
    """The number of observations, the sum of their weights, and the range of y and each input."""

    n: int
    weight: float
    ranges: dict[str | None, tuple[float, float]]

    @classmethod
    def of(cls, rows: Rows) -> "Extent":
        columns: dict[str | None, Array] = {None: rows.y}
        columns.update((key, x) for key, x in rows.columns.items() if key != ONES)
        ranges = {key: (float(x.min()), float(x.max())) for key, x in columns.items()}
        return cls(len(rows), float(rows.weights.sum()), ranges)

    def __add__(self, other: "Extent") -> "Extent":
        ranges = {
            key: (min(low, other.ranges[key][0]), max(high, other.ranges[key][1]))
            for key, (low, high) in self.ranges.items()
        }
        return Extent(self.n + other.n, self.weight + other.weight, ranges)


@dataclass(frozen=True)
class DataSummary:
    """The extent of the data, with a sample of its points and one of its observations.

    Attributes
    ----------
    points, counts : sampled inputs, and how many rows repeat each.
    weights : the weight on each of those points.
    sample : sampled observations, each with the weight of all its repeats.
    """

    extent: Extent
    points: Columns
    counts: Array
    weights: Array
    sample: Rows

    @property
    def n(self) -> int:
        return self.extent.n

    @property
    def is_whole(self) -> bool:
        return len(self.sample) == self.n

    def at(self, places: Array) -> Array:
        """Return the index in the sample of some places among its rows with their repeats."""
        return np.searchsorted(np.cumsum(self.counts), places, side="right")

    def spread(self, most: int) -> Array:
        """Return up to ``most`` such places, from all over the sample."""
        size = self.counts.sum()
        return np.linspace(0, size - 1, int(min(size, most)))


def _hashes(rows: Rows, extent: Extent, is_rounded: bool) -> Array:
    """Hash each row's values. Rounded within their ranges, they hash alike in any units."""
    sides: list[Rows | Lag] = [rows] if rows.lag is None else [rows, rows.lag]
    values = [
        (x, low, high)
        for side in sides
        for key, (low, high) in extent.ranges.items()
        for x in (side.y if key is None else side.columns[key]).reshape(len(rows), -1).T
        if high > low
    ]

    def of_chunk(chunk: slice) -> Array:
        hashes = np.zeros(chunk.stop - chunk.start, dtype=np.uint64)
        for x, low, high in values:
            digits: Array
            if is_rounded:
                digits = ((x[chunk] - low) * (_STEPS / (high - low)) + 0.5).astype(np.int64)
            else:
                digits = x[chunk] + 0.0  # which makes floats of codes, and 0.0 of -0.0
            hashes += digits.view(np.uint64)
            hashes ^= hashes >> np.uint64(32)
            hashes *= _MIXER
        return (hashes ^ hashes >> np.uint64(29)) * _MIXER + _MIXER

    return np.concatenate([*in_threads(of_chunk, slices(len(rows), CACHED_ROWS))])


def thinned(rows: Rows, extent: Extent, share: float) -> Rows:
    """Return a share of the rows, which are the same however they are ordered or cut up."""
    if share >= 1:
        return rows
    return rows.take(np.flatnonzero(_hashes(rows, extent, False) < np.uint64(share * 2.0**64)))


@dataclass(frozen=True)
class _Draw:
    """The distinct rows with the smallest keys, and how often each occurs.

    They are the same however the rows are ordered or cut into blocks. A key's leading bits come
    from the hash that chooses the rows, and the rest from that of their exact values.
    """

    keys: Array
    counts: Array
    rows: Rows

    @classmethod
    def merged(cls, keys: Array, counts: Array, rows: Rows) -> "_Draw":
        """Merge the rows that share a key, and keep those with the smallest keys."""
        distinct, first, which = np.unique(keys, return_index=True, return_inverse=True)
        counts, weights = (np.bincount(which, w)[:_SAMPLE] for w in (counts, rows.weights))
        return cls(distinct[:_SAMPLE], counts, replace(rows.take(first[:_SAMPLE]), weights=weights))

    @classmethod
    def of(cls, rows: Rows, extent: Extent, is_rounded: bool) -> "_Draw":
        """Sample a block. To save sorting it all, try the rows below a threshold first."""
        leading = _hashes(rows, extent, is_rounded) >> _EXACT_BITS
        share = 1.5 * _SAMPLE / len(rows)
        while True:
            low = np.flatnonzero(leading <= int(min(share, 1) * 2.0 ** (64 - _EXACT_BITS)))
            if len(low):
                some = rows.take(low)
                exact = _hashes(some, extent, is_rounded=False) >> (64 - _EXACT_BITS)
                draw = cls.merged(leading[low] << _EXACT_BITS | exact, np.ones(len(low)), some)
                if len(draw.keys) == _SAMPLE or share >= 1:
                    return draw
            share *= 8

    def __add__(self, other: "_Draw") -> "_Draw":
        keys, counts = np.append(self.keys, other.keys), np.append(self.counts, other.counts)
        return _Draw.merged(keys, counts, self.rows.followed_by(other.rows))

    @property
    def is_clumped(self) -> bool:
        """Whether rounding made many of its rows alike, so that they were chosen together."""
        return 2 * len(np.unique(self.keys >> _EXACT_BITS)) < len(self.keys)


def summary_of(source: Source) -> DataSummary:
    """Summarise the rows, as a rule in two passes."""
    if isinstance(source, Rows) and source.operator is not None:
        return _summary_of_functionals(source)
    extent = source.fold(Extent.of, Extent.__add__, "ranges")
    if isinstance(source, Rows) and extent.n <= _WHOLE:
        return DataSummary(extent, source.columns, np.ones(extent.n), source.weights, source)
    # A far value, or a lone input among very many rows, leaves too few steps to tell rows apart.
    for is_rounded in (True, False):
        drawn = partial(_Draw.of, extent=extent, is_rounded=is_rounded)
        if not (draw := source.fold(drawn, _Draw.__add__, "sample")).is_clumped:
            break
    return DataSummary(extent, draw.rows.columns, draw.counts, draw.rows.weights, draw.rows)


def _summary_of_functionals(rows: Rows) -> DataSummary:
    """Summarise rows that an operator observes, whose points and observations are sampled apart.

    The weight of a point j is Σ_i w_i W_ij², with a small floor so that none is zero.
    """

    def spread(total: int, size: int) -> Array:
        return np.sort(np.random.default_rng(0).permutation(total)[:size])

    chosen = spread(count(rows.columns), _WHOLE)
    influence = np.ravel((rows.operator * rows.operator).T @ rows.weights)[chosen]
    weights = influence + 1e-3 * influence.mean() + 1e-200
    sample = rows if len(rows) <= _WHOLE else rows.take(spread(len(rows), _SAMPLE))
    return DataSummary(
        Extent.of(rows), take(rows.columns, chosen), np.ones(len(chosen)), weights, sample
    )
