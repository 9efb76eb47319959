"""Student's t distribution, for responses with outliers."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import betaln, stdtr, stdtrit

from ssanova._design.dataset import Dataset
from ssanova._likelihoods.families.family import Family
from ssanova._linalg import Array
from ssanova._optimize.parameters import Parameter

# From no finite variance, where a third of the rows may be wild, to normal in all but name.
_DF_LIMITS = (2.0, 5_000.0)
# The search moves -log(1 / ν + this). That is linear in 1 / ν near the normal, whose likelihood is
# flat in ν itself, and leaves its differences room beyond the limit.
_SHIFT = 0.05
_SCALE_LIMITS = (1e-12, 1e40)  # of σ², over the squared spread of the responses
_FIRST_SCALE = 1e-2  # in those units: too small, so that the first fit estimates its own


def _df_at(coordinate: float) -> float:
    return float(1 / max(np.exp(-coordinate) - _SHIFT, 0.1 / _DF_LIMITS[1]))


@dataclass(frozen=True)
class StudentT(Family):
    """y = μ + σ T / √weight, where T has ``df`` degrees of freedom and σ² is ``sigma2``.

    Its curvature is negative in the tails, and an outlier would make the usual determinant jump.
    So the expected information serves throughout, which is the Laplace-Fisher approximation of
    Hartmann and Vanhatalo (2019). The mode is the same.
    """

    df: float = 8.0
    sigma2: float = 1.0
    spread: float = 1.0
    is_held: bool = False

    name = "t"
    links = ("identity",)
    takes_scale = False

    @property
    def mean_range(self) -> tuple[float, float]:
        return -np.inf, np.inf

    @property
    def has_one_information(self) -> bool:
        return True

    @property
    def own_scale(self) -> float:
        return self.sigma2

    def variance(self, mean: Array) -> Array:
        return np.ones_like(mean)

    def deviance_at(self, y: Array, eta: Array, weights: Array) -> Array:
        return (self.df + 1) * np.log1p((y - eta) ** 2 * (weights / (self.df * self.sigma2)))

    def expansion(
        self, y: Array, eta: Array, weights: Array, observed: bool
    ) -> tuple[Array, Array]:
        precision = np.broadcast_to(weights / self.sigma2, np.shape(eta))
        score = self.cautious_expansion(y, eta, weights)[0]
        return score, (self.df + 1) / (self.df + 3) * precision

    def cautious_expansion(self, y: Array, eta: Array, weights: Array) -> tuple[Array, Array]:
        """The EM algorithm's weights make y the working response, with no trace of a poor fit."""
        downweighted = (self.df + 1) / (self.df * self.sigma2 / weights + (y - eta) ** 2)
        return downweighted * (y - eta), downweighted

    def curvature(self, y: Array, eta: Array, weights: Array) -> Array:
        spread, squares = self.df * self.sigma2 / weights, (y - eta) ** 2
        return (self.df + 1) * ((spread - squares) / (spread + squares)) / (spread + squares)

    def saturated(self, y: Array, weights: Array, scale: float) -> Array:
        return np.log(weights / (self.df * self.sigma2)) / 2 - betaln(self.df / 2, 0.5)

    def tails(self, y: Array, mean: Array, precision: Array) -> tuple[Array, Array]:
        t = (y - mean) * np.sqrt(precision / self.sigma2)
        return stdtr(self.df, t), stdtr(self.df, -t)

    def quantile(self, p: Array, mean: Array, precision: Array) -> Array:
        return mean + stdtrit(self.df, p) * np.sqrt(self.sigma2 / precision)

    def unmet_requirement(self, lowest: float, highest: float) -> str | None:
        return None

    def first_mean(self, y: Array, weights: Array, typical: float) -> Array:
        return y

    def suited_to(self, data: Dataset, labels: tuple[Any, ...]) -> Self:
        rows = data.summary.sample
        y = data.design.less_offset(rows)
        weights = rows.weights / (data.summary.counts if rows.operator is None else 1)
        squares = weights * (y - np.median(y)) ** 2
        spread = float(np.median(squares) or squares.mean() or np.mean(weights * y**2) or 1.0)
        return replace(self, sigma2=_FIRST_SCALE * spread, spread=spread)

    @property
    def constants(self) -> dict[str, float]:
        return {"scale": self.sigma2, "df": self.df}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        scales = np.log([self.sigma2, *np.multiply(self.spread, _SCALE_LIMITS)])
        dfs = -np.log(np.divide(1, [self.df, *_DF_LIMITS]) + _SHIFT)
        scale = Parameter("scale", "family", scales[0], scales[1], scales[2], np.exp)
        df = Parameter("df", "family", dfs[0], dfs[1], dfs[2], _df_at)
        return () if self.is_held else (scale, df)

    @property
    def limit_reached(self) -> str:
        if self.df > 0.999 * _DF_LIMITS[1]:
            return "The df are at their upper limit, so this is the Gaussian fit."
        if self.df < 1.001 * _DF_LIMITS[0]:
            return "The df are at their lower limit, so the tails may be heavier still."
        return ""

    def at(self, values: Array) -> Self:
        if self.is_held:
            return self
        return replace(self, sigma2=float(np.exp(values[0])), df=_df_at(values[1]))

    def held(self) -> Self:
        return replace(self, is_held=True)
