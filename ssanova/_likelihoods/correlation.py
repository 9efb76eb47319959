"""First-order autoregressive errors, and the transformation that makes them independent.

With φ the correlation between a row and its predecessor, and e their errors at unit weight, the
innovations (e - φ e_previous) / √(1 - φ²) are independent and have the variance of the errors.
"""

from dataclasses import dataclass, replace

import numpy as np

from ssanova._data.rows import Rows
from ssanova._linalg import Array

_FASTEST = 1e100  # the rate that stands for ρ = 0, so that rows at one time still have φ = 1


@dataclass(frozen=True)
class Correlation:
    """ρ = ±exp(-rate), which keeps its digits however the step compares with the gaps."""

    rate: float
    is_negative: bool = False

    @classmethod
    def of(cls, rho: float) -> "Correlation":
        return cls(float(-np.log(abs(rho))) if rho else np.inf, bool(rho < 0))

    @property
    def rho(self) -> float:
        return float(np.exp(-self.rate)) * (-1 if self.is_negative else 1)

    def across(self, steps: Array) -> Array:
        """Return φ = ρ^steps, which is zero across an infinite gap."""
        size = np.exp(-min(self.rate, _FASTEST) * steps)
        if not self.is_negative:
            return size
        return np.where(np.where(np.isfinite(steps), steps, 0) % 2, -size, size)

    def innovation(self, steps: Array) -> Array:
        """Return 1 - φ², the share of an error's variance that its predecessor leaves."""
        return -np.expm1(-2 * min(self.rate, _FASTEST) * steps)

    def decorrelate(self, rows: Rows) -> Rows:
        """Return rows whose errors are the innovations."""
        assert rows.lag is not None
        carry = self.across(rows.lag.steps) * rows.lag.ratio
        y, weights = rows.y - carry * rows.lag.y, rows.weights / self.innovation(rows.lag.steps)
        return Rows(rows.columns, y, weights, lag=replace(rows.lag, carry=carry))
