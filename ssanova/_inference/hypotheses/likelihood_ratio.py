"""The likelihood ratio test that the effect of a term with a penalised part is zero.

Terms that contain the tested one first lose their average over its other variables, so that the
model without the term has none of its effect. The other terms' θ are estimated again in that model.
The null distribution is that of Crainiceanu and Ruppert (2004), with those θ held still (Greven et
al., 2008).
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ssanova._engines.protocol import Posterior, Submodels, WorkingModel
from ssanova._fitting.estimate import Estimate
from ssanova._inference.hypotheses.hypothesis import Hypothesis
from ssanova._inference.hypotheses.null_distribution import (
    NullDistribution,
    chi_bar_tail,
    logdet_discount,
)
from ssanova._linalg import Array
from ssanova._optimize.criteria import Criterion
from ssanova._optimize.newton import descend
from ssanova._optimize.objective import Iterate
from ssanova._optimize.problem import Factorisation, Problem
from ssanova._optimize.ray import grid_minimum
from ssanova._optimize.search import Search
from ssanova._optimize.smoothing import SmoothingObjective

# A search for θ takes one last step once that promises less than this, as a deviance or as a share
# of the statistic. The step gains nearly all that is left.
_TOLERANCE, _RELATIVE_TOLERANCE = 0.3, 0.05
_TRUSTED_STEP = 0.5  # up in log θ; a longer one may be the start of a far greater gain
NO_CHANGE = 0.02  # a deviance, which moves a p-value near 0.05 by a hundredth of itself
_HIGHEST = 1e10  # of t, for a term whose subspaces each have unit trace
_PRECISION = 0.1  # of the grid in log t, after which a parabola has the statistic to six digits
_CONFOUNDED = 1e-11  # an eigenvalue of such a term that is only rounding error
# The features past which a term's eigenvalues would cost more than the fit. It is also where the
# limiting distribution is close to the exact one.
_MANY_FEATURES = 600
# The multiple of the p-value of a second test of a term, which adds under 1 point to a level of 5%.
SECOND_LOOK = 5


class _Losses(NamedTuple):
    """The loss without a term and with it, at the others' θ; and the law of their difference."""

    without: float
    best: float
    law: NullDistribution


def misfit_of(factor: Factorisation) -> float:
    return factor.solution.rss + factor.solution.penalty


def _loss(criterion: Criterion, factor: Factorisation) -> float:
    return float(criterion.loss(misfit_of(factor), factor.log_determinant))


def _minimum(problem: Problem, search: Search, start: Array, floor: float) -> Factorisation:
    """Descend until a step would gain little of the loss that is left above ``floor``.

    That last step is then taken without its derivatives, which are most of the cost.
    """
    objective = SmoothingObjective(problem, search)

    def is_enough(at: Iterate, step: Array, gain: float) -> bool:
        is_slight = gain < max(_TOLERANCE, _RELATIVE_TOLERANCE * (at.loss.value - floor))
        return is_slight and step.max() < _TRUSTED_STEP

    first, parameters = objective(objective.completed(start)), objective.parameters
    found = descend(objective, parameters, first, NO_CHANGE, search.maxiter, abandon=is_enough)
    best = found.best
    with suppress(np.linalg.LinAlgError):
        last = problem.factor(found.minimum)
        if _loss(objective.criterion, last) <= best.loss.value + best.error:
            return last
    return problem.factor(best.x)


