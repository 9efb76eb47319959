"""The terms of a pass as products of axes, and where the cross-products of two of them lie."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from ssanova._linalg import Array

RUN = 4  # numbers that one instruction handles, which is also the band of a cubic spline


def in_runs(size: int) -> int:
    """Round a size up to whole runs."""
    return -(-size // RUN) * RUN


def padded(A: Array) -> Array:
    """Return a row-major copy whose last axis is filled with zeros up to whole runs."""
    whole = np.zeros((*A.shape[:-1], in_runs(A.shape[-1])))
    whole[..., : A.shape[-1]] = A
    return whole


class BandedAxis(NamedTuple):
    """One input: its row among the cells, and its raw functions in a band and in all."""

    slot: int
    band: int
    total: int


class BandedFactor(NamedTuple):
    """One marginal, whose raw functions lie along one axis or, for a gridded surface, several.

    ``loadings`` is None for the identity. ``has_constant`` says that the raw functions sum to one.
    """

    axes: tuple[BandedAxis, ...]
    loadings: Array | None = None
    has_constant: bool = False

    @property
    def total(self) -> int:
        return prod(axis.total for axis in self.axes)

    @property
    def width(self) -> int:
        """The number of its features."""
        return self.total if self.loadings is None else self.loadings.shape[1]

    @property
    def offsets(self) -> Array:
        """The distances between two raw functions of one band, as a pair's array orders them."""
        offsets = np.zeros(1, dtype=int)
        for axis in self.axes:
            offsets = (axis.total * offsets[:, None] + np.arange(1 - axis.band, axis.band)).ravel()
        return offsets

    def columns(self, features: Array) -> Array:
        """Return the loadings of some features."""
        if self.loadings is None:
            return 1.0 * (np.arange(self.total)[:, None] == features)
        return self.loadings.take(features, axis=1)


@dataclass(frozen=True, eq=False)
class BandedTerm:
    """Feature ``features[j]`` is the product over v of feature ``choices[v, j]`` of factor v."""

    factors: tuple[BandedFactor, ...]
    choices: Array
    features: Array

    @cached_property
    def axes(self) -> tuple[BandedAxis, ...]:
        return tuple(axis for factor in self.factors for axis in factor.axes)

    @property
    def size(self) -> int:
        """The number of raw products."""
        return prod(axis.total for axis in self.axes)

    @cached_property
    def band(self) -> int:
        return prod(axis.band for axis in self.axes)


@lru_cache(maxsize=256)  # since most pairs of a model are alike
def _tiles(
    shape: tuple[int, ...],
    first: tuple[int, ...],
    second: tuple[int, ...],
    shared: tuple[int | None, ...],
    is_square: bool,
) -> tuple[list[int], Array, int]:
    """Return the strides of a `Pair`'s cells, its tiles and its rise, given each term's bands.

    A tile is one column of the first term's values, or if there is a rise from one to the next, a
    run of them; and one run of the second's. It lists those two, its place beyond the row's base,
    and how often it counts. That is twice if it stands for its mirror image too.
    """
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    outer, inner = strides[: len(first)].copy(), strides[len(first) :]
    steps, start = [*outer], 0
    for band, at, step in zip(second, shared, inner, strict=True):
        if at is None:
            steps.append(step)
        else:
            outer[at] -= step
            start += (band - 1) * step
    A, B = (np.indices(bands).reshape(len(bands), -1) for bands in (first, second))
    columns = np.arange(A.shape[1]) // first[-1] * in_runs(first[-1])
    height = 1 if first[-1] % RUN else RUN
    at_A, at_B = (start + outer @ A)[::height], inner @ B[:, B[-1] % RUN == 0]
    i, j = np.broadcast_arrays((columns + A[-1])[::height, None], RUN * np.arange(len(at_B)))
    times = 1 + np.sign(j - i) * (is_square and height == RUN)
    tiles = np.stack([i, j, at_A[:, None] + at_B, times], axis=-1)[times > 0]
    return steps, tiles, int(outer[-1]) if height == RUN else 0


@dataclass(frozen=True, eq=False)
class Pair:
    """The cross-products of the raw functions of two terms, as one flat array.

    It has an axis for each of the first term's, of which the leading one may be ``cut`` to a range.
    Then it has one for each of the second's. If the first shares that marginal, the two raw
    functions lie within one band, so the axis holds only how far the second is from the first.
    """

    first: BandedTerm
    second: BandedTerm
    cut: range | None = None

    @cached_property
    def shared(self) -> tuple[int | None, ...]:
        """For each axis of the second term, which of the first's it is."""
        slots = [axis.slot if axis.total > 1 else None for axis in self.first.axes]
        return tuple(
            slots.index(axis.slot) if axis.slot in slots else None for axis in self.second.axes
        )

    @property
    def is_banded(self) -> bool:
        return any(at is not None for at in self.shared)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        pairs = zip(self.second.axes, self.shared, strict=True)
        second = (axis.total if at is None else 2 * axis.band - 1 for axis, at in pairs)
        leading, *others = (axis.total for axis in self.first.axes)
        return len(self.cut) if self.cut else leading, *others, *second

    @cached_property
    def size(self) -> int:
        return prod(self.shape)

    @cached_property
    def places(self) -> tuple[Array, Array, int]:
        """Where a row's products lie, as the ``steps``, ``tiles`` and ``rise`` of the kernels.

        Each step is a slot and its stride, and together they give the row's base.
        """
        unshared = (
            axis for axis, at in zip(self.second.axes, self.shared, strict=True) if at is None
        )
        first, second = (tuple(axis.band for axis in t.axes) for t in (self.first, self.second))
        is_square = self.first is self.second
        strides, tiles, rise = _tiles(self.shape, first, second, self.shared, is_square)
        slots = [axis.slot for axis in (*self.first.axes, *unshared)]
        tiles = tiles - [0, 0, self.cut.start * strides[0], 0] if self.cut else tiles
        return np.array([*zip(slots, strides, strict=True)]), tiles, rise
