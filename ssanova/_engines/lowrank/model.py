"""The low-rank engine: one pass over the rows gives the Gram matrix of the features."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ssanova._data.rows import Columns, Rows, pick
from ssanova._design.collinearity import weighted_null
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design, Selection
from ssanova._engines.lowrank.cells import Cells
from ssanova._engines.lowrank.feature_map import FeatureMap
from ssanova._engines.lowrank.patches import GramSum, Patch
from ssanova._engines.lowrank.problem import FeatureProblem, Reduced
from ssanova._engines.posterior import Shift
from ssanova._linalg import Array, cholesky, gram, matmul, solve_lower
from ssanova._optimize.problem import Solution

# Past this θ_i tr Q_i, the kernel less its features is mostly rounding error.
_TAIL_CEILING = 1e11


def _pilot(data: Dataset) -> Array:
    """Regress the sample on whitened S. Taking that from y saves the digits of y + 1e8."""
    rows = data.survey.sample
    S = solve_lower(data.whitener.T, weighted_null(data.design, rows).T).T
    y = data.design.less_offset(rows) * np.sqrt(rows.weights)
    G = gram(S)
    L = cholesky(G + 1e-13 * G.diagonal().max(initial=0) * np.eye(len(G)))
    return solve_lower(L, solve_lower(L, matmul(y, S)), transpose=True)


def _patches(rows: Rows, features: FeatureMap, pilot: Array) -> Iterator[tuple[Patch, Array]]:
    """Yield patches and their weights. The last feature is y, less the offset and the pilot."""
    for positions, patch in features.observations(rows, features.design.less_offset(rows)):
        patch.X[-1] -= matmul(pilot, patch.X[: len(pilot)])
        yield patch, pick(rows.weights, positions)


def _magnitude(rows: Rows) -> float:
    return float(np.einsum("i,i,i->", rows.weights, rows.y, rows.y))


def _gram_pass(rows: Rows, features: FeatureMap, pilot: Array) -> tuple[Array, float]:
    if cells := Cells.choose(features, rows):
        return cells.gram(rows, features.design.less_offset(rows), pilot), _magnitude(rows)
    total = GramSum(features.width + 1)
    for patch, weights in _patches(rows, features, pilot):
        total.add(patch, weights)
    return total.total(), _magnitude(rows)


def _response_pass(rows: Rows, features: FeatureMap, pilot: Array) -> tuple[Array, float]:
    total = np.zeros(features.width + 1)
    for patch, weights in _patches(rows, features, pilot):
        patch.add_projection(total, weights * patch.X[-1])
    return total, _magnitude(rows)


def _add(a: tuple[Array, float], b: tuple[Array, float]) -> tuple[Array, float]:
    return a[0] + b[0], a[1] + b[1]


@dataclass(frozen=True)
class LowRankSetup:
    features: FeatureMap
    pilot: Array
    problem: FeatureProblem

    engine = "lowrank"

    @classmethod
    def of(cls, data: Dataset, features: FeatureMap) -> "LowRankSetup":
        pilot = _pilot(data)
        summarise = partial(_gram_pass, features=features, pilot=pilot)
        products, magnitude = data.source.fold(summarise, _add, "Gram matrix")
        reduced = Reduced.of(products[:-1, :-1], features.ranks)
        return cls(features, pilot, FeatureProblem(reduced, products[-1].copy(), data.n, magnitude))

    def fixed_triangle(self) -> Array:
        return matmul(self.problem.reduced.R, self.features.whitener)

    def reweighted(self, data: Dataset) -> "LowRankSetup":
        return LowRankSetup.of(data, self.features)

    def responding(self, data: Dataset) -> "LowRankSetup":
        pilot = _pilot(data)
        summarise = partial(_response_pass, features=self.features, pilot=pilot)
        response, magnitude = data.source.fold(summarise, _add, "response")
        problem = FeatureProblem(self.problem.reduced, response, data.n, magnitude)
        return replace(self, pilot=pilot, problem=problem)

    def posterior(self, solution: Solution) -> "LowRankPosterior":
        d = solve_lower(self.features.whitener.T, solution.d + self.pilot, transpose=True)
        return LowRankPosterior(
            self.features, solution.theta, d, solution.coefficients, self.problem.reduced
        )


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

    @property
    def design(self) -> Design:
        return self.features.design

    def mean(self, columns: Columns, selection: Selection) -> Array:
        design = self.design
        beta = np.append(np.zeros(len(self.d)), self.beta * self.features.mask(selection))
        values = design.fixed_values(columns, self.d, selection - {p.name for p in design.offsets})
        if active := frozenset(
            design.subspaces[i].name for i in design.active(self.theta, selection)
        ):
            values += self.features.evaluate(columns, active, beta)
        return values

    def priors(self, selection: Selection, tail: bool) -> list[int]:
        traces = self.reduced.traces
        active = self.design.active(self.theta, selection) if tail else []
        return [i for i in active if self.theta[i] * traces[i] < _TAIL_CEILING]

    @cached_property
    def _decomposition(self) -> tuple[Array, Array]:
        root, H = self.reduced.scaled(self.theta)
        H[np.diag_indices_from(H)] += 1
        return root, cholesky(H)

    def _plus(self, phi: Array, z: Array) -> Array:
        """Return ``plus`` for whitened unpenalised parts φ and features z."""
        root, L = self._decomposition
        psi = solve_lower(self.reduced.R.T, phi)
        return np.vstack([psi, solve_lower(L, root[:, None] * (z - matmul(self.reduced.C.T, psi)))])

    def factors(self, columns: Columns, selection: Selection, tail: bool) -> tuple[Array, Array]:
        def selected(features: FeatureMap, selection: Selection) -> list[Array]:
            phi, z = np.split(
                features.patch(columns, selection).dense(features.width), [len(self.d)]
            )
            return [phi, z * features.mask(selection)[:, None]]

        phi, z = selected(self.features, selection)
        tails = frozenset(self.design.subspaces[i].name for i in self.priors(selection, tail))
        wider = self.features.wider if tails else self.features
        explained = z if wider.width == self.features.width else selected(wider, tails)[1]
        root = np.repeat(np.sqrt(self.theta), wider.ranks)[:, None]
        return self._plus(phi, z), (root * explained)[wider.mask(tails)]

    def shifted(self, points: Columns, loadings: Array, move: Array) -> Shift:
        root, L = self._decomposition
        plus = matmul(self.factors(points, self.design.everything, False)[0], loadings)
        scaled = solve_lower(L, plus[len(self.d) :], transpose=True)
        d = self.d + matmul(matmul(plus, move), self.fixed_root())
        moved = replace(self, d=d, beta=self.beta + root * matmul(scaled, move))
        overlap = matmul(self.beta / np.where(root > 0, root, 1), scaled)
        return Shift(moved, gram(plus) - gram(scaled), overlap)

    def fixed_root(self) -> Array:
        phi = solve_lower(self.features.whitener.T, np.eye(len(self.d)))
        return self._plus(phi, np.zeros((len(self.beta), len(self.d))))

    @cached_property
    def _covariance(self) -> Array:
        return gram(self._plus(*np.split(np.eye(self.features.width), [len(self.d)])))

    def leverage(self, rows: Rows) -> Array:
        result = np.empty(len(rows))
        for positions, patch in self.features.observations(rows):
            result[positions] = patch.quadratic(self._covariance)
        return rows.weights * result