@dataclass(frozen=True, eq=False)
class LikelihoodRatio:
    """The test of one term.

    Attributes
    ----------
    model : the fit's quadratic, with any correlation or working weights held still.
    search : that of the fit, with any θ_i that the caller chose.
    scale : the scale, if it is known.
    submodels : the problems in which f lacks what the term's effect takes from other terms.
    borrows : whether it takes anything.
    kept : (k,) marks the subspaces that take part. The rest keep the fit's θ_i.
    shift : what a correlation other than the fit's adds to each loss.
    """

    model: WorkingModel
    estimate: Estimate
    search: Search
    scale: float | None
    hypothesis: Hypothesis
    submodels: Submodels
    borrows: bool
    kept: Array
    shift: float = 0.0

    @property
    def _in_term(self) -> Array:
        return self.hypothesis.subspaces

    @cached_property
    def _tested(self) -> Array:
        """Marks the term's subspaces among those that are kept."""
        return self._in_term[self.kept]

    @cached_property
    def _others(self) -> Array:
        """Marks the subspaces of the model without the term, among all of them."""
        return self.kept & ~self._in_term

    @property
    def _columns(self) -> Array:
        return self.hypothesis.columns

    @cached_property
    def _full(self) -> Problem:
        """The problem with the term."""
        if self.kept.all() and not self.borrows:
            return self.model.problem
        return self.submodels(np.ones_like(self._columns), self.kept)

    @cached_property
    def _null(self) -> Problem:
        """The problem without the term."""
        return self.submodels(~self._columns, self._others)

    @property
    def _fitted_x(self) -> Array:
        """The fit's θ and angles, as the problem with the term takes them."""
        return np.append(self.estimate.posterior.theta[self.kept], self.estimate.posterior.angles)

    @cached_property
    def criterion(self) -> Criterion:
        """REML with the contrasts of the whole model, which serve with the term and without."""
        return Criterion("reml", self.model.problem.n, self.model.problem.n_fixed, scale=self.scale)

    def _search(self, fixed: Array) -> Search:
        return Search("reml", fixed, np.full(len(fixed), np.nan), scale=self.scale)

    def _with_zeros(self, others: Array) -> Array:
        """Put the term's θ_i, as zeros, among the others' and any angles."""
        return np.insert(others, np.flatnonzero(self._tested) - np.arange(self._tested.sum()), 0.0)

    def _losses(self, others: Array, null: Factorisation) -> _Losses:
        """Let the term's subspaces share one ratio t, in proportions that y has no part in."""
        problem, criterion, tested = self._full, self.criterion, self._tested
        traces = self.model.problem.kernel_traces[self.kept]
        proportions = np.divide(1, traces, out=np.zeros(len(tested)), where=tested & (traces > 0))
        factor = problem.factor(self._with_zeros(others))
        ray = factor.ray(proportions)
        mu, design = ray.eigenvalues, self.estimate.posterior.design
        # Below this range the ratio hardly changes. A confounded term gets a range where it is nil.
        is_confounded = mu.max() <= _CONFOUNDED
        limits = (0.5, 1.0) if is_confounded else (0.02 / float(np.linalg.norm(mu)), _HIGHEST)
        is_spline = design.decays(design.subspaces[int(self._in_term.argmax())])

        def loss(t: Array) -> Array:
            cost = np.log1p(np.outer(t, mu)).sum(axis=1)
            return ray.loss(criterion, t) - is_spline * logdet_discount(cost)

        best = loss(np.array([0.0, grid_minimum(loss, *limits, _PRECISION)])).min()
        m, contrasts = int(self._columns.sum()), int(criterion.n_effective)
        misfit = misfit_of(null) if m else ray.misfit(criterion, np.zeros(1))[0]
        law = NullDistribution(mu, limits, m, contrasts, self.scale is not None, is_spline)
        shift = factor.log_determinant
        return _Losses(criterion.loss(misfit, shift) + self.shift, best + shift + self.shift, law)

    def _loss_without(self, others: Array, null: Factorisation) -> float:
        same = not self._columns.any()
        factor = null if same else self._full.factor(self._with_zeros(others))
        return float(self.criterion.loss(misfit_of(null), factor.log_determinant)) + self.shift

    @cached_property
    def held_loss(self) -> float:
        """The loss without the term, at the fit's other θ_i."""
        return self._loss_without(self.held.solution.x, self.held)

    def _null_fit(self, held: Factorisation, statistic: float) -> Factorisation:
        """Estimate the others' θ without the term, unless that hardly changes the statistic.

        They may take over what it explained, as a correlated input's curve or random curves can.
        The search starts from one step of Fellner (1986), which covers any distance.
        """
        null, solution = self._null, held.solution
        search = self._search(self.search.fixed[self._others])
        if not (search.free(null).any() or null.parameters):
            return held
        criterion, edf = search.criterion(null), self.estimate.edf[self._others]
        before = _loss(criterion, held)
        scale = self.scale or misfit_of(held) / criterion.n_effective
        step = solution.theta**2 * solution.cQc / (scale * np.maximum(edf, 1))
        start = np.append(np.where(edf > 1, step, solution.theta), solution.angles)
        found = _minimum(null, search, start, before - statistic)
        return found if before - _loss(criterion, found) > NO_CHANGE else held

    def _mixture_test(self, without: float, best: float) -> tuple[float, float]:
        """Refer a loss at which each of the term's θ_i was free to the limiting distribution."""
        variances = np.count_nonzero(self.model.problem.kernel_traces[self._in_term])
        angles = len(self._full.parameters) - len(self._null.parameters)
        statistic = float(max(without - best, 0.0))
        return statistic, chi_bar_tail(statistic, int(self._columns.sum()) + angles, int(variances))

    def _small_term(self, nearest: "LikelihoodRatio") -> tuple[float, float]:
        """Use the exact distribution, unless the term's signal is all in some of its subspaces."""
        found = [
            ratio._losses(ratio.held.solution.x, ratio.held)
            for ratio in dict.fromkeys([self, nearest])
        ]
        held, fitted = nearest.held, np.inf
        if self.estimate.posterior.theta[self._in_term].any() and self._tested.sum() > 1:
            fitted = _loss(self.criterion, self._full.factor(self._fitted_x))
        without, best = min(each.without for each in found), min(each.best for each in found)
        if (null := nearest._null_fit(held, without - min(best, fitted))) is not held:
            found.append(nearest._losses(null.solution.x, null))
        lowest = min(found, key=lambda losses: losses.without)
        statistic = float(lowest.without - min(losses.best for losses in found))
        exceeds_rounding = statistic > 1e-12 * self.criterion.n
        shared = (statistic, lowest.law.tail(statistic)) if exceeds_rounding else (0.0, 1.0)
        statistic, pvalue = self._mixture_test(lowest.without, fitted)
        return min(shared, (statistic, SECOND_LOOK * pvalue), key=lambda test: test[1])

    def _large_term(self, nearest: "LikelihoodRatio") -> tuple[float, float]:
        """Use the limiting distribution, for a term whose eigenvalues would cost too much."""
        held, without = nearest.held, nearest.held_loss
        full, x, fixed = self._full, self._fitted_x, self.search.fixed[self.kept]
        is_at_minimum = self.search.method == "reml" and np.isnan(fixed[self._tested]).all()
        if is_at_minimum and not self.borrows:
            best = _loss(self.criterion, full.factor(x))
        else:
            search = self._search(np.where(self._tested, np.nan, fixed))
            best = _loss(self.criterion, _minimum(full, search, x, np.inf))
        if (null := nearest._null_fit(held, without - best)) is not held:
            without = min(without, nearest._loss_without(null.solution.x, null))
        return self._mixture_test(without, best)

    @cached_property
    def held(self) -> Factorisation:
        """The problem without the term, at the fit's θ and at any angles that it still has."""
        posterior, count = self.estimate.posterior, len(self._null.parameters)
        angles = posterior.angles if len(posterior.angles) == count else np.zeros(count)
        return self._null.factor(np.append(posterior.theta[self._others], angles))

    def test(self, posterior: Posterior, nearest: "LikelihoodRatio") -> tuple[float, float]:
        """Return the statistic and the p-value, given any posterior of the model.

        ``nearest`` is the same test, at the correlation that suits the model without the term.
        """
        ranks = posterior.ranks
        is_small = ranks is None or ranks[self._in_term].sum() <= _MANY_FEATURES
        if is_small and posterior.has_eigenvalues(self._in_term):
            return self._small_term(nearest)
        return self._large_term(nearest)
