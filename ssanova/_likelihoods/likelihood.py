"""What a model for the response provides: its value, and the quadratic that approximates it.

Minus twice a log likelihood is ``deviance / scale + normaliser``. Near any f, the deviance is a
weighted sum of squares over some working rows, and that is all that an engine sees of it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Protocol, Self

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._likelihoods.correlation import Correlation
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.latent.filter import Filter
from ssanova._linalg import Array
from ssanova._optimize.parameters import Parameter


class Curvature(Enum):
    """Which second derivative stands for that of the deviance in η."""

    OBSERVED = auto()  # the true one, for Newton's method and Laplace's approximation
    EXPECTED = auto()  # Fisher's information, for standard errors
    CAUTIOUS = auto()  # one that keeps every step short, for a start that may be far from the mode


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The sum of squares Σ w (y - L f)² over the rows of ``data``, after any decorrelation.

    A row may observe a combination of f at several points. That is how neighbours in time are
    decorrelated, and how the factors of a curvature matrix in several predictors become rows.

    Attributes
    ----------
    gaps : the few distinct gaps between neighbours, if the same rows will come again with other
        correlations. An engine may then keep sums for each gap, and need no further pass.
    less : for a partial likelihood, a sum of squares in f - ``eta`` to be subtracted. Given
        a function from the positions of rows to their (width, rows) values, and that width, it
        returns their cross-products. Only the low-rank engine's dense matrix can take it.
    filter : for rows that also see a latent process, what whitens them. That too is for the dense
        matrix. -2 log likelihood is then the sum of squares over the scale, plus the ``rest``.
    """

    data: Dataset
    correlation: Correlation | None = None
    gaps: Array | None = None
    less: Callable[[Callable[[Array], Array], int], Array] | None = None
    filter: Filter | None = None
    rest: float = 0.0

    @cached_property
    def independent(self) -> Dataset:
        """The rows whose errors are independent. Under a ``filter`` they only have its scores."""
        if self.filter:
            return self.data.with_rows(self.filter.given_others(self.data.rows))
        return self.data.map(self.correlation.decorrelate) if self.correlation else self.data

    @cached_property
    def sample(self) -> Rows:
        """The sample of the `independent` rows, which takes no pass over the rest."""
        if self.data.summary.sample is self.data.source:
            return self.independent.rows
        sample = self.data.summary.sample
        return self.correlation.decorrelate(sample) if self.correlation else sample


class Likelihood(Protocol):
    """The distribution of all the responses given f, at some values of its own parameters."""

    @property
    def family(self) -> Family:
        """The distribution of one response."""

    @property
    def correlation(self) -> Correlation | None:
        """The correlation of neighbouring errors, if they have any."""

    @property
    def is_quadratic(self) -> bool:
        """Whether `quadratic` is the deviance itself, so that it needs no linear predictor."""

    @property
    def couples_rows(self) -> bool:
        """Whether a row's term depends on the η of other rows, as in a partial likelihood."""

    @property
    def has_prior(self) -> bool:
        """Whether it includes a weak prior on η, without which it would have no maximum."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """What is estimated beside f, θ and the scale."""

    def restart_values(self, flexibility: float) -> tuple[tuple[Array, bool], ...]:
        """Values of the `parameters` near which the criterion may have another minimum.

        Each comes with whether to look for it from θ = 0, and not from the best θ at those values.
        ``flexibility`` is the number of features that f has for each row.
        """

    def at(self, values: Array) -> Self:
        """Return the likelihood with other values of its `parameters`."""

    def with_scale(self, scale: float) -> Self:
        """Return the likelihood at another scale, which only that of a latent process uses."""

    def held(self) -> Self:
        """Return the likelihood with its `parameters` fixed where they are."""

    def deviance(self, rows: Rows) -> float:
        """Return the deviance of independent rows at their ``eta``, or infinity if it has none."""

    def normaliser(self, rows: Rows, scale: float) -> float:
        """Return -2 log likelihood less the deviance's part and terms that no parameter enters."""

    def derivatives(self, rows: Rows, kind: Curvature) -> tuple[Array, Array]:
        """Return each row's score at its ``eta``, and its curvature, which may be negative."""

    def working(self, rows: Rows, kind: Curvature = Curvature.EXPECTED) -> Rows:
        """Return the quadratic's rows at their ``eta``, whose weights are all positive."""

    def curvature(self, rows: Rows) -> Array:
        """Return the true curvature, for which even the observed kind may have a stand-in."""

    def quadratic(self, data: Dataset, kind: Curvature = Curvature.EXPECTED) -> Quadratic:
        """Return the quadratic at each row's ``eta``."""

    def log_determinant(self, data: Dataset) -> float:
        """Return the log determinant of the correlation matrix of the errors."""


def has_fixed_weights(likelihood: Likelihood) -> bool:
    """Whether one quadratic serves a whole fit, as it does for independent Gaussian errors."""
    return likelihood.is_quadratic and not likelihood.parameters


def needs_all_rows(likelihood: Likelihood) -> bool:
    """Whether no sample can stand in, as it lacks a risk set's rows or a process's neighbours."""
    return likelihood.couples_rows or likelihood.family.is_rate
