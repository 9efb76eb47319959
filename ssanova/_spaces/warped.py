"""A spline in a smooth increasing function of its input, which spreads the data evenly.

A `Warp` first draws in any long tail. The result is then mixed with its own distribution function.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from ssanova._linalg import Array
from ssanova._spaces.space import distinct
from ssanova._spaces.spline import Spline
from ssanova._spaces.warp import Warp, warp_for

_KEPT = 0.3  # the share of the first step in the mixture, which leaves a tail some length
_KNOTS = (3, 12)  # of the distribution function; between these, half the cube root of the rows
_QUANTILES = 120  # that choose the first step
_SHORT = 1e-5  # a share of its finest length, over which the warp is straight


@dataclass(frozen=True, eq=False)
class WarpedSpline(Spline):
    """Its unit scale is a monotone cubic through the ``places`` of the ``inputs``, once warped.

    ``centres`` and ``widths`` are those of the `Warp`, and are empty if there is none.
    """

    inputs: Array = field(default_factory=lambda: np.arange(2.0))
    places: Array = field(default_factory=lambda: np.arange(2.0))
    centres: Array = field(default_factory=lambda: np.empty(0))
    widths: Array = field(default_factory=lambda: np.empty(0))

    @classmethod
    def of(cls, spline: Spline, x: Array, counts: Array, span: tuple[float, float]) -> Self:
        """Warp a spline by some values, whose range is ``span``."""
        values, shares = distinct(np.append(x, span), np.append(counts, [1e-9, 1e-9]))
        ranks, n = np.cumsum(shares) - shares / 2, counts.sum()
        reach, size = special.ndtri(1 - 1 / (n + 1)), int(np.clip(np.cbrt(n) / 2, *_KNOTS))
        wanted = special.ndtr(np.linspace(-reach, reach, size + 2)[1:-1])  # which follow a tail
        knots = np.unique([0, *np.searchsorted(np.cumsum(shares)[:-1], wanted), len(values) - 1])
        first, last = spline.unit(np.array(span))
        found = cls(spline.lower, spline.upper, spline.m, False, values[knots])
        if warp := warp_for(x, counts, span, _QUANTILES):
            found = replace(found, centres=warp.centres, widths=warp.widths)
        even = first + (last - first) * (ranks[knots] - ranks[0]) / (ranks[-1] - ranks[0])
        return replace(found, places=even)

    def local_span(self, x: Array) -> Array:
        """Return the length that would cross the unit scale, at the warp's slope at each x."""
        step = _SHORT * np.append(np.diff(self.inputs), self.widths).min() + _SHORT**2 * np.abs(x)
        return 2 * step / (self.unit(x + step) - self.unit(x - step))

    def _drawn_in(self, x: Array) -> Array:
        """Return the inputs after the `Warp`, on the unit scale of a plain spline."""
        if len(self.centres):
            x = Warp(self.inputs[0], self.inputs[-1], self.centres, self.widths)(x)
        return super().unit(x)

    @cached_property
    def _distribution(self) -> Any:
        from scipy.interpolate import PchipInterpolator

        return PchipInterpolator(self._drawn_in(self.inputs), self.places)

    def unit(self, x: Array) -> Array:
        """Beyond the data, the distribution function goes on as a straight line."""
        t, curve = self._drawn_in(x), self._distribution
        inside = np.clip(t, *(ends := curve.x[[0, -1]]))
        even = curve(inside) + (t - inside) * np.where(t < inside, *curve(ends, 1))
        return _KEPT * t + (1 - _KEPT) * even
