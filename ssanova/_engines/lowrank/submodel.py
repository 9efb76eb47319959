"""Take an effect, and some columns, out of a low-rank problem without a pass over the rows."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ssanova._data.rows import Columns, take
from ssanova._data.schema import ONES
from ssanova._design.effects import Averages, Effect
from ssanova._engines.lowrank.effects import effect_features
from ssanova._engines.lowrank.feature_map import FeatureMap
from ssanova._engines.lowrank.problem import FeatureProblem
from ssanova._linalg import Array, add_product, matmul, solve_lower, thin_qr

# The points at which an effect is matched by features: enough to see each level and each wiggle.
_POINTS_PER_FEATURE, _FEWEST_POINTS = 8, 1_000
_DEPENDENT = 1e-11  # a singular value of columns of unit length that is only rounding


def _spread(points: Columns, keys: list[str], size: int) -> Columns:
    """Return up to ``size`` of the points, which differ in these variables and span them."""
    table = np.column_stack([points[key] for key in keys])
    order = np.lexsort(table.T)
    distinct = order[np.append(True, np.diff(table[order], axis=0).any(axis=1))]
    return take(points, distinct[np.unique(np.linspace(0, len(distinct) - 1, size).astype(int))])


@dataclass(frozen=True)
class Substitution:
    """An effect as a combination of the columns of [S, Z] that read only its variables.

    ``matrix`` takes the coefficients of the ``sources`` to coefficients of those ``targets``.
    """

    targets: Array
    sources: Array
    matrix: Array

    @classmethod
    def of(
        cls, features: FeatureMap, effect: Effect, averages: Averages, points: Columns
    ) -> "Substitution":
        """Find the effect's combination of columns by least squares at some of the points."""
        design, keys = features.design, {ONES, *effect.keys}
        inside = frozenset(p.name for p in design.parts if {*design.keys({p.name})} <= keys)
        inside -= effect.parts
        fixed = np.array([p.name in inside for p in design.fixed for _ in p.columns], dtype=bool)
        targets = np.flatnonzero(np.append(fixed, features.mask(inside)))
        size = max(_POINTS_PER_FEATURE * len(targets), _FEWEST_POINTS)
        points = _spread(points, effect.keys, size)
        Z = features.matrix(points, inside)[len(fixed) :]
        X = np.vstack([design.null(points, inside).T, Z])[targets].T
        if design.centres is not None:  # a constant is then free, and needs no column
            X = np.column_stack([X, np.ones(len(X))])
        Z = effect_features(features, effect, averages, points)
        Y = np.vstack([effect.null(points, averages).T, Z])
        sources, lengths = np.flatnonzero(Y.any(axis=1)), np.linalg.norm(X, axis=0) + 1e-300
        if not len(sources):
            return cls(targets, sources, np.empty((len(targets), 0)))
        found = scipy.linalg.lstsq(X / lengths, Y[sources].T, _DEPENDENT, lapack_driver="gelsy")[0]
        return cls(targets, sources, (found / lengths[:, None])[: len(targets)])

    def among(self, kept: Array) -> "Substitution":
        """Return it for the marked columns of [S, Z] alone."""
        places, to, of = kept.cumsum() - 1, kept[self.targets], kept[self.sources]
        matrix = self.matrix[np.ix_(to, of)]
        return Substitution(places[self.targets[to]], places[self.sources[of]], matrix)

    def apply(self, A: Array) -> None:
        """Take the effect out of the columns of A, in place."""
        A[:, self.sources] -= matmul(A[:, self.targets], self.matrix)


class Columnwise:
    """The columns of [S, Z, y], each split into its coordinates in the span of S and a rest.

    ``along`` is (M, columns), and ``rest`` has the inner products of the rests. Keeping them apart
    saves the digits that a large mean of y, or of a column, would take. The pass summed S times
    the inverse of the ``whitener``, and y less that times ``ols``.
    """

    def __init__(
        self, problem: FeatureProblem, null_triangle: Array, ols: Array, whitener: Array
    ) -> None:
        reduced, M = problem.reduced, problem.n_fixed
        self._problem, y = problem, problem.along + matmul(reduced.R, ols)
        self.along = np.column_stack([null_triangle, reduced.C, y])
        self.rest = np.ascontiguousarray(np.pad(reduced.G.T, (M, 1)))
        self.rest[-1, M:] = self.rest[M:, -1] = np.append(problem.b, problem.total)
        self._in_sums, self._changes = (whitener, ols), list[Substitution]()

    def subtract(self, change: Substitution) -> None:
        """Take from each of the sources its combination of the targets."""
        self._changes.append(change)
        for A in (self.along, self.rest, self.rest.T):
            change.apply(A)

    def problem(self, columns: Array, subspaces: Array) -> FeatureProblem:
        """Return the problem with the marked columns of S, and the marked subspaces."""
        whole = self._problem
        kept = np.concatenate([columns, np.repeat(subspaces, whole.reduced.ranks), [True]])
        along, rest = self.along[:, kept], self.rest[kept].compress(kept, axis=1)
        _conditioned(int(columns.sum()), along, rest, rest.T)
        add_product(rest, along.T, along)
        return FeatureProblem.of(rest.T, whole.reduced.ranks[subspaces], whole.n, whole.magnitude)

    def basis(self, columns: Array) -> Array:
        """Return the columns of `problem`, with every subspace, in those that the pass summed."""
        (whitener, ols), T, M = self._in_sums, np.eye(len(self.rest)), len(columns)
        T[:M, :M], T[:M, -1] = whitener, ols
        for change in self._changes:
            change.apply(T)
        kept = np.append(columns, np.ones(len(T) - M, dtype=bool))
        _conditioned(int(columns.sum()), self.along[:, kept], T := T[:, kept])
        return T


def _conditioned(M: int, along: Array, *others: Array) -> None:
    """In place, make the first M columns orthonormal along S, and take them out of the last."""
    F, R = thin_qr(along[:, :M])
    shares = matmul(F.T, along[:, -1])
    for A in (along, *others):
        A[:, :M] = solve_lower(R.T, A[:, :M].T).T
        A[:, -1] -= matmul(A[:, :M], shares)
