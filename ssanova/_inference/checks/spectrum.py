"""What smoothing along a series leaves of its errors, frequency by frequency.

In a series of T rows, the cosine waves of frequency ω = πk / T nearly diagonalise a spline's hat
matrix, the covariance of AR(1) errors, and the sum of the products of neighbours. A spline of order
m takes the share s = 1 / (1 + (ω / ω₀)^2m) of each wave, and its degrees of freedom give ω₀. So
what a likelihood would say of ρ follows from a few sums over frequencies.
"""

from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from math import prod

import numpy as np

from ssanova._data.schema import ONES
from ssanova._fitting.estimate import Estimate
from ssanova._inference.checks.orderings import Ordering
from ssanova._linalg import EPS, Array, matmul, squared_norm

_FREQUENCIES = 256  # that stand for those of a longer series, as the sums are smooth in ω
_CUTOFFS = np.pi * np.geomspace(1e-4, 10, 100)  # the ω₀ between which to interpolate
_SHORT = 10  # rows, past which the waves of a series depend little on its length
_HALF_LENGTHS = np.append(np.geomspace(1e12, 1e-3, 61), 0)  # the k between which to interpolate
_BANDS = 100  # of frequencies, so that each spans at most a tenth of its own
_RHOS = np.tanh(np.arange(-50, 51) / 20)  # up to ±0.99, and closer as ρ is better determined
# Pairs of ρ and the variance of any noise over that of the errors. The first is independence.
_WITHOUT_NOISE = _RHOS[50:], np.zeros(51)
_WITH_NOISE = (
    np.append(0, np.repeat(_RHOS[54:84:4], 5)),
    np.append(0, np.tile([0, 0.5, 1, 2, 4], 8)),
)


def _ar1_spectrum(frequencies: Array, rho: Array) -> Array:
    """Return the variance of each wave of AR(1) errors whose innovations have unit variance."""
    return 1 / (1 - 2 * rho * np.cos(frequencies) + rho**2)


@lru_cache(maxsize=64)
def _waves(length: float) -> tuple[Array, Array, Array]:
    """Return the frequencies of a series, how many waves each stands for, and their likeness."""
    count = int(np.clip(round(length) - 1, 1, _FREQUENCIES))
    waves = np.pi * (0.5 + (length - 1) * (np.arange(count) + 0.5) / count) / length
    frequencies, weights = np.append(0, waves), np.append(1, [(length - 1) / count] * count)
    likeness = np.cos(frequencies) - np.append(1, 1 + np.cos(waves)) / length
    likeness -= np.average(likeness, weights=weights)  # exact already for a whole length
    return frequencies, weights, likeness


@lru_cache(maxsize=64)
def _mean_shares(length: float, decay: float) -> Array:
    """Return the mean share that a spline takes of a series' waves, for each of the cutoffs."""
    return np.mean(1 / (1 + _waves(length)[0][1:] ** decay / _CUTOFFS[:, None] ** decay), axis=1)


def _shares_taken(length: float, df: float, decay: float) -> Array:
    """Return the share s of each wave that a spline with so many degrees of freedom takes."""
    cutoff = np.interp((df - 1) / (length - 1), _mean_shares(length, decay), _CUTOFFS)
    shares = 1 / (1 + (_waves(length)[0] / cutoff) ** decay)
    shares[0] = min(df, 1)
    return shares


def _df_by_length(mean: float, lengths: Array, counts: Array) -> Array:
    """Share a mean number of degrees of freedom among series of some lengths T.

    Each gets a multiple of T / (T + k), which is exact for a random intercept.
    """
    df = np.minimum(np.ceil(mean) * lengths / (lengths + _HALF_LENGTHS[:, None]), lengths)
    means = np.average(df, axis=1, weights=counts)
    return np.array([np.interp(mean, means, column) for column in df.T])


def curves_along(estimate: Estimate, ordering: Ordering) -> tuple[Counter[int], float]:
    """Return the degrees of freedom that are spent along the series, and their splines' least 2m.

    The degrees of freedom are keyed by the number of separate curves that share them: one for
    s(t), and the number of groups for re(g). A part that reads any other variable takes about the
    same share of every wave, and is left out.
    """
    design, along = estimate.posterior.design, {ONES, ordering.time, *ordering.by}
    spent, decays = Counter[int](), []
    edf = [*(len(part.columns) for part in design.fixed), *estimate.edf]
    for part, df in zip((*design.fixed, *design.subspaces), edf, strict=True):
        marginals = [design.marginals[index] for index in part.marginals]
        if (keys := {key for marginal in marginals for key in marginal.keys}) <= along:
            groups = (design.schema.variables[key].levels for key in keys.intersection(ordering.by))
            spent[prod(map(len, groups))] += df
            decays += [marginal.space.decay for marginal in marginals]
    return spent, min(filter(None, decays), default=4.0)


