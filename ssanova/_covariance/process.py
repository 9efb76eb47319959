"""One process in continuous time, from a covariance matrix on a schedule.

An autoregressive coefficient means something only among visits as dense as those that it was
estimated from: on a grid ten times finer the same φ would be summed ten times over, and explode.
So the Cholesky factor is used on one schedule, and other times are filled in around it.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ssanova._linalg import Array, gram, matmul, solve_lower
from ssanova._messages import SSANOVAError


@dataclass(frozen=True)
class VisitProcess:
    """Standard deviations (K,) and correlations (K, K) at the sorted times of a schedule.

    The standardised process is white noise of variance ``nugget`` plus a continuous part, which
    between two scheduled times is the Ornstein-Uhlenbeck bridge with their correlation. That
    reproduces a first-order autoregression exactly, and compound symmetry nearly.
    """

    schedule: Array
    deviations: Array
    correlations: Array
    nugget: float

    @classmethod
    def of(cls, schedule: Array, phi: Array, variances: Array) -> "VisitProcess":
        """Take the covariance T⁻¹ D T⁻ᵀ, where T = I - φ and D holds the innovation variances."""
        root = solve_lower(np.eye(len(phi)) - phi, np.diag(np.sqrt(variances)))
        deviations = np.linalg.norm(root, axis=1)
        R = gram((root / deviations[:, None]).T)
        smallest = scipy.linalg.eigvalsh(R)[0] if np.isfinite(R).all() else 0.0
        if smallest < 1e-13:
            raise SSANOVAError(
                "The fitted covariance is singular: some visits are, to rounding, combinations of "
                "earlier ones. Remove interpolated or derived rows, or use more subjects."
            )
        # Below the smallest eigenvalue, the nugget leaves the continuous part positive definite.
        return cls(schedule, deviations, R, min(_nugget(R), 0.95 * smallest))

    def covariance(self, time: Array) -> Array:
        """Return the covariance at distinct times in any order."""
        smooth = (self.correlations - self.nugget * np.eye(len(self.schedule))) / (1 - self.nugget)
        # On this clock the correlation of neighbours is exp(-distance).
        knots = np.r_[0, np.cumsum(-np.log(np.diag(smooth, 1).clip(1e-3, 1 - 1e-12)))]
        beyond = time - time.clip(self.schedule[0], self.schedule[-1])
        at = np.interp(time, self.schedule, knots) + beyond * knots[-1] / np.ptp(self.schedule)

        def markov(a: Array, b: Array) -> Array:
            return np.exp(-np.abs(a[:, None] - b))

        A = scipy.linalg.solve(markov(knots, knots), markov(knots, at), assume_a="sym")
        C = markov(at, at) + matmul(A.T, matmul(smooth - markov(knots, knots), A))
        C = (1 - self.nugget) * (C + C.T) / 2 + self.nugget * np.eye(len(time))
        deviations = np.exp(np.interp(time, self.schedule, np.log(self.deviations)))
        size = deviations / np.sqrt(C.diagonal())
        return C * np.outer(size, size)


def _nugget(R: Array) -> float:
    """Estimate the share of the variance that is white noise, from a correlation matrix.

    If the correlation k steps apart is (1 - nugget) ρᵏ, then the nugget is 1 - r₁² / r₂, where r₁
    and r₂ are the mean correlations one and two steps apart.
    """
    if len(R) < 3:
        return 0.0
    one, two = np.diag(R, 1).mean(), np.diag(R, 2).mean()
    return max(1 - one**2 / two, 0.0) if min(one, two) > 0 else 0.0
