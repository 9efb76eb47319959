"""The features of a design as one dense matrix, and its sums under many sets of weights."""

from functools import cached_property

import numpy as np

from ssanova._linalg import Array, gram, matmul

_PRODUCT_DOUBLES = 2**22  # the most that the products may take, 32 MiB


class DenseFeatures:
    """The features X, (width, rows).

    Given the product of every two features at each row, one matrix product serves all the
    responses, in a quarter of the time. If those are too many, each response has its own.
    """

    def __init__(self, X: Array) -> None:
        self.X, self._pairs = X, np.triu_indices(len(X))
        self._is_narrow = len(self._pairs[0]) * X.shape[1] <= _PRODUCT_DOUBLES

    @cached_property
    def _products(self) -> Array:
        return np.vstack([row * self.X[i:] for i, row in enumerate(self.X)])

    def values(self, coefficients: Array) -> Array:
        """Return X'c for each row of coefficients, (responses, rows)."""
        return matmul(coefficients, self.X)

    def sums(self, values: Array) -> Array:
        """Return Xv for each row of values, (responses, width)."""
        return matmul(values, self.X.T)

    def grams(self, weights: Array) -> Array:
        """Return X W X' for each row of weights, (responses, width, width)."""
        if not self._is_narrow:
            return np.array([gram((self.X * roots).T) for roots in np.sqrt(weights)])
        first, second = self._pairs
        G = np.empty((len(weights), len(self.X), len(self.X)))
        G[:, first, second] = G[:, second, first] = matmul(weights, self._products.T)
        return G

    def variances(self, covariances: Array) -> Array:
        """Return x'Vx at each row for each covariance V, (responses, rows)."""
        if not self._is_narrow:
            return np.array([np.einsum("pn,pn->n", matmul(V, self.X), self.X) for V in covariances])
        first, second = self._pairs
        return matmul(covariances[:, first, second] * (2 - (first == second)), self._products)
