"""A score test for detail in the residuals that a subspace does not follow.

A signal of sixty oscillations is invisible to twenty features, so their θ falls to zero and their
leverage asks for no more. To find it, the rows' scores are summed over a fine grid on the inputs of
each subspace. Those sums are joined into R cells of about as many distinct inputs each, for R = 4,
8, 16 and so on. With A_c their total in cell c, and Q_c the total of their squares, the *power* Σ
A_c² / Σ Q_c is near one for errors that are independent between distinct inputs, whatever their
variances, weights and shape. A wave of k cycles gives it a peak at about R = 2.7 k.

The sums are the same in any order of the rows, and the sample only places the grid.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from math import prod, sqrt
from operator import call
from typing import NamedTuple

import numpy as np

from ssanova._data.rows import Columns, Rows, take
from ssanova._data.summary import thinned
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design, Part
from ssanova._linalg import Array, slices
from ssanova._threads import CACHED_ROWS, in_threads

_BITS = 15  # the most cells are 2 to this power: enough for 5,000 cycles, and few for the cache
_BINS_PER_CELL = 4  # equal parts of an input's range, in the table that gives each part its cell
_KNOTS = 256  # quantiles between which cells are equally wide; uneven cells would blur a wave
_TRIMMED = 0.005  # the share of its values at each end that cannot stretch that range
_FEWEST_CELLS = 4  # fewer show only what the unpenalised functions follow
# The share of the rows that a thinned scan reads, and the fewest. Evaluating a Gaussian fit at all
# of a million rows takes a third as long as finding it. A wave that REML follows still shows in
# these.
_SHARE, _FEWEST_ROWS = 1 / 5, 2**16
_FEW_INPUTS = 200  # distinct ones, for each of which a feature is cheap
_SIGNIFICANT = 4.0  # standard deviations; a sound subspace passes it once in some thousands

# The deviance that each cell's own effect must gain, from so many cells on. A wave that REML only
# just follows gains 1.8, and errors that correlate at 0.3 gain under 0.3. Fewer cells are cheaper
# to try, and need gain less.
_LEAST_GAIN, _COSTLY_CELLS = 0.5, 1_024
# A peak has this many times the power that is two octaves finer. A wave that REML only just follows
# has over three times, and the errors of clusters or of a series have the same at both. Without
# this, a long series that lacks its errors= gets from three to ten times the degrees of freedom.
_PEAK = 1.5


@dataclass(frozen=True)
class Detail:
    """What the residuals show in one subspace.

    Attributes
    ----------
    z : the most standard deviations by which the power exceeds one, at any number of cells.
    cells : where the power peaks, for each level of any factor; zero unless it is worth following.
    power : that of the peak, or one if there is none.
    clustering : Σ A_c² over the sum of the rows' squared scores, at about a thousand cells. It is
        the factor by which errors that neighbouring or tied rows share raise a variance.
    """

    z: float
    cells: int
    power: float
    clustering: float


def _dot(a: Array, b: Array) -> Array:
    """Return a'b along the last axis without numpy's BLAS, whose threads spin against scipy's."""
    return np.einsum("...i,...i->...", a, b)


class _Scales(NamedTuple):
    """The evidence of each number of cells, from the most, along the first axis of each array.

    Attributes
    ----------
    power, z : Σ A_c² / Σ Q_c, and its standard deviations above one.
    stands_out : whether that is both sure and worth following.
    is_smooth : whether, instead, neighbouring cells are alike. That shows a wave at a coarser scale
        even if a model of correlated errors has lowered the power of all that is slow.
    """

    power: Array
    z: Array
    stands_out: Array
    is_smooth: Array

    @classmethod
    def of(cls, A: Array, fewest: int, read: float) -> "_Scales":
        """Judge sums, (responses, cells), whose squares add up to one. Join down to ``fewest``.

        They hold the share ``read`` of the rows. The gain is that which all the rows would give.
        """
        Q, found, counts = A * A, [], []
        while A.shape[1] >= fewest:
            occupied = np.flatnonzero(Q.any(axis=0))
            a = A if len(occupied) == A.shape[1] else A.take(occupied, axis=1)
            products = a[:, 1:] * a[:, :-1]
            found.append([_dot(a, a), _dot(Q, Q), products.sum(axis=1), _dot(products, products)])
            counts.append([len(occupied)])
            A, Q = A[:, ::2] + A[:, 1::2], Q[:, ::2] + Q[:, 1::2]
        power, squares, lagged, chance = np.swapaxes(found, 0, 1)
        cells = np.array(counts)
        n, rows = cells[0], cells[0] / cells
        # Half its variance is the sum of s²t² over their pairs in a cell, and at least what equal
        # sums give. Its cube root is nearly normal (Wilson and Hilferty, 1931).
        spread = np.sqrt(2 * np.maximum(squares - squares[0], np.maximum(rows - 1, 1 / n) / n)) / 3
        z = (np.cbrt(power) - 1) / spread + spread
        # The gain in likelihood from a random effect for each cell, with its share of the variance.
        share = np.minimum(np.maximum(power - 1, 0) / read / np.maximum(rows - 1, 1e-9), 1 - 1e-9)
        gain = -rows * np.log1p(-share) - np.log1p(rows * share / (1 - share))
        least = _LEAST_GAIN * np.minimum(cells / _COSTLY_CELLS, 1) ** 2
        is_smooth = lagged > np.maximum(_SIGNIFICANT * np.sqrt(chance), np.sqrt(least) * power)
        return cls(power, z, (z > _SIGNIFICANT) & (gain > least), is_smooth)


