"""The gaps between neighbouring times, and the step in which they are counted."""

from dataclasses import dataclass

import numpy as np

from ssanova._linalg import Array
from ssanova._messages import SSANOVAError

_RESOLUTION = 1e-5  # gaps that differ by less than this share are the same gap
_FEW_GAPS = 64  # up to which the distinct gaps are listed, so that sums can be kept for each


@dataclass(frozen=True)
class GapCounts:
    """A histogram of the gaps between neighbours, which can be added up over partitions.

    ``bins`` are in order, and so narrow that the gaps in one count as equal. ``sums`` holds the
    total of the gaps in each, and ``rounding`` is the rounding error of a gap.
    """

    bins: Array
    counts: Array
    sums: Array
    rounding: float

    @classmethod
    def of(cls, gaps: Array, rounding: float) -> "GapCounts":
        bins = np.round(np.log(gaps) / _RESOLUTION)
        return cls._merged(bins, np.ones(len(gaps)), gaps, rounding)

    @classmethod
    def _merged(cls, bins: Array, counts: Array, sums: Array, rounding: float) -> "GapCounts":
        distinct, which = np.unique(bins, return_inverse=True)
        return cls(distinct, np.bincount(which, counts), np.bincount(which, sums), rounding)

    def __add__(self, other: "GapCounts") -> "GapCounts":
        return self._merged(
            np.append(self.bins, other.bins),
            np.append(self.counts, other.counts),
            np.append(self.sums, other.sums),
            max(self.rounding, other.rounding),
        )

    @property
    def gaps(self) -> Array:
        return self.sums / self.counts

    @property
    def median(self) -> float:
        total = int(self.counts.sum())
        middle = np.searchsorted(np.cumsum(self.counts), [(total + 1) // 2, total // 2 + 1])
        return float(self.gaps[middle].mean())


@dataclass(frozen=True)
class Spacing:
    """The step, in the units of the times, and the gaps between neighbours, in steps.

    Attributes
    ----------
    is_whole : whether every gap is a whole number of steps.
    is_signed : whether the sign of ρ matters, because some of those numbers are odd.
    gaps, counts : if there are few distinct gaps, each of them and the number of its pairs.
    """

    step: float
    is_whole: bool
    is_signed: bool
    shortest: float
    median: float
    gaps: Array | None
    counts: Array | None

    @classmethod
    def of(cls, found: GapCounts, step: float | None) -> "Spacing":
        """Measure the gaps in units of ``step``, which by default is their median."""
        if not len(found.bins):
            raise SSANOVAError(
                "Every group of errors=AR1() has a single row or time, so there is no series. "
                "Check by=: it names the series, such as the subject or the token."
            )
        step = step or found.median
        gaps, counts = found.gaps / step, found.counts
        whole = np.maximum(np.round(gaps), 1)
        allowed = (_RESOLUTION + 2 * found.rounding / found.median) * whole
        if is_whole := bool(np.all(np.abs(gaps - whole) <= np.minimum(allowed, 0.01))):
            gaps, which = np.unique(whole, return_inverse=True)
            counts = np.bincount(which, counts)
        listed = (gaps, counts) if len(gaps) <= _FEW_GAPS else (None, None)
        is_signed = is_whole and bool(np.any(gaps % 2))
        return cls(step, is_whole, is_signed, float(gaps[0]), found.median / step, *listed)

    def steps(self, gaps: Array) -> Array:
        """Convert gaps to steps, without their rounding errors. Zero and infinity stay so."""
        steps = gaps / self.step
        if self.is_whole:
            return np.round(steps)
        if self.gaps is None:
            return steps
        nearest = self.gaps[np.searchsorted((self.gaps[1:] + self.gaps[:-1]) / 2, steps)]
        return np.where(np.isinf(steps) | (steps == 0), steps, nearest)
