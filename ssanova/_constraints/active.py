"""What the active constraints take from the hat matrix.

Held as equations they make the fit linear in y, with A less W½ K K' W½, where K is the posterior
covariance between the rows and orthonormal combinations of the active functionals.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ssanova._data.rows import Columns, Rows, apply
from ssanova._design.design import Selection
from ssanova._engines.posterior import cross_covariance
from ssanova._engines.protocol import DensePosterior
from ssanova._linalg import Array, slices

_BLOCK_ROWS = 2048


def _blocks(rows: Rows) -> Iterator[Rows]:
    return (rows.take(block) for block in slices(len(rows), _BLOCK_ROWS))


@dataclass(frozen=True)
class Active:
    """The constraints that hold as equations at the fit.

    Attributes
    ----------
    points, loadings : the orthonormal active functionals are loadings' f(points).
    edf : the degrees of freedom that each term loses to them.
    """

    points: Columns
    loadings: Array
    edf: dict[str, float]

    @classmethod
    def of(
        cls, posterior: DensePosterior, points: Columns, loadings: Array, sample: Rows, lost: float
    ) -> "Active":
        """Divide the ``lost`` trace among the terms, by sums over the ``sample``.

        A term with the part K_t of K loses in proportion to tr K_t'WK. The intercept is always
        counted as one degree of freedom, so what it loses is spread over the terms.
        """
        design, active = posterior.design, cls(points, loadings, {})
        parts = [part for part in (*design.fixed, *design.subspaces) if part.term != "Intercept"]
        terms = list(dict.fromkeys(part.term for part in parts))
        selections = [frozenset(p.name for p in parts if p.term == term) for term in terms]
        shares, total = np.zeros(len(terms)), 1e-300
        for rows in _blocks(sample):
            K, *by_term = active._rows(posterior, rows, [design.everything, *selections])
            shares += [np.einsum("ij,ij->", K, part) for part in by_term]
            total += np.einsum("ij,ij->", K, K)
        weights = np.abs(shares) + 1e-9 * total
        shares += (total - shares.sum()) * weights / (weights.sum() or 1)
        edf = dict(zip(terms, map(float, shares * lost / total), strict=True))
        return cls(points, loadings, edf)

    def _rows(
        self, posterior: DensePosterior, rows: Rows, selections: list[Selection]
    ) -> list[Array]:
        """Return W½K, for each selection of the parts of f at the rows."""
        rows = rows.with_operator()
        found = cross_covariance(posterior, rows.columns, selections, self.points, self.loadings)
        return [np.sqrt(rows.weights)[:, None] * apply(rows.operator, K) for K in found]

    def leverage(self, posterior: DensePosterior, rows: Rows) -> Array:
        """Return what each diagonal entry of the hat matrix loses."""
        everything = [posterior.design.everything]
        blocks = (self._rows(posterior, some, everything)[0] for some in _blocks(rows))
        return np.concatenate([np.einsum("ij,ij->i", K, K) for K in blocks])
