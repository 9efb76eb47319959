"""Ordered ratings, by the proportional odds model (McCullagh, 1980).

With the cut points c, which sum to zero, P(Y ≤ level k) = expit(c_k - η). The response is held as
its level's *score*: the level itself if that is a number, and otherwise its place, from zero.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit, logit

from ssanova import _limits
from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.links import MeanScore
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError
from ssanova._optimize.parameters import Parameter

_GAP_LIMITS = (1e-9, 100.0)  # between cut points; the widest leaves two levels no overlap at all


def _weights_by_score(rows: Rows) -> pd.Series:
    return _few(pd.Series(rows.weights).groupby(rows.y).sum())


def _few(weights: pd.Series) -> pd.Series:
    remedy = "Pool them, or use a family for numbers."
    _limits.require(len(weights), _limits.RATINGS, "Levels of an ordinal response", remedy)
    return weights


def _added(a: pd.Series, b: pd.Series) -> pd.Series:
    return _few(a.add(b, fill_value=0))


def cuts_of(gaps: Array) -> Array:
    """Return the cut points that have these gaps and sum to zero."""
    cuts = np.cumsum([0.0, *gaps])
    return cuts - cuts.mean()


@dataclass(frozen=True)
class Ordinal(Family):
    """Ratings with these ``labels`` and ``scores``. Its link takes η to the mean score."""

    labels: tuple[Any, ...] = (0, 1)
    scores: tuple[float, ...] = (0.0, 1.0)
    gaps: tuple[float, ...] = ()
    is_held: bool = False

    name = "ordinal"
    links = ("logit",)
    takes_scale = False
    is_discrete = True
    counts_cases = True
    moves_mean = True

    def __post_init__(self) -> None:
        link = MeanScore("logit", cuts=tuple(cuts_of(np.array(self.gaps))), scores=self.scores)
        object.__setattr__(self, "link", link)

    @cached_property
    def _edges(self) -> Array:
        return np.concatenate([[-np.inf], cuts_of(np.array(self.gaps)), [np.inf]])

    @property
    def mean_range(self) -> tuple[float, float]:
        return self.scores[0], self.scores[-1]

    @property
    def unit(self) -> float:
        return float(np.diff(self.scores).max())

    @property
    def has_one_information(self) -> bool:
        """The observed information is always positive, and serves throughout."""
        return True

    def _places(self, y: Array) -> Array:
        return np.searchsorted(self.scores[:-1], y)

    def _around(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """Return the cut points below and above each rating, less η."""
        places = self._places(y)
        return self._edges[places] - eta, self._edges[places + 1] - eta

    def probabilities(self, eta: Array) -> Array:
        """Return the probability of each level, (rows, levels)."""
        below, above = self._edges[:-1] - eta[:, None], self._edges[1:] - eta[:, None]
        return expit(above) * expit(-below) * -np.expm1(-np.diff(self._edges))

    def variance(self, mean: Array) -> Array:
        squares = np.subtract.outer(mean, self.scores) ** 2
        return np.maximum(np.sum(self.probabilities(self.link.of(mean)) * squares, axis=1), 1e-30)

    def deviance_at(self, y: Array, eta: Array, weights: Array) -> Array:
        below, above = self._around(y, eta)
        best = 2 * log_expit(np.diff(self._edges) / 2)[self._places(y)]  # midway between the cuts
        return 2 * weights * (best - log_expit(above) - log_expit(-below))

    def expansion(
        self, y: Array, eta: Array, weights: Array, observed: bool
    ) -> tuple[Array, Array]:
        below, above = self._around(y, self.link.clipped(eta))
        under, over = expit(below), expit(-above)
        return weights * (under - over), weights * (under * expit(-below) + over * expit(above))

    def saturated(self, y: Array, weights: Array, scale: float) -> Array:
        return weights * np.log(np.tanh(np.diff(self._edges) / 4))[self._places(y)]

    def tails(self, y: Array, mean: Array, precision: Array) -> tuple[Array, Array]:
        below, above = self._around(y, self.link.of(mean))
        return expit(below), expit(-above)

    def mass(self, y: Array, mean: Array, precision: Array) -> Array:
        below, above = self._around(y, self.link.of(mean))
        return expit(above) * expit(-below) * -np.expm1(below - above)

    def quantile(self, p: Array, mean: Array, precision: Array) -> Array:
        places = np.searchsorted(self._edges[1:-1], self.link.of(mean) + logit(p))
        return np.array(self.scores)[places]

    def unmet_requirement(self, lowest: float, highest: float) -> str | None:
        return None if lowest < highest else "of two levels or more"

    def admits(self, eta: Array) -> bool:
        return True

    def is_classified(self, y: Array, eta: Array) -> Array:
        below, above = self._around(y, eta)
        return (below < 0) & (above > 0)

    def first_mean(self, y: Array, weights: Array, typical: float) -> Array:
        return (y + np.mean(self.scores)) / 2

    def suited_to(self, data: Dataset, labels: tuple[Any, ...]) -> Self:
        """Learn the levels, and start from the cut points of their overall shares."""
        weights = data.source.fold(_weights_by_score, _added, "levels").sort_index()
        scores = tuple(map(float, weights.index))
        if not labels:
            labels = tuple(int(score) if score % 1 == 0 else score for score in scores)
        elif len(labels) != len(scores):
            raise SSANOVAError("Every level of the fit must occur in the response.")
        shares = np.cumsum(weights.to_numpy())[:-1] / weights.sum()
        gaps = np.clip(np.diff(logit(shares)), *_GAP_LIMITS)
        return replace(self, labels=labels, scores=scores, gaps=tuple(gaps.tolist()))

    @property
    def constants(self) -> dict[str, float]:
        names = (f"cut({a} | {b})" for a, b in pairwise(self.labels))
        return dict(zip(names, self._edges[1:-1].tolist(), strict=True))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        lower, upper = np.log(_GAP_LIMITS)
        return tuple(
            Parameter(f"gap {i}", "family", np.log(gap), lower, upper, np.exp)
            for i, gap in enumerate(() if self.is_held else self.gaps)
        )

    def at(self, values: Array) -> Self:
        return self if self.is_held else replace(self, gaps=tuple(np.exp(values).tolist()))

    def held(self) -> Self:
        return replace(self, is_held=True)
