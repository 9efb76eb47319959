"""What a prediction is of: a linear functional of f for each row of a frame."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.linalg

from ssanova._data.rows import take
from ssanova._engines.posterior import Combination, covariance, variance
from ssanova._engines.protocol import Posterior, Process
from ssanova._inference.predictions.noise import Noise
from ssanova._likelihoods.links import Link
from ssanova._linalg import Array, gram, matmul


@dataclass(frozen=True)
class Target:
    """Linear functionals of f, one for each complete row of a frame, with their estimates.

    Attributes
    ----------
    process, combination : each functional is a weighted sum of the process at some points.
    link : takes the estimates to the scale that is reported.
    complete : marks the rows of ``frame`` that have a functional.
    noise : the noise of a new observation of each, where that has a meaning.
    extra : B such that σ² B'B is the covariance that comes from the smoothing parameters, if that
        is to be counted.
    members : the weight of each row of ``frame`` in an average, or a column that may hold it.
    """

    process: Process
    combination: Combination
    estimate: Array
    link: Link
    frame: pd.DataFrame
    complete: Array
    noise: Noise | None = None
    extra: Array | None = None
    neutral: float = 0.0  # the value that stands for no effect
    members: Array | float | str = 1.0

    def under(self, posterior: Posterior) -> Array:
        """Return the estimates that another posterior would give, without any offset."""
        process = self.process.under(posterior)
        return np.asarray(sum(weight * process.mean(x) for weight, x in self.combination))

    def variance(self) -> Array:
        """Return the posterior variance of each functional, over σ²."""
        more = 0.0 if self.extra is None else np.sum(self.extra**2, axis=0)
        return variance(self.process, self.combination) + more

    def spread(self, values: Array) -> Array:
        """Put values back among all the rows, with NaN at the incomplete ones."""
        if self.complete.all():
            return values
        result = np.full((len(self.complete), *values.shape[1:]), np.nan)
        result[self.complete] = values
        return result

    def root(self, rows: Array) -> Array:
        """Return B such that BB' is the covariance of some of the functionals, over σ²."""
        size = len(self.estimate)
        some = [(np.broadcast_to(w, size)[rows], take(x, rows)) for w, x in self.combination]
        more = 0.0 if self.extra is None else gram(self.extra[:, rows])
        values, vectors = scipy.linalg.eigh(covariance(self.process, some) + more, driver="evd")
        kept = values > 1e-12 * max(values[-1], 0)
        # An eigenvector's sign is arbitrary, and a seed should give the same draws everywhere.
        signs = np.sign(matmul(np.cos(np.arange(len(rows))), vectors[:, kept]))
        return (vectors[:, kept] * signs * np.sqrt(values[kept]))[:, ::-1]
