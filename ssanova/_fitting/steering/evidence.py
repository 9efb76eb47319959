"""What a low-rank fit and its residuals say about its features.

A criterion takes the model's word for the variance of each row, and for their independence. If
counts are overdispersed, weights are no precisions, or neighbours share their errors, it takes
noise for signal at every scale and would ask for features without end. So the evidence for more
features is weighed against the variance that the rows' own scores show.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.residual_scan import Detail, scan
from ssanova._engines.lowrank.model import LowRankModel
from ssanova._engines.posterior import linear_predictor
from ssanova._engines.protocol import Posterior, WorkingModel
from ssanova._fitting.steering.attempt import Fit, Stage
from ssanova._fitting.steering.ranks import RankRule
from ssanova._fitting.steering.start import WorkingSearch
from ssanova._likelihoods.latent.likelihood import Latent
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._linalg import Array
from ssanova._objectives import separation
from ssanova._objectives.gaussian import GaussianObjective
from ssanova._objectives.latent import LatentObjective, poser_at
from ssanova._optimize.multistart import MultiStart
from ssanova._optimize.objective import Objective
from ssanova._optimize.problem import is_rounding
from ssanova._optimize.search import Search
from ssanova._optimize.smoothing import SmoothingObjective

_SAMPLE_SLACK = 10.0  # a fit to the sample only has to show how fast the leverage falls
_EXCESS = 1.5  # the ratio of variances below which the ranks would differ by under a tenth
_CHANCE = 3.0  # standard deviations of the scores' sum of squares, which are put down to chance
_CHEAP_RANK = 200  # up to which a subspace may follow errors that rows share, as an exact fit does
_NOISELESS = 1e-6  # a share of the misfit, below which residuals are only error of approximation
_ROUGH = 10.0  # the leverage at the detail's scale, in the start that looks for that detail

_PLAIN_POWER, _PLAIN_Z = 3.0, 6.0  # three times the noise, and far beyond chance


def _scores(rows: Rows, posterior: Posterior | None) -> Array:
    """Return the scores of independent rows about a posterior's mean, or else about their own η."""
    eta = rows.eta if posterior is None else linear_predictor(posterior, rows)
    return rows.weights * (rows.y - eta)


def _spread(rows: Rows, posterior: Posterior | None) -> Array:
    squares = np.sum(_scores(rows, posterior) ** 2)
    return np.array([squares, rows.weights.sum(), rows.total(rows.weights)])


def _rough_theta(model: WorkingModel) -> Array:
    """Return the θ that puts two thirds of each subspace's features to full use.

    Fewer would do for a wave, but beside a far value the first features reach only across the gap.
    """
    low_rank = cast(LowRankModel, model)
    squares = np.split(low_rank.squares, np.cumsum(low_rank.features.ranks))[:-1]
    least = [np.quantile(values, 1 / 3, method="lower") for values in squares]
    return _ROUGH / np.maximum(least, 1e-250)


