"""Pose a quadratic on features of some ranks. A rank counts the features for each level."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ssanova._design.dataset import Dataset
from ssanova._engines.blocks.layout import Layout
from ssanova._engines.blocks.model import BlockModel
from ssanova._engines.blocks.order import (
    EliminationOrder,
    choose_elimination,
    dense_width,
    level_widths,
)
from ssanova._engines.lowrank.model import LowRankModel
from ssanova._engines.lowrank.truncation import Truncation
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._linalg import Array


@dataclass(frozen=True)
class LowRankEngine:
    """An `Engine` that replaces each kernel by some features.

    With an ``elimination``, it eliminates the features of random effects group by group.
    """

    truncation: Truncation
    elimination: EliminationOrder | None
    ranks: Array

    @classmethod
    def of(
        cls,
        data: Dataset,
        given: Array,
        may_eliminate: bool,
        smoothed: Sequence[int],
        passes_once: bool,
    ) -> "LowRankEngine":
        """Return the engine at the ``given`` ranks, with first ranks in the place of any NaN.

        The ``smoothed`` marginals, all surfaces, must have bounded second derivatives. A fit that
        ``passes_once`` over the rows starts with more features.
        """

        def with_features(one_level: bool) -> "LowRankEngine":
            truncation = Truncation(data, one_level, smoothed)
            ranks = np.where(np.isnan(given), truncation.first_ranks(passes_once), given)
            return cls(truncation, None, truncation.bounded(ranks))

        engine = with_features(one_level=may_eliminate)
        if not (engine.truncation.groups > 1).any():
            return engine
        elimination = choose_elimination(data, engine.ranks * engine.truncation.copies)
        if elimination is None:
            return with_features(one_level=False)
        return replace(engine, elimination=elimination)

    def at(self, ranks: Array) -> "LowRankEngine":
        return replace(self, ranks=ranks)

    def sparing(self, automatic: Array) -> "LowRankEngine":
        """Return it with fewer first ranks wherever they are ``automatic``, for a costly fit."""
        first = self.truncation.first_ranks(is_sparing=True)
        return self.at(np.where(automatic, first, self.ranks))

    @property
    def size(self) -> tuple[int, float]:
        """The features of the dense matrix and the largest block, and the doubles of all blocks."""
        if self.elimination is None:
            return self.truncation.features(self.ranks), 0.0
        design, ranks = self.truncation.design, self.ranks * self.truncation.copies
        blocks = self.elimination.sizes(level_widths(design, ranks)).astype(float)
        dense = dense_width(design, self.elimination, ranks)
        fixed = len(self.truncation.null_triangle)
        return dense + int(blocks.max()), float(blocks @ (blocks + fixed + dense))

    def pose(self, quadratic: Quadratic) -> LowRankModel | BlockModel:
        features = self.truncation.feature_map(self.ranks)
        if self.elimination is None:
            return LowRankModel.of(quadratic, features)
        return BlockModel.of(quadratic, Layout(features, self.elimination))
