"""The Gaussian rows on which terms are searched for, and what the written terms make of them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.linalg
import scipy.sparse

from ssanova._data.rows import Columns, Rows, take
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design, Part
from ssanova._engines.lowrank.truncation import Truncation
from ssanova._engines.protocol import Posterior
from ssanova._linalg import Array, matmul

MOST_ROWS = 50_000  # a term that these cannot show explains under 0.03% of the variance
_WIDEST = 400  # features of a written subspace, past which it is not fitted beside the search


def _sample(rows: Rows) -> tuple[Array, Array]:
    """Return some rows with their chances of being chosen, which favour events and heavy rows."""
    if len(rows) <= MOST_ROWS:
        return np.arange(len(rows)), np.ones(len(rows))
    scores = np.abs(rows.weights * (rows.y - rows.eta))
    shares = (scores / max(scores.sum(), 1e-300) + rows.weights / rows.weights.sum()) / 2
    chances = np.minimum(MOST_ROWS * shares, 1)
    chosen = np.flatnonzero(np.random.default_rng(0).random(len(rows)) < chances)
    return chosen, chances[chosen]


def _intercepts(design: Design, parts: list[Part]) -> Part | None:
    """Return the random intercepts with the most levels, among some subspaces."""
    found = [p for p in parts if len(p.pieces) == 1 and design.grouping_of(p) is not None]
    return max(found, key=lambda p: design.marginals[p.marginals[0]].space.count, default=None)


@dataclass(frozen=True)
class Working:
    """z = Sd + Σ f_i + ε at the ``chosen`` rows, where ε has the variance σ² / ``weights``.

    Attributes
    ----------
    fixed : the `whitened` columns of S, orthonormal, with a row for each.
    written : the features of the written subspaces, in the same form, each with its θ.
    groups : for the largest random intercepts, the matrix U of the whitening I - U'U.
    holds_terms : whether other written terms were too large, and are held as they were fitted.
    total_weight : that of all the rows, chosen or not.
    """

    chosen: Array
    weights: Array
    total_weight: float
    known_scale: float
    groups: scipy.sparse.csr_array | None = None
    holds_terms: bool = False
    z: Array = None  # type: ignore[assignment]
    fixed: Array = None  # type: ignore[assignment]
    written: tuple[tuple[Array, float], ...] = ()

    @classmethod
    def of(cls, data: Dataset, rows: Rows, posterior: Posterior, known_scale: float) -> Self:
        """Pose the working ``rows`` of a fit, beside the written terms of the ``data``."""
        (chosen, chances), design = _sample(rows), data.design
        columns, z, weights = take(data.rows.columns, chosen), rows.y[chosen], rows.weights[chosen]
        squares = (weights * (z - rows.eta[chosen]) ** 2 + 1e-300) / chances
        weights = weights / chances / np.average(1 / chances, weights=squares)  # so σ² is kept
        theta = dict(
            zip((p.name for p in posterior.design.subspaces), posterior.theta, strict=True)
        )

        truncation = Truncation(data)
        ranks = truncation.first_ranks(is_sparing=True)
        is_wide = ranks * truncation.copies > _WIDEST
        wide = [part for part, is_too in zip(design.subspaces, is_wide, strict=True) if is_too]
        found = cls(chosen, weights, float(rows.weights.sum()), known_scale)
        if part := _intercepts(design, wide):
            codes = design.marginals[part.marginals[0]].values(columns)
            found = replace(found, groups=_whitening(codes, weights, theta[part.name]))
        held = frozenset(each.name for each in wide if each is not part)
        z = z - design.offset(columns) - posterior.mean(columns, held)

        S = np.vstack([design.null(columns).T, np.ones((int(design.centres is not None), len(z)))])
        fixed = scipy.linalg.orth(found.whitened(S).T).T
        z = found.whitened(z[None])[0]
        narrow = replace(design, subspaces=tuple(p for p in design.subspaces if p not in wide))
        written = [
            (found.whitened(Z), float(theta[part.name]))
            for part, Z in zip(narrow.subspaces, _features(data, narrow, columns), strict=True)
        ]
        z = z - matmul(matmul(fixed, z), fixed)
        return replace(found, holds_terms=bool(held), z=z, fixed=fixed, written=tuple(written))

    @cached_property
    def _root(self) -> Array:
        return np.sqrt(self.weights)

    def _within_groups(self, X: Array) -> Array:
        return X if self.groups is None else X - (X @ self.groups.T) @ self.groups

    def whitened(self, X: Array) -> Array:
        """Return some features (width, rows) as they are where the errors are independent."""
        return self._within_groups(X * self._root)

    def scores(self, residuals: Array) -> Array:
        """Return each row's score, given the `whitened` residuals."""
        return self._root * self._within_groups(residuals[None])[0]


def _whitening(codes: Array, weights: Array, theta: float) -> scipy.sparse.csr_array:
    """Return U such that (I - U'U)² is the inverse covariance of rows with random intercepts."""
    totals = np.bincount(codes, weights)
    taken = 1 - 1 / np.sqrt(1 + theta * totals)
    entries = np.sqrt(weights * taken[codes] / totals[codes])
    return scipy.sparse.csr_array((entries, (codes, np.arange(len(codes)))))


def _features(data: Dataset, design: Design, columns: Columns) -> list[Array]:
    """Return the features of each subspace of a design, at the ranks that a fit begins with."""
    if not design.subspaces:
        return []
    truncation = Truncation(replace(data, design=design))
    features = truncation.feature_map(truncation.first_ranks(is_sparing=True))
    X = features.matrix(columns, design.everything)[data.n_fixed :]
    return np.split(X, np.cumsum(features.ranks)[:-1])