@dataclass(frozen=True)
class Evidence:
    """A low-rank fit, whose residuals are read only as far as a decision needs.

    ``search`` is the caller's, which says which subspaces are free.
    """

    fit: Fit
    search: Search
    rule: RankRule
    ranks: Array

    @classmethod
    def of(cls, fit: Fit, search: Search) -> "Evidence | None":
        """Return None for an exact fit."""
        rule, ranks = fit.attempt.route.rule, fit.attempt.ranks
        return None if rule is None or ranks is None else cls(fit, search, rule, ranks)

    @property
    def _model(self) -> LowRankModel:
        return cast(LowRankModel, self.fit.posed.model)

    @cached_property
    def _working(self) -> tuple[Quadratic, Posterior | None]:
        """The fit's quadratic, and its posterior unless the rows carry their linear predictor."""
        if state := self.fit.posed.irls:
            return state.quadratic, None
        return self._model.quadratic, self._model.posterior(self.fit.best.solution)

    @cached_property
    def _least_scale(self) -> float:
        state = self.fit.posed.irls
        return state.likelihood.family.least_scale(state.data) if state else 0.0

    @property
    def _scale(self) -> float:
        """The variance for a unit weight, by the model's word."""
        return self.fit.attempt.known_scale or max(self._mean_square, self._least_scale)

    @property
    def _mean_square(self) -> float:
        return self.fit.best.solution.rss / self._model.problem.n

    @cached_property
    def _robust_scale(self) -> float | None:
        """The scores' variance for each unit of weight, if it is well above the fit's scale.

        Without it, three fits of 120 to awkward data ran to their budgets, and all took twice as
        long.
        """
        quadratic, posterior = self._working
        if not self.fit.attempt.known_scale and posterior and not np.ptp(quadratic.sample.weights):
            return None  # as it is then the fit's scale
        spread = partial(_spread, posterior=posterior)
        squares, weight, weight_squares = quadratic.independent.sum(spread, "residuals")
        beyond_chance = squares - _CHANCE * self._scale * np.sqrt(2 * weight_squares)
        return squares / weight if beyond_chance > _EXCESS * self._scale * weight else None

    @cached_property
    def _edge(self) -> Array:
        """The leverage for each unit of θ, at the edge of each subspace that may grow."""
        edge = self.rule.engine.truncation.edge(
            self._model.features, self.ranks, self._model.squares
        )
        return edge * self.rule.automatic

    def _search(self, scale: float | None) -> Search:
        """Return a rough search of the working rows: the fit's own, or REML at a larger scale."""
        search = self.fit.attempt.search
        working = WorkingSearch.of(search, scale or search.scale, self._least_scale)
        return working if scale or search.is_likelihood else replace(search, tol=working.tol)

    def _theta_at(self, scale: float | None) -> Array:
        """Return the θ that REML would choose for the working rows, with any larger scale."""
        if scale is None:
            return self.fit.best.theta
        found = MultiStart(SmoothingObjective(self._model.problem, self._search(scale)))
        return found.run([self.fit.best.solution.x]).best.theta

    def _needed(self, scale: float | None) -> Array:
        attempt, leverage = self.fit.attempt, self._edge * self._theta_at(scale)
        slack = _SAMPLE_SLACK if attempt.stage is Stage.REHEARSAL else attempt.route.slack
        needed = self.rule.needed(self._model.problem.n, self.ranks, leverage, slack)
        return np.minimum(needed, self.rule.ample(self.ranks, self.fit.best.evaluation.edf))

    @cached_property
    def asked(self) -> Array:
        """The ranks that the leverage at each edge asks for, if the rows are independent."""
        floor = self._model.problem.floor
        if is_rounding(self.fit.best.solution.rss, floor) and self.rule.is_beyond_exact:
            return self.ranks  # as data without noise would ask for a feature for each row
        needed = self._needed(None)
        if np.array_equal(needed, self.ranks) or self._robust_scale is None:
            return needed
        return self._needed(self._robust_scale)

    @cached_property
    def wanted(self) -> Array:
        """The ranks `asked`, of which a costly one must allow for errors that neighbours share.

        Without this, a curve in a subject's number runs to its budget on one real table in seven.
        """
        wanted = self.asked.copy()
        if self.fit.attempt.stage is Stage.REHEARSAL:  # which cannot judge more than a cheap rank
            is_cheap = self.ranks < _CHEAP_RANK
            return np.where(is_cheap, np.minimum(wanted, 2 * _CHEAP_RANK), self.ranks)
        is_lone = self.fit.attempt.route.is_lone
        is_costly = (wanted > np.maximum(self.ranks, _CHEAP_RANK)) & (not is_lone)
        for i, detail in self._scan(is_costly).items():
            if detail.clustering > _EXCESS:
                wanted[i] = self._needed(detail.clustering * (self._robust_scale or self._scale))[i]
        return wanted

    def extrapolated(self) -> Array:
        """Return the ranks that all the rows should need, if the fit is to their sample."""
        return self.rule.extrapolated(self.ranks, self._edge * self._theta_at(self._robust_scale))

    def _scan(self, among: Array | bool) -> dict[int, Detail]:
        """Test the free ones among some subspaces, unless the residuals hold no noise."""
        if not np.any(among):
            return {}
        (quadratic, posterior), fit, problem = self._working, self.fit, self._model.problem
        if fit.posed.irls:
            is_noisy = not separation.classifies_perfectly(fit.posed.irls)
        else:
            is_noisy = fit.best.solution.rss > _NOISELESS * problem.total
        free = np.flatnonzero(self.search.free(problem) & among & is_noisy).tolist()
        scores = partial(_scores, posterior=posterior)
        return scan(quadratic.independent, scores, free, thins=posterior is not None)

    @cached_property
    def details(self) -> dict[int, Detail]:
        """What the residuals show in each subspace."""
        return self._scan(True)

    @cached_property
    def depth(self) -> Array:
        """How far along each subspace's features any detail lies, or zero."""
        cells = [self.details[i].cells if i in self.details else 0 for i in range(len(self.ranks))]
        return self.rule.engine.truncation.depth(np.array(cells))

    @property
    def plain(self) -> list[int]:
        """The subspaces whose detail deserves a warning, even if the criterion prefers it left."""
        # Residuals that are smaller than a known scale allows hold that much less.
        size = self._mean_square
        return [
            i
            for i, detail in self.details.items()
            if detail.power * size > _PLAIN_POWER * max(size, self._scale) and detail.z > _PLAIN_Z
        ]

    def _objective(self, model: WorkingModel) -> Objective:
        """Return the criterion of the fit's working rows, in which any correlation may move."""
        posed, search = self.fit.posed, self._search(self._robust_scale)
        if isinstance(likelihood := posed.likelihood, Latent):
            search = replace(self.fit.attempt.search, tol=search.tol)
            poser = poser_at(replace(posed, model=model), search)
            return LatentObjective(poser, likelihood, search)
        held = likelihood if likelihood.is_quadratic else likelihood.held()
        return GaussianObjective(held, model, search)

    def trial(self, ranks: Array, depth: Array) -> tuple[Array, float]:
        """Search the fit's quadratic at other ranks, from a rough start where there is depth.

        Return where it ends, and how far the criterion is then below that of the fit.
        """
        fit, likelihood, model = self.fit, self.fit.posed.likelihood, self.fit.posed.model
        if (ranks > self.ranks).any():
            model = fit.attempt.route.pose(ranks, model.quadratic)
        before, after = map(self._objective, (self._model, model))
        theta = np.where(depth > 0, _rough_theta(model), fit.best.theta)
        # Errors that were thought to correlate may only have held the detail.
        others = next((values for values, _ in likelihood.restart_values(np.inf)), ())
        start = after.parameters.vector(np.concatenate([theta, fit.best.solution.angles, others]))
        try:
            rough = MultiStart(after).run([start])
        except np.linalg.LinAlgError:  # as so rough a start may be beyond double precision
            return start, 0.0
        smooth = MultiStart(before).run([before.parameters.vector(fit.best.solution.x)])
        return rough.best.x, smooth.best.loss.value - rough.best.loss.value
