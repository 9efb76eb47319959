"""The posterior of a chain.

The smoother gives g, the spline with its polynomials. The model's f is g less Σ λ_r k_r, where λ_r
is the integral of g's r-th derivative, and those λ belong to d. An effect also loses the mean of g
over the rows. These m + 1 *totals* and Z's coefficients make up ``plus``, and the rest is in the
``prior``.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssanova._data.rows import Columns, Rows, count, take
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design, Selection
from ssanova._design.effects import Average, Averages, Effect
from ssanova._engines.banded.chain import Chain, Eliminated, LoneSpline, kernels
from ssanova._engines.banded.problem import NEAR_ZERO, kernel_trace
from ssanova._engines.banded.states import Points, StateCovariance, totals_of
from ssanova._engines.posterior import variance
from ssanova._engines.protocol import Process
from ssanova._linalg import EPS, Array, matmul, slices, solve_lower

_CHUNK_ROWS = 2**16  # predicted at once, so that their weights on the states stay small


@dataclass(frozen=True)
class ChainPosterior:
    """A `Posterior` that is solved from its chain when it is first asked."""

    design: Design
    theta: Array
    chain: Chain

    engine = "exact"
    angles = np.empty(0)
    ranks = None

    @cached_property
    def lone(self) -> LoneSpline:
        if (lone := LoneSpline.of(self.design)) is None:
            raise ValueError("a chain needs a design with one spline")
        return lone

    @cached_property
    def _theta(self) -> float:
        return max(float(self.theta[0]), NEAR_ZERO / kernel_trace(self.chain, self.lone.process))

    @cached_property
    def solved(self) -> Eliminated:
        return self.chain.eliminated(self.lone.process, self._theta, keeps=True)

    @cached_property
    def _loadings(self) -> Array:
        """The loadings of the `totals` on the states, (sites, m, m + 1)."""
        return totals_of(self.chain, self.lone.process)

    @cached_property
    def totals(self) -> Array:
        """The totals of the spline that is fitted to each column, (m + 1, c)."""
        loadings = self._loadings.reshape(-1, self._loadings.shape[2])
        return matmul(loadings.T, self.solved.smoothed.reshape(len(loadings), -1))

    @cached_property
    def d(self) -> Array:
        d = self.chain.basis @ np.append(self.solved.gamma, 1.0)
        d[self.lone.polynomials] += self.totals[:-1] @ self.solved.residual
        return d

    @cached_property
    def covariance(self) -> StateCovariance:
        return StateCovariance(self.chain, self.lone.process, self._theta, self.solved.kept)

    @cached_property
    def whitened(self) -> tuple[Array, Array, Array]:
        """A root of the totals' covariance, its inverse, and their covariance with the states."""
        kept, loadings, m = self.solved.kept, self._loadings, self.lone.spline.m
        with_states = kernels().back_substitute(kept, kernels().forward_substitute(kept, loadings))
        V = matmul(loadings.reshape(-1, m + 1).T, with_states.reshape(-1, m + 1))
        V[0, 0] += self.covariance.of_integral()
        size = np.sqrt(V.diagonal())
        values, vectors = np.linalg.eigh(V / size / size[:, None])
        root = np.sqrt(np.maximum(values, 100 * EPS))
        return size[:, None] * vectors * root, (vectors / root).T / size, with_states

    def plus(self, on_d: Array, on_totals: Array, points: Points | None) -> tuple[Array, Array]:
        """Return ``plus`` and ``minus`` of on_d'd + on_totals'totals, and of g at any points."""
        (L, inverse, with_states), solved, m = self.whitened, self.solved, self.lone.spline.m
        on_totals = on_totals + np.pad(on_d[self.lone.polynomials], ((0, 1), (0, 0)))
        on_gamma = self.chain.basis[:, :-1].T @ on_d - self.totals[:, :-1].T @ on_totals
        minus = np.zeros((0, on_d.shape[1]))
        plus = L.T @ on_totals
        if points is not None:
            on_gamma -= points.of(solved.smoothed)[:, :-1].T
            bridges = np.eye(m + 1, 1) * self.covariance.with_integral(points)
            minus = inverse @ (points.of(with_states).T + bridges)
            plus = plus + minus
        return np.vstack([solve_lower(solved.L, on_gamma), plus]), minus

    def fixed_root(self) -> Array:
        M = len(self.chain.basis)
        return self.plus(np.eye(M), np.zeros((self.lone.spline.m + 1, M)), None)[0]

    def sum_of(self, selection: Selection) -> Process:
        has_spline = self.design.subspaces[0].name in selection
        return ChainProcess(self, selection, (), (1, 0) if has_spline else (0, 0))

    def effect(self, effect: Effect, averages: Averages) -> Process:
        shares = [summand.modes[0].value for summand in effect.of(self.design.subspaces[0])]
        return ChainProcess(self, effect, averages, tuple(np.sum([(0, 0), *shares], axis=0)))

    def mean(self, columns: Columns, selection: Selection) -> Array:
        return self.sum_of(selection).mean(columns)

    def leverage(self, rows: Rows, given_d: bool = False) -> Array:
        return rows.weights * variance(self.sum_of(self.design.everything), [(1.0, rows.columns)])

    def at(self, x: Array) -> "ChainPosterior":
        return replace(self, theta=x)

    def has_eigenvalues(self, subspaces: Array) -> bool:
        return False

    def averages(self, data: Dataset) -> Averages:
        columns, shares = data.rows.columns, data.rows.weights / data.rows.weights.sum()
        means = (
            matmul(shares, marginal.space.null(marginal.values(columns)))
            for marginal in self.design.marginals
        )
        return tuple(Average(mean, mean) for mean in means)


