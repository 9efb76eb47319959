"""The smoothed pinball loss, whose minimum is at a quantile of the response."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from scipy import special

from ssanova._likelihoods.families.family import Family
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError


def weighted_quantile(x: Array, weights: Array, q: Array | float) -> Array:
    return np.asarray(np.quantile(x, q, weights=weights, method="inverted_cdf"))


@dataclass(frozen=True)
class Quantile:
    """A ``family=`` whose fit is a quantile of the response, whatever its distribution.

    Parameters
    ----------
    q : float
        The share of the responses that lie below the fit, between 0 and 1.

    Examples
    --------
    >>> import ssanova
    >>> from statsmodels.datasets import engel
    >>> data = engel.load_pandas().data
    >>> result = ssanova.SSANOVA("foodexp ~ income", data, family=ssanova.Quantile(0.9)).fit()
    """

    q: float

    __module__ = "ssanova"

    def __post_init__(self) -> None:
        if not (isinstance(self.q, Real) and 0 < float(self.q) < 1):
            raise SSANOVAError(
                f"Quantile takes one number between 0 and 1, such as 0.95, not {self.q!r}."
            )


@dataclass(frozen=True)
class Pinball(Family):
    """The loss of Fasiolo et al. (2021), for a residual u in units of the local spread.

    It is (τ - 1) u + h log(1 + exp(u / h)), times a learning rate. That rate makes the variance of
    the score equal its expected slope, as it is for a log likelihood. A weight repeats its row.

    Attributes
    ----------
    bandwidth : h, over which the corner of the pinball loss is rounded.
    level : τ, which differs from ``q`` by as much as undoes the bias of that rounding.
    density, score_variance : the expected slope and the variance of the score, without the rate.
    """

    q: float = 0.5
    bandwidth: float = 1.0
    level: float = 0.5
    density: float = 1.0
    score_variance: float = 1.0

    name = "quantile"
    links = ("identity",)
    takes_scale = False
    counts_cases = True
    has_distribution = False

    @property
    def mean_range(self) -> tuple[float, float]:
        return -np.inf, np.inf

    @property
    def has_one_information(self) -> bool:
        """Few rows have any curvature, and a criterion would reward a fit that avoids them."""
        return True

    @property
    def label(self) -> str:
        return f"Quantile({self.q:g})"

    @property
    def rate(self) -> float:
        return self.density / self.score_variance

    def variance(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def deviance_at(self, y: Array, eta: Array, weights: Array) -> Array:
        t, least = (y - eta) / self.bandwidth, special.entr([self.level, 1 - self.level]).sum()
        loss = (self.level - 1) * t + np.logaddexp(0, t) - least
        return 2 * self.rate * self.bandwidth * weights * loss

    def expansion(
        self, y: Array, eta: Array, weights: Array, observed: bool
    ) -> tuple[Array, Array]:
        rate, below = self.rate * weights, special.expit((eta - y) / self.bandwidth)
        return rate * (self.level - below), np.broadcast_to(rate * self.density, np.shape(eta))

    def curvature(self, y: Array, eta: Array, weights: Array) -> Array:
        below = special.expit((eta - y) / self.bandwidth)
        return self.rate * weights * below * (1 - below) / self.bandwidth

    def saturated(self, y: Array, weights: Array, scale: float) -> Array:
        return np.zeros(len(y))

    def tails(self, y: Array, mean: Array, precision: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def quantile(self, p: Array, mean: Array, precision: Array) -> Array:
        raise NotImplementedError

    def unmet_requirement(self, lowest: float, highest: float) -> str | None:
        return None
