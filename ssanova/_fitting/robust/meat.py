"""The variance J of the score, from the units' own scores: the meat of the sandwich.

Let V = P'P be the model's covariance of the coefficients, over the scale. Everything here is in the
coordinates P u, where the model says that J and the prior's precision add up to the identity.

A random effect that is nested in the clusters is part of their noise. So the scores are those of
the other coefficients, which are then the scores of the marginal likelihood.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._fitting.robust.units import Chunk, Units
from ssanova._likelihoods.likelihood import Likelihood
from ssanova._linalg import Array, gram, matmul

_SLIGHT = 1e-4  # θ_i tr Q_i, which stands in for zero so that a subspace still has a direction
_ROUNDING = 1e-12  # of the model's variance; units that show less have no residuals
_MOST_LEVERAGE = 0.9  # of a unit; one that alone decides a coefficient has no residual to restore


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

    def chunks(self, width: int = 1) -> Iterator[tuple[Chunk, Array, Array]]:
        """Yield each chunk, its units' scores (width, units), and the factors that restore them.

        A fit takes the share h of the variance from a unit's score, where h is the unit's leverage
        in the direction of that score. Restoring it gives the estimate HC2. The jackknife, which
        scores each unit as if it were left out, gives HC3. A model without penalised terms gets the
        factor that R's ``vcovCL`` and ``svyglm`` use instead.
        """
        P, count, scored = self.whitener, self.units.count, self.is_scored[:, None]
        for chunk in self.units.chunks(self.likelihood, self.posterior, width):
            X, weights, scores, _ = chunk.entries
            U = chunk.totals(scores) * scored
            if not len(self.theta):
                yield chunk, U, np.full(U.shape[1], np.sqrt(count / (count - 1)))
                continue
            moves = matmul(P.T, whitened := matmul(P, U))
            parts = X * moves[:, chunk.unit]
            taken = chunk.totals(weights * parts.sum(axis=0) * parts.sum(axis=0, where=scored))
            leverage = taken / np.maximum(np.sum(whitened**2, axis=0), 1e-300)
            left = 1 - leverage.clip(0, _MOST_LEVERAGE)
            yield chunk, U, 1 / (left if self.is_jackknife else np.sqrt(left))

    @cached_property
    def spread(self) -> Array:
        """P J P'."""
        scores = (matmul(self.whitener, U * factors) for _, U, factors in self.chunks())
        return np.asarray(sum(gram(whitened.T) for whitened in scores))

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
