"""Distributed lags: Σ f(x at lag l, l), where f is a product of cubic splines (Gasparrini, 2017).

The parts of f in the lag alone would add only a constant, and are left out. That leaves four: the
*line* in x times any curve in the lag, and a curve in x that is the same at every lag, that *tilts*
along the lags, or that bends along them, which is the *surface*.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ssanova._linalg import Array, matmul, slices
from ssanova._spaces.bsplines import SplineBasis
from ssanova._spaces.functional import Functional, cubic_features
from ssanova._spaces.signal import NULL_NAMES, Signal
from ssanova._spaces.space import Request, Space
from ssanova._spaces.spline import Spline

# The features along x, along the lag, and of the surface. The fullest of published models have a
# hundred in all.
_OF_EXPOSURE, _OF_LAG, _OF_SURFACE = 20, 24, 120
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
        (n, lags), (band, total) = x.shape, self.curve.band
        first, values = self.curve.raw(x.T.ravel())
        places = (first.reshape(lags, n) + total * np.arange(n))[:, :, None] + np.arange(band)
        entries = values.T.ravel(), places.ravel(), n * band * np.arange(lags + 1)
        return (scipy.sparse.csc_array(entries, (n * total, lags)) @ along).reshape(n, total, -1)

    def features(self, x: Array, size: int) -> Array:
        (i, j), found = self.pairs[:, :size], np.empty((size, len(x)))
        loadings, along = self.curve.loadings[:, -self.curve.rank :], self.along[:, : j.max() + 1]
        for rows in slices(len(x), max(_CHUNK_VALUES // x.shape[1], 1)):
            sums = self._raw_sums(x[rows], along).transpose(2, 1, 0)
            for k in np.unique(j):
                found[j == k, rows] = matmul(loadings[:, i[j == k]].T, sums[k])
        return found


def _lagged(curve: SplineBasis, along: Array) -> Lagged:
    """Keep the products that have the largest eigenvalues."""
    i, j = np.indices((curve.rank, along.shape[1])).reshape(2, -1)
    kept = np.argsort((i + 1.5) * (j + 1.5), kind="stable")[:_OF_SURFACE]
    return Lagged(curve, along, np.array([i[kept], j[kept]]))


def choose_lags(request: Request) -> dict[str, Space] | Space:
    """Return the spaces of ``lags(x, ...)`` by name, or only that of the line.

    Effects change fastest at short lags, so the splines are in the square root of one plus the lag.
    """
    histories, (low, high) = request.sites(), request.span()
    if not isinstance(is_linear := request.options.get("linear", False), bool | np.bool_):
        raise request.error(f"linear must be True or False, not {is_linear!r}")
    request.require_varying()
    lags = np.arange(histories.shape[1], dtype=float)
    along = cubic_features(np.sqrt(1 + lags), _OF_LAG)
    line, x = Signal(NULL_NAMES, lags, along), np.append(histories[:, 0], [low, high])
    if is_linear or np.isin(histories, [low, high]).all():
        return line
    curve = Spline(low, high).basis(x, np.append(request.counts, [1, 1]), _OF_EXPOSURE)
    parts = {"curve": along[:, :1], "tilt": along[:, 1:2], "surface": along[:, 2:]}
    return {"line": line} | {name: _lagged(curve, g) for name, g in parts.items() if g.size}
