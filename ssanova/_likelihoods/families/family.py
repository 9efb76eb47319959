"""What a response distribution provides, with the parts that exponential families share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from scipy.special import gammaln

from ssanova._likelihoods.links import Link
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError
from ssanova._optimize.parameters import Parameter


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of one observation, with the link from its mean to the linear predictor.

    Attributes
    ----------
    links : the links that it takes besides powers, with the default first.
    canonical_link : the one under which the observed information is the expected.
    scale : the scale, if the family fixes it.
    mean_range : the open interval of the means that it can have.
    is_discrete : whether responses are counts, and so can lie at an end of that range.
    overdispersed : what to write instead, for responses that vary more than it allows.
    statsmodels_name : that of its counterpart in statsmodels, if it is not its own.
    """

    link: Link

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]] = ("log",)
    canonical_link: ClassVar[str | None] = None
    scale: ClassVar[float | None] = 1.0
    mean_range: ClassVar[tuple[float, float]] = (0.0, np.inf)
    is_discrete: ClassVar[bool] = False
    overdispersed: ClassVar[str] = ""
    statsmodels_name: ClassVar[str] = ""

    @abstractmethod
    def variance(self, mean: Array) -> Array:
        """Return V(μ), the variance at unit weight and scale."""

    @abstractmethod
    def variance_slope(self, mean: Array) -> Array:
        """Return V'(μ)."""

    @abstractmethod
    def deviance(self, y: Array, mean: Array) -> Array:
        """Return each observation's deviance at unit weight."""

    @abstractmethod
    def saturated(self, y: Array, weights: Array, scale: float) -> Array:
        """Return each observation's log likelihood at μ = y."""

    @abstractmethod
    def tails(self, y: Array, mean: Array, precision: Array) -> tuple[Array, Array]:
        """Return P(Y < y) and P(Y > y), where Y has the variance V(μ) / precision.

        A discrete Y is a count over the precision. The formulas also serve between the counts.
        """

    @abstractmethod
    def unmet_requirement(self, lowest: float, highest: float) -> str | None:
        """Say what a response must be, if one with this range is not."""

    # Parameters of the family's own

    @property
    def constants(self) -> dict[str, float]:
        """Its own parameters by name, whether given or estimated."""
        return {}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """Those that are estimated."""
        return ()

    def at(self, values: Array) -> Self:
        """Return the family with other values of its `parameters`."""
        return self

    def held(self) -> Self:
        """Return the family with those fixed where they are."""
        return self

    def normaliser(self, y: Array, weights: Array, scale: float) -> Array:
        """Return -2 × `saturated`, less the terms that no estimated parameter enters."""
        return -2 * self.saturated(np.ones(1), weights, scale)

    # What follows from the mean and the variance

    @property
    def is_linear(self) -> bool:
        """Whether one least-squares fit is the whole answer."""
        return self.link.name == self.canonical_link == "identity"

    @property
    def is_canonical(self) -> bool:
        return self.link.name == self.canonical_link

    @property
    def label(self) -> str:
        return f"the {self.name} family with the {self.link.label} link"

    @property
    def range_advice(self) -> str:
        """What to say when a fit cannot keep its means within the range."""
        return (
            f"The {self.link.label} link keeps taking the mean outside the range of the "
            f"{self.name} family. Use the {self.links[0]} link."
        )

    def check_response(self, lowest: float, highest: float, label: str) -> None:
        if wanted := self.unmet_requirement(lowest, highest):
            raise SSANOVAError(
                f"The response {label} runs from {lowest:g} to {highest:g}, but for the "
                f"{self.name} family it must be {wanted}."
            )

    def admits(self, eta: Array) -> bool:
        """Whether every mean is one that the distribution can have."""
        if self.link.name == "power" and eta.min() <= 0:
            return False
        ends = self.link.mean(np.array([eta.min(), eta.max()]))
        return bool(self.mean_range[0] < ends.min() and ends.max() < self.mean_range[1])

    def first_mean(self, y: Array, weights: Array, typical: float) -> Array:
        """Return a mean to start from: y, moved into the range towards a ``typical`` mean."""
        return 0.9 * np.maximum(y, 0) + 0.1 * typical

    def likelihood_scale(self, scale: float, deviance: float, n: int) -> float:
        """Return the scale at which to report the log likelihood, given the estimated one."""
        return scale

    def deviance_at(self, y: Array, eta: Array) -> Array:
        """Return ``deviance`` at η, continued along its tangent where the link is clipped."""
        deviance, beyond = self.deviance(y, self.link.mean(eta)), eta - self.link.clipped(eta)
        return (
            deviance - 2 * beyond * self.expansion(y, eta, False)[0] if beyond.any() else deviance
        )

    def expansion(self, y: Array, eta: Array, observed: bool) -> tuple[Array, Array]:
        """Return the score and the information in η, at unit weight and scale.

        The information is the expected, or the ``observed``, which may be negative.
        """
        mean, slope = self.link.mean(eta), self.link.slope(eta)
        variance = self.variance(mean)
        score, expected = (y - mean) * slope / variance, slope * slope / variance
        if not observed or self.is_canonical:
            return score, expected
        log_slope = self.variance_slope(mean) * slope / variance - self.link.log_slope(eta)
        return score, expected + score * log_slope


def stirling_remainder(x: Array) -> Array:
    """Return log Γ(x) - (x - ½) log x + x - ½ log 2π, which for large x would cancel."""
    x = np.atleast_1d(x)
    inverse = 1 / np.maximum(x, 1)
    remainder = inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))
    small = x < 50  # from where the series is exact to rounding
    few = x[small]
    remainder[small] = gammaln(few) - (few - 0.5) * np.log(few) + few - np.log(2 * np.pi) / 2
    return remainder
