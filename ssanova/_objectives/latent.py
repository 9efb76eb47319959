"""The objective of a likelihood with a latent process, near one linear predictor.

At each value of the likelihood's parameters the process is found anew, and the rows are posed anew.
The likelihood is exact at the predictor, and its quadratic takes it to the mode in f. Derivatives
in those parameters are central differences. As in Gu's (1992) performance-oriented iteration, the
weights do not follow θ. So the search alternates with steps of the predictor.
"""

from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np
from scipy.linalg import block_diag

from ssanova._engines.corrected import CovarianceCorrection
from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._likelihoods.latent.integral import ERROR
from ssanova._likelihoods.latent.likelihood import DIFFERENCE, Latent
from ssanova._linalg import Array, log_determinant, solve_lower
from ssanova._messages import advance
from ssanova._objectives.information import Information
from ssanova._objectives.mode import Posed
from ssanova._objectives.nuisance import Nuisance
from ssanova._optimize import restarts
from ssanova._optimize.criteria import Jet
from ssanova._optimize.differences import STEP, extended, stencil
from ssanova._optimize.objective import Iterate, Progress
from ssanova._optimize.parameters import Parameter, Parameters
from ssanova._optimize.problem import Evaluation, Problem, Solution
from ssanova._optimize.search import Search
from ssanova._optimize.smoothing import interpolates

_CHEAP_ROWS = 20_000  # up to which a restart takes about a second, and is always tried


class Posing(NamedTuple):
    """A problem, with what -2 log likelihood has beyond its misfit over the scale and complexity.

    ``state`` and ``posterior`` are for the `Iterate`.
    """

    likelihood: Latent
    problem: Problem
    rest: float
    state: Any
    posterior: Callable[[Solution], Any]


Poser: TypeAlias = Callable[[Latent], Posing]


def poser_at(start: Posed, search: Search) -> Poser:
    """Return the function that poses the rows of one predictor, at the η that they have."""
    state, is_restricted = start.irls, search.method != "ml"
    assert state is not None

    def pose(likelihood: Latent) -> Posing:
        if not np.isfinite((found := likelihood.integral(state.data.rows)).deviance):
            raise np.linalg.LinAlgError("the process could not be integrated out")
        model = start.model.reweighted(likelihood.quadratic_of(state.data, found))
        likelihood = replace(likelihood, guess=found.guess)
        units = likelihood.log_stretch - np.log(2 * np.pi * likelihood.scale)
        fixed = log_determinant(model.null_triangle()) + state.data.n_fixed * units
        there = replace(state, likelihood=likelihood, deviance=found.deviance)
        rest = model.quadratic.rest + is_restricted * fixed
        posed = Posed(likelihood, model, there)
        return Posing(likelihood, model.problem, rest, posed, model.posterior)

    return pose


