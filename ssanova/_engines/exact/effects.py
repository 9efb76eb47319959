"""Effects under the exact engine, where an average is a sum over a marginal's distinct inputs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ssanova._data.rows import Columns, Rows, count, take
from ssanova._design.averaged_kernels import AveragedKernels, EffectPoints
from ssanova._design.design import Design
from ssanova._design.effects import Average, Averages, Effect, whole
from ssanova._engines.exact.kernels import SECTION_DOUBLES, TILE
from ssanova._linalg import Array, matmul, slices
from ssanova._spaces.space import distinct


def averages_over(design: Design, rows: Rows) -> Averages:
    """Return the weighted averages of every marginal over the points of some rows."""
    found, columns = [], rows.columns
    weights = rows.weights if rows.operator is None else np.ones(count(columns))
    for marginal in design.marginals:
        x, space = marginal.values(columns), marginal.space
        if x.dtype.kind == "f" and not space.penalised:
            found.append(Average(weights @ space.null(x) / weights.sum(), np.empty(0)))
        else:
            nodes, shares = distinct(x, weights)
            found.append(Average(shares @ space.null(nodes), shares, nodes))
    return tuple(found)


@dataclass(frozen=True)
class _Embedding:
    """The kernel of each marginal, averaged over its nodes."""

    design: Design
    averages: Averages

    @cached_property
    def _known(self) -> dict[int, tuple[Array, Array]]:
        return {}

    def _nodes(self, index: int) -> Array:
        nodes = self.averages[index].nodes
        assert nodes is not None
        return nodes

    def _at_nodes(self, index: int) -> tuple[Array, Array]:
        """Return the prepared nodes, and the embedding at them."""
        if index not in self._known:
            prepared = self.design.marginals[index].space.prepare(self._nodes(index))
            self._known[index] = prepared, self._against(index, prepared, prepared)
        return self._known[index]

    def _against(self, index: int, points: Array, nodes: Array) -> Array:
        """Return the mean over the nodes of the kernel at each prepared point."""
        space, shares = self.design.marginals[index].space, self.averages[index].values
        values = np.empty(points.shape[1])
        for block in slices(len(values), TILE // len(shares)):
            values[block] = matmul(space.kernel(points[:, block, None], nodes[:, None]), shares)
        return values

    def embed(self, index: int, x: Array) -> Array:
        """Return the mean of a marginal's kernel over the rows, at each input."""
        prepared, at_nodes = self._at_nodes(index)
        inputs, which = np.unique(x, return_inverse=True, axis=None if x.ndim == 1 else 0)
        if np.array_equal(inputs, self._nodes(index)):
            return at_nodes[which.ravel()]
        points = self.design.marginals[index].space.prepare(inputs)
        return self._against(index, points, prepared)[which.ravel()]

    def square(self, index: int) -> float:
        return float(self._at_nodes(index)[1] @ self.averages[index].values)


def kernels_over(design: Design, averages: Averages) -> AveragedKernels:
    """Return the kernels of effects that have these averages."""
    embedding = _Embedding(design, averages)
    return AveragedKernels(design, averages, embedding.embed, embedding.square)


@dataclass(frozen=True)
class ExactEffect:
    """The `Process` of an effect under an `ExactPosterior`."""

    posterior: Any
    effect: Effect
    kernels: AveragedKernels

    @cached_property
    def _subspaces(self) -> list[int]:
        return self.posterior.priors(self.effect.parts, True)

    @cached_property
    def _centres(self) -> EffectPoints:
        f = whole(self.effect.design)
        return self.kernels.prepare(f, self.posterior.centres, self._subspaces)

    def prepare(self, columns: Columns, tail: bool) -> EffectPoints | None:
        subspaces = self._subspaces
        return self.kernels.prepare(self.effect, columns, subspaces) if subspaces else None

    def prior(self, a: EffectPoints, b: EffectPoints, tail: bool) -> Array | float:
        return self.kernels.combined(a, b, self.posterior.theta, self._subspaces)

    def _sections(self, columns: Columns, centres: int) -> Array:
        """Return the prior between the effect at these points and f at the first centres."""
        R = np.zeros((count(columns), centres))
        if (points := self.prepare(columns, True)) is not None:
            for block in slices(len(R), TILE // centres):
                R[block] = self.prior(points[block, None], self._centres[None, :centres], True)
        return R

    def mean(self, columns: Columns) -> Array:
        c, d, values = self.posterior.c, self.posterior.d, np.empty(count(columns))
        for block in slices(len(values), SECTION_DOUBLES // (len(c) + len(d))):
            some = take(columns, block)
            values[block] = matmul(self.effect.null(some, self.kernels.averages), d)
            values[block] += matmul(self._sections(some, len(c)), c)
        return values

    def covariance_roots(self, columns: Columns, tail: bool) -> tuple[Array, Array]:
        R = self._sections(columns, count(self.posterior.merged.points))
        return self.posterior.roots(self.effect.null(columns, self.kernels.averages), R)

    def quick_variance(self, columns: Columns) -> None:
        return None

    def under(self, posterior: Any) -> "ExactEffect":
        return replace(self, posterior=posterior)
