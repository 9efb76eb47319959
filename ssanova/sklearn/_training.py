"""The rows that an estimator fits, with copies of a row turned into its weight."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ssanova._data.summary import summary_of
from ssanova._inference.fitted import FittedModel
from ssanova._linalg import Array
from ssanova._results.results import SSANOVAResults


@dataclass(frozen=True)
class Training:
    """Inputs, responses and positive weights.

    scikit-learn asks that weights and shuffled copies give one fit to seven digits. With separated
    classes, the rounding of sums in another order is enough to break that. So merged rows are
    fitted in an order of their own, and ``back`` then puts them in the caller's.
    """

    X: pd.DataFrame
    y: Array
    weights: Array
    back: Array | None = None

    @classmethod
    def of(cls, X: pd.DataFrame, y: Array, weights: Array) -> "Training":
        """Drop rows of no weight, and merge copies.

        If equal inputs always have equal responses, they come from resampling. As replicates they
        would show an error variance of zero, and the spline would interpolate.
        """
        rows = np.flatnonzero(weights)
        if X.shape[1]:
            hashes = pd.util.hash_pandas_object(X.iloc[rows], index=False).to_numpy()
            _, first, which = np.unique(hashes, return_index=True, return_inverse=True)
            first = rows[first]
            if 3 <= len(first) < len(X) and np.all(y[rows] == y[first][which]):
                totals = np.bincount(which, weights[rows])
                return cls(X.iloc[first], y[first], totals, np.argsort(first))
        return cls(X.iloc[rows], y[rows], weights[rows])

    def in_given_order(self, result: SSANOVAResults) -> SSANOVAResults:
        """Return a fit to these rows with its results by row in the caller's order."""
        return result if self.back is None else SSANOVAResults(_taken(result._fitted, self.back))


def _taken(fitted: FittedModel, order: Array) -> FittedModel:
    """Return the same fit with its rows in another order."""
    observed = fitted.observed("fit()")
    table = observed.in_memory("fit()")
    frame, rows = table.frame.iloc[order], table.rows.take(order)
    table = replace(table, rows=rows, frame=frame, index=frame.index)
    data = replace(observed.data, source=rows, summary=summary_of(rows))
    variance = fitted.variance and _taken(fitted.variance, order)
    return replace(
        fitted,
        observations=replace(observed, data=data, table=table),
        variance=variance,
        others=tuple(_taken(other, order) for other in fitted.others),
    )
