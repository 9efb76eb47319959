"""The model y = Sd + g + ε by dense textbook formulas, with nothing merged or approximated."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg


@dataclass
class Kriging:
    """g has covariance σ²K at the observations, and ε has variances σ² / weights."""

    y: np.ndarray
    S: np.ndarray
    K: np.ndarray
    weights: np.ndarray | float = 1.0

    def __post_init__(self):
        self.weights = np.broadcast_to(self.weights, len(self.y))
        self.V = self.K + np.diag(1 / self.weights)
        M = self.S.shape[1]
        self.inverse = np.linalg.inv(np.block([[self.V, self.S], [self.S.T, np.zeros((M, M))]]))
        self.P = self.inverse[:-M, :-M]
        self.hat = np.eye(len(self.y)) - self.P / self.weights[:, None]

    def score(self, method):
        n, root = len(self.y), np.sqrt(self.weights)
        if method == "gcv":
            rss = self.weights @ (self.y - self.hat @ self.y) ** 2
            return n * rss / (n - np.trace(self.hat)) ** 2
        F2 = scipy.linalg.null_space((root[:, None] * self.S).T)
        logdet = np.linalg.slogdet(F2.T @ (np.outer(root, root) * self.V) @ F2)[1]
        return self.y @ self.P @ self.y / n * np.exp(logdet / F2.shape[1])

    def predict(self, S, covariances, variances):
        """Return the mean, and variance over σ², of functionals with these (new, n) covariances."""
        both = np.hstack([covariances, S])
        solved = both @ self.inverse
        return solved[:, : len(self.y)] @ self.y, variances - (solved * both).sum(axis=1)


def cubic_kernel(u, v):
    """The penalised kernel of the cubic spline on [0, 1]."""

    def k2(x):
        return ((x - 0.5) ** 2 - 1 / 12) / 2

    k1 = np.abs(u[:, None] - v) - 0.5
    return np.outer(k2(u), k2(v)) - (k1**4 - k1**2 / 2 + 7 / 240) / 24


def thetas(result):
    return 1 / (result.nobs * result.smoothing)


def assert_agree(result, exact, data=None):
    """Assert that a low-rank fit is within a tenth of a standard error of the exact one."""
    got, wanted = (fit.get_prediction(data).summary_frame() for fit in (result, exact))
    assert (result.engine, exact.engine) == ("lowrank", "exact")
    allowed = 0.1 * np.maximum(wanted["mean_se"], wanted["mean_se"].mean())
    for column in ["mean", "mean_se"]:
        assert (np.abs(got[column] - wanted[column]) / allowed).max() <= 1