@dataclass(frozen=True)
class ChainProcess:
    """A sum of parts or an effect, with ``shares`` of the spline at a point and of its mean."""

    posterior: ChainPosterior
    parts: Selection | Effect
    averages: Averages
    shares: tuple[int, ...]

    @property
    def _used(self) -> tuple[int, ...]:
        """The shares, or none of a spline that was dropped."""
        return self.shares if self.posterior.theta[0] else (0, 0)

    def _functionals(self, columns: Columns) -> tuple[Array, Array, Points | None]:
        """Return the loadings on d and on the totals, and the points of any g."""
        posterior, (at_point, of_mean) = self.posterior, self._used
        lone, on_totals = posterior.lone, np.zeros((posterior.lone.spline.m + 1, count(columns)))
        if isinstance(self.parts, Effect):
            on_d = self.parts.null(columns, self.averages).T
        else:
            on_d = posterior.design.null(columns, self.parts).T
        if at_point:
            x = posterior.design.marginals[lone.marginal].values(columns)
            on_totals[0], on_totals[1:-1] = -1, -lone.spline.null(x).T
        if of_mean:
            in_mean = np.concatenate([[-1], -self.averages[lone.marginal].null, [1]])
            on_totals += of_mean * in_mean[:, None]
        return on_d, on_totals, self.prepare(columns, True)

    def mean(self, columns: Columns) -> Array:
        posterior, values = self.posterior, np.empty(count(columns))
        for chunk in slices(len(values), _CHUNK_ROWS):
            on_d, on_totals, points = self._functionals(take(columns, chunk))
            totals = posterior.totals @ posterior.solved.residual
            values[chunk] = matmul(posterior.d, on_d) + matmul(totals, on_totals)
            if points is not None:
                values[chunk] += points.of(posterior.solved.states[..., None])[:, 0]
        return values

    def covariance_roots(self, columns: Columns, tail: bool) -> tuple[Array, Array]:
        return self.posterior.plus(*self._functionals(columns))

    def prepare(self, columns: Columns, tail: bool) -> Points | None:
        if not self._used[0]:
            return None
        lone = self.posterior.lone
        return Points.at(self.posterior.chain, lone.process, lone.unit(columns))

    def prior(self, a: Points, b: Points, tail: bool) -> Array:
        return self.posterior.covariance.between(a, b)

    def quick_variance(self, columns: Columns) -> None:
        return None

    def under(self, posterior: Any) -> "ChainProcess":
        return replace(self, posterior=posterior)
