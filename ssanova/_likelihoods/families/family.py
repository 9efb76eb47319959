"""What a response distribution provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ssanova._design.dataset import Dataset
from ssanova._likelihoods.links import Link
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError
from ssanova._optimize.parameters import Parameter


def out_of_range(label: str, lowest: float, highest: float, name: str, wanted: str) -> SSANOVAError:
    """Return the error for a response that is not what the family of this name needs."""
    return SSANOVAError(
        f"The response {label} runs from {lowest:g} to {highest:g}, but for the {name} family it "
        f"must be {wanted}."
    )


@dataclass(frozen=True)
class Family(ABC):
    """The distribution of one observation, with the link from its mean to the linear predictor.

    Attributes
    ----------
    links : the links that it takes besides powers, with the default first.
    canonical_link : the one under which the observed information is the expected.
    concave_links : those under which the log likelihood of a row is concave in η.
    scale : the divisor of the deviance, if the family fixes it. See also `own_scale`.
    takes_scale : whether the caller may give another.
    is_discrete : whether responses are counts or ratings.
    has_trials : whether a response is a share of successes, with the trials as its weight.
    counts_cases : whether a weight is the number of trials or cases that its row stands for.
    has_distribution : whether it says more of a response than its mean and variance.
    is_rate : whether its mean is a rate of events, and a row is no single response.
    moves_mean : whether an error in its own parameters brings one in f.
    overdispersed : what to write instead, for responses that vary more than it allows.
    extra_variance : the name of any parameter that only adds variance, and none at its lower limit.
    statsmodels_name : the name of its counterpart in statsmodels, if that is another.
    """

    link: Link

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]] = ("log",)
    canonical_link: ClassVar[str | None] = None
    concave_links: ClassVar[tuple[str, ...]] = ()
    scale: ClassVar[float | None] = 1.0
    takes_scale: ClassVar[bool] = True
    is_discrete: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False
    counts_cases: ClassVar[bool] = False
    has_distribution: ClassVar[bool] = True
    is_rate: ClassVar[bool] = False
    moves_mean: ClassVar[bool] = False
    overdispersed: ClassVar[str] = ""
    extra_variance: ClassVar[str] = ""
    statsmodels_name: ClassVar[str] = ""

    @abstractmethod
    def variance(self, mean: Array) -> Array:
        """Return V(μ), the variance at unit weight and scale."""

    @abstractmethod
    def deviance_at(self, y: Array, eta: Array, weights: Array) -> Array:
        """Return each observation's deviance: twice the log likelihood that the best η gains."""

    @abstractmethod
    def expansion(
        self, y: Array, eta: Array, weights: Array, observed: bool
    ) -> tuple[Array, Array]:
        """Return the score and the information in η, at unit scale.

        The information is the expected, or the ``observed``, which may be negative.
        """

    @abstractmethod
    def saturated(self, y: Array, weights: Array, scale: float) -> Array:
        """Return each observation's log likelihood at its best η."""

    @abstractmethod
    def tails(self, y: Array, mean: Array, precision: Array) -> tuple[Array, Array]:
        """Return P(Y < y) and P(Y > y), for a ``precision`` that is the weight over the scale.

        A count is Y times the precision. The formulas also serve between the counts.
        """

    @abstractmethod
    def quantile(self, p: Array, mean: Array, precision: Array) -> Array:
        """Return the least y with P(Y ≤ y) ≥ p."""

    @abstractmethod
    def unmet_requirement(self, lowest: float, highest: float) -> str | None:
        """Say what a response must be, if one with this range is not."""

    @property
    def mean_range(self) -> tuple[float, float]:
        """The open interval of the means that it can have."""
        return 0.0, np.inf

    @property
    def reaches_range(self) -> bool:
        """Whether a response can lie at an end of the `mean_range`."""
        return self.is_discrete

    @property
    def unit(self) -> float:
        """The size of one event, by which a mean is judged to be next to an end of its range."""
        return 1.0

    # Parameters of the family's own

    def suited_to(self, data: Dataset, labels: tuple[Any, ...]) -> Self:
        """Return the family with start values for these responses, which may have ``labels``."""
        return self

    @property
    def own_scale(self) -> float:
        """Any scale that is one of its parameters, and by which its deviance is already divided."""
        return 1.0

    @property
    def limit_reached(self) -> str:
        """What to say if an estimate lies at a limit, where the family becomes another."""
        return ""

    @property
    def constants(self) -> dict[str, float]:
        """The family's own parameters by name, whether given or estimated."""
        return {}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The family's parameters that are estimated."""
        return ()

    def at(self, values: Array) -> Self:
        """Return the family with other values of its `parameters`."""
        return self

    def held(self) -> Self:
        """Return the family with its `parameters` fixed where they are."""
        return self

    def normaliser(self, y: Array, weights: Array, scale: float) -> Array:
        """Return -2 × `saturated`, less the terms that no estimated parameter enters."""
        return -2 * self.saturated(y, weights, scale)

    # What follows from the above, unless a family knows better

    @property
    def is_linear(self) -> bool:
        """Whether one least-squares fit is the whole answer."""
        return self.link.name == self.canonical_link == "identity"

    @property
    def has_one_information(self) -> bool:
        """Whether `expansion` gives the same for the observed information as for the expected."""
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
            raise out_of_range(label, lowest, highest, self.name, wanted)

    def admits(self, eta: Array) -> bool:
        """Whether every mean is one that the distribution can have."""
        ends, (lowest, highest) = np.array([eta.min(), eta.max()]), self.mean_range
        if self.link.name == "power" and ends[0] <= 0:
            return False
        return all(lowest < mean < highest for mean in self.link.mean(ends).tolist())

    def is_classified(self, y: Array, eta: Array) -> Array:
        """Mark the responses that a threshold on η would predict."""
        return y == (self.link.mean(eta) > 0.5)

    def first_mean(self, y: Array, weights: Array, typical: float) -> Array:
        """Return a mean to start from: y, moved into the range towards a ``typical`` mean."""
        return 0.9 * np.maximum(y, 0) + 0.1 * typical

    def least_scale(self, data: Dataset) -> float:
        """Return the least scale that a criterion may estimate, for rows with a fair η."""
        return 0.0

    def likelihood_scale(self, scale: float, deviance: float, n: int) -> float:
        """Return the scale at which to report the log likelihood, given the estimated one."""
        return scale

    def cautious_expansion(self, y: Array, eta: Array, weights: Array) -> tuple[Array, Array]:
        """Return the score, and weights that serve however far η is from the mode."""
        return self.expansion(y, eta, weights, observed=False)

    def curvature(self, y: Array, eta: Array, weights: Array) -> Array:
        """Return half the second derivative of the deviance in η, with its sign."""
        return self.expansion(y, eta, weights, observed=True)[1]

    def mass(self, y: Array, mean: Array, precision: Array) -> Array:
        """Return P(Y = y), from the smaller of the `tails`, so that far out it keeps its digits."""
        if not self.is_discrete:
            return np.zeros(len(y))
        is_low = y < mean
        inner = self.tails(y + np.where(is_low, 1, -1) / precision, mean, precision)
        below, above = self.tails(y, mean, precision)
        return np.where(is_low, inner[0] - below, inner[1] - above)

    def pearson_weights(self, mean: Array, weights: Array) -> Array:
        """Return the inverse of each response's variance at unit scale."""
        return weights / self.variance(mean)
