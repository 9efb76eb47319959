"""Residuals that are all of one size if the model is right, whatever the leverage of their rows."""

from dataclasses import dataclass

import numpy as np

from ssanova._data.rows import Rows
from ssanova._inference.checks.check import whitened
from ssanova._inference.fitted import FittedModel
from ssanova._inference.residuals import row_measures
from ssanova._linalg import Array

_LEAST_SHARE = 1e-4  # of a row's variance, below which its residual is little but rounding


@dataclass(frozen=True)
class Studentised:
    """The residuals of the rows that the fit does not pass through.

    Residuals correlate where leverages h are large, as in the small groups of a random effect. But
    (I - A)² ≤ I - A for the hat matrix A, so a row's squared correlations sum to at most
    1 / (1 - h). A test that counts each row as 1 - h of an observation is therefore safe.

    Attributes
    ----------
    rows : with their linear predictor.
    raw : their whitened residuals or, for a family with a scale of its own, quantile residuals.
    shares : 1 - h, the share of the error's variance that is left in each residual.
    """

    rows: Rows
    raw: Array
    shares: Array

    @classmethod
    def of(cls, fitted: FittedModel, rows: Rows) -> "Studentised | None":
        """Take rows with their linear predictor. None for a family with atoms, such as counts."""
        estimate = fitted.estimate
        if estimate.family.reaches_range:
            return None
        if estimate.family.scale is None:
            raw = whitened(fitted, rows)
        else:
            raw = row_measures.quantile_residual(estimate, rows)
        working = row_measures.independent(estimate, rows)
        if not estimate.family.is_linear:
            working = estimate.likelihood.working(working)
        shares = 1 - np.clip(estimate.leverage(working), 0, 1)
        kept = np.flatnonzero(shares > _LEAST_SHARE)
        return cls(rows if len(kept) == len(rows) else rows.take(kept), raw[kept], shares[kept])

    @property
    def values(self) -> Array:
        return self.raw / np.sqrt(self.shares)
