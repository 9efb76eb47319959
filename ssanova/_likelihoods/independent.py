"""The likelihood of independent responses from one family."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._likelihoods.correlation import Correlation
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._linalg import Array
from ssanova._optimize.parameters import Parameter

_LEAST_INFORMATION = 1e-3  # of the expected
_REFLECTED = 0.1  # of a negative one; less would leave z so far out that its square costs digits
LONGEST_STEP = 1e6  # of a logit or a logarithm


@dataclass(frozen=True)
class Independent:
    """A `Likelihood` that is a product over the rows."""

    family: Family

    couples_rows = False

    @property
    def is_anchored(self) -> bool:
        return False

    @property
    def correlation(self) -> Correlation | None:
        return None

    @property
    def is_quadratic(self) -> bool:
        return self.family.is_linear

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.family.parameters

    def rival_values(self, flexibility: float) -> tuple[tuple[Array, bool], ...]:
        return ()

    def at(self, values: Array) -> Self:
        return replace(self, family=self.family.at(values))

    def held(self) -> Self:
        return replace(self, family=self.family.held())

    def warming(self, is_warming: bool) -> Self:
        return replace(self, family=self.family.warming(is_warming))

    def deviance(self, rows: Rows) -> float:
        if not self.family.admits(rows.eta):
            return np.inf
        return float(self.family.deviance_at(rows.y, rows.eta, rows.weights).sum())

    def normaliser(self, rows: Rows, scale: float) -> float:
        return float(self.family.normaliser(rows.y, rows.weights, scale).sum())

    def working(self, rows: Rows, observed: bool) -> Rows:
        """Return z = η + score / information, with the information as its weight.

        A family's information has a sign, and the engines take roots of weights. So this, and
        nothing else, raises it where it is not safely positive.
        """
        family = self.family
        score, information = family.expansion(rows.y, rows.eta, rows.weights, observed)
        if observed and not family.has_one_information:
            expected = family.expansion(rows.y, rows.eta, rows.weights, False)[1]
            least = np.maximum(_LEAST_INFORMATION * expected, -_REFLECTED * information)
            information = np.maximum(information, least)
        if not family.link.has_units:
            # Where the mean is nearly impossible, Newton's step would be astronomical.
            information = np.maximum(information, np.abs(score) / LONGEST_STEP)
        return rows.working(rows.eta + score / information, information)

    def curvature(self, rows: Rows) -> Array:
        return self.family.curvature(rows.y, rows.eta, rows.weights)

    def quadratic(self, data: Dataset, observed: bool = False) -> Quadratic:
        if self.is_quadratic:
            return Quadratic(data)
        return Quadratic(data.map(partial(self.working, observed=observed)))

    def log_determinant(self, data: Dataset) -> float:
        return 0.0
