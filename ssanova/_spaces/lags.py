"""Distributed lags: Σ f(x at lag l, l), where f is a product of cubic splines (Gasparrini, 2017).

The parts of f in the lag alone would add only a constant, and are left out. That leaves four: the
*line* in x times any curve in the lag, and a curve in x that is the same at every lag, that *tilts*
along the lags, or that bends along them, which is the *surface*.

An exposure often does its harm only at an extreme, and within a few lags, as a heat wave does. One
such bend would make the whole surface rough. So the *low* and the *high* tail of x each have a part
of their own, which starts smoothly from nothing and fades to nothing beyond the longest lag.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from ssanova._linalg import Array, gram, matmul, slices
from ssanova._spaces.bsplines import SplineBasis
from ssanova._spaces.functional import Functional, cubic_features
from ssanova._spaces.products import leading_products
from ssanova._spaces.signal import NULL_NAMES, Signal
from ssanova._spaces.space import Request, Space
from ssanova._spaces.spline import Spline

# The features along x, along the lag, and of the surface. The fullest of published models have a
# hundred in all.
_OF_EXPOSURE, _OF_LAG, _OF_SURFACE = 14, 24, 80
# The share of the rows in each tail, its features along x, and those that it has in all.
_TAIL, _OF_TAIL, _IN_TAIL = 0.1, 6, 40
_CHUNK_VALUES = 2**16  # of the histories that are taken at once, whose sums then fit the cache


@dataclass(frozen=True)
class Lagged(Functional):
    """Sums over a history of the products of a ``curve``'s features and of some ``along`` the lag.

    Each column of ``pairs`` names a penalised feature of the one, and a column of the other.
    """

    curve: SplineBasis
    along: Array
    pairs: Array

    null_names = ()

    @property
    def dimension(self) -> int:
        return int(self.pairs.shape[1])

    def _raw_sums(self, x: Array, along: Array) -> Array:
        """Return the sums of each B-spline times each column ``along``, (n, splines, columns)."""
        n, lags = x.shape
        band, total = self.curve.band
        first, values = self.curve.raw(x.T.ravel())
        places = (first.reshape(lags, n) + total * np.arange(n))[:, :, None] + np.arange(band)
        entries = values.T.ravel(), places.ravel(), n * band * np.arange(lags + 1)
        return (scipy.sparse.csc_array(entries, (n * total, lags)) @ along).reshape(n, total, -1)

    def features(self, x: Array, size: int) -> Array:
        i, j = self.pairs[:, :size]
        found = np.empty((size, len(x)))
        loadings, along = self.curve.loadings[:, -self.curve.rank :], self.along[:, : j.max() + 1]
        for rows in slices(len(x), max(_CHUNK_VALUES // x.shape[1], 1)):
            sums = self._raw_sums(x[rows], along).transpose(2, 1, 0)
            for k in np.unique(j):
                found[j == k, rows] = matmul(loadings[:, i[j == k]].T, sums[k])
        return found


def _lagged(curve: SplineBasis, along: Array, most: int) -> Lagged:
    """Keep the products that have the largest eigenvalues."""
    pairs, _ = leading_products((Lagged.decay, Lagged.decay), (curve.rank, along.shape[1]), most)
    return Lagged(curve, along, pairs.copy())


def _tail(spline: Spline, start: float, is_high: bool) -> SplineBasis:
    """Return the features of a cubic spline that is zero on the inner side of ``start``."""
    from scipy.interpolate import BSpline

    inner = float(spline.unit(np.array(start)))
    breaks = np.sort(np.append(np.linspace(inner, is_high, _OF_TAIL + 1), not is_high))
    outer = np.eye(len(breaks) + 2)[:, np.s_[4:] if is_high else np.s_[:-4]]
    u = np.linspace(inner, is_high, 20 * _OF_TAIL)
    splines = BSpline(np.pad(breaks, 3, mode="edge"), outer, 3)
    loadings = scipy.linalg.eigh(gram(splines(u)), gram(splines(u, 2)))[1][:, ::-1]
    return SplineBasis(spline, breaks, matmul(outer, loadings), outer.shape[1])


def _fading(places: Array) -> Array:
    """Return the features of an integrated Wiener process that runs back from the last place."""
    back = places[-1] - places[:-1]
    s, t = np.minimum.outer(back, back), np.maximum.outer(back, back)
    values, vectors = scipy.linalg.eigh(s**2 * (3 * t - s))
    return (vectors * np.sqrt(values.clip(0)))[:, ::-1][:, :_OF_LAG]


def choose_lags(request: Request) -> dict[str, Space] | Space:
    """Return the spaces of ``lags(x, ...)`` by name, or only that of the line.

    Effects change fastest at short lags, so the splines are in the square root of one plus the lag.
    """
    histories, is_linear = request.sites(), request.flag("linear")
    low, high = request.span()
    request.require_varying()
    lags = np.arange(histories.shape[1], dtype=float)
    along = cubic_features(np.sqrt(1 + lags), _OF_LAG)
    line, x = Signal(NULL_NAMES, lags, along), np.append(histories[:, 0], [low, high])
    if is_linear or np.isin(histories, [low, high]).all():
        return line
    curve = Spline(low, high).basis(x, np.append(request.counts, [1, 1]), _OF_EXPOSURE)
    parts = {"curve": along[:, :1], "tilt": along[:, 1:2], "surface": along[:, 2:]}
    spaces: dict[str, Space] = {"line": line}
    spaces |= {name: _lagged(curve, g, _OF_SURFACE) for name, g in parts.items() if g.size}
    fading = _fading(np.sqrt(1 + np.append(lags, len(lags))))
    for name, start in zip(["low", "high"], np.quantile(x, [_TAIL, 1 - _TAIL]), strict=True):
        if low < start < high:
            tail = _tail(Spline(low, high), start, name == "high")
            spaces[name] = _lagged(tail, fading, _IN_TAIL)
    return spaces
