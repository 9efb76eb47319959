"""Means, variances and covariances of linear functionals of f, from any engine's `Posterior`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ssanova._data.rows import Columns, Rows, apply, count, take
from ssanova._design.dataset import Dataset
from ssanova._design.design import Prepared, Selection
from ssanova._engines.protocol import DensePosterior, Posterior, Process
from ssanova._linalg import EPS, Array, gram, matmul, slices
from ssanova._messages import advance

# Row by row, Σ weight × f(points): one value of f, a difference, or a difference quotient.
Combination: TypeAlias = Sequence[tuple[Any, Columns]]

_BLOCK_POINTS = 1024  # whose covariance roots are held at once


def linear_predictor(posterior: Posterior, rows: Rows) -> Array:
    """Return the estimate of each observation on the scale of the link, offset included."""
    design = posterior.design
    values = rows.observe(partial(posterior.mean, selection=design.everything))
    return values + rows.observe(design.offset) if design.offsets else values


def _rows_with_eta(rows: Rows, posterior: Posterior) -> Rows:
    return rows.at(linear_predictor(posterior, rows))


def with_eta(data: Dataset, posterior: Posterior) -> Dataset:
    """Attach the posterior's linear predictor to every row."""
    return data.map(partial(_rows_with_eta, posterior=posterior))


@dataclass(frozen=True)
class Selected:
    """The `Process` that is a sum of parts."""

    posterior: DensePosterior
    selection: Selection

    def mean(self, columns: Columns) -> Array:
        return self.posterior.mean(columns, self.selection)

    def covariance_roots(self, columns: Columns, tail: bool) -> tuple[Array, Array]:
        return self.posterior.covariance_roots(columns, self.selection, tail)

    def prepare(self, columns: Columns, tail: bool) -> Prepared | None:
        subspaces = self.posterior.priors(self.selection, tail)
        return self.posterior.design.prepare(columns, subspaces) if subspaces else None

    def prior(self, a: Prepared, b: Prepared, tail: bool) -> Array:
        posterior, subspaces = self.posterior, self.posterior.priors(self.selection, tail)
        return posterior.design.combined_kernel(a, b, posterior.theta, subspaces)

    def quick_variance(self, columns: Columns) -> Array | None:
        return self.posterior.quick_variance(columns, self.selection)

    def under(self, posterior: Posterior) -> Process:
        return posterior.sum_of(self.selection)


def _roots(process: Process, combination: Combination, tail: bool) -> tuple[Array, Array]:
    """Return ``plus`` and ``minus`` of the rows of a combination."""
    plus, minus = 0.0, 0.0
    for weight, columns in combination:
        more, less = process.covariance_roots(columns, tail)
        plus, minus = plus + weight * more, minus + weight * less
    return np.asarray(plus), np.asarray(minus)


def _prior(process: Process, combination: Combination, tail: bool, paired: bool) -> Array | float:
    """Return ``prior`` between all the rows of a combination or, if ``paired``, its diagonal."""
    left, right = (np.s_[:], np.s_[:]) if paired else (np.s_[:, None], np.s_[None, :])
    prepared = [
        (np.broadcast_to(weight, count(columns)), process.prepare(columns, tail))
        for weight, columns in combination
    ]
    return sum(
        u[left] * v[right] * process.prior(a[left], b[right], tail)
        for u, a in prepared
        for v, b in prepared
        if a is not None
    )


def variance(process: Process, combination: Combination) -> Array:
    """Return the variance of each row of a combination, over σ²."""
    (weight, columns), *others = combination
    if not others and (quick := process.quick_variance(columns)) is not None:
        return weight**2 * np.maximum(quick, 0)
    result = np.empty(size := count(columns))
    for block in slices(size, _BLOCK_POINTS):
        advance("standard errors")
        some = [
            (np.broadcast_to(w, size)[block], take(columns, block)) for w, columns in combination
        ]
        plus, minus = _roots(process, some, True)
        prior = _prior(process, some, True, paired=True)
        explained = np.einsum("ij,ij->j", minus, minus)
        result[block] = prior - explained + np.einsum("ij,ij->j", plus, plus)
    return np.maximum(result, 0)


