"""Several predictors on their features, posed as one penalised least-squares problem.

One row's curvature is seldom positive definite, and the sum over the rows may not be where they are
few. Such directions are reflected, which changes Newton's step and not the mode.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import scipy.linalg

from ssanova._design.dataset import Dataset
from ssanova._engines.lowrank.joint.passes import (
    JointFeatures,
    Tilting,
    score_products,
    sums_of,
    symmetric,
)
from ssanova._engines.lowrank.model import LowRankModel
from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._engines.lowrank.problem import FeatureProblem
from ssanova._engines.lowrank.reduced import Reduced
from ssanova._likelihoods.joint import JointLikelihood
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._linalg import (
    Array,
    add_to_diagonal,
    cholesky,
    gram,
    matmul,
    solve_lower,
)
from ssanova._optimize.problem import Solution

_RIDGE = 1e-11  # of each feature's information, so that features which others span can be factored
_LEAST_CURVATURE = 1e-6  # of the information, in any direction
_REFLECTED = 0.1  # of a negative curvature; more would overstate the information
_FLAT = 1e-4  # the least curvature of a step in a parameter, so that one at its limit stays there
_RIGID = 1e8  # the multiple of a curvature that keeps a predictor where it is
_LEAST_SCALING = 0.5  # of a cautious curvature, so that a row's gain still has a bound
_HEADROOM = 10.0  # of a working problem's total sum of squares, over all that its fit can explain


def _reflected(curvature: Array, metric: Array) -> Array:
    """Return a curvature that is positive definite beside the ``metric``."""
    size = np.sqrt(np.maximum(metric.diagonal(), 1e-280))
    G, B = (add_to_diagonal(A / size / size[:, None], _RIDGE) for A in (curvature, metric))
    try:
        cholesky(G - _LEAST_CURVATURE * B)
    except np.linalg.LinAlgError:
        values, vectors = scipy.linalg.eigh(G, B, subset_by_value=(-np.inf, _LEAST_CURVATURE))
        rises = np.maximum(-_REFLECTED * values, _LEAST_CURVATURE) - values
        G += gram((matmul(B, vectors) * np.sqrt(rises)).T)
    return G * size * size[:, None]


@dataclass(frozen=True)
class ProfilePosterior(LowRankPosterior):
    """The posterior of one predictor among several, whose cross-products have lost the others'.

    ``steady`` and ``response`` make its `FeatureProblem`, whose d is a change from this one's.
    """

    steady: Reduced
    response: Array

    def model(self, quadratic: Quadratic) -> LowRankModel:
        """Return a problem that has the same solution. The ``quadratic`` gives only the points."""
        problem = FeatureProblem(self.steady, self.response, quadratic.data.n, self.response[-1])
        return LowRankModel(self.features, quadratic, self.coefficients[: len(self.d)], problem)


@dataclass(frozen=True)
class JointModel:
    """The likelihood near some coefficients. The ``score`` includes the ``tilt``.

    The ``curvature`` is the ``observed`` one, reflected where that is negative. ``cautious`` and
    ``damping`` are those of `JointSums`.
    """

    features: JointFeatures
    coefficients: Array
    n: int
    deviance: float
    score: Array
    tilt: Array
    curvature: Array
    cautious: Array
    damping: Array
    observed: Array

    @classmethod
    def of(
        cls,
        data: Dataset,
        likelihood: JointLikelihood,
        features: JointFeatures,
        coefficients: Array,
        tilting: Tilting | None = None,
    ) -> Self | None:
        """Pose it in one pass. The result is None if the coefficients are impossible."""
        summarise = partial(
            sums_of,
            likelihood=likelihood,
            features=features,
            coefficients=coefficients,
            tilting=tilting,
        )
        sums = data.sum(summarise, "Gram matrix")
        if not all(np.isfinite(values).all() for values in vars(sums).values()):
            return None
        curvature = _reflected(observed := symmetric(sums.curvature), sums.cautious)
        return cls(
            features, coefficients, data.n, sums.deviance, sums.score + sums.tilt, sums.tilt,
            curvature, sums.cautious, sums.damping, observed,
        )  # fmt: skip

    def amended(self, deviance: float, change: Array) -> Self:
        """Return it with another deviance, and a ``change`` to its curvature."""
        cautious, first = self.cautious.copy(), self.features.spans[0]
        cautious[first, first] += change[first, first]
        cautious = _reflected(cautious, _RIDGE * self.cautious)
        curvature = _reflected(self.curvature + change, cautious)
        return replace(
            self, deviance=deviance, curvature=curvature, cautious=cautious, observed=curvature
        )

    @property
    def rest(self) -> float:
        """The deviance, less the sum of squares that the `problem` has at these coefficients."""
        beta = self.coefficients * ~self.features.is_fixed
        explained = matmul(beta, matmul(self.curvature, beta) + 2 * self.score)
        return float(self.deviance + explained - self._response(self.curvature, np.s_[:])[-1])

    @cached_property
    def _basis(self) -> tuple[Array, Array]:
        """The order and the units of the problem, which has all the columns of S first."""
        is_fixed = self.features.is_fixed
        order = np.argsort(~is_fixed, kind="stable")
        return order, np.where(is_fixed, self.curvature.diagonal() ** -0.5, 1.0)[order]

    def _response(self, G: Array, span: slice) -> Array:
        """Return a `FeatureProblem`'s response for the curvature G. Its d is a change from here."""
        beta, score = (self.coefficients * ~self.features.is_fixed)[span], self.score[span]
        fitted = matmul(G, beta)
        explained = matmul(beta, fitted) + np.sum(score**2 / self.curvature.diagonal()[span])
        return np.append(fitted + score, _HEADROOM * (self.n + explained))

    @cached_property
    def problem(self) -> FeatureProblem:
        (order, units), response = self._basis, self._response(self.curvature, np.s_[:])
        products = self.curvature[np.ix_(order, order)] * units * units[:, None]
        response[:-1] = response[order] * units
        reduced = Reduced.of(products, self.features.ranks)
        return FeatureProblem(reduced, response, self.n, response[-1])

    def step(self, solution: Solution) -> Array:
        """Return the change from these coefficients to those of a solution."""
        (order, units), found = self._basis, np.empty(len(self.coefficients))
        found[order] = np.append(solution.d, solution.coefficients) * units
        return found - self.coefficients * ~self.features.is_fixed

    def root(self, theta: Array) -> Array:
        """Return P such that P'P is the covariance of all the coefficients."""
        (order, units), reduced = self._basis, self.problem.reduced
        phi, z = np.split(np.eye(len(order))[order] * units[:, None], [len(reduced.R)])
        return reduced.plus(reduced.factor(theta), phi, z)

    def _posterior(self, k: int, theta: Array, G: Array) -> LowRankPosterior:
        features, coefficients = self.features.maps[k], self.coefficients[self.features.spans[k]]
        whitened, beta = np.split(coefficients, [len(features.null_triangle)])
        d = solve_lower(features.null_triangle.T, whitened, transpose=True)
        theta = theta[self.features.owners == k]
        return LowRankPosterior(features, theta, d, beta, Reduced.of(G, features.ranks))

    def first_root(self, theta: Array, given_d: bool) -> Array:
        """Return the `LowRankPosterior.root` of the first predictor, given the others."""
        span = self.features.spans[0]
        return self._posterior(0, theta, self.curvature[span, span]).root(given_d)

    def _diagonal_blocks(self) -> Array:
        return scipy.linalg.block_diag(*(self.curvature[s, s] for s in self.features.spans))

    def for_smoothing(self) -> Self:
        """Return it with the further predictors' ``cautious`` blocks, at the size of the true ones.

        In the first predictor, caution would put a weak random effect's variance out by a quarter.
        """
        G, is_fixed = self.curvature.copy(), self.features.is_fixed
        for span in self.features.spans[1:]:
            among = is_fixed[span] | (not is_fixed[span].any())  # S weighs the rows evenly
            true, raised = (A.diagonal()[span] @ among for A in (G, self.cautious))
            G[span, span] = self.cautious[span, span] * np.clip(true / raised, _LEAST_SCALING, 1)
        return replace(self, curvature=_reflected(G, self.cautious))

    def for_errors(self) -> Self:
        """Return it with a curvature that is reflected in the features only, given S.

        Reflecting all at once adds information about S, even from features whose θ is zero.
        """
        S, Z = self.features.is_fixed, ~self.features.is_fixed
        fixed, rest, G = np.ix_(S, S), np.ix_(Z, Z), self.observed.copy()
        G[fixed] = _reflected(G[fixed], self.cautious[fixed])
        explained = gram(solve_lower(cholesky(G[fixed]), G[np.ix_(S, Z)]))
        G[rest] = _reflected(G[rest] - explained, self.cautious[rest]) + explained
        return replace(self, curvature=G)

    def damped(self, share: float, moving: int) -> Self:
        """Return it with the curvature for a step, which has a ``share`` of the caution.

        Only so many predictors, from the first, are ``moving``.
        """
        spans, ridge = self.features.spans, np.zeros(len(self.score))
        ridge[spans[0].stop :] = _FLAT / self.n * self.features.is_fixed[spans[0].stop :]
        held = np.s_[spans[:moving][-1].stop :]
        ridge[held] += _RIGID * self.cautious.diagonal()[held]
        G = self.curvature + share * (self.cautious - self._diagonal_blocks())
        return replace(self, curvature=_reflected(G + self.damping + np.diag(ridge), self.cautious))

    def after(self, step: Array) -> Self:
        """Return it moved by a step so short that the quadratic holds."""
        score = self.score - matmul(self.curvature, step)
        return replace(self, coefficients=self.coefficients + step, score=score)

    def steadied(self, data: Dataset, likelihood: JointLikelihood) -> Self:
        """Return it with the average of the curvature and the variance of the scores.

        A test looks far from the fitted θ. There a few rows with a score and hardly any curvature
        would pass for signal: in 150 rows, a null term was then rejected in most runs.
        """
        summarise = partial(
            score_products,
            likelihood=likelihood,
            features=self.features,
            coefficients=self.coefficients,
        )
        return replace(self, curvature=(self.curvature + data.sum(summarise, "Gram matrix")) / 2)

    def _profiled(self, k: int, theta: Array) -> Array:
        """Return the curvature in one predictor, with the others at their best."""
        span, features = self.features.spans[k], self.features
        others = np.delete(np.arange(len(self.coefficients)), span)
        root = np.sqrt(features.per_feature(theta, 1.0))[others, None]
        H = self.curvature[np.ix_(others, others)] * root * root.T
        L = cholesky(add_to_diagonal(H, ~features.is_fixed[others]))
        whitened = solve_lower(L, root * self.curvature[others, span])
        return self.curvature[span, span] - gram(whitened)

    def profile(self, k: int, theta: Array, steadied: Self) -> ProfilePosterior:
        """Return the posterior of one predictor, at the mode."""
        posterior = self._posterior(k, theta, self._profiled(k, theta))
        G = steadied._profiled(k, theta)
        steady, response = Reduced.of(G, posterior.ranks), self._response(G, self.features.spans[k])
        return ProfilePosterior(
            posterior.features,
            posterior.theta,
            posterior.d,
            posterior.beta,
            posterior.reduced,
            steady,
            response,
        )
