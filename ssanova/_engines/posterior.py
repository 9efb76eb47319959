"""Means, variances and covariances of linear functionals of f, from any engine's `Posterior`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ssanova._data.rows import Columns, Rows, count, take
from ssanova._design.dataset import Dataset
from ssanova._design.design import Selection
from ssanova._engines.protocol import Posterior
from ssanova._linalg import EPS, Array, gram, matmul, slices
from ssanova._messages import advance

# Row by row, Σ weight × f(points): one value of f, a difference, or a difference quotient.
Combination: TypeAlias = Sequence[tuple[Any, Columns]]

_BLOCK_POINTS = 1024


def linear_predictor(posterior: Posterior, rows: Rows) -> Array:
    """Return the estimate of each observation on the scale of the link, offset included."""
    design = posterior.design
    values = rows.observe(partial(posterior.mean, selection=design.everything))
    return values + rows.observe(design.offset) if design.offsets else values


def _rows_with_eta(rows: Rows, posterior: Posterior) -> Rows:
    return replace(rows, eta=linear_predictor(posterior, rows))


def with_eta(data: Dataset, posterior: Posterior) -> Dataset:
    """Attach the posterior's linear predictor to every row."""
    return data.map(partial(_rows_with_eta, posterior=posterior))


def _roots(
    posterior: Posterior, combination: Combination, selection: Selection, tail: bool
) -> tuple[Array, Array]:
    plus, minus = 0.0, 0.0
    for weight, columns in combination:
        more, less = posterior.covariance_roots(columns, selection, tail)
        plus, minus = plus + weight * more, minus + weight * less
    return np.asarray(plus), np.asarray(minus)


def _prior(
    posterior: Posterior, combination: Combination, subspaces: list[int], paired: bool
) -> Array | float:
    if not subspaces:
        return 0.0
    design = posterior.design
    left, right = (np.s_[:], np.s_[:]) if paired else (np.s_[:, None], np.s_[None, :])
    prepared = [
        (np.broadcast_to(weight, count(columns)), design.prepare(columns, subspaces))
        for weight, columns in combination
    ]
    return sum(
        u[left] * v[right] * design.combined_kernel(a[left], b[right], posterior.theta, subspaces)
        for u, a in prepared
        for v, b in prepared
    )


def variance(
    posterior: Posterior, combination: Combination, selection: Selection, tail: bool = True
) -> Array:
    """Return the variance of each row of a combination, over σ²."""
    size = count(combination[0][1])
    result = np.empty(size)
    for block in slices(size, _BLOCK_POINTS):
        advance("standard errors")
        some = [
            (np.broadcast_to(w, size)[block], take(columns, block)) for w, columns in combination
        ]
        plus, minus = _roots(posterior, some, selection, tail)
        prior = _prior(posterior, some, posterior.priors(selection, tail), paired=True)
        result[block] = (
            prior - np.einsum("ij,ij->j", minus, minus) + np.einsum("ij,ij->j", plus, plus)
        )
    return np.maximum(result, 0)


def covariance(
    posterior: Posterior, combination: Combination, selection: Selection, tail: bool = True
) -> Array:
    """Return the covariance between the rows of a combination, over σ²."""
    plus, minus = _roots(posterior, combination, selection, tail)
    prior = _prior(posterior, combination, posterior.priors(selection, tail), paired=False)
    return prior - matmul(minus.T, minus) + matmul(plus.T, plus)


def functional_covariance(
    posterior: Posterior, points: Columns, matrix: Any
) -> tuple[Array, Array]:
    """Return the covariance of matrix @ f(points) over σ², and each variance's rounding error.

    The matrix is sparse. Only what the fit can represent counts, so there is no tail.
    """
    everything = posterior.design.everything
    plus, minus = posterior.covariance_roots(points, everything, False)
    C = gram((matrix @ plus.T).T)
    rounding = (8 * EPS * (abs(matrix) @ np.linalg.norm(plus, axis=0))) ** 2 * 1e6
    if subspaces := posterior.priors(everything, False):
        prior = np.asarray(_prior(posterior, [(1.0, points)], subspaces, paired=False))
        C += matrix @ (matrix @ prior).T - gram((matrix @ minus.T).T)
        rounding += 2 * EPS * (abs(matrix) @ np.sqrt(np.abs(prior.diagonal()))) ** 2
    return C, rounding


def cross_covariance(
    posterior: Posterior,
    columns: Columns,
    selections: Sequence[Selection],
    points: Columns,
    loadings: Array,
) -> Iterator[Array]:
    """Yield the covariance of each selection at ``columns`` with loadings' f(points), over σ²."""
    design = posterior.design
    plus, minus = (
        matmul(x, loadings) for x in posterior.covariance_roots(points, design.everything, False)
    )
    for selection in selections:
        more, less = posterior.covariance_roots(columns, selection, False)
        K = matmul(more.T, plus)
        if subspaces := posterior.priors(selection, False):
            a, b = design.prepare(columns, subspaces), design.prepare(points, subspaces)
            prior = design.combined_kernel(a[:, None], b[None, :], posterior.theta, subspaces)
            K += matmul(prior, loadings) - matmul(less.T, minus)
        yield K