def covariance(process: Process, combination: Combination) -> Array:
    """Return the covariance between the rows of a combination, over σ²."""
    plus, minus = _roots(process, combination, True)
    prior = _prior(process, combination, True, paired=False)
    return prior - matmul(minus.T, minus) + matmul(plus.T, plus)


@dataclass(frozen=True)
class Roots:
    """``plus``, ``minus`` and ``prior`` for some functionals, by default without any tail.

    If functions share no subspace, their roots add up to the roots of their sum.
    """

    plus: Array
    minus: Array | float = 0.0
    prior: Array | float = 0.0

    @classmethod
    def of(cls, process: Process, points: Columns, matrix: Any, tail: bool = False) -> "Roots":
        """Return the roots of matrix @ process(points), for a dense or column-sparse matrix."""
        size, prepared = count(points), process.prepare(points, tail)
        total = cls(np.zeros(()))
        for block in slices(size, _BLOCK_POINTS // (1 if prepared is None else 4)):
            advance("standard errors")
            some, prior = matrix[:, block], np.zeros(())
            plus, minus = process.covariance_roots(take(points, block), tail)
            if prepared is not None:
                R = process.prior(prepared[:, None], prepared[None, block], tail)
                prior = apply(some, apply(matrix, np.broadcast_to(R, (size, some.shape[1]))).T)
            total += cls(apply(some, plus.T).T, apply(some, minus.T).T, prior)
        return total

    def __add__(self, other: "Roots") -> "Roots":
        return Roots(self.plus + other.plus, self.minus + other.minus, self.prior + other.prior)

    @property
    def covariance(self) -> Array:
        """The covariance of the functionals, over σ²."""
        less = gram(np.asarray(self.minus)) if np.ndim(self.minus) else 0.0
        return self.prior - less + gram(self.plus)


def functional_covariance(
    posterior: DensePosterior, points: Columns, matrix: Any
) -> tuple[Array, Array]:
    """Return the covariance of matrix @ f(points) over σ², and each variance's rounding error.

    The matrix is sparse. Only what the fit can represent counts, so there is no tail.
    """
    everything = posterior.design.everything
    plus, minus = posterior.covariance_roots(points, everything, False)
    C = gram((matrix @ plus.T).T)
    rounding = (8 * EPS * (abs(matrix) @ np.linalg.norm(plus, axis=0))) ** 2 * 1e6
    if posterior.priors(everything, False):
        prior = np.asarray(_prior(Selected(posterior, everything), [(1.0, points)], False, False))
        C += matrix @ (matrix @ prior).T - gram((matrix @ minus.T).T)
        rounding += 2 * EPS * (abs(matrix) @ np.sqrt(np.abs(prior.diagonal()))) ** 2
    return C, rounding


def cross_covariance(
    posterior: DensePosterior,
    columns: Columns,
    selections: Sequence[Selection],
    points: Columns,
    loadings: Array,
) -> Iterator[Array]:
    """Yield the covariance of each selection at ``columns`` with loadings' f(points), over σ²."""
    design = posterior.design
    plus, minus = posterior.covariance_roots(points, design.everything, False)
    plus, minus = matmul(plus, loadings), matmul(minus, loadings)
    for selection in selections:
        more, less = posterior.covariance_roots(columns, selection, False)
        K = matmul(more.T, plus)
        if subspaces := posterior.priors(selection, False):
            a, b = design.prepare(columns, subspaces), design.prepare(points, subspaces)
            prior = design.combined_kernel(a[:, None], b[None, :], posterior.theta, subspaces)
            K += matmul(prior, loadings) - matmul(less.T, minus)
        yield K
