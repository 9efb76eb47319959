"""A latent process in the first of several predictors, seen from either side."""

from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Self

import numpy as np

from ssanova._data.rows import Rows
from ssanova._likelihoods.distributions.distribution import Predictors
from ssanova._likelihoods.distributions.taylor import Number, value_of, where
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.joint import JointLikelihood, Predicted
from ssanova._likelihoods.latent.integral import LOG_WEIGHTS, NODES, Integral
from ssanova._likelihoods.likelihood import Curvature
from ssanova._linalg import Array

OTHERS, _PROCESS = "(other predictors)", "(process)"  # the keys of two columns
_LEAST_WEIGHT = 1e-3  # of the mean, for a row whose curvature is changing its sign


@dataclass(frozen=True)
class FirstPredictor(Independent):
    """The `Likelihood` of the first predictor, for rows that carry the `OTHERS`."""

    joint: JointLikelihood = field(compare=False)
    is_separated: bool = False  # so that it needs the weak penalty that the joint one has

    @classmethod
    def of(cls, joint: JointLikelihood) -> Self:
        return cls(Predicted.of(joint.distribution), joint)

    @property
    def has_prior(self) -> bool:
        return self.is_separated

    def deviances(self, rows: Rows) -> Array:
        found = -2 * self.joint.each(rows, [rows.eta, *rows.columns[OTHERS].T])
        return np.where(np.isnan(found), np.inf, found)

    def normaliser(self, rows: Rows, scale: float) -> float:
        return 0.0

    def derivatives(self, rows: Rows, kind: Curvature) -> tuple[Array, Array]:
        found = self.joint.derivatives(rows, [rows.eta, *rows.columns[OTHERS].T], [0])
        return found.first[0], np.broadcast_to(-found.second[0, 0], len(rows))

    def working(self, rows: Rows, kind: Curvature = Curvature.EXPECTED) -> Rows:
        score, curvature = map(np.nan_to_num, self.derivatives(rows, kind))
        weights = np.maximum(size := np.abs(curvature), _LEAST_WEIGHT * size.mean())
        if kind is Curvature.EXPECTED:  # which has no formula, and whose rows promise little
            weights = self.joint.cautious(rows, score, weights)
        return rows.working(rows.eta + score / weights, weights)


@dataclass(frozen=True)
class GivenOtherRows(JointLikelihood):
    """The likelihood of each row, averaged over what all the other rows say of the process there.

    Its score is that of the whole likelihood. Its curvature lacks what ties the rows together.
    """

    @staticmethod
    def marked(rows: Rows, found: Integral) -> Rows:
        """Give rows the mean and the spread of the process, and their working rows in its units."""
        seen, working = found.filter.found, found.working
        spread, root = np.sqrt(seen.variance), np.sqrt(working.weights)
        residual = root * (working.y - working.eta - seen.mean)
        process = np.column_stack([seen.mean, spread, residual, root * spread])
        return replace(rows, columns=rows.columns | {_PROCESS: process}, lag=None)

    def each(self, rows: Rows, eta: Predictors) -> Number:
        (mean, spread, residual, slope), terms = rows.columns[_PROCESS].T, []
        for node, log_weight in zip(NODES, LOG_WEIGHTS, strict=True):
            found = super().each(rows, [eta[0] + (mean + node * spread), *eta[1:]])
            if not (is_possible := np.isfinite(value_of(found))).all():
                found = where(is_possible, found, -1e100)
            terms.append(found + (log_weight + (residual - node * slope) ** 2 / 2))
        return reduce(np.logaddexp, terms)
