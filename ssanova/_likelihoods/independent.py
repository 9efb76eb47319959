"""The likelihood of independent responses from one family."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._likelihoods.correlation import Correlation
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.likelihood import Curvature, Quadratic
from ssanova._linalg import Array
from ssanova._optimize.parameters import Parameter

_LEAST_INFORMATION = 1e-3  # of the expected
_REFLECTED = 0.1  # of a negative one; less would leave z so far out that its square costs digits

_LONGEST_STEP = 1e6  # that one row may ask of a logit or a logarithm

# Where Newton's step for a row is s, its own best η is only about log s away. A cautious step goes
# at most this much further, or a rare event would promise a gain of one over its chance. Without
# the limit, some fits to rare events take over twice as long.
_OVERSHOOT = 5.0


def _arguments(rows: Rows) -> tuple[Array, Array, Array]:
    """Return what a family is told of each row: y, η, and the weight that divides its variance."""
    return rows.y, rows.eta, rows.unsampled.weights


@dataclass(frozen=True)
class Independent:
    """A `Likelihood` that is a product over the rows, each to the power of any sampling weight."""

    family: Family

    couples_rows = False

    @property
    def has_prior(self) -> bool:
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

    def restart_values(self, flexibility: float) -> tuple[tuple[Array, bool], ...]:
        return ()

    def at(self, values: Array) -> Self:
        return replace(self, family=self.family.at(values))

    def with_scale(self, scale: float) -> Self:
        return self

    def held(self) -> Self:
        return replace(self, family=self.family.held())

    def deviance(self, rows: Rows) -> float:
        if not self.family.admits(rows.eta):
            return np.inf
        return float(self.deviances(rows).sum())

    def deviances(self, rows: Rows) -> Array:
        """Return each row's share of the `deviance`. Its ``eta`` may be (values, rows)."""
        return rows.sampled(self.family.deviance_at(*_arguments(rows)))

    def normaliser(self, rows: Rows, scale: float) -> float:
        each = self.family.normaliser(rows.y, rows.unsampled.weights, scale)
        return float(rows.sampled(each).sum())

    def derivatives(self, rows: Rows, kind: Curvature) -> tuple[Array, Array]:
        if kind is Curvature.CAUTIOUS:
            score, curvature = self.family.cautious_expansion(*_arguments(rows))
        else:
            score, curvature = self.family.expansion(*_arguments(rows), kind is Curvature.OBSERVED)
        return rows.sampled(score), rows.sampled(curvature)

    def working(self, rows: Rows, kind: Curvature = Curvature.EXPECTED) -> Rows:
        """Return z = η + score / weight, where the weight is the curvature if that is safe.

        This, and nothing else, damps Newton's step: it raises a curvature that is not safely
        positive, or that would send η too far. The score stays as it is, and so does the mode.
        """
        score, weights = self.derivatives(rows, kind)
        if kind is Curvature.OBSERVED and not self.family.has_one_information:
            expected = self.derivatives(rows, Curvature.EXPECTED)[1]
            least = np.maximum(_LEAST_INFORMATION * expected, -_REFLECTED * weights)
            weights = np.maximum(weights, least)
        if self.family.link.has_units:
            return rows.working(rows.eta + score / weights, weights)
        size = np.abs(score)
        weights = np.maximum(weights, size / _LONGEST_STEP)
        if kind is Curvature.CAUTIOUS:
            weights = np.maximum(weights, size / (_OVERSHOOT + np.log1p(size / weights)))
        return rows.working(rows.eta + score / weights, weights)

    def curvature(self, rows: Rows) -> Array:
        return rows.sampled(self.family.curvature(*_arguments(rows)))

    def quadratic(self, data: Dataset, kind: Curvature = Curvature.EXPECTED) -> Quadratic:
        if self.is_quadratic:
            return Quadratic(data)
        return Quadratic(data.map(partial(self.working, kind=kind)))

    def log_determinant(self, data: Dataset) -> float:
        return 0.0
