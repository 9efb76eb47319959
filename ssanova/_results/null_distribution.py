"""The exact null distribution of the likelihood ratio for one term.

Under the null hypothesis the m + N whitened contrasts u_i are independent normals. The term takes
its m unpenalised directions whole, and at the variance ratio t leaves the share
h_i = 1 / (1 + t μ_i) of the direction with eigenvalue μ_i. So (Crainiceanu and Ruppert, 2004)

    statistic = max over t of  N log(Σ u_i² / Σ h_i u_i²) + Σ log h_i,

or with a known scale, of Σ (1 - h_i) u_i² + Σ log h_i; the logarithms run over the μ_i. That it
exceeds a value is then a union, over t, of events Σ e_i u_i² > bound.
"""

import numpy as np
from scipy import special

from ssanova._linalg import Array, matmul

_DRAWS = 4_000
_GRID_STEP = 0.35  # in log t
_SINGLE = 12  # eigenvalues, after which they are pooled in groups that grow by 1 / this


def tail_probability(
    statistic: float, eigenvalues: Array, highest: float, fixed: int, contrasts: int, known: bool
) -> float:
    """Return the null probability of a statistic at least this large.

    Parameters
    ----------
    eigenvalues : the μ_i, of which at least one is positive.
    highest : the largest t that the statistic was maximised over.
    fixed, contrasts : m and N.
    known : whether the scale is known.
    """
    if statistic <= 0:
        return 1.0
    mu, df = _pooled(np.sort(np.maximum(eigenvalues, 0))[::-1][:contrasts])
    lowest = min(0.02 / np.sqrt(np.sum(df * mu**2)), highest)
    t = np.exp(np.arange(np.log(lowest), np.log(highest) + _GRID_STEP / 2, _GRID_STEP))
    grown = np.outer(np.append(0.0, t), mu)
    hurdle = statistic + matmul(np.log1p(grown), df)

    left = np.column_stack([np.zeros(len(grown)), 1 / (1 + grown), np.ones(len(grown))])
    df = np.concatenate([[fixed], df, [contrasts - df.sum()]])
    left, df = left[:, df > 0], df[df > 0]
    if known:
        return _union_probability(1 - left, hurdle, df)
    return _union_probability(np.exp(-hurdle / contrasts)[:, None] - left, 0 * hurdle, df)


def _pooled(mu: Array) -> tuple[Array, Array]:
    """Return the means and sizes of groups of the falling eigenvalues."""
    starts = [0]
    while (start := starts[-1] + 1 + starts[-1] // _SINGLE) < len(mu):
        starts.append(start)
    sizes = np.diff(starts, append=len(mu)).astype(float)
    return np.add.reduceat(mu, starts) / sizes, sizes


def _tilts(e: Array, bound: Array, df: Array) -> Array:
    """Return, for each row, the s in [0, 1/2) at which Σ df e / (1 - 2se) reaches the bound."""
    low, high = np.full(len(e), -25.0), np.zeros(len(e))  # limits for log(1 - 2s)
    for _ in range(32):
        middle = (low + high) / 2
        beyond = matmul(e / (1 + np.expm1(middle)[:, None] * e), df) > bound
        low, high = np.where(beyond, middle, low), np.where(beyond, high, middle)
    return -np.expm1(low) / 2


def _union_probability(e: Array, bound: Array, df: Array) -> float:
    """Return P(Σ_i e_ji X_i > bound_j for some j), for independent X_i ~ χ²(df_i).

    The first column of e is the largest, and its X is integrated out. The others come from a
    seeded mixture of the exponential tilts that make each event likely, so that the relative
    error, of a few per cent, does not grow in the tail.
    """
    possible = e[:, 0] > 1e-100
    if not possible.any():
        return 0.0
    e, bound = e[possible] / e[possible, :1], bound[possible] / e[possible, 0]
    s = _tilts(e, bound, df)
    variances = 1 / (1 - 2 * s[:, None] * e)
    cumulants = np.log(variances) * df / 2
    shares = special.softmax(cumulants.sum(axis=1) - s * bound)  # by Chernoff's bounds
    source = np.searchsorted(np.cumsum(shares), (np.arange(_DRAWS) + 0.5) / _DRAWS)

    X = np.random.default_rng(0).chisquare(df[1:, None], (len(df) - 1, _DRAWS))
    sums = matmul(e[:, 1:], X * variances[source, 1:].T)
    needed = np.maximum((bound[:, None] - sums).min(axis=0), 0)
    used, counts = np.unique(source, return_counts=True)
    offsets = np.log(counts) - cumulants[used, 1:].sum(axis=1)
    log_density = special.logsumexp(s[used, None] * sums[used] + offsets[:, None], axis=0)
    return min(float(np.sum(special.chdtrc(df[0], needed) * np.exp(-log_density))), 1.0)
