"""An AR(1) process that Gaussian rows observe with errors, and the whitening of those rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssanova._data.rows import Lag, Rows
from ssanova._likelihoods.correlation import Correlation
from ssanova._linalg import Array


class Smoothed(NamedTuple):
    """The process at each row: given the earlier rows, and given them all.

    ``score`` is V⁻¹y for the covariance V of the rows. It is also Qu, for the precision Q of the
    process and its ``mean`` u.
    """

    before: Array
    spread: Array
    mean: Array
    variance: Array
    score: Array


@dataclass(frozen=True)
class Chain:
    """The prior of the process at some rows, as `kalman.py` has it."""

    order: Array
    carry: Array
    fresh: Array

    @classmethod
    def of(cls, lag: Lag, correlation: Correlation, variance: float) -> "Chain":
        from ssanova._likelihoods.latent.kalman import in_order

        fresh = variance * correlation.innovation(lag.steps)
        return cls(in_order(lag.position), correlation.across(lag.steps), fresh)

    def smoothed(self, weights: Array, y: Array) -> Smoothed:
        from ssanova._likelihoods.latent.kalman import smooth

        arrays = (np.require(x, float, ["C", "W"]) for x in (weights, y))
        return Smoothed(*smooth(self.order, self.carry, self.fresh, *arrays))


@dataclass(frozen=True)
class Filter:
    """A chain that rows of some ``weights`` have seen, and what they ``found`` of it."""

    chain: Chain
    weights: Array
    found: Smoothed

    @classmethod
    def of(cls, chain: Chain, weights: Array, y: Array) -> "Filter":
        return cls(chain, weights, chain.smoothed(weights, y))

    @property
    def log_determinant(self) -> float:
        """log det (Q + W) - log det Q."""
        return float(np.log1p(self.weights * self.found.spread).sum())

    @property
    def precisions(self) -> Array:
        """The diagonal of V⁻¹, which is the precision of each row given all the others."""
        return self.weights * np.maximum(1 - self.weights * self.found.variance, 1e-16)

    def innovations(self, rows: Rows) -> Rows:
        """Return the rows less what the earlier ones predict, with the weights of those errors."""
        weights = self.weights / (1 + self.weights * self.found.spread)
        return rows.working(rows.y - self.found.before, weights)

    def given_others(self, rows: Rows) -> Rows:
        """Return the rows less what all the others predict. Each then has its true score."""
        precisions = self.precisions
        return rows.working(rows.eta + self.found.score / precisions, precisions)

    def whitened(
        self, values: Callable[[Array], Array], width: int, chunks: list[slice]
    ) -> Iterator[tuple[Array, Array]]:
        """Yield the standardised innovations of some functions, in chunks along the series.

        ``values`` gives the functions at some rows, (width, rows). Those that are zero throughout
        a chunk are left out, as most of a random effect's are. The others' places come first.
        """
        from ssanova._likelihoods.latent.kalman import whiten

        chain, levels = self.chain, np.zeros(width)
        for index in (chain.order[chunk] for chunk in chunks):
            X = values(index)
            used = np.flatnonzero(X.any(axis=1) | (levels != 0))
            X, moving = np.ascontiguousarray(X[used]), levels[used]
            whiten(chain.carry[index], self.found.spread[index], self.weights[index], X, moving)
            levels[used] = moving
            yield used, X
