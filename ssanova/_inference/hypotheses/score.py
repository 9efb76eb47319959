"""The score test that a penalised term is zero, in a robust fit.

Let z be the term's score in the model without it, along directions that run from the smoothest to
the roughest. A statistic Q = Σ d_j z_j² weighs them as a prior of some roughness would. z is a sum
over independent units, so Q has nearly the distribution that it would have if each unit's sign were
drawn at random (Hemerik, Goeman and Finos, 2020). That gives its mean and its variance, and a χ²
with the same skewness as for normal scores gives its tail. Cauchy's rule (Liu and Xie, 2020) joins
the p-values of several degrees of roughness.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy import special

from ssanova._design.effects import Averages, Effect
from ssanova._engines.lowrank.model import LowRankModel
from ssanova._fitting.robust.meat import Meat
from ssanova._inference.hypotheses.hypothesis import Hypothesis
from ssanova._linalg import Array, cholesky, gram, matmul, solve_cholesky, solve_lower

_NEGLIGIBLE = 1e-15  # an eigenvalue, where each subspace has a trace of one before any projection
_DISTINCT = 4.0  # the least ratio between two degrees of roughness that are both tried
_LARGEST_PVALUE = 0.95  # of one degree; nearer to one it could cancel the evidence of the others


@dataclass(frozen=True)
class Directions:
    """A term's directions among the coefficients, each cleared of what the others could fit.

    Attributes
    ----------
    basis : (width, r) their coefficients. By the model's word their scores have unit variance.
    z : (r,) those scores.
    weights : (degrees, r) the d_j of each degree of roughness.
    null : (width,) the coefficients of the fit without the term.
    bias : (·, r) a root of the variance that z has from the smoothing of the other terms.
    """

    basis: Array
    z: Array
    weights: Array
    null: Array
    bias: Array

    @classmethod
    def of(
        cls, model: LowRankModel, meat: Meat, scales: Array, tested: Hypothesis, T: Array
    ) -> "Directions":
        """Find the directions, given each subspace's scale and the `columns_without`, T."""
        root, b = model.root_and_response()
        X, theta = matmul(root, T), meat.per_feature(meat.posterior.theta, np.inf)
        inside = np.append(tested.columns, np.repeat(tested.subspaces, model.ranks))
        others = ~inside & (theta > 0)
        size = np.where(np.isinf(theta), 1 / np.linalg.norm(X, axis=0).clip(1e-150), np.sqrt(theta))
        # The prior of the other terms is so many more rows, with responses of zero.
        prior = np.diag(np.isfinite(theta[others]) * 1.0)
        A = np.vstack([X[:, others] * size[others], prior])
        L, to_features = cholesky(gram(A)), T[:, others] * size[others]
        fitted = solve_cholesky(L, matmul(A[: len(X)].T, X[:, inside]))
        left = np.pad(X[:, inside], ((0, len(prior)), (0, 0))) - matmul(A, fitted)

        m, squares = int(tested.columns.sum()), np.sum(X[:, inside] ** 2, axis=0)
        traces = np.repeat(meat.posterior.reduced.traces, model.ranks)[inside[len(model.ols) :]]
        turn, roughness = _smoothest_first(left, m, np.append(squares[:m], traces))
        basis = matmul(T[:, inside] - matmul(to_features, fitted), turn)
        variances = (meat.per_feature(scales) * meat.is_scored)[others]
        null = matmul(to_features, solve_cholesky(L, matmul(b, to_features)))
        bias = matmul(fitted, turn) * np.sqrt(variances)[:, None]
        return cls(basis, matmul(b, basis), _weights(m, roughness), null, bias)


