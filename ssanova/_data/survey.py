"""A small summary of any number of rows: their extent, and a sample that stands for them."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssanova._data.rows import Columns, Lag, Rows, Source, count, take
from ssanova._data.schema import ONES
from ssanova._linalg import Array, slices
from ssanova._threads import CACHED_ROWS, in_threads

_WHOLE = 20_000  # up to this many rows are their own sample
_SAMPLE = 8_192  # the distinct rows in a sample of more
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, as in Fibonacci hashing
_STEPS = 65_521  # a value is rounded to one of this many steps of its range before it is hashed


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
class Survey:
    """The extent of the data, with a sample of its points and one of its observations.

    Attributes
    ----------
    points, counts : sampled inputs, and how many rows repeat each.
    weights : the weight on each of those points.
    sample : sampled observations, each with the weight of all its repeats.
    rounded : marks those whose repeats are only nearly equal to them.
    """

    extent: Extent
    points: Columns
    counts: Array
    weights: Array
    sample: Rows
    rounded: Array | bool = False

    @property
    def n(self) -> int:
        return self.extent.n

    @property
    def is_whole(self) -> bool:
        return len(self.sample) == self.n


def _fingerprints(rows: Rows, extent: Extent) -> Array:
    """Hash each row from its values, rounded within their ranges so that units do not matter."""
    sides: list[Rows | Lag] = [rows] if rows.lag is None else [rows, rows.lag]
    values = [
        (own.y if key is None else own.columns[key].reshape(len(rows), -1)[:, 0], low, high)
        for own in sides
        for key, (low, high) in extent.ranges.items()
        if high > low
    ]

    def block(part: slice) -> Array:
        hashes = np.zeros(part.stop - part.start, dtype=np.uint64)
        for x, low, high in values:
            inside = x[part].clip(low, high)  # as a working response need not be
            steps = (inside - low) * (_STEPS / (high - low)) + 0.5
            hashes += steps.astype(np.int64).view(np.uint64)
            hashes *= _MIXER
            hashes ^= hashes >> np.uint64(29)
        return (hashes + np.uint64(1)) * _MIXER

    return np.concatenate([*in_threads(block, slices(len(rows), CACHED_ROWS))])


def _lowest(hashes: Array, share: float) -> Array:
    """Return where the hashes are in the lowest ``share`` of their range."""
    return np.flatnonzero(hashes < np.uint64(share * 2.0**64))


def thinned(rows: Rows, extent: Extent, share: float) -> Rows:
    """Return a share of the rows, which are the same however they are ordered or cut up."""
    return rows if share >= 1 else rows.take(_lowest(_fingerprints(rows, extent), share))


@dataclass(frozen=True)
class _Draw:
    """A sample of the rows: the distinct ones with the smallest hashes.

    It is the same however the rows are ordered or cut into blocks. ``counts`` and ``rounded`` are
    as in `Survey`.
    """

    hashes: Array
    counts: Array
    rows: Rows
    rounded: Array

    @classmethod
    def merged(cls, hashes: Array, counts: Array, rows: Rows, rounded: Array | bool) -> "_Draw":
        """Merge the rows that share a hash, and keep those with the smallest hashes."""
        distinct, first, which = np.unique(hashes, return_index=True, return_inverse=True)
        for x in (rows.y, *rows.columns.values()):
            rounded = rounded | (x != x[first[which]]).any(axis=tuple(range(1, x.ndim)))
        counts, weights, rounded = (
            np.bincount(which, w)[:_SAMPLE] for w in (counts, rows.weights, rounded)
        )
        chosen = replace(rows.take(first[:_SAMPLE]), weights=weights)
        return cls(distinct[:_SAMPLE], counts, chosen, rounded > 0)

    @classmethod
    def of(cls, rows: Rows, extent: Extent) -> "_Draw":
        """Sample a block. To save sorting it all, try the rows below a threshold first."""
        hashes = _fingerprints(rows, extent)
        share = 1.5 * _SAMPLE / len(rows)
        while share < 1:
            low = _lowest(hashes, share)
            draw = cls.merged(hashes[low], np.ones(len(low)), rows.take(low), False)
            if len(draw.hashes) == _SAMPLE:
                return draw
            share *= 8
        return cls.merged(hashes, np.ones(len(rows)), rows, False)

    def __add__(self, other: "_Draw") -> "_Draw":
        hashes, counts = np.append(self.hashes, other.hashes), np.append(self.counts, other.counts)
        rounded = np.append(self.rounded, other.rounded)
        return _Draw.merged(hashes, counts, self.rows.followed_by(other.rows), rounded)


def survey(source: Source) -> Survey:
    """Survey the rows, in two passes."""
    if isinstance(source, Rows) and source.operator is not None:
        return _survey_functionals(source)
    extent = source.fold(Extent.of, Extent.__add__, "ranges")
    if isinstance(source, Rows) and extent.n <= _WHOLE:
        return Survey(extent, source.columns, np.ones(extent.n), source.weights, source)
    draw = source.fold(partial(_Draw.of, extent=extent), _Draw.__add__, "sample")
    return Survey(
        extent, draw.rows.columns, draw.counts, draw.rows.weights, draw.rows, draw.rounded
    )


def _survey_functionals(rows: Rows) -> Survey:
    """Survey rows that an operator observes, whose points and observations are sampled apart.

    The weight of a point j is Σ_i w_i W_ij², with a small floor so that none is zero.
    """

    def spread(total: int, size: int) -> Array:
        return np.sort(np.random.default_rng(0).permutation(total)[:size])

    chosen = spread(count(rows.columns), _WHOLE)
    influence = np.ravel((rows.operator * rows.operator).T @ rows.weights)[chosen]
    weights = influence + 1e-3 * influence.mean() + 1e-200
    sample = rows if len(rows) <= _WHOLE else rows.take(spread(len(rows), _SAMPLE))
    return Survey(
        Extent.of(rows), take(rows.columns, chosen), np.ones(len(chosen)), weights, sample
    )
