"""The penalised least-squares problem of an `Arrow` of cross-products."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from ssanova._design.principal_axes import ChainRule, PrincipalAxes
from ssanova._engines.blocks.derivatives import Corner, PairSums, pair_sums
from ssanova._engines.blocks.elimination import Eliminated, Elimination, times
from ssanova._engines.blocks.layout import Arrow, Layout
from ssanova._engines.lowrank.problem import NEAR_ZERO, FeatureProblem
from ssanova._engines.lowrank.reduced import GRAM_ERROR
from ssanova._linalg import (
    EPS,
    Array,
    add_to_diagonal,
    cholesky,
    log_determinant,
    matmul,
    solve_cholesky,
    solve_lower,
)
from ssanova._optimize.criteria import Criterion, Jet
from ssanova._optimize.problem import Evaluation, Solution, usable_traces
from ssanova._optimize.ray import Ray
from ssanova._optimize.search import start_values

_CEILING = 1e12  # of θ_i times a level's sum of squares; past it the complement is rounding error
_FIRST_LEVERAGE = 3.0  # of an average level at the start, whose effect is then a little shrunk
_EXACT_HESSIAN_FLOPS = 5e8  # of an evaluation, below which leaving some out saves little
_MANY_BLOCKS = 30  # from which some may be left out, as that is one part in the number of blocks
_ANGLE_FLOPS = 2e7  # what the interpreter's work on one angle's derivatives is worth
_SCALING_STEP = 1e-3  # in the logarithm of all of θ, for the Hessians of GCV and UBRE


def corner_owners(layout: Layout, n_fixed: int) -> Array:
    """Return the subspace of each column of the corner, or -1 for S and the response."""
    population = layout.map_owners[layout.population_features]
    return np.concatenate([layout.crossed_owners, np.full(n_fixed, -1), population, [-1]])


class BlockProblem:
    """A `Problem` whose θ is followed by the angles of any correlated random effects.

    Parameters
    ----------
    magnitude : y'y before any part of y was subtracted to save digits.
    kept : marks the subspaces that it has, if not all.
    """

    def __init__(
        self, layout: Layout, products: Arrow, n: float, magnitude: float, kept: Array | None = None
    ) -> None:
        self.layout, self.products, self.n, self.magnitude = layout, products, n, magnitude
        crossed, is_random = len(layout.crossed_owners), layout.is_random
        self.kept = np.ones(len(is_random), dtype=bool) if kept is None else kept
        self.axes = PrincipalAxes.of(layout.design, kept)
        self.parameters = self.axes.parameters
        # Without random effects, which is what gives S'S and the rounding error of y.
        corner, ranks = products.corner[crossed:, crossed:], layout.population.ranks
        self.plain = FeatureProblem.of(corner, ranks, n, magnitude)
        self.n_fixed, self.is_noiseless = self.plain.n_fixed, self.plain.is_noiseless
        self.total, self.floor = self.plain.total, self.plain.floor
        self.owners = corner_owners(layout, self.n_fixed)
        q, p = np.array([len(slab.owners) for slab in layout.slabs]), float(len(self.owners))
        self.cost = 3 * p**3 + (3 * p + 2 * q.max(initial=0) + 100) * p * layout.n_eliminated
        self.cost += _ANGLE_FLOPS * len(self.parameters)
        n_blocks = sum(slab.size for slab in layout.slabs)
        self.exact_hessian = self.cost < _EXACT_HESSIAN_FLOPS or n_blocks < _MANY_BLOCKS

        whole, projected = self._traces()
        whole[~is_random] = self.plain.traces
        self.levels = layout.ranks / layout.features.ranks
        usable = usable_traces(projected, whole, self.is_noiseless)
        usable[~is_random] = self.plain.kernel_traces
        self.traces = np.maximum(whole, 1e-250)
        ceiling = _CEILING * self.levels / self.traces
        ceiling[~is_random] = self.plain.ceiling
        for group in self.axes.groups:  # an axis may turn, so only all of them can lie inside S
            usable[list(group.subspaces)] = usable[list(group.subspaces)].mean()
        self.kernel_traces, self.ceiling = usable[self.kept], ceiling[self.kept]

    def _traces(self) -> tuple[Array, Array]:
        """Return tr Z_i'Z_i of each random effect, before and after its projection off S."""
        layout, (_, border, corner), k = self.layout, self.products, len(self.kept)
        crossed = len(layout.crossed_owners)
        owners, S = layout.owners[: len(border) + crossed], np.s_[crossed : crossed + self.n_fixed]
        with_S = np.vstack([border[:, S], corner[:crossed, S]])
        along = solve_lower(self.plain.reduced.R.T, with_S.T)
        whole = np.bincount(owners, self.random_squares, k)
        explained = np.bincount(owners, np.sum(along**2, axis=0), k)
        return whole, whole * (1 - 2 * GRAM_ERROR) - explained

    @property
    def random_squares(self) -> Array:
        """z'z for each feature of the random effects."""
        starts, places = self.layout.within_blocks
        crossed = self.products.corner.diagonal()[: len(self.layout.crossed_owners)]
        return np.append(self.products.blocks[starts + places], crossed)

    def start_values(self, criterion: Criterion, free: Array) -> Array:
        """Give each level a modest leverage, and the population the paper's start beside that."""
        theta, is_random = np.zeros(len(self.kept)), self.layout.is_random
        theta[self.kept] = free * (_FIRST_LEVERAGE * self.levels / self.traces)[self.kept]
        for group in self.axes.groups:  # between equal variances, an angle would have no gradient
            theta[list(group.axes)] /= 2.0 ** np.arange(len(group.axes))
        if (is_free := theta[~is_random] > 0).any():
            x = np.append(theta[self.kept], np.zeros(len(self.parameters)))
            theta[~is_random] = start_values(self.factor(x).population, criterion, is_free)
        return theta[self.kept]

    def ray(self, theta: Array) -> Ray:
        raise NotImplementedError("no one decomposition serves every multiple of θ")

    def with_exact_hessian(self) -> "BlockProblem":
        other = copy(self)
        other.exact_hessian = True
        return other

    def subsample(self) -> None:
        """Fewer rows would leave most levels with none."""

    def factor(self, theta: Array) -> "BlockFactorisation":
        return BlockFactorisation(self, theta)