def _smoothest_first(left: Array, m: int, sizes: Array) -> tuple[Array, Array]:
    """Make some columns orthonormal, from the m unpenalised ones on to the rough.

    Return the matrix that does so, and the eigenvalue of each penalised direction.
    """
    turn = np.diag(1 / np.sqrt(sizes.clip(1e-250)))
    turn[:, :m] = solve_lower(cholesky(gram(matmul(left, turn[:, :m]))), turn[:, :m].T).T
    turn[:, m:] -= matmul(
        turn[:, :m], matmul(matmul(left, turn[:, :m]).T, matmul(left, turn[:, m:]))
    )
    _, singular, vectors = scipy.linalg.svd(matmul(left, turn[:, m:]), full_matrices=False)
    kept = singular**2 > _NEGLIGIBLE * singular.max(initial=0)
    rough = matmul(turn[:, m:], vectors[kept].T) / singular[kept]
    return np.hstack([turn[:, :m], rough]), singular[kept] ** 2


def _weights(m: int, eigenvalues: Array) -> Array:
    """Return the d_j of the unpenalised part alone, and of curves of 1, 2, 4 or more edf."""
    edges = [np.inf]
    for value in eigenvalues[2 ** np.arange(len(eigenvalues).bit_length()) - 1]:
        edges += [value] * bool(_DISTINCT * value < edges[-1])
    shares = eigenvalues / (eigenvalues + np.array(edges[not m :])[:, None])
    return np.pad(shares, ((0, 0), (m, 0)), constant_values=1.0)


def _tail(statistic: float, weights: Array, covariance: Array, unit_squares: float) -> float:
    """Return the chance of a larger Q, given the sum over the units of (Q of that unit alone)²."""
    A = covariance * np.sqrt(weights) * np.sqrt(weights)[:, None]
    mean, second, third = np.trace(A), np.sum(A * A), np.sum(matmul(A, A) * A)
    if not (variance := 2 * (second - unit_squares)) > 0:
        return 1.0
    df = second * (second / third) ** 2
    return float(special.chdtrc(df, max(df + (statistic - mean) * np.sqrt(2 * df / variance), 0)))


def _joined(pvalues: Array) -> float:
    """Join dependent p-values by Cauchy's rule, with more weight on the smooth."""
    shares = 1 / np.arange(1, len(pvalues) + 1)
    cauchy = 1 / np.tan(np.pi * pvalues.clip(1e-300, _LARGEST_PVALUE))
    return float(np.arctan2(1, np.average(cauchy, weights=shares)) / np.pi)


def columns_without(model: LowRankModel, effect: Effect, averages: Averages) -> Array:
    """Return [S, Z] in terms of the features, once they have lost a `borrowed` effect."""
    features, M = model.features, len(model.ols)
    T = np.eye(features.width)
    T[:M, :M] = features.null_triangle
    if change := model.substitution(effect, averages):
        change.apply(T)
    return T


def score_tests(meat: Meat, terms: list[Directions]) -> list[tuple[float, float]]:
    """Return the statistic and the p-value of each term, from one pass over the rows.

    The statistic is Q over its mean, at the roughness where the p-value is least.
    """
    covariances = [gram(term.bias) for term in terms]
    unit_squares = [np.zeros(len(term.weights)) for term in terms]
    for chunk, U in meat.chunks():
        X, weights = chunk.entries.X, chunk.entries.weights
        for term, covariance, squares in zip(terms, covariances, unit_squares, strict=True):
            scored = term.basis.T * meat.is_scored
            misfit = weights * matmul(meat.posterior.coefficients - term.null, X)
            z = matmul(scored, U) + chunk.totals(matmul(scored, X) * misfit)
            covariance += gram(z.T)
            squares += np.sum(matmul(term.weights, z**2) ** 2, axis=1)
    return [*map(_test, terms, covariances, unit_squares)]


def _test(term: Directions, covariance: Array, unit_squares: Array) -> tuple[float, float]:
    if not covariance.any():
        return 0.0, 1.0
    statistics, means = term.weights @ term.z**2, term.weights @ covariance.diagonal()
    degrees = zip(statistics, term.weights, unit_squares, strict=True)
    pvalues = np.array([_tail(Q, weights, covariance, squares) for Q, weights, squares in degrees])
    return float((statistics / means)[pvalues.argmin()]), _joined(pvalues)
