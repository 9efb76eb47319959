"""The posterior of f under a flat prior on d, in a form that both engines share.

In units of σ², the covariance of two linear functionals F and G of f is

    prior(F, G) + plus(F)'plus(G) - minus(F)'minus(G),

where ``prior`` is Σ θ_i R_i, and ``plus`` and ``minus`` are linear in the functional.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np

from ssanova._data.rows import Columns, Rows, apply, count, take
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design, Selection
from ssanova._linalg import EPS, Array, gram, matmul, slices
from ssanova._messages import advance
from ssanova._optimize.newton import Descent
from ssanova._optimize.problem import Problem, Solution

# Row by row, Σ weight × f(points): one value of f, a difference, or a difference quotient.
Combination: TypeAlias = Sequence[tuple[Any, Columns]]

_BLOCK_POINTS = 1024


class Posterior(Protocol):
    """The estimate and its uncertainty. Nothing here includes the offset."""

    @property
    def design(self) -> Design: ...

    @property
    def theta(self) -> Array: ...

    @property
    def d(self) -> Array: ...

    def mean(self, columns: Columns, selection: Selection) -> Array:
        """Return the sum of the selected parts at these points."""

    def factors(self, columns: Columns, selection: Selection, tail: bool) -> tuple[Array, Array]:
        """Return ``plus`` and ``minus``, each (·, points).

        ``tail`` asks for the variance that low-rank features leave out to be counted too.
        """

    def priors(self, selection: Selection, tail: bool) -> list[int]:
        """Return the subspaces whose kernels make up ``prior``."""

    def fixed_root(self) -> Array:
        """Return B such that B'B is the covariance of d."""

    def leverage(self, rows: Rows) -> Array:
        """Return the diagonal of the hat matrix, for rows with the weights that the fit used."""

    def shifted(self, points: Columns, loadings: Array, move: Array) -> "Shift":
        """Add Cov(f, F) @ move to an unshifted estimate, for F = loadings' f(points)."""


@dataclass(frozen=True)
class Shift:
    """A posterior with its mean moved, and its covariance as it was.

    With K the covariance between the rows and the functionals that moved it, and r the residuals
    before the move, ``squares`` is K'WK and ``overlap`` is K'Wr.
    """

    posterior: Posterior
    squares: Array
    overlap: Array


class Setup(Protocol):
    """A data set posed as a problem by one of the engines."""

    @property
    def engine(self) -> str: ...

    @property
    def problem(self) -> Problem: ...

    def posterior(self, solution: Solution) -> Posterior: ...

    def fixed_triangle(self) -> Array:
        """Return the upper triangular R with R'R = S'WS."""

    def reweighted(self, data: Dataset) -> "Setup":
        """Pose the same points with another response and other weights."""

    def responding(self, data: Dataset) -> "Setup":
        """Pose the same points and weights with another response, reusing the matrices."""


@dataclass(frozen=True)
class Fit:
    """A problem with the search that solved it."""

    setup: Setup
    descent: Descent

    @property
    def solution(self) -> Solution:
        return self.descent.best.solution

    def posterior(self) -> Posterior:
        return self.setup.posterior(self.solution)


def linear_predictor(posterior: Posterior, rows: Rows) -> Array:
    """Return the estimate of each observation on the scale of the link, offset included."""
    design = posterior.design
    values = posterior.mean(rows.columns, design.everything)
    return apply(rows.operator, values + design.offset(rows.columns) if design.offsets else values)


def _factors(
    posterior: Posterior, combination: Combination, selection: Selection, tail: bool
) -> tuple[Array, Array]:
    plus, minus = 0.0, 0.0
    for weight, columns in combination:
        more, less = posterior.factors(columns, selection, tail)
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
        plus, minus = _factors(posterior, some, selection, tail)
        prior = _prior(posterior, some, posterior.priors(selection, tail), paired=True)
        result[block] = (
            prior - np.einsum("ij,ij->j", minus, minus) + np.einsum("ij,ij->j", plus, plus)
        )
    return np.maximum(result, 0)


def covariance(
    posterior: Posterior, combination: Combination, selection: Selection, tail: bool = True
) -> Array:
    """Return the covariance between the rows of a combination, over σ²."""
    plus, minus = _factors(posterior, combination, selection, tail)
    prior = _prior(posterior, combination, posterior.priors(selection, tail), paired=False)
    return prior - matmul(minus.T, minus) + matmul(plus.T, plus)


def functional_covariance(
    posterior: Posterior, points: Columns, matrix: Any
) -> tuple[Array, Array]:
    """Return the covariance of matrix @ f(points) over σ², and each variance's rounding error.

    The matrix is sparse. Only what the fit can represent counts, so there is no tail.
    """
    everything = posterior.design.everything
    plus, minus = posterior.factors(points, everything, False)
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
    plus, minus = (matmul(x, loadings) for x in posterior.factors(points, design.everything, False))
    for selection in selections:
        more, less = posterior.factors(columns, selection, False)
        K = matmul(more.T, plus)
        if subspaces := posterior.priors(selection, False):
            a, b = design.prepare(columns, subspaces), design.prepare(points, subspaces)
            prior = design.combined_kernel(a[:, None], b[None, :], posterior.theta, subspaces)
            K += matmul(prior, loadings) - matmul(less.T, minus)
        yield K
