"""Intervals for new observations, which add their own noise to the error of the fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from scipy import special

from ssanova._data.rows import Rows
from ssanova._inference.distribution.laws import Law
from ssanova._inference.distribution.mixture import moved
from ssanova._inference.hypotheses.wald import t_quantile
from ssanova._likelihoods.families.family import Family
from ssanova._linalg import Array

_FURTHEST = 7.0  # the normal deviate past which a probability would round to one
_ANGLES = np.radians(np.arange(0, 90, 12))  # so near that a normal interval is at most 0.6% short


class LinearEstimates(NamedTuple):
    """Estimates of η with their standard errors, and the scale with its degrees of freedom."""

    eta: Array
    se: Array
    scale: float
    df: float


class Noise(Protocol):
    """The distribution of new observations about the true function."""

    def limits(self, fit: LinearEstimates, alpha: float) -> Array:
        """Return the (2, rows) limits that a new observation passes with the chance alpha."""


def _deviates(alpha: float, df: Array | float) -> Array:
    """Return the lower and the upper quantile of Student's t, (2, ·)."""
    return np.outer([1, -1], t_quantile(alpha / 2, df))


def _probability(deviates: Array | float) -> Array:
    """Return the normal distribution function, kept short of zero and one."""
    return special.ndtr(np.clip(deviates, -_FURTHEST, _FURTHEST))


@dataclass(frozen=True)
class NormalNoise:
    """Gaussian errors, whose variance is ``variance`` times σ²."""

    variance: Array | float

    def limits(self, fit: LinearEstimates, alpha: float) -> Array:
        return fit.eta + _deviates(alpha, fit.df) * np.sqrt(fit.se**2 + fit.scale * self.variance)


@dataclass(frozen=True)
class ModelledNoise:
    """Gaussian errors whose variance has a model, whose estimates ``log_variance`` gives.

    An estimate with the standard error s in its logarithm is like a χ² with 2 / s² degrees of
    freedom, so each row has a t distribution of its own.
    """

    log_variance: Callable[[], LinearEstimates]
    weights: Array | float

    def limits(self, fit: LinearEstimates, alpha: float) -> Array:
        log_variance = self.log_variance()
        df = np.clip(2 / np.maximum(log_variance.se, 1e-100) ** 2, 1, fit.df)
        variance = np.exp(log_variance.eta) / self.weights
        return fit.eta + _deviates(alpha, df) * np.sqrt(fit.se**2 + variance)


@dataclass(frozen=True)
class FamilyNoise:
    """The responses of a family that is not Gaussian.

    A response at the deviate z most likely arises with z shared between the error of η and the
    noise, in proportion to their standard deviations. So each limit is the family's quantile at the
    noise's share, with η moved by its own share. For Gaussian responses that would be exact.
    """

    family: Family
    weights: Array | float

    def limits(self, fit: LinearEstimates, alpha: float) -> Array:
        family, link = self.family, self.family.link
        precision = np.broadcast_to(self.weights / fit.scale, len(fit.eta))
        mean = link.mean(fit.eta)
        ratio = fit.se**2 * family.expansion(mean, fit.eta, precision, observed=False)[1]
        toward, found = np.sign(link.slope(fit.eta)) * fit.se * np.sqrt(ratio / (1 + ratio)), []
        for z in _deviates(alpha, fit.df):
            moved, deviate = link.mean(fit.eta + z * toward), z / np.sqrt(1 + ratio)
            moved = np.clip(moved, *np.add(family.mean_range, [1e-300, 0]))
            exact = family.quantile(_probability(deviate), moved, precision)
            if (is_vast := ~np.isfinite(exact)).any():  # a count of so many is as good as normal
                normal = moved + deviate / np.sqrt(family.pearson_weights(moved, precision))
                exact = np.where(is_vast, np.clip(normal, *family.mean_range), exact)
            found.append(exact)
        return np.array(found)


@dataclass(frozen=True)
class JointNoise:
    """The responses of a fit with several predictors, which ``cases`` gives at each row.

    As in `FamilyNoise`, the deviate is shared between the error of the mean and the noise. With
    extra zeros the noise has no one spread, so the limit is the furthest over some shares.
    """

    law: Law
    cases: Callable[[], Rows]

    def limits(self, fit: LinearEstimates, alpha: float) -> Array:
        rows = self.cases()

        def at(z: Array, angle: float) -> Array:
            p = np.broadcast_to(_probability(z * np.cos(angle)), len(rows))
            return self.law.quantile(p, moved(rows, z * np.sin(angle) * fit.se))

        low, high = ([at(z, angle) for angle in _ANGLES] for z in _deviates(alpha, fit.df))
        return np.array([np.fmin.reduce(low), np.fmax.reduce(high)])


@dataclass(frozen=True)
class ProcessNoise:
    """Responses whose η also has a latent process, of this ``variance``."""

    noise: Noise
    variance: Array | float

    def limits(self, fit: LinearEstimates, alpha: float) -> Array:
        return self.noise.limits(fit._replace(se=np.sqrt(fit.se**2 + self.variance)), alpha)


def noise_of(family: Family, which: str, weights: Array | float) -> Noise | None:
    """Return the noise of new observations of these weights.

    It is None if they are not on the scale ``which``, or the family has no distribution.
    """
    if family.is_linear:
        return NormalNoise(1 / weights)
    return FamilyNoise(family, weights) if which == "mean" and family.has_distribution else None
