"""Pose a quadratic on features, and add to them until their truncation does not matter."""

from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from ssanova._engines.blocks.layout import Layout
from ssanova._engines.blocks.model import BlockModel
from ssanova._engines.lowrank.model import LowRankModel
from ssanova._engines.lowrank.ranks import RankSelector
from ssanova._engines.posterior import linear_predictor
from ssanova._engines.protocol import Review, WorkingModel
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._linalg import Array
from ssanova._optimize.problem import Solution, is_rounding

_SAMPLE_SLACK = 10.0  # a fit to the sample only has to show how fast the leverage falls
_DETAIL_GROWTH = 3  # of a subspace whose residuals show detail
_DETAIL_LEVERAGE = 100.0  # at its old edge, in the start that looks for that detail
_LEAST_GROWTH = 0.02  # of the limit on features; growth that it cuts to less is not worth a pass
_REHEARSED_GROWTH = 0.15  # of the features; less is not worth another fit to the sample
_CORNER_GROWTH, _CORNER_FEATURES = (4, 2, 1.5), 600  # the first growth that stays within those


def _half_used(model: LowRankModel | BlockModel) -> Array:
    """Return the θ at which the median feature of each subspace has leverage one."""
    squares = np.split(model.squares, np.cumsum(model.features.ranks))[:-1]
    return np.array([1 / max(np.median(own), 1e-250) for own in squares])


@dataclass(frozen=True)
class LowRankEngine:
    """An `Engine` that replaces each kernel by some features.

    Attributes
    ----------
    free : (k,) the subspaces whose θ_i the caller did not fix.
    most : the most features in all.
    slack : multiplies the tolerance of the ranks.
    gives_up : whether to stop as soon as more than ``most`` are wanted, as another engine follows.
    is_provisional : whether the fit is only a start for that engine, even if the features suffice.
    is_crowded : whether θ may have to be larger than the default start can reach.
    hint : a θ that switches on the features that residuals asked for.
    has_retried : whether a hint was given for features that the last fit had and left idle.
    template : a model of the same points and weights, whose Gram matrix is to be reused.
    """

    selector: RankSelector
    ranks: Array
    free: Array
    most: int
    slack: float = 1.0
    gives_up: bool = False
    is_provisional: bool = False
    on_sample: bool = False
    is_crowded: bool = False
    hint: Array | None = None
    has_retried: bool = False
    template: WorkingModel | None = None

    can_grow = True

    def pose(self, quadratic: Quadratic) -> WorkingModel:
        if self.template is not None:
            return self.template.responding(quadratic)
        features, nesting = self.selector.truncation.feature_map(self.ranks), self.selector.nesting
        if nesting is None:
            return LowRankModel.of(quadratic, features)
        return BlockModel.of(quadratic, Layout(features, nesting))

    def rival_starts(self, model: Any) -> list[Array]:
        if self.is_crowded:
            return [_half_used(model)]
        return [] if self.hint is None else [self.hint]

    def _at(self, ranks: Array, hint: Array | None = None) -> "LowRankEngine":
        return replace(self, ranks=ranks, hint=hint, is_crowded=False, template=None)

    def review(self, model: Any, solution: Solution) -> Review:
        """Judge the ranks by the leverage at each edge and, if that passes, by the residuals."""
        selector, ranks, theta = self.selector, self.ranks, solution.theta
        truncation, squares = selector.truncation, model.squares
        edge = truncation.edge(model.features, ranks, squares) * selector.automatic
        slack = _SAMPLE_SLACK if self.on_sample else self.slack
        needed = wanted = selector.needed(model.problem.n, ranks, edge * theta, slack)
        hint, enough = None, np.zeros(len(ranks), dtype=bool)
        if is_rounding(solution.rss, model.problem.floor) and selector.is_beyond_exact:
            needed = wanted = ranks  # as data without noise would ask for a feature for each row
        elif np.array_equal(needed, ranks):
            finer, idle = self._detail(model, solution, edge)
            if idle.any():
                retried = self._at(ranks, np.where(idle, _half_used(model), theta))
                return Review(replace(retried, has_retried=True), enough)
            if finer.any():
                wanted = truncation.bounded(np.where(finer, _DETAIL_GROWTH * ranks, ranks))
                hint = np.where(finer, _DETAIL_LEVERAGE / np.maximum(edge, 1e-280), theta)

        allowed = selector.within(ranks, wanted, self.most)
        limited = bool((allowed < wanted).any())
        if limited and self.gives_up:
            return Review(None, allowed < wanted, missed_detail=hint is not None, is_final=False)
        if self._is_worth_a_fit(allowed, limited, seeks_detail=hint is not None):
            return Review(self._at(allowed, hint), enough)
        if self.on_sample:
            whole = selector.within(ranks, selector.extrapolated(ranks, edge * theta), self.most)
            return Review(replace(self._at(whole), on_sample=False), enough)
        return Review(None, needed > ranks, is_final=not self.is_provisional)

    def _is_worth_a_fit(self, ranks: Array, limited: bool, seeks_detail: bool) -> bool:
        """Whether to fit the same rows again at these ranks, which the limit may have cut."""
        now = self.selector.features(self.ranks)
        growth = self.selector.features(ranks) - now
        if limited:
            return not self.on_sample and growth > _LEAST_GROWTH * self.most
        return growth > (_REHEARSED_GROWTH * now if self.on_sample and not seeks_detail else 0)

    def _detail(
        self, model: LowRankModel | BlockModel, solution: Solution, edge: Array
    ) -> tuple[Array, Array]:
        """Mark the subspaces whose residuals hold detail: those that can grow, and those that idle.

        One that cannot grow may already have the features for a fine signal, while its θ rests in
        the minimum of a smooth fit. Then its residuals are scanned at every scale.
        """
        selector = self.selector
        among = self.free & (model.problem.kernel_traces > 0) & selector.can_scan
        grows = among & (edge > 0) & selector.has_room(model.ranks)
        may_retry = not (self.on_sample or self.has_retried)
        idle = among & ~grows & (self.ranks > selector.usual_ranks) & may_retry
        if idle.any():
            idle &= solution.theta < _half_used(model)
        if not (grows | idle).any():
            return grows, idle
        # A partial likelihood would also move its intercepts to meet a new fit.
        fit = (
            attrgetter("eta")
            if model.quadratic.less
            else partial(linear_predictor, model.posterior(solution))
        )
        found = selector.with_detail(model.quadratic, fit, model.ranks * ~idle, grows | idle)
        return found & grows, found & idle

    def after(self, model: WorkingModel, review: Review) -> "LowRankEngine":
        return self

    def reusing(self, model: WorkingModel) -> "LowRankEngine":
        return replace(self, hint=None, template=model)

    def enlarged(self) -> "LowRankEngine":
        truncation, automatic = self.selector.truncation, self.selector.automatic
        for factor in _CORNER_GROWTH:
            ranks = truncation.bounded(np.where(automatic, factor * self.ranks, self.ranks))
            if truncation.features(ranks) <= _CORNER_FEATURES:
                return self._at(ranks)
        return self
