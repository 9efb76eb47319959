"""A quadratic posed on features whose random effects are eliminated."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.effects import Averages, Effect
from ssanova._engines.blocks.layout import Arrow, Layout
from ssanova._engines.blocks.passes import cross_products
from ssanova._engines.blocks.posterior import BlockPosterior
from ssanova._engines.blocks.problem import BlockProblem
from ssanova._engines.lowrank.feature_map import FeatureMap
from ssanova._engines.lowrank.passes import LaggedSums, Sums, all_sums, ols_start
from ssanova._engines.lowrank.submodel import Columnwise, Substitution
from ssanova._engines.protocol import Submodels
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._linalg import Array, matmul, solve_lower
from ssanova._optimize.problem import Solution


@dataclass(frozen=True)
class BlockModel:
    """A `WorkingModel` whose response has lost S @ ``ols``, as a `LowRankModel`'s has."""

    layout: Layout
    quadratic: Quadratic
    ols: Array
    products: Array
    problem: BlockProblem
    lagged: LaggedSums | None = None

    @classmethod
    def of(cls, quadratic: Quadratic, layout: Layout) -> "BlockModel":
        """Pose a quadratic, in one pass over its rows."""
        ols = ols_start(quadratic.data)
        summarise = partial(cross_products, layout=layout, ols=ols)
        return cls.from_sums(layout, quadratic, ols, *all_sums(quadratic, summarise, layout.size))

    @classmethod
    def from_sums(
        cls, layout: Layout, quadratic: Quadratic, ols: Array, sums: Sums, lagged: LaggedSums | None
    ) -> "BlockModel":
        problem = BlockProblem(
            layout, layout.arrow(sums.products), quadratic.data.n, sums.magnitude
        )
        return cls(layout, quadratic, ols, sums.products, problem, lagged)

    @property
    def features(self) -> FeatureMap:
        return self.layout.features

    @property
    def ranks(self) -> Array:
        return self.layout.ranks

    @property
    def squares(self) -> Array:
        """z'z for each feature of the map; for a random effect, the largest over the levels."""
        layout, random = self.layout, self.problem.random_squares
        found = np.empty(len(layout.map_owners))
        found[layout.population_features] = self.problem.plain.reduced.G.diagonal()
        for grouping in layout.groupings:
            by_level = random[grouping.places(np.arange(len(grouping.first)))]
            found[grouping.features] = by_level.max(axis=0)
        return found

    def null_triangle(self) -> Array:
        return matmul(self.problem.plain.reduced.R, self.features.null_triangle)

    def reweighted(self, quadratic: Quadratic) -> "BlockModel":
        same_rows = quadratic.data is self.quadratic.data
        if same_rows and quadratic.correlation == self.quadratic.correlation:
            return self
        if not (same_rows and self.lagged and quadratic.correlation):
            return BlockModel.of(quadratic, self.layout)
        sums = self.lagged.at(quadratic.correlation)
        return self.from_sums(self.layout, quadratic, self.ols, sums, self.lagged)

    def responding(self, quadratic: Quadratic) -> "BlockModel":
        layout, ols, flat = self.layout, ols_start(quadratic.data), self.products.copy()
        summarise = partial(cross_products, layout=layout, ols=ols, only_response=True)
        sums = quadratic.independent.sum(summarise, "response")
        old, new = layout.arrow(flat), layout.arrow(sums.products)
        old.border[:, -1] = new.border[:, -1]
        old.corner[:, -1] = old.corner[-1] = new.corner[-1]
        return self.from_sums(layout, quadratic, ols, Sums(flat, sums.magnitude), None)

    def less(self, effect: Effect, averages: Averages) -> Submodels:
        layout, whole, population = self.layout, self.problem, self.layout.population
        columnwise = Columnwise(
            whole.plain, self.null_triangle(), self.ols, population.null_triangle
        )
        if effect.summands:
            effect = replace(effect, design=population.design)
            points = self.quadratic.data.summary.points
            columnwise.subtract(Substitution.of(population, effect, averages, points))

        def problem(columns: Array, subspaces: Array) -> BlockProblem:
            products = whole.products
            if effect.summands or not columns.all():
                products = _in_basis(products, columnwise.basis(columns))
            return BlockProblem(layout, products, whole.n, whole.magnitude, subspaces)

        return problem

    def posterior(self, solution: Solution) -> BlockPosterior:
        d = solve_lower(self.features.null_triangle.T, solution.d + self.ols, transpose=True)
        theta, angles, beta = solution.theta, solution.angles, solution.coefficients
        return BlockPosterior(self.layout, self.products, theta, angles, d, beta)


def _in_basis(products: Arrow, T: Array) -> Arrow:
    """Replace the last columns of the corner by their combinations T."""

    def combined(A: Array) -> Array:
        return np.hstack([A[:, : -len(T)], matmul(A[:, -len(T) :], T)])

    return Arrow(products.blocks, combined(products.border), combined(combined(products.corner).T))


def _magnitude(rows: Rows) -> float:
    return rows.total(rows.y**2)


def pose_like(posterior: BlockPosterior, quadratic: Quadratic, same_weights: bool) -> BlockModel:
    """Pose the quadratic of a finished fit on its features, and if it can on its cross-products."""
    if not same_weights:
        return BlockModel.of(quadratic, posterior.layout)
    sums = Sums(posterior.products, quadratic.independent.sum(_magnitude, "response"))
    return BlockModel.from_sums(posterior.layout, quadratic, ols_start(quadratic.data), sums, None)
