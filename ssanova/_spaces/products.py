"""The order of the features of a tensor product, from the smoothest.

The j-th eigenvalue of a marginal falls as (j + 3/2)^-decay, from j = 0, and those of a tensor
product are their products.
"""

from functools import lru_cache

import numpy as np

from ssanova._linalg import Array


def eigenvalue_cost(j: Array, decay: float) -> Array:
    """Return minus the logarithm of a marginal's j-th eigenvalue over its first."""
    return decay * np.log(j / 1.5 + 1)


@lru_cache(maxsize=256)
def leading_products(
    decays: tuple[float, ...], limits: tuple[int, ...], size: int
) -> tuple[Array, Array]:
    """Return the indices (marginals, ≤ size) of the largest products, and -log of each."""
    indices, costs = np.zeros((0, 1), dtype=int), np.zeros(1)
    for decay, limit in zip(decays, limits, strict=True):
        # The a-th of the products so far can only be among the leaders with the first size / a.
        reach = np.minimum(size // np.arange(1, len(costs) + 1), limit)
        old = np.repeat(np.arange(len(costs)), reach)
        new = np.arange(len(old)) - np.repeat(np.cumsum(reach) - reach, reach)
        costs = costs[old] + eigenvalue_cost(new, decay)
        order = np.argsort(costs.round(9), kind="stable")[:size]
        indices, costs = np.vstack([indices[:, old], new])[:, order], costs[order]
    return indices, costs
