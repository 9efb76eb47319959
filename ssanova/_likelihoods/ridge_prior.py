"""A likelihood that has a maximum even where the data are separated."""

from dataclasses import dataclass, field

from ssanova._data.rows import Rows
from ssanova._design.design import Design
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.likelihood import Curvature
from ssanova._linalg import Array


@dataclass(frozen=True)
class WithRidgePrior(Independent):
    """A `Likelihood` times a weak normal prior on f at each row, about the constant ``centre``.

    The deviance gains ``precision`` × (f - centre)² for each row. That stops any direction in which
    the data alone would let f run off, and is negligible in all the others. The responses, their
    weights and the offset stay as they are.
    """

    design: Design = field(compare=False)
    centre: float
    precision: float

    @property
    def has_prior(self) -> bool:
        return True

    def _distance(self, rows: Rows) -> Array:
        return rows.eta - rows.observe(self.design.offset) - self.centre

    def deviances(self, rows: Rows) -> Array:
        return super().deviances(rows) + self.precision * self._distance(rows) ** 2

    def curvature(self, rows: Rows) -> Array:
        return super().curvature(rows) + self.precision

    def derivatives(self, rows: Rows, kind: Curvature) -> tuple[Array, Array]:
        score, curvature = super().derivatives(rows, kind)
        return score - self.precision * self._distance(rows), curvature + self.precision
