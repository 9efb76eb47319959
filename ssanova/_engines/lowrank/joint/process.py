"""Pose several predictors beside a latent process in the first.

Given the other rows, row j has the curvature H_j in the predictors, and p_j in the first of them.
The process ties the rows together through Y_j = Σ_k H_j[0, k] X_jk / p_j alone. So the curvature of
them all is Σ X_j'H_j X_j, with Y'V⁻¹Y in the place of Σ p_j Y_j'Y_j.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._engines.lowrank.joint.model import JointModel
from ssanova._engines.lowrank.joint.passes import JointFeatures, Tilting
from ssanova._engines.lowrank.passes import whitened_gram
from ssanova._likelihoods.joint import JointLikelihood
from ssanova._likelihoods.latent.integral import Integral
from ssanova._likelihoods.latent.likelihood import Latent
from ssanova._likelihoods.latent.several import OTHERS, FirstPredictor, GivenOtherRows
from ssanova._linalg import Array, gram, slices

_CHUNK_ROWS = 4_096


def with_predictors(features: JointFeatures, coefficients: Array, rows: Rows) -> Rows:
    """Give rows their first predictor, and the others as a column."""
    chunks = features.in_chunks(replace(rows, lag=None), coefficients)
    first, *others = np.hstack([chunk.eta for chunk in chunks])
    return replace(rows, columns=rows.columns | {OTHERS: np.transpose(others)}, eta=first)


@dataclass
class LatentPoser:
    """Poses a `JointModel` with a latent ``process``, or without one while that is None.

    The process keeps its last working rows as the next guess.
    """

    process: Latent | None = None

    def _integral(self, rows: Rows, likelihood: JointLikelihood) -> Integral:
        assert self.process is not None
        found = self.process.beside(FirstPredictor.of(likelihood)).integral(rows)
        if np.isfinite(found.deviance):
            self.process = replace(self.process, guess=found.guess)
        return found

    def as_independent(
        self, data: Dataset, likelihood: JointLikelihood, model: JointModel
    ) -> tuple[Dataset, JointLikelihood]:
        """Return rows and a likelihood that have the model's score, and no process."""
        rows = with_predictors(model.features, model.coefficients, data.rows)
        marked = GivenOtherRows.marked(data.rows, self._integral(rows, likelihood))
        return data.with_rows(marked), GivenOtherRows(**vars(likelihood))

    @np.errstate(all="ignore")
    def posed(
        self,
        data: Dataset,
        likelihood: JointLikelihood,
        features: JointFeatures,
        coefficients: Array,
        tilting: Tilting | None,
    ) -> JointModel | None:
        """Pose the likelihood near some coefficients. The result is None if they are impossible."""
        if self.process is None:
            return JointModel.of(data, likelihood, features, coefficients, tilting)
        found = self._integral(with_predictors(features, coefficients, data.rows), likelihood)
        rows, each = GivenOtherRows.marked(data.rows, found), GivenOtherRows(**vars(likelihood))
        model = JointModel.of(data.with_rows(rows), each, features, coefficients, tilting)
        if model is None or not np.isfinite(found.deviance):
            return None
        apart, precisions = np.zeros_like(model.curvature), found.filter.precisions

        def values(index: Array) -> Array:
            chunk = features.at(rows.take(index), coefficients)
            second = each.derivatives(chunk.rows, chunk.eta, range(len(chunk.X))).second
            X = [x.toarray() if scipy.sparse.issparse(x) else x for x in chunk.X]
            shares = (-second.get((0, k), 0.0) / precisions[index] for k in range(1, len(X)))
            Y = np.vstack([X[0], *map(np.multiply, X[1:], shares)])
            apart[:] += gram((Y * np.sqrt(precisions[index])).T)
            return Y

        chunks = slices(len(rows), _CHUNK_ROWS)
        together = whitened_gram(found.filter, values, len(coefficients), chunks)
        change, second = together - apart, features.spans[1]
        if likelihood.distribution.has_dispersion:  # the determinant takes half, on average
            change[second, second] /= 2
        return model.amended(found.deviance, change)