class LatentObjective:
    """The criterion over θ, the parameters of a likelihood, and any scale that is not known.

    The parameters that are ``pinned``, by name, stay where the likelihood has them.
    """

    exact_hessian = True

    def __init__(
        self, pose: Poser, likelihood: Latent, search: Search, pinned: Collection[str] = ()
    ) -> None:
        def bounded(parameter: Parameter) -> Parameter:
            if parameter.name not in pinned:
                return parameter
            return replace(parameter, lower=parameter.value, upper=parameter.value)

        self.pose, self.search = pose, search
        self._latest = pose(likelihood)
        self._nuisance = Nuisance(
            likelihood,
            likelihood.scale,
            estimates_family=True,
            estimates_scale=not search.scale,
            least_scale=likelihood.least_scale,
        )
        self.problem, others = self._latest.problem, self._nuisance.parameters
        self._values = self._nuisance.values
        self._moving = np.flatnonzero([parameter.name not in pinned for parameter in others])
        free, ceiling = search.free(self.problem), self.problem.ceiling
        self.parameters = Parameters(free, ceiling, tuple(map(bounded, others)))

    def likelihood_at(self, values: Array) -> Latent:
        nuisance = self._nuisance.at(values)
        likelihood = cast(Latent, nuisance.likelihood)
        return replace(likelihood, scale=nuisance.scale, guess=self._latest.likelihood.guess)

    def _posing(self, values: Array) -> Posing:
        """Pose the centre of a stencil, whose process is then the guess for all that follow."""
        if not np.array_equal(values, self._values):
            self._latest, self._values = self.pose(self.likelihood_at(values)), values
        return self._latest

    def _loss(self, posing: Posing, theta: Array) -> tuple[Jet, Evaluation]:
        found = posing.problem.factor(theta).evaluate(self.search.method)
        search = replace(self.search, scale=posing.likelihood.scale)
        loss = search.criterion(posing.problem).loss_jet(found.misfit, found.complexity)
        return loss._replace(value=loss.value + posing.rest), found

    def __call__(self, x: Array, near: Iterate | None = None) -> Iterate:
        advance("smoothing parameters")
        theta, values = self.parameters.split(x)
        posing, axes = self._posing(values), np.eye(len(values))[self._moving]
        loss, found = self._loss(posing, theta)
        around = values + stencil(np.zeros(len(axes)))[1:] @ axes * (DIFFERENCE / STEP)
        others = (self._loss(self.pose(self.likelihood_at(each)), theta)[0] for each in around)
        value, g, H = extended([loss, *others], len(axes))
        places = block_diag(np.eye(len(theta)), axes * (STEP / DIFFERENCE))
        error = found.misfit_error / posing.likelihood.scale + found.complexity_error
        error += ERROR * self.problem.n
        loss = Jet(value, g @ places, places.T @ H @ places)
        return Iterate(x, loss, error, found, posing.posterior(found.solution), posing.state)

    def completed(self, x: Array) -> Array:
        theta, values = self.parameters.split(x)
        posing = self._posing(values)
        search = replace(self.search, scale=posing.likelihood.scale)
        return np.append(search.completed(posing.problem, theta), values)

    def is_degenerate(self, at: Iterate) -> bool:
        return interpolates(at, self.problem.n)

    def restarts(self, progress: Progress) -> Iterator[Array]:
        """A smooth trend beside a slow process, and a rough one beside a quick one, may both do."""
        best, k = progress.best, self.parameters.k
        likelihood = self.likelihood_at(best.x[k:])
        if (values := likelihood.without_dispersion()) is not None:
            yield np.concatenate([best.theta, values, best.x[k + len(values) :]])
        if not self.parameters.free_theta.any():
            return
        n, ranks = self.problem.n, best.posterior.ranks
        flexibility = np.inf if n <= _CHEAP_ROWS or ranks is None else ranks.sum() / n
        for values, is_smooth in likelihood.restart_values(flexibility):
            theta = np.full(k, 0.0 if is_smooth else np.nan)
            yield np.concatenate([theta, values, best.x[k + len(values) :]])
        for theta in restarts.gently_curved(self.problem, self.search, best):
            yield np.append(theta, best.x[k:])

    def slopes(self, x: Array, measure: Callable[[Posing, Solution], Array]) -> Array:
        """Return the slopes of some measures of the fit, with a row for each parameter after θ."""
        theta, values = self.parameters.split(x)
        points = np.vstack([values, values + DIFFERENCE * np.eye(len(values))])
        posings = (self.pose(self.likelihood_at(point)) for point in points)
        here, *there = (measure(each, each.problem.factor(theta).solution) for each in posings)
        return (np.array(there) - here) / DIFFERENCE

    def scores(self, losses: Array, best: Iterate) -> Array:
        """Return the scores that users see for some losses."""
        return losses / self.problem.n

    def information(self, at: Iterate) -> Information:
        return Information.of(at.loss, at.evaluation, self.parameters.free_theta)


def correction_of(posterior: LowRankPosterior, slopes: Array, root: Array) -> CovarianceCorrection:
    """Return the error of a posterior whose coefficients have these slopes in some parameters."""
    whitened, beta = np.split(slopes, [len(posterior.d)], axis=1)
    d = solve_lower(posterior.features.null_triangle.T, whitened.T, transpose=True).T
    plain = LowRankPosterior(posterior.features, posterior.theta, d, beta, posterior.reduced)
    return CovarianceCorrection(
        tuple(replace(plain, d=a, beta=b) for a, b in zip(d, beta, strict=True)), root
    )


def correction(best: Iterate, objective: LatentObjective) -> CovarianceCorrection | None:
    """Return what the errors of the likelihood's parameters add to those of f.

    More variance in the process lowers the level of counts, and steepens a curve of chances.
    """
    if (likelihood := best.state.likelihood).family.is_linear:
        return None
    slopes = objective.slopes(best.x, lambda posing, found: posing.posterior(found).coefficients)
    V = objective.information(best).of_others(len(best.theta)) / likelihood.scale
    return correction_of(best.posterior, slopes, np.linalg.cholesky(V).T)