@dataclass(frozen=True)
class ResidualSpectrum:
    """The waves that make up the residuals along an ordering.

    Attributes
    ----------
    frequencies : the ω of each wave.
    weights : the share of all the waves that each stands for.
    likeness : the sum of the products of neighbours in a wave of unit length, which is near cos ω.
    taken : the share s of each that the fit takes.
    """

    frequencies: Array
    weights: Array
    likeness: Array
    taken: Array

    @classmethod
    def of(cls, estimate: Estimate, ordering: Ordering) -> "ResidualSpectrum":
        """Gather the waves of the series of each length. Long ones all count as of their mean."""
        spent, decay = curves_along(estimate, ordering)
        if (lengths := ordering.lengths) is None:
            frequencies, weights, likeness = _waves(n := estimate.n)
            return cls(frequencies, weights / n, likeness, _shares_taken(n, spent.total(), decay))
        series, is_long = estimate.n / lengths.mean(), lengths > _SHORT
        lengths = np.where(is_long, np.sum(lengths * is_long) / max(is_long.sum(), 1), lengths)
        lengths, counts = np.unique(lengths, return_counts=True)

        # A part with c curves smooths c combinations of the series, and leaves the others whole.
        ends, found = np.unique(np.minimum([*spent, series], series)), []
        for end, width in zip(ends, np.diff(ends, prepend=0), strict=True):
            mean = sum(total / min(c, series) for c, total in spent.items() if c >= end)
            by_length = _df_by_length(mean, lengths, counts)
            for length, count, df in zip(lengths, counts, by_length, strict=True):
                if length > 1:  # as a lone row has no neighbour
                    frequencies, weights, likeness = _waves(length)
                    taken = _shares_taken(length, df, decay)
                    found.append([frequencies, weights * width * count, likeness, taken])
        frequencies, weights, likeness, taken = np.hstack(found)
        return cls(frequencies, weights / weights.sum(), likeness, taken)

    def _correlation(self, variances: Array) -> Array:
        """Return Σ r_i r_(i-1) / Σ r_i² for residuals whose waves have each row of variances."""
        return matmul(variances, self.weights * self.likeness) / matmul(variances, self.weights)

    @property
    def null_correlation(self) -> float:
        """The residuals' correlation for independent errors: negative, as slow waves are taken."""
        return float(self._correlation(1 - self.taken))

    def null_correlations(self, lags: Array) -> Array:
        """Return the `null_correlation`, approximately, at each of some lags."""
        shares = self.weights * (1 - self.taken)
        waves = np.cos(np.outer(lags, self.frequencies))
        return waves @ (shares - self.weights * shares.sum()) / shares.sum()

    def null_variance(self, has_chosen_smoothing: bool) -> float:
        """Return the variance of the residuals' correlation for independent errors, times n.

        It is the information on ρ that is left once the scale is estimated. If the data have
        chosen the smoothing too, that has followed part of any chance correlation.
        """
        weights, left = self.weights, 1 - self.taken
        if has_chosen_smoothing:  # so the score is regressed on the shares
            score, shares = (x - weights @ x for x in (left * self.likeness, self.taken))
            score -= shares * (weights @ (shares * score)) / (weights @ shares**2 + EPS**2)
        else:
            score = left * (self.likeness - self.null_correlation)
        return float(2 * (weights @ score**2) / (weights @ left) ** 2)

    def rho(self, correlation: float) -> float:
        """Return the ρ of AR(1) errors about a smooth curve, given the residuals' correlation."""
        errors = _ar1_spectrum(self.frequencies, _RHOS[:, None])
        rising = self._correlation(errors * (1 - self.taken) ** 2)
        return float(np.interp(correlation, rising, _RHOS))


def whittle_test(series: Array, decay: float, has_noise: bool) -> tuple[float, float]:
    """Return ρ for a regular series that is a spline plus AR(1) errors, and its likelihood ratio.

    The wave of frequency ω has the variance σ² (θ / ω^decay + 1 / (1 - 2ρ cos ω + ρ²)), and the
    waves are taken as independent (Whittle, 1953). The ratio is twice the gain in log likelihood
    over ρ = 0. Unlike the score, it sees that the slowest waves are too weak for so rough a spline.
    If the series ``has_noise``, it may hold independent errors too.
    """
    from scipy.fft import dct

    size, line = len(series), np.arange(len(series)) - (len(series) - 1) / 2
    squares = dct(series - line * matmul(line, series) / squared_norm(line), norm="ortho") ** 2
    # The line has taken the first two waves. Faster ones are pooled, in ever wider bands.
    starts = np.unique(np.geomspace(2, size, _BANDS, endpoint=False).round().astype(int))
    starts = starts[starts < size]
    counts, squares = np.diff(starts, append=size), np.add.reduceat(squares, starts)
    frequencies = np.pi * (starts + (counts - 1) / 2) / size
    rhos, noise = _WITH_NOISE if has_noise else _WITHOUT_NOISE
    cutoffs = np.geomspace(frequencies[0] / 4, 2 * np.pi, 50)[:, None]
    errors = _ar1_spectrum(frequencies, rhos[:, None]) + (noise / (1 - rhos**2))[:, None]
    variances = (cutoffs / frequencies) ** decay + errors[:, None]
    precisions = np.reciprocal(variances, out=variances).reshape(-1, len(counts))
    losses = counts.sum() * np.log(matmul(precisions, squares))
    losses -= matmul(np.log(precisions, out=precisions), counts)
    profile = losses.reshape(len(rhos), -1).min(axis=1)
    return float(rhos[profile.argmin()]), float(profile[0] - profile.min())
