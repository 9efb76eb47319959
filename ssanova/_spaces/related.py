"""Effects of levels that have a known covariance up to a factor, such as kinship gives."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from ssanova._linalg import Array, gram
from ssanova._spaces.levels import LevelBasis
from ssanova._spaces.space import Request, WhollyPenalised

# As shares of the largest entry or eigenvalue: what a file's six digits can leave of an asymmetry
# or a negative eigenvalue, and an eigenvalue that is only the rounding of the decomposition.
_PRINTED, _ROUNDING = 1e-5, 1e-12


@dataclass(frozen=True)
class Related(WhollyPenalised):
    """The kernel ``root`` ``root``', whose columns are ordered from the largest.

    A code past the levels is that of a stranger, which has their mean variance and no relatives.
    """

    root: Array

    decay = 1.0  # as on a map; it matters only to how many features a product keeps

    @classmethod
    def of(cls, values: Array, vectors: Array) -> "Related":
        """Return the space of a covariance matrix, given its eigenvalues and eigenvectors."""
        order = np.argsort(-values, kind="stable")
        order = order[values[order] > _ROUNDING * values.max()]
        return cls(np.ascontiguousarray(vectors[:, order] * np.sqrt(values[order])))

    @property
    def count(self) -> int:
        return len(self.root)

    @property
    def dimension(self) -> int:  # type: ignore[override]
        return int(self.root.shape[1])

    @cached_property
    def _covariance(self) -> Array:
        """The kernel, with a last row and column of zeros for strangers."""
        return np.pad(gram(self.root.T), (0, 1))

    def prepare(self, x: Array) -> Array:
        return x[None]

    def kernel(self, a: Array, b: Array) -> Array:
        K, count = self._covariance, self.count
        known = K[np.minimum(a[0], count), np.minimum(b[0], count)]
        if (is_new := a[0] >= count).any():
            return known + (is_new & (a[0] == b[0])) * np.trace(K) / count
        return known

    def basis(self, x: Array, weights: Array, rank: int) -> LevelBasis:
        root = self.root[:, :rank]
        return LevelBasis(self.count, root.shape[1], np.ascontiguousarray(root))


def labels_of_matrix(matrix: Any) -> list[Any] | None:
    """Return the levels that a ``covariance=`` names, or None if it is no frame."""
    return list(matrix.index) if isinstance(matrix, pd.DataFrame) else None


def choose_related(request: Request) -> Related:
    """Return the space of ``re(g, covariance=K)``."""
    if not isinstance(given := request.options["covariance"], pd.DataFrame):
        raise request.error(
            "covariance must be a DataFrame with the levels as its index and its columns, as in "
            "pd.DataFrame(K, levels, levels)"
        )
    rows = request.places(list(given.index), "the index of covariance")
    columns = request.places(list(given.columns), "the columns of covariance")
    try:
        K = given.to_numpy(dtype=float)[np.ix_(rows, columns)]
    except (TypeError, ValueError):
        K = np.array(np.nan)
    if not (np.isfinite(K).all() and K.any()):
        raise request.error("covariance must hold finite numbers, and not only zeros")
    if (gaps := np.abs(K - K.T)).max() > _PRINTED * np.abs(K).max():
        a, b = (request.levels[i] for i in np.unravel_index(gaps.argmax(), K.shape))
        raise request.error(f"covariance is not symmetric, as for {a!r} and {b!r}")
    values, vectors = scipy.linalg.eigh((K + K.T) / 2, driver="evd")
    if values[0] < -_PRINTED * np.abs(values).max():
        raise request.error(
            f"covariance is not positive semidefinite: its eigenvalues run from {values[0]:.3g} to "
            f"{values[-1]:.3g}. Pass covariances, and not distances"
        )
    return Related.of(values, vectors)
