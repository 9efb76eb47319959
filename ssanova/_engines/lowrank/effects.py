"""Effects under the low-rank engine, where an average acts on the features of a marginal."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial, reduce
from typing import Any

import numpy as np

from ssanova._data.rows import Columns, count, take
from ssanova._design.averaged_kernels import AveragedKernels, EffectPoints
from ssanova._design.dataset import Dataset
from ssanova._design.effects import Average, Averages, Effect, Mode
from ssanova._engines.lowrank.feature_map import FeatureMap
from ssanova._engines.lowrank.products import marginal_features
from ssanova._linalg import Array, matmul, slices, solve_lower
from ssanova._spaces.gridded import GriddedBasis
from ssanova._spaces.levels import RandomEffect
from ssanova._spaces.space import Basis

_BLOCK_DOUBLES = 2**19  # of the features of the points that are taken at once, 4 MiB


def _raw_totals(basis: Basis, x: Array, weights: Array) -> Array:
    """Return the weighted sum of each raw function over some inputs."""
    band, total = basis.band
    sums = np.zeros(total)
    for block in slices(len(x), _BLOCK_DOUBLES // 8 // band):
        first, values = basis.raw(x[block])
        if band == total:
            sums += np.einsum("ij,j->i", values, weights[block])
        else:
            for j in range(band):
                sums += np.bincount(first + j, values[j] * weights[block], total)
    return sums


def _totals(columns: Columns, weights: Array, features: FeatureMap) -> Array:
    """Return an object array with the sums of each marginal's features, or of its columns in S."""
    found = np.empty(len(features.bases), dtype=object)
    for i, marginal in enumerate(features.design.marginals):
        if isinstance(marginal.space, RandomEffect):  # which no effect averages
            found[i] = np.empty(0)
            continue
        x = marginal.values(columns)
        basis = features.bases[i] or marginal.space.basis(x, np.empty(0), 0)
        if isinstance(basis, GriddedBasis):
            found[i] = basis.totals(x, weights)
            continue
        sums = _raw_totals(basis, x, weights)
        found[i] = sums if basis.loadings is None else matmul(sums, basis.loadings)
    return found


def averages_over(features: FeatureMap, data: Dataset) -> Averages:
    """Return the averages of every marginal, from one pass over the rows."""
    means = data.average(partial(_totals, features=features), "averages")
    pairs = zip(features.design.marginals, means, strict=True)
    return tuple(Average(mean[: len(marginal.space.null_names)], mean) for marginal, mean in pairs)


def _blocks(
    features: FeatureMap, effect: Effect, averages: Averages, columns: Columns
) -> Iterator[tuple[slice, Array]]:
    """Yield the places in β of each summand's coefficients, and their multiples at the points."""
    design, ends = features.design, np.cumsum(features.ranks)

    @cache
    def marginal(index: int, mode: Mode) -> Array:
        def at_points() -> Array:
            return marginal_features(features.basis(index), design.marginals[index].values(columns))

        return mode.apply(at_points, averages[index].values)

    for part, choice, end in zip(design.subspaces, features.choices, ends, strict=True):
        for summand in effect.of(part):
            chosen = zip(summand.marginals, choice, strict=True)
            block = reduce(np.multiply, (marginal(*which)[rows] for which, rows in chosen))
            yield slice(end - len(block), end), block


def effect_features(
    features: FeatureMap, effect: Effect, averages: Averages, columns: Columns
) -> Array:
    """Return the multiple of each coefficient in β that an effect has, (features, points)."""
    Z = np.zeros((features.ranks.sum(), count(columns)))
    for span, block in _blocks(features, effect, averages, columns):
        Z[span] += block
    return Z


@dataclass(frozen=True)
class LowRankEffect:
    """The `Process` of an effect under a `LowRankPosterior`.

    What a marginal's features leave out of its kernel is taken to average zero.
    """

    posterior: Any
    effect: Effect
    averages: Averages

    def _penalised(self, index: int) -> slice:
        return np.s_[len(self.averages[index].null) :]

    def _embed(self, index: int, x: Array) -> Array:
        z = marginal_features(self.posterior.features.basis(index), x)
        penalised = self._penalised(index)
        return matmul(self.averages[index].values[penalised], z[penalised])

    def _square(self, index: int) -> float:
        return float(np.sum(self.averages[index].values[self._penalised(index)] ** 2))

    @cached_property
    def _kernels(self) -> AveragedKernels:
        return AveragedKernels(self.effect.design, self.averages, self._embed, self._square)

    def _tails(self, tail: bool) -> list[int]:
        return self.posterior.priors(self.effect.parts, tail)

    def prepare(self, columns: Columns, tail: bool) -> EffectPoints | None:
        tails = self._tails(tail)
        return self._kernels.prepare(self.effect, columns, tails) if tails else None

    def prior(self, a: EffectPoints, b: EffectPoints, tail: bool) -> Array | float:
        return self._kernels.combined(a, b, self.posterior.theta, self._tails(tail))

    def mean(self, columns: Columns) -> Array:
        posterior, values = self.posterior, np.empty(count(columns))
        width = posterior.features.mask(self.effect.parts).sum() + len(posterior.d)
        for rows in slices(len(values), max(_BLOCK_DOUBLES // max(width, 64), 256)):
            some = take(columns, rows)
            values[rows] = matmul(self.effect.null(some, self.averages), posterior.d)
            for span, block in _blocks(posterior.features, self.effect, self.averages, some):
                values[rows] += matmul(posterior.beta[span], block)
        return values

    def covariance_roots(self, columns: Columns, tail: bool) -> tuple[Array, Array]:
        posterior, features = self.posterior, self.posterior.features
        phi = solve_lower(features.null_triangle.T, self.effect.null(columns, self.averages).T)
        plus = posterior.plus(phi, effect_features(features, self.effect, self.averages, columns))
        if not (tails := self._tails(tail)):
            return plus, plus[:0]
        wider = features.wider
        theta = np.repeat(posterior.theta * np.isin(range(len(wider.ranks)), tails), wider.ranks)
        explained = effect_features(wider, self.effect, self.averages, columns)
        return plus, (np.sqrt(theta)[:, None] * explained)[theta > 0]

    def quick_variance(self, columns: Columns) -> None:
        return None

    def under(self, posterior: Any) -> "LowRankEffect":
        return replace(self, posterior=posterior)
