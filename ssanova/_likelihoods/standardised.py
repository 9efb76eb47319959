"""The likelihood of independent responses, each measured in units of its own spread."""

from dataclasses import dataclass, replace

from ssanova._data.rows import Rows
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.likelihood import Curvature
from ssanova._linalg import Array

SPREAD = "(spread)"  # the key of that column


def _in_spreads(rows: Rows) -> Rows:
    spread = rows.columns[SPREAD]
    return replace(rows, y=rows.y / spread, eta=rows.eta / spread)


@dataclass(frozen=True)
class Standardised(Independent):
    """Its family, which has the identity link, is told y and η over the `SPREAD` of the row."""

    def deviance(self, rows: Rows) -> float:
        return super().deviance(_in_spreads(rows))

    def derivatives(self, rows: Rows, kind: Curvature) -> tuple[Array, Array]:
        score, curvature = super().derivatives(_in_spreads(rows), kind)
        return score / rows.columns[SPREAD], curvature / rows.columns[SPREAD] ** 2

    def curvature(self, rows: Rows) -> Array:
        return super().curvature(_in_spreads(rows)) / rows.columns[SPREAD] ** 2
