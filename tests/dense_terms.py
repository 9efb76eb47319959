"""Textbook formulas for the terms that have kernels of their own."""

import numpy as np


def cubic_kernel(u, v):
    """Return that of a cubic spline on [0, 1], from Bernoulli's polynomials."""
    gap = np.abs(np.subtract.outer(u, v))
    return (
        np.outer(u**2 - u + 1 / 6, v**2 - v + 1 / 6) / 4 - (gap**2 * (1 - gap) ** 2 - 1 / 30) / 24
    )


def kriging(y, S, K, seen):
    """Return the mean and the standard error at all points, if those ``seen`` have unit noise."""
    N = np.linalg.inv(K[np.ix_(seen, seen)] + np.eye(len(seen)))
    C, gain = np.linalg.inv(S[seen].T @ N @ S[seen]), K[:, seen] @ N
    rest, d = S - gain @ S[seen], C @ S[seen].T @ N @ np.asarray(y)
    variance = K - gain @ K[seen] + rest @ C @ rest.T
    return gain @ np.asarray(y) + rest @ d, np.sqrt(variance.diagonal())


def restricted_deviance(y, S, K):
    """Return -2 log REML with the scale profiled out, but for a constant."""
    F = np.linalg.qr(S, "complete")[0][:, S.shape[1] :]
    V, z = F.T @ K @ F + np.eye(F.shape[1]), F.T @ np.asarray(y)
    return len(z) * np.log(z @ np.linalg.solve(V, z)) + np.linalg.slogdet(V)[1]
