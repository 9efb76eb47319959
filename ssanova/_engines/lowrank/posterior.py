"""The low-rank posterior: a ridge regression, with the prior variance of what it leaves out."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssanova._data.rows import Columns, Rows, count, take
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design, Selection
from ssanova._design.effects import Averages, Effect
from ssanova._engines.lowrank.compiled import passes as compiled
from ssanova._engines.lowrank.effects import LowRankEffect, averages_over
from ssanova._engines.lowrank.feature_map import FeatureMap
from ssanova._engines.lowrank.reduced import Reduced
from ssanova._engines.posterior import Selected
from ssanova._engines.protocol import Shift
from ssanova._linalg import (
    Array,
    cholesky_of_identity_plus,
    gram,
    matmul,
    slices,
    solve_lower,
    times_lower,
)

# Past this θ_i tr Q_i, the kernel less its features is mostly rounding error.
_TAIL_CEILING = 1e11
_PRIOR_ROWS = 2**14  # whose prior variances are computed at once, for the cache


@dataclass(frozen=True)
class LowRankPosterior:
    """f = φ'd + z'β.

    The variance is that of the ridge regression, plus the prior variance θ_i (R_i - z_i'z_i) of
    the tail that the features leave out, which the data hardly reduce. That tail also covers
    extrapolation, and groups that the fit has not seen.
    """

    features: FeatureMap
    theta: Array
    d: Array
    beta: Array
    reduced: Reduced

    engine = "lowrank"
    angles = np.empty(0)

    @property
    def ranks(self) -> Array:
        return self.features.ranks

    @property
    def design(self) -> Design:
        return self.features.design

    @property
    def coefficients(self) -> Array:
        """The coefficient of each of the features, those of S included."""
        return np.concatenate([matmul(self.features.null_triangle, self.d), self.beta])

    def mean(self, columns: Columns, selection: Selection) -> Array:
        design, features = self.design, self.features
        if selection == design.everything and (kept := features.kept(columns)):
            return np.concatenate([matmul(self.coefficients, X) for _, X in kept])
        active = frozenset(design.subspaces[i].name for i in design.active(self.theta, selection))
        beta, fixed = self.beta * features.mask(active), selection & {p.name for p in design.fixed}
        if (terms := features.compiled(columns, active | fixed)) and terms.is_tabular:
            dense, coefficients = terms.dense_features, np.append(self.d, beta)
            terms = replace(terms, transform=np.c_[self.d[dense]], dense_features=dense[:1])
            coefficients[dense[:1]] = 1  # of the one column into which the dense ones are summed
            return compiled.linear_form(terms, coefficients)
        values = design.fixed_values(columns, self.d, fixed)
        if not active:
            return values
        return values + features.evaluate(columns, active, np.append(0 * self.d, beta))

    def priors(self, selection: Selection, tail: bool) -> list[int]:
        traces = self.reduced.traces
        active = self.design.active(self.theta, selection) if tail else []
        return [i for i in active if self.theta[i] * traces[i] < _TAIL_CEILING]

    @cached_property
    def _decomposition(self) -> tuple[Array, Array]:
        return self.reduced.factor(self.theta)

    def plus(self, phi: Array, z: Array) -> Array:
        """Return ``plus`` for whitened unpenalised parts φ and features z."""
        return self.reduced.plus(self._decomposition, phi, z)

    def covariance_roots(
        self, columns: Columns, selection: Selection, tail: bool
    ) -> tuple[Array, Array]:
        phi, z, minus = self.selected(columns, selection, tail)
        return self.plus(phi, z), minus

    def selected(self, columns: Columns, selection: Selection, tail: bool) -> tuple[Array, ...]:
        """Return the whitened φ, the features z and ``minus`` of a sum of parts."""

        def split(features: FeatureMap, selection: Selection) -> list[Array]:
            return np.split(features.matrix(columns, selection), [len(self.d)])

        phi, z = split(self.features, selection)
        tails = frozenset(self.design.subspaces[i].name for i in self.priors(selection, tail))
        wider = self.features.wider if tails else self.features
        explained = z if wider.width == self.features.width else split(wider, tails)[1]
        root = np.repeat(np.sqrt(self.theta), wider.ranks)[:, None]
        return phi, z, (root * explained)[wider.mask(tails)]

    def at(self, x: Array) -> "LowRankPosterior":
        return replace(self, theta=x)

    def has_eigenvalues(self, subspaces: Array) -> bool:
        return True

    def sum_of(self, selection: Selection) -> Selected:
        return Selected(self, selection)

    def averages(self, data: Dataset) -> Averages:
        return averages_over(self.features, data)

    def effect(self, effect: Effect, averages: Averages) -> LowRankEffect:
        return LowRankEffect(self, effect, averages)

    def shifted(self, points: Columns, loadings: Array, move: Array) -> Shift:
        root, L = self._decomposition
        plus = matmul(self.covariance_roots(points, self.design.everything, False)[0], loadings)
        scaled = solve_lower(L, plus[len(self.d) :], transpose=True)
        d = self.d + matmul(matmul(plus, move), self.fixed_root())
        moved = replace(self, d=d, beta=self.beta + root * matmul(scaled, move))
        overlap = matmul(self.beta / np.where(root > 0, root, 1), scaled)
        return Shift(moved, gram(plus) - gram(scaled), overlap)

    def fixed_root(self) -> Array:
        phi = solve_lower(self.features.null_triangle.T, np.eye(len(self.d)))
        return self.plus(phi, np.zeros((len(self.beta), len(self.d))))

    def root(self, given_d: bool = False) -> Array:
        """Return the lower triangular P for which P'P is the covariance of all the coefficients."""
        M, identity = len(self.d), np.eye(self.features.width)
        if not given_d:
            return self.plus(identity[:M], identity[M:])
        root, G = self.reduced.scaled(self.theta)
        L = cholesky_of_identity_plus(G + gram(self.reduced.C * root))
        return np.pad(solve_lower(L, np.diag(root)), (M, 0))

    @cached_property
    def _covariance(self) -> Array:
        return gram(self.root())

    def leverage(self, rows: Rows, given_d: bool = False) -> Array:
        features, result = self.features, np.empty(len(rows))
        if terms := features.compiled_squares(rows, self.design.everything):
            V = gram(self.root(given_d)) if given_d else self._covariance
            return rows.weights * compiled.quadratic_form(terms, features.fixed.mixed(V, back=True))
        P = self.root(given_d)
        for chunk, X in features.in_chunks(rows):
            plus = times_lower(P, X)
            result[chunk] = np.einsum("ij,ij->j", plus, plus)
        return rows.weights * result

    def quick_variance(self, columns: Columns, selection: Selection) -> Array | None:
        design, features, M = self.design, self.features, len(self.d)
        unit = np.broadcast_to(1.0, count(columns))
        if not (terms := features.compiled_squares(Rows(columns, unit, unit), selection)):
            return None
        mask = np.append(np.ones(M), features.mask(selection))
        V = features.fixed.mixed(self._covariance * mask * mask[:, None], back=True)
        found = compiled.quadratic_form(terms, V)
        if tails := self.priors(selection, tail=True):
            wider, names = features.wider, frozenset(design.subspaces[i].name for i in tails)
            theta = np.append(np.zeros(M), np.repeat(self.theta, wider.ranks) * wider.mask(names))
            terms = replace(terms, products=wider.selected(names), dense_features=np.arange(0))
            found -= compiled.weighted_squares(terms, theta)
            for chunk in slices(len(found), _PRIOR_ROWS):
                prepared = design.prepare(take(columns, chunk), tails)
                found[chunk] += design.combined_kernel(prepared, prepared, self.theta, tails)
        return found
