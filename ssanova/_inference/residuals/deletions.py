"""What leaving out one row does to a fit, at fixed smoothing and correlation.

With N the precision of the errors and C the posterior covariance of f at the rows, both without
σ², the hat matrix is A = CN. Leaving out row j is the same as giving it a coefficient of its own,
whose estimate would be δ_j = (Nr)_j / (N - NCN)_jj for the residuals r. The fit at that row then
falls by A_jj δ_j. With independent errors, δ_j is the familiar r_j / (1 - A_jj).
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ssanova._data.rows import Rows
from ssanova._fitting.estimate import Estimate
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._linalg import Array

_LEAST_SHARE = 1e-12  # keeps δ finite where a row is interpolated


@dataclass(frozen=True)
class Deletions:
    """The effect of leaving out each row j, in the notation of this module.

    Attributes
    ----------
    leverage : A_jj.
    shift : δ_j, the coefficient that the row would get if it had one of its own.
    displacement : δ_j² (NCN)_jj, the weighted sum of squares by which the whole fit would move.
    """

    leverage: Array
    shift: Array
    displacement: Array

    @classmethod
    def of(cls, estimate: Estimate, quadratic: Quadratic, eta: Array) -> "Deletions":
        """Compute the deletions from a fit, the sum of squares it minimises and its rows' η."""
        rows = quadratic.data.rows
        if seen := quadratic.filter:
            precision, conditional = seen.precisions, seen.found.score / seen.precisions
            leverage, share = np.zeros((2, len(rows)))
            process = estimate.posterior.sum_of(estimate.posterior.design.everything)
            for direction in process.covariance_roots(rows.columns, False)[0]:
                pulled = seen.chain.smoothed(seen.weights, direction).score
                leverage, share = leverage + direction * pulled, share + pulled**2 / precision
        elif quadratic.correlation is None:
            leverage = share = np.clip(estimate.leverage(rows), 0, 1)
            precision, conditional = rows.weights, rows.y - eta
        else:
            innovations = quadratic.independent.rows
            D = innovations.with_operator().operator
            N = D.T @ scipy.sparse.diags_array(innovations.weights) @ D
            precision = N.diagonal()
            # Row j of this takes errors to the part of error j that its neighbours do not predict.
            unpredicted = scipy.sparse.csr_array(scipy.sparse.diags_array(1 / precision) @ N)
            identity = scipy.sparse.eye_array(len(rows), format="csr")
            share, above, below = (
                estimate.leverage(Rows(rows.columns, rows.y, precision, operator))
                for operator in (unpredicted, unpredicted + identity, unpredicted - identity)
            )
            # u'Cv = ((u + v)'C(u + v) - (u - v)'C(u - v)) / 4, and each of those is a leverage.
            leverage, conditional = (above - below) / 4, unpredicted @ (rows.y - eta)
        shift = conditional / np.maximum(1 - share, _LEAST_SHARE)
        return cls(leverage, shift, shift**2 * precision * share)
