"""The exact null distribution of the likelihood ratio for one term.

Under the null hypothesis the m + N whitened contrasts u_i are independent normals. The term takes
its m unpenalised directions whole, and at the variance ratio t leaves the share
h_i = 1 / (1 + t μ_i) of the direction with eigenvalue μ_i. So (Crainiceanu and Ruppert, 2004)

    statistic = max over t of  N log(Σ u_i² / Σ h_i u_i²) - cost(t),   cost(t) = Σ log(1 + t μ_i),

where with a known scale the first part is Σ (1 - h_i) u_i². That the statistic exceeds a value is
then a union, over t, of events of the form Σ e_i u_i² > bound.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from ssanova._linalg import Array, matmul

_NO_GAIN = 1e-3  # a statistic that the tolerance of a search can account for
# A first look takes few draws, for an error of about a tenth. A small p-value then gets the many,
# unless it is so tiny that only its size matters.
_FEW_DRAWS, _DRAWS, _SMALL, _TINY = 400, 4_000, 0.25, 1e-4
_UNLIKELY = 1e-5  # beside the likeliest event, by Chernoff's bounds: one that may be left out
_GRID_STEP = 0.35  # in log t
_SINGLE = 12  # eigenvalues, after which they are pooled in groups that grow by 1 / this


def logdet_discount(cost: Array) -> Array:
    """Return the part of the cost that a spline is let off.

    A spline's prior all but rules out a wave of a few cycles, so the plain ratio is slow to see
    one. These constants were chosen by simulation, for power; the size is exact for any.
    """
    return np.clip(0.3 * (cost - 4), 0, 5)


def chi_bar_tail(statistic: float, free: int, bounded: int) -> float:
    """Return the limiting p-value of a likelihood ratio (Self and Liang, 1987).

    It tests some ``free`` parameters, and some that are ``bounded`` at their null values, as
    variances are. Each of those adds a degree of freedom half of the time. That errs on the safe
    side for a spline, and for variances whose terms can stand in for each other.
    """
    if statistic < _NO_GAIN:
        return 1.0
    df = np.arange(bounded + 1)
    shares, df = special.comb(bounded, df) / 2**bounded, free + df
    return float(shares[df > 0] @ special.chdtrc(df[df > 0], statistic))


@dataclass(frozen=True)
class NullDistribution:
    """The law of the statistic.

    Attributes
    ----------
    eigenvalues : the μ_i, of which at least one is positive.
    limits : the range of t, besides zero.
    fixed, contrasts : m and N.
    known, discounted : whether the scale is known, and whether the cost has its `logdet_discount`.
    """

    eigenvalues: Array
    limits: tuple[float, float]
    fixed: int
    contrasts: int
    known: bool
    discounted: bool

    def tail(self, statistic: float) -> float:
        """Return the probability of exceeding a positive value."""
        mu, df = _pooled(np.sort(self.eigenvalues)[::-1][: self.contrasts])
        low, high = np.log(self.limits)
        t = np.append(0.0, np.exp(np.arange(low, high, _GRID_STEP)))
        grown = np.outer(t, mu)
        cost = matmul(np.log1p(grown), df)
        threshold = statistic + cost - self.discounted * logdet_discount(cost)

        h = np.column_stack([np.zeros(len(t)), 1 / (1 + grown), np.ones(len(t))])
        df = np.concatenate([[self.fixed], df, [self.contrasts - df.sum()]])
        h, df = h[:, df > 0], df[df > 0]
        if self.known:
            return _union_probability(1 - h, threshold, df)
        return _union_probability(
            np.exp(-threshold / self.contrasts)[:, None] - h, 0 * threshold, df
        )


def _pooled(mu: Array) -> tuple[Array, Array]:
    """Return the means and sizes of groups of the falling eigenvalues."""
    starts = [0]
    while (start := starts[-1] + 1 + starts[-1] // _SINGLE) < len(mu):
        starts.append(start)
    sizes = np.diff(starts, append=len(mu)).astype(float)
    return np.add.reduceat(mu, starts) / sizes, sizes


def _tilts(e: Array, bound: Array, df: Array) -> Array:
    """Return, for each row, the s in [0, 1/2) at which Σ df e / (1 - 2se) reaches the bound."""
    middle = np.full(len(e), -8.0)  # log(1 - 2s), which is found by bisection to within 0.02
    for step in 4 * 0.5 ** np.arange(9):
        beyond = (e / (1 + np.expm1(middle)[:, None] * e)).dot(df) > bound
        middle += np.where(beyond, step, -step)
    return -np.expm1(middle) / 2


@lru_cache(maxsize=512)
def _draws(df: float, seed: int) -> Array:
    return np.random.default_rng(seed).chisquare(df, _DRAWS)


@lru_cache(maxsize=16)
def _chi_squared(df: tuple[float, ...]) -> Array:
    """Return seeded draws, which most tests share, since they pool their eigenvalues alike."""
    return np.reshape([*map(_draws, df, range(len(df)))], (len(df), _DRAWS))


def _chi_squared_tail(df: float, x: Array) -> Array:
    """Return P(χ² > x). One degree of freedom is the usual case, and has a far quicker formula."""
    return special.erfc(np.sqrt(x / 2)) if df == 1 else special.chdtrc(df, x)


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
    chernoff = cumulants.sum(axis=1) - s * bound  # the logarithm of a bound on each event's chance
    kept = (shares := np.exp(chernoff - chernoff.max())) > _UNLIKELY
    e, bound, s, variances, cumulants = (x[kept] for x in (e, bound, s, variances, cumulants))
    shares = shares[kept] / shares[kept].sum()

    def estimate(draws: int) -> float:
        counts = np.diff(np.floor(draws * shares.cumsum() + 0.5), prepend=0).astype(int)
        X = variances.T[1:].repeat(counts, axis=1)
        X *= _chi_squared(tuple(df[1:].tolist()))[:, :draws]
        sums = matmul(e[:, 1:], X)  # (events, draws)
        needed, used = np.maximum((bound[:, None] - sums).min(axis=0), 0), counts > 0
        logs = s[used, None] * sums[used]
        logs += (np.log(counts[used]) - cumulants[used, 1:].sum(axis=1))[:, None]
        logs -= (largest := logs.max(axis=0))
        # scipy's logsumexp takes several times as long, and so would exponentials that underflow.
        terms = np.exp(np.maximum(logs, -50, out=logs), out=logs)
        weights = np.exp(-largest) / terms.sum(axis=0)
        return min(float(matmul(_chi_squared_tail(df[0], needed), weights)), 1.0)

    likeliest = np.exp(chernoff.max())
    if likeliest > _SMALL / 10 and (first := estimate(_FEW_DRAWS)) > _SMALL:
        return first
    return estimate(_DRAWS if likeliest > _TINY else _DRAWS // 4)
