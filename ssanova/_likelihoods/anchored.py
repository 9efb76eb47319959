"""A likelihood that has a maximum even where the data are separated."""

from dataclasses import dataclass, field

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.design import Design
from ssanova._likelihoods.independent import Independent
from ssanova._linalg import Array


@dataclass(frozen=True)
class Anchored(Independent):
    """A `Likelihood` times a weak normal prior on f at each row, about the constant ``centre``.

    The deviance gains ``precision`` × (f - centre)² for each row. That stops any direction in which
    the data alone would let f run off, and is negligible in all the others. The responses, their
    weights and the offset stay as they are.
    """

    design: Design = field(compare=False)
    centre: float
    precision: float

    @property
    def is_anchored(self) -> bool:
        return True

    def _distance(self, rows: Rows) -> Array:
        return rows.eta - rows.observe(self.design.offset) - self.centre

    def deviance(self, rows: Rows) -> float:
        return super().deviance(rows) + self.precision * float(np.sum(self._distance(rows) ** 2))

    def curvature(self, rows: Rows) -> Array:
        return super().curvature(rows) + self.precision

    def working(self, rows: Rows, observed: bool) -> Rows:
        plain = super().working(rows, observed)
        score = plain.weights * (plain.y - rows.eta) - self.precision * self._distance(rows)
        weights = plain.weights + self.precision
        return rows.working(rows.eta + score / weights, weights)