def _finest(n: int) -> int:
    """Return the most cells for n rows: one or two for each, so that they share little signal."""
    return min(2 * n, 2**_BITS)


class _Ruler:
    """Gives the place of a coordinate among its distinct values, from 0 to 2^_BITS."""

    def __init__(self, x: Array, n: int) -> None:
        x, self._bins = np.unique(x), _BINS_PER_CELL * _finest(n)
        trimmed = int(np.ceil(_TRIMMED * len(x))) * (len(x) > 2 * _FEWEST_CELLS)
        self._low, width = x[trimmed], x[-1 - trimmed] - x[trimmed]
        self._density = self._bins / (width or 1.0)
        knots = np.linspace(0, len(x) - 1, min(len(x), _KNOTS)).round().astype(int)
        places, at = (knots + 0.5) * (2**_BITS / len(x)), (x[knots] - self._low) * self._density
        self._places = np.interp(np.arange(0.5, self._bins + 1), at, places).astype(np.int16)

    def __call__(self, x: Array) -> Array:
        bins = x - self._low
        bins *= self._density
        return self._places.take(bins.clip(0, self._bins, out=bins).astype(np.intp), mode="clip")


def _coordinates(design: Design, marginal: int, columns: Columns) -> Array:
    x = design.marginals[marginal].values(columns)
    return design.marginals[marginal].space.position(x).reshape(len(x), -1).T


@cache
def _morton_order(axes: int, bits: int) -> Array:
    """Order the cells of a grid so that every run of 2, 4, 8 or more of them is compact."""
    digits = np.arange(axes * bits).reshape(axes, -1)
    return np.arange(2**digits.size).reshape([2] * digits.size).transpose(digits.T.ravel()).ravel()


class _Grid:
    """The finest cells of one subspace: for each level of its factors, 2^bits along each axis."""

    def __init__(self, design: Design, part: Part, rulers: dict[int, list[_Ruler]], n: int) -> None:
        self._design, pieces = design, part.pieces
        self.smooth = [index for index, penalised in pieces if penalised and index in rulers]
        self._factors = [index for index, penalised in pieces if penalised and index not in rulers]
        self._multipliers = [index for index, penalised in pieces if not penalised]
        self._levels = prod(design.marginals[index].space.count for index in self._factors)
        self._axes = sum(len(rulers[index]) for index in self.smooth)
        finest = np.log2(_finest(n) / self._levels)
        self._bits = max(int(finest), 0) // self._axes
        self.size = self._levels << (self._bits * self._axes)

    def sums(self, columns: Columns, places: dict[int, list[Array]], scores: Array) -> Array:
        """For each row of scores, return their sum in each cell and then that of their squares."""
        marginals, cells = self._design.marginals, None
        for index in self._multipliers:
            scores = scores * marginals[index].space.null(marginals[index].values(columns))[:, 0]
        digits = [(marginals[i].values(columns), marginals[i].space.count) for i in self._factors]
        for index in self.smooth:
            digits += [(place >> (_BITS - self._bits), 1 << self._bits) for place in places[index]]
        for digit, base in digits:
            cells = digit.astype(np.intp, copy=False) if cells is None else cells * base + digit
        assert cells is not None
        sums = np.empty((len(scores), self.size + 1))
        sums[:, -1] = _dot(scores, scores)
        for total, values in zip(sums, scores, strict=True):
            total[:-1] = np.bincount(cells, values, self.size)
        return sums

    def details(self, sums: Array, read: float) -> list[Detail]:
        """Judge the sums of a share of the rows, joining cells in pairs along each axis in turn."""
        A, fewest = sums[:, :-1], _FEWEST_CELLS * self._levels
        if self._axes > 1:
            order = _morton_order(self._axes, self._bits)
            A = A.reshape(len(A), self._levels, -1)[:, :, order].reshape(A.shape)
        if self.size < fewest or not (totals := _dot(A, A)).all():
            return [Detail(0.0, 0, 1.0, 1.0)] * len(A)
        scales, n = _Scales.of(A / np.sqrt(totals)[:, None], fewest, read), int(A.any(axis=0).sum())
        is_shown = scales.stands_out.copy()
        for octaves in 1, 2:
            is_shown |= scales.is_smooth[np.maximum(np.arange(len(is_shown)) - octaves, 0)]
        ties = totals / sums[:, -1]
        found = zip(scales.power.T, is_shown.T, scales.z.max(axis=0), ties, strict=True)
        return [self._detail(*each, n, read) for each in found]

    def _detail(
        self, powers: Array, is_shown: Array, z: float, ties: float, n: int, read: float
    ) -> Detail:
        """Find the peak among n occupied cells, whose squares are ``ties`` times their rows'."""
        finest = self.size // self._levels

        def at(cells: int) -> float:
            return float(powers[max(finest.bit_length() - cells.bit_length(), 0)])

        peak = finest >> int(np.where(is_shown, powers, -1).argmax()) if is_shown.any() else 0
        has_octaves = 0 < 8 * peak <= n / self._levels  # with a few sums in each of their cells
        if has_octaves and at(peak) < _PEAK * (2 * at(4 * peak) - at(2 * peak)):
            peak = 0
        power, clustering = at(peak) if peak else 1.0, at(_COSTLY_CELLS << (self._axes - 1)) * ties
        # A few distinct inputs cannot show a wave alone, but their rows can show a misfit.
        if not peak and n <= _FEW_INPUTS * self._levels:
            is_misfit = clustering > max(_PEAK, 1 + _SIGNIFICANT * sqrt(2 / n))
            peak = n // self._levels * bool(is_misfit)
        return Detail(float(z), peak, *(1 + (ratio - 1) / read for ratio in (power, clustering)))


