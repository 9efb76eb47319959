"""What the residuals of a low-rank fit say about its features.

A criterion takes the model's word for the variance of each row. If the counts are overdispersed, or
the weights are no precisions, it takes noise for signal at every scale and would ask for features
without end. So all evidence for more features is weighed against the variance that the rows' own
scores show.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.residual_scan import Detail, scan
from ssanova._engines.posterior import linear_predictor
from ssanova._engines.protocol import Posterior, WorkingModel
from ssanova._fitting.attempt import Fit
from ssanova._fitting.gaussian import GaussianObjective
from ssanova._fitting.start import WorkingSearch, using
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._linalg import Array
from ssanova._optimize.multistart import MultiStart
from ssanova._optimize.search import Search
from ssanova._optimize.smoothing import SmoothingObjective

_EXCESS = 1.5  # the ratio of variances below which the ranks would differ by under a tenth
_CHANCE = 3.0  # standard deviations of the scores' sum of squares, which are put down to chance
_ROUGH = 10.0  # the leverage at the detail's scale, in the start that looks for that detail


def _scores(rows: Rows, posterior: Posterior | None) -> Array:
    """Return the scores of independent rows about a posterior's mean, or else about their own η."""
    eta = rows.eta if posterior is None else linear_predictor(posterior, rows)
    return rows.weights * (rows.y - eta)


def _spread(rows: Rows, posterior: Posterior | None) -> Array:
    squares = np.sum(_scores(rows, posterior) ** 2)
    return np.array([squares, rows.weights.sum(), rows.total(rows.weights)])


@dataclass(frozen=True)
class Evidence:
    """The residuals of one fit, read only as far as a decision needs."""

    fit: Fit

    @cached_property
    def _working(self) -> tuple[Quadratic, Posterior | None]:
        """The fit's quadratic, and its posterior unless the rows carry their linear predictor."""
        posed = self.fit.posed
        if posed.irls is None:
            return posed.model.quadratic, posed.model.posterior(self.fit.best.solution)
        return posed.irls.quadratic, None

    @cached_property
    def _known_scale(self) -> float:
        return self.fit.attempt.search.scale or self.fit.posed.likelihood.family.scale or 0.0

    @cached_property
    def _robust_scale(self) -> float | None:
        """The scores' variance for each unit of weight, if it is well above the fit's scale."""
        (quadratic, posterior), found = self._working, self.fit.best.evaluation
        scale = self._known_scale or found.solution.rss / quadratic.data.n
        spread = partial(_spread, posterior=posterior)
        squares, weight, weight_squares = quadratic.independent.sum(spread, "residuals")
        beyond_chance = squares - _CHANCE * scale * np.sqrt(2 * weight_squares)
        return squares / weight if beyond_chance > _EXCESS * scale * weight else None

    @property
    def _search(self) -> Search:
        return WorkingSearch.of(self.fit.attempt.search, self._robust_scale or self._known_scale)

    def robust_theta(self) -> Array:
        """Return the θ that REML would choose for the working rows, given their own variance."""
        if self._robust_scale is None:
            return self.fit.best.theta
        objective = SmoothingObjective(self.fit.posed.model.problem, self._search)
        return MultiStart(objective).run([self.fit.best.solution.x]).best.theta

    def detail(self) -> dict[int, Detail]:
        """Test every free subspace for detail that the fit does not follow."""
        (quadratic, posterior), fit = self._working, self.fit
        free = fit.attempt.search.free(fit.posed.model.problem)
        scores = partial(_scores, posterior=posterior)
        return scan(quadratic.independent, scores, np.flatnonzero(free).tolist())

    def trial(self, model: WorkingModel, shares: Array) -> tuple[Array, float]:
        """Search another model of the fit's quadratic, with these shares of its features in use.

        Return where it ends, and how far the criterion is then below that of the fit.
        """
        fit, search, likelihood = self.fit, self._search, self.fit.posed.likelihood
        if self._robust_scale is None and not fit.attempt.search.is_likelihood:
            search = replace(fit.attempt.search, tol=search.tol)
        likelihood = likelihood if likelihood.is_quadratic else likelihood.held()
        before, after = (GaussianObjective(likelihood, m, search) for m in (fit.posed.model, model))
        theta = np.where(shares > 0, using(model, shares, _ROUGH), fit.best.theta)
        # Errors that were thought to correlate may only have held the detail.
        others = next((values for values, _ in likelihood.rival_values(np.inf)), ())
        rough = MultiStart(after).run([np.concatenate([theta, fit.best.solution.angles, others])])
        smooth = MultiStart(before).run([before.parameters.vector(fit.best.solution.x)])
        return rough.best.x, smooth.best.loss.value - rough.best.loss.value
