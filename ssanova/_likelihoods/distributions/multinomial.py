"""The multinomial distribution, for classes that have no order."""

from dataclasses import dataclass
from functools import reduce
from typing import Any, Self

import numpy as np
from scipy import special

from ssanova._likelihoods.distributions.distribution import (
    LOG,
    Distribution,
    Predictor,
    Predictors,
)
from ssanova._likelihoods.distributions.taylor import Number
from ssanova._linalg import Array


@dataclass(frozen=True)
class Multinomial(Distribution):
    """y is a class's place among the ``labels``. Each predictor is log odds against the first."""

    labels: tuple[Any, ...] = (0, 1)

    name = "multinomial"
    support = (0.0, np.inf)
    is_discrete = True
    weight_is_cases = True
    predicts_mean = False
    has_dispersion = False

    @property
    def predictors(self) -> tuple[Predictor, ...]:
        first, *others = self.labels
        return tuple(
            Predictor(str(k), LOG, title=f"log odds of {k} against {first}") for k in others
        )

    def with_labels(self, labels: tuple[Any, ...]) -> Self:
        return type(self)(labels)

    def probabilities(self, eta: Predictors) -> Array:
        """Return the chance of each class, (classes, rows)."""
        return special.softmax([np.zeros_like(eta[0]), *eta], axis=0)

    def log_density(self, y: Array, eta: Predictors, w: Array) -> Number:
        chosen = sum((y == k) * log_odds for k, log_odds in enumerate(eta, 1))
        return chosen - reduce(np.logaddexp, eta, 0.0)

    def tails(self, y: Array, eta: Predictors, w: Array) -> tuple[Array, Array]:
        chances, places = self.probabilities(eta), np.c_[: len(self.labels)]
        return (chances * (places < y)).sum(axis=0), (chances * (places > y)).sum(axis=0)

    def quantile(self, p: Array, eta: Predictors, w: Array) -> Array:
        return (self.probabilities(eta).cumsum(axis=0)[:-1] < p).sum(axis=0).astype(float)

    def start(self, y: Array, w: Array) -> list[float]:
        counts = np.bincount(y.astype(int), w / w.mean(), len(self.labels)) + 0.5
        return [*np.log(counts[1:] / counts[0])]
