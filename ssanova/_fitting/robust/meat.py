"""The variance J of the score, from the units' own scores: the meat of the sandwich.

Let V = P'P be the model's covariance of the coefficients, over the scale. Everything here is in the
coordinates P u, where the model says that J and the prior's precision add up to the identity.

A random effect that is nested in the clusters is part of their noise. So the scores are those of
the other coefficients, which are then the scores of the marginal likelihood.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._fitting.robust.units import Chunk, Units
from ssanova._likelihoods.likelihood import Likelihood
from ssanova._linalg import Array, gram, matmul

_SLIGHT = 1e-4  # θ_i tr Q_i, which stands in for zero so that a subspace still has a direction
_ROUNDING = 1e-12  # of the model's variance; units that show less have no residuals
_LANCZOS_STEPS = 4  # a cluster has few large leverages, and then its errors are within 1%
_EXHAUSTED = 1e-6  # the length of a new direction that could add nothing
_MOST_LEVERAGE = 0.9  # of a unit; one that alone decides a coefficient has no residual to restore


def _function_times(
    f: Callable[[Array], Array], times: Callable[[Array], Array], vectors: Array, steps: int
) -> Array:
    """Return f(A_j) v_j for each column, by Lanczos's method, given how to multiply by all A_j."""
    sizes = np.linalg.norm(vectors, axis=0)
    basis, T = [vectors / np.where(sizes > 0, sizes, 1)], np.zeros((len(sizes), steps, steps))
    for j in range(steps):
        left = times(basis[j])
        for i, earlier in enumerate(basis):
            T[:, j, i] = np.einsum("ij,ij->j", earlier, left)
            left -= earlier * T[:, j, i]
        length = np.linalg.norm(left, axis=0)
        basis += [left / np.where(length > _EXHAUSTED, length, np.inf)] * (j + 1 < steps)
    values, turns = np.linalg.eigh(T)  # which reads the lower triangle
    shares = np.einsum("uik,uk->iu", turns, f(values) * turns[:, 0])
    return sizes * np.einsum("iju,iu->ju", np.array(basis), shares)


@dataclass(frozen=True)
class Meat:
    """The scores of some units at the mean of a posterior."""

    units: Units
    likelihood: Likelihood
    posterior: LowRankPosterior
    is_jackknife: bool = False

    @cached_property
    def theta(self) -> Array:
        """The posterior's θ, with no zero."""
        reduced = self.posterior.reduced
        traces = np.maximum(reduced.by_subspace(reduced.G.diagonal()), 1e-250)
        return np.maximum(self.posterior.theta, _SLIGHT / traces)

    @cached_property
    def whitener(self) -> Array:
        """P, (width, width)."""
        return replace(self.posterior, theta=self.theta).root()

    def per_feature(self, values: Array, of_fixed: float = 0.0) -> Array:
        """Repeat a value of each subspace for its features, after one for each column of S."""
        repeated = np.repeat(values, self.posterior.ranks)
        return np.append(np.full(len(self.posterior.d), of_fixed), repeated)

    @cached_property
    def is_scored(self) -> Array:
        """Marks the coefficients that are not those of nested random effects."""
        return self.per_feature(self.units.nested) == 0

    def _pulled(self, chunk: Chunk, whitened: Array) -> Array:
        """Return how each unit's score falls if the coefficients move by its P'whitened."""
        X, weights = chunk.entries.X, chunk.entries.weights
        moves = np.einsum("ij,ij->j", X, matmul(self.whitener.T, whitened)[:, chunk.unit])
        return chunk.totals(X * (weights * moves)) * self.is_scored[:, None]

    def _gain(self, leverage: Array) -> Array:
        """Return (f(h) - 1) / h, where f(h) restores a score that has the leverage h."""
        left = 1 - leverage.clip(0, _MOST_LEVERAGE)
        return 1 / (left if self.is_jackknife else left + np.sqrt(left))

    def chunks(self, width: int = 1) -> Iterator[tuple[Chunk, Array]]:
        """Yield each chunk with its units' scores (width, units), with what the fit took put back.

        With A a unit's share of the hat matrix, the fit leaves I - A of the variance of its score.
        Restoring that gives the estimate CR2, which for rows is HC2. The jackknife scores each unit
        as if it were left out, and gives CR3. A model without penalised terms gets only the factor
        that R's ``vcovCL`` and ``svyglm`` use.
        """
        for chunk in self.units.chunks(self.likelihood, self.posterior, width):
            U = chunk.totals(chunk.entries.scores) * self.is_scored[:, None]
            if not len(self.theta):
                yield chunk, U * self.units.factor
                continue

            def times_hat(whitened: Array, chunk: Chunk = chunk) -> Array:
                return matmul(self.whitener, self._pulled(chunk, whitened))

            steps = min(int(np.bincount(chunk.unit).max()), _LANCZOS_STEPS)
            move = _function_times(self._gain, times_hat, matmul(self.whitener, U), steps)
            yield chunk, U + self._pulled(chunk, move)

    @cached_property
    def spread(self) -> Array:
        """P J P'."""
        return np.asarray(sum(gram(matmul(self.whitener, U).T) for _, U in self.chunks()))

    @cached_property
    def prior_root(self) -> Array:
        """B such that BB' is the prior's share of the identity, but for the nested effects."""
        return self.whitener * self.per_feature((~self.units.nested) / np.sqrt(self.theta))

    def scales(self, scale: float) -> Array:
        """Return the scale that each subspace's estimate shows.

        That is the variance which its coefficients have from the units, over the one that the model
        gives them at a scale of one. A nested random effect keeps the model's ``scale``.
        """
        B, reduced, M = self.prior_root, self.posterior.reduced, len(self.posterior.d)
        overlaps = gram(B)
        found = np.einsum("ij,ij->j", B, matmul(self.spread, B))
        stated = overlaps.diagonal() - np.einsum("ij,ij->j", overlaps, overlaps)
        found, stated = (reduced.by_subspace(values[M:]) for values in (found, stated))
        is_known = (found > _ROUNDING * scale * stated) & (stated > 0)
        return np.divide(found, stated, out=np.full(len(found), scale), where=is_known)