def _has_own_features(design: Design, part: Part) -> bool:
    """Whether a part reads a curve or related levels, which have no place on a grid."""
    return any(design.marginals[index].space.dimension for index in part.marginals)


class Scanner:
    """The grids of some subspaces of a data set.

    Subspaces with no smooth input are left out, as are all if the rows have no points of their own.
    """

    def __init__(self, data: Dataset, among: Sequence[int]) -> None:
        self._design = design = data.design
        smooth = {
            i: [k for k, penalised in part.pieces if penalised and design.marginals[k].space.decay]
            for i in (among if data.summary.sample.operator is None else ())
            if not _has_own_features(design, part := design.subspaces[i])
        }
        self._rulers = {
            index: [_Ruler(x, data.n) for x in _coordinates(design, index, data.summary.points)]
            for index in dict.fromkeys(chain.from_iterable(smooth.values()))
        }
        self.grids = {
            i: _Grid(design, design.subspaces[i], self._rulers, data.n) for i in smooth if smooth[i]
        }

    def sums(self, columns: Columns, scores: Array) -> list[Array]:
        """Return the sums of each grid over some rows, given scores as (responses, rows)."""
        places = {
            index: [*map(call, rulers, _coordinates(self._design, index, columns))]
            for index, rulers in self._rulers.items()
        }
        return [grid.sums(columns, places, scores) for grid in self.grids.values()]

    def has_detail(self, columns: Columns, scores: Array) -> Array:
        """Mark the responses whose scores, at all the rows, show detail in some subspace."""
        marks = np.zeros(len(scores), dtype=bool)
        for grid, sums in zip(self.grids.values(), self.sums(columns, scores), strict=True):
            marks |= np.array([detail.cells for detail in grid.details(sums, 1.0)]) > 0
        return marks


def _sums(
    rows: Rows, scores: Callable[[Rows], Array], scanner: Scanner, thin: Callable[[Rows], Rows]
) -> Array | float:
    if not len(rows := thin(rows)):
        return 0.0
    values = scores(rows)

    def of_chunk(chunk: slice) -> Array:
        return np.hstack(scanner.sums(take(rows.columns, chunk), values[None, chunk]))

    return np.asarray(sum(in_threads(of_chunk, slices(len(rows), CACHED_ROWS))))


def scan(
    data: Dataset, scores: Callable[[Rows], Array], among: Sequence[int], thins: bool = False
) -> dict[int, Detail]:
    """Test some subspaces in one pass, given the function that finds the rows' scores.

    If it ``thins``, as it should where the scores are costly, it reads only some of many rows.
    """
    if not (scanner := Scanner(data, among)).grids:
        return {}
    # Equal rows are all read or all left, so they show no more than one would.
    read = min(max(_SHARE, _FEWEST_ROWS / data.n) * data.summary.counts.mean(), 1) if thins else 1
    thin = partial(thinned, extent=data.summary.extent, share=read)
    summarise = partial(_sums, scores=scores, scanner=scanner, thin=thin)
    ends = np.cumsum([grid.size + 1 for grid in scanner.grids.values()])
    sums = np.hsplit(data.sum(summarise, "residuals"), ends[:-1])
    grids = zip(scanner.grids.items(), sums, strict=True)
    return {i: grid.details(part, read)[0] for (i, grid), part in grids}