def _back_substitute(eliminated: Eliminated, residual: Array) -> Array:
    """Return a slab's scaled coefficients, given the combination of the corner that it must fit."""
    pulls = matmul(eliminated.border.reshape(-1, len(residual)), residual)
    pulls = pulls.reshape(eliminated.slab.size, -1, 1)
    return times(eliminated.inverse.swapaxes(1, 2), pulls)[..., 0]


class BlockFactorisation:
    """A `BlockProblem` at one θ, with its angles."""

    def __init__(self, problem: BlockProblem, x: Array) -> None:
        self._problem, self._x, layout = problem, x, problem.layout
        theta, self._angles = np.zeros(len(problem.kept)), x[problem.kept.sum() :]
        theta[problem.kept] = x[: problem.kept.sum()]
        self._given, self._theta = theta, np.maximum(theta, NEAR_ZERO / problem.traces)
        turns = problem.axes.turns(self._angles)
        self._blocks = Elimination(layout, problem.products, problem.owners, self._theta, turns)
        self._complement = C = self._blocks.complement()

        self._corner = corner = self._factored(np.arange(len(C) - 1))
        b = corner.root * C[-1, :-1]
        self._in_corner = gamma = solve_cholesky(corner.L, b)
        residual = np.append(-corner.root * gamma, 1.0)
        self._in_blocks = [_back_substitute(slab, residual) for slab in self._blocks.slabs]
        floor = problem.floor
        self._penalised = max(C[-1, -1] - float(matmul(b, gamma)), 0.0) + floor

        penalties = self._by_subspace(self._scaled**2)
        coefficients = self._scaled * np.sqrt(theta)[self._owners]
        rss, kept = max(self._penalised - penalties.sum(), floor), problem.kept
        d, cQc = gamma[corner.owners < 0], penalties / self._theta
        self.solution = Solution(theta[kept], d, coefficients, rss, cQc[kept], self._angles)

    def _factored(self, columns: Array) -> Corner:
        """Factorise some columns of the Schur complement, with the prior of their features."""
        owners = self._problem.owners[columns]
        root = np.where(owners < 0, 1.0, np.sqrt(self._theta[owners]))
        G = self._complement.take(columns, axis=0).take(columns, axis=1) * np.outer(root, root)
        L = cholesky(add_to_diagonal(G.copy(), 1.0 * (owners >= 0)))
        return Corner(columns, owners, root, G, L)

    @cached_property
    def _scaled(self) -> Array:
        """The coefficients of all the features over √θ, in the order of the layout."""
        in_corner = self._in_corner[self._corner.owners >= 0]
        return np.concatenate([*(scaled.ravel() for scaled in self._in_blocks), in_corner])

    @property
    def _owners(self) -> Array:
        return self._problem.layout.owners

    def _by_subspace(self, values: Array) -> Array:
        return np.bincount(self._owners, values, len(self._theta))

    @property
    def log_determinant(self) -> float:
        fixed = log_determinant(self._problem.plain.reduced.R)
        return self._blocks.log_determinant + log_determinant(self._corner.L) - fixed

    @cached_property
    def population(self) -> FeatureProblem:
        """The problem of the population's terms, with the random effects held at this θ."""
        problem, ranks = self._problem, self._problem.layout.population.ranks
        return FeatureProblem.of(self._blocks.crossed[2], ranks, problem.n, problem.magnitude)

    def ray(self, direction: Array) -> Ray:
        """The direction must be zero for every random effect."""
        in_population, whole = ~self._problem.layout.is_random, np.zeros(len(self._theta))
        whole[self._problem.kept] = direction
        return self.population.factor(self._given[in_population]).ray(whole[in_population])

    @cached_property
    def _chain(self) -> ChainRule:
        return self._problem.axes.chain(self._given, self._angles)

    def _jet(self, value: float, gradient: Array, hessian: Array) -> Jet:
        """Turn scaled derivatives by pair into those in the problem's θ and angles."""
        pairs, slopes, curvatures = self._chain
        sizes = np.sqrt(self._theta)[pairs].prod(axis=1)
        gradient, slopes = gradient / sizes, slopes[self._is_parameter]
        H = (slopes / sizes) @ hessian @ (slopes / sizes).T
        place = np.cumsum(self._is_parameter) - 1
        for i, j, entries in curvatures:
            a, b = place[i], place[j]
            H[a, b] = H[b, a] = H[a, b] + entries @ gradient
        return Jet(value, slopes @ gradient, H)

    @property
    def _is_parameter(self) -> Array:
        return np.append(self._problem.kept, np.ones(len(self._angles), dtype=bool))

    def cross_products(self, other: "BlockFactorisation") -> Array:
        pairs, u, v, owners = self._chain.pairs, self._scaled, other._scaled, self._owners
        sums = np.array([u[owners == a] @ v[owners == b] for a, b in pairs])
        return self._jet(0.0, sums, np.zeros((len(sums), len(sums)))).gradient

    def _sums(self, corner: Corner, is_exact: bool) -> PairSums:
        scaled = self._in_blocks, self._in_corner[corner.columns]
        return pair_sums(self._blocks.slabs, corner, self._chain.pairs, scaled, is_exact)

    def _restricted(self, is_exact: bool) -> Evaluation:
        """Return REML's misfit and log determinant, with their derivatives."""
        problem, sums, corner = self._problem, self._sums(self._corner, is_exact), self._corner
        misfit = self._jet(self._penalised, -sums.squares, 2 * sums.products)
        complexity = self._jet(self.log_determinant, sums.traces, -sums.trace_products)
        k, squares = len(self._theta), self._blocks.squares
        trace_PQ = (np.maximum(sums.traces[:k], 0) / self._theta)[problem.kept]
        scaled = squares[:-1] * corner.root**2
        misfit_error = 8 * EPS * (squares[-1] + float(matmul(scaled, self._in_corner**2)))
        pivots = np.sum(scaled / corner.L.diagonal() ** 2)
        error = 8 * EPS * (pivots + abs(complexity.value) + len(self._owners))
        return Evaluation(self.solution, trace_PQ, misfit, complexity, misfit_error, error)

    def evaluate(self, method: str) -> Evaluation:
        """Return the parts of the criterion.

        Along a common multiple of θ, the slope of REML's log determinant is tr A - M, and that of
        its misfit is minus the penalty. So REML's derivatives also give GCV its own.
        """
        is_exact = self._problem.exact_hessian or method not in ("reml", "ml")
        found = self._restricted(is_exact)
        if method == "reml":
            return found
        if method == "ml":
            corner = self._factored(np.flatnonzero(self._corner.owners >= 0))
            sums = self._sums(corner, is_exact)
            logdet = self._blocks.log_determinant + log_determinant(corner.L)
            return replace(found, complexity=self._jet(logdet, sums.traces, -sums.trace_products))
        is_ratio = np.arange(len(self._x)) < len(self.solution.theta)
        growth, along = np.exp(_SCALING_STEP * is_ratio), self._x * is_ratio
        further = self._problem.factor(self._x * growth)._restricted(is_exact)

        def slope(here: Jet, there: Jet) -> Jet:
            hessian = (there.hessian * np.outer(growth, growth) - here.hessian) / _SCALING_STEP
            gradient = is_ratio * here.gradient + here.hessian @ along
            return Jet(float(here.gradient @ along), gradient, hessian)

        rss = found.misfit.plus(slope(found.misfit, further.misfit))
        rss = rss._replace(value=self.solution.rss)
        trace = slope(found.complexity, further.complexity)._replace(value=found.trace)
        return replace(found, misfit=rss, complexity=trace)
