"""The objective of a likelihood that is not quadratic in f.

At the mode for each θ, the criteria are the Gaussian ones of the working model, with the deviance
for its residual sum of squares. For REML and ML that is the Laplace approximation (Wood, 2011).

The working weights move with the mode, and the complexity moves with them. `moving_weights.py` adds
that to the gradient. The Hessian lacks it, and secant updates correct the Hessian.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ssanova._design.dataset import Dataset
from ssanova._engines.protocol import Posterior
from ssanova._likelihoods.likelihood import Curvature
from ssanova._linalg import Array, log_determinant
from ssanova._messages import advance
from ssanova._objectives import separation
from ssanova._objectives.adjoint import adjoint_of, is_newtons, through_deviance
from ssanova._objectives.coupling import Coupling
from ssanova._objectives.information import Information
from ssanova._objectives.mode import IRLSState, NoModeError, Posed, find_mode, loss_tolerance
from ssanova._objectives.moving_weights import complexity_adjoint
from ssanova._objectives.nuisance import Nuisance
from ssanova._optimize import restarts
from ssanova._optimize.criteria import Jet
from ssanova._optimize.multistart import rougher_minimum
from ssanova._optimize.objective import Iterate, Progress
from ssanova._optimize.parameters import Parameters
from ssanova._optimize.problem import Evaluation, Factorisation
from ssanova._optimize.search import Search
from ssanova._optimize.smoothing import SmoothingObjective, interpolates, require_scorable

_FEW_ROWS = 10_000  # up to which the two or three passes for the weights' term are cheap
_SLIGHT_WEIGHTS = 0.2  # (tr A)² over the information, below which the weights' term is left out


def _is_small(data: Dataset) -> bool:
    """Whether the exact gradient is cheap enough to be had however little it matters."""
    return data.n <= _FEW_ROWS


def _information(state: IRLSState, scale: float) -> float:
    """Return the information about the level of η, which among rare events is their number."""
    return state.data.n if state.likelihood.family.link.has_units else state.working_sums[1] / scale


class LaplaceObjective:
    """The criterion over θ and, for a likelihood, the family's own parameters and any scale.

    Parameters
    ----------
    start : where to look for the first mode, posed with the observed information.
    near : a fit of a working model close to that one.
    precise : whether to ask for exact traces in the Hessian, whatever they cost.
    budget : the steps of reweighting that it may take in all, counting each halving as one. Once
        they are spent it finds no more modes, so that any descent stalls. It is kept up to date.
    """

    exact_hessian = False

    def __init__(
        self,
        start: Posed,
        search: Search,
        near: Evaluation,
        precise: bool = False,
        budget: float = np.inf,
    ) -> None:
        assert start.irls is not None
        problem = start.model.problem
        require_scorable(search, problem.n, problem.n_fixed, 100 * problem.ceiling)
        is_likelihood, data = search.is_likelihood, start.irls.data
        least = 0.0 if search.scale else start.likelihood.family.least_scale(data)
        scale = search.scale or max(near.solution.rss / data.n, least)
        nuisance = Nuisance(
            start.likelihood,
            scale,
            estimates_scale=is_likelihood and search.scale is None,
            is_restricted=search.method != "ml",
            least_scale=least,
        )
        nuisance = replace(nuisance.given_mean(start.irls, near), estimates_family=is_likelihood)
        self._start, self._nuisance, self._near = start, nuisance, near
        self._precise, self.budget = precise, budget
        self.search, self.problem = search, problem
        self.parameters = Parameters(
            search.free(self.problem),
            self.problem.ceiling,
            (*self.problem.parameters, *nuisance.parameters),
        )
        self._tolerance = min(search.tol, loss_tolerance(int(self.problem.n)))

    def _mode(
        self, start: Posed, nuisance: Nuisance, theta: Array, near: Evaluation
    ) -> tuple[Posed, Factorisation]:
        """Find the mode at θ, from the state and the evaluation of a nearby one."""
        assert start.irls is not None
        state, model, scale = start.irls, start.model, nuisance.scale
        if self.budget <= 0:
            raise NoModeError(state)
        if self.search.method == "gcv":  # which knows only the scale of where it started
            scale = max(scale, min(state.deviance, near.solution.rss) / self.problem.n)
        # The error in η moves the weights, and so the complexity by about trace √(shortfall / n).
        n = min(self.problem.n, _information(state, scale))
        enough = min(n * (self._tolerance / (3 * max(near.trace, 1))) ** 2, self._tolerance)
        if nuisance.likelihood != start.likelihood:
            # The model must be posed anew in any case, so first take the step that it still offers.
            state = state.stepped(model, model.problem.factor(theta).solution, scale)
            state = state.under(nuisance.likelihood, Curvature.OBSERVED)
            model = model.reweighted(state.quadratic)
        mode, factor, tried = find_mode(state, model, theta, scale, enough, self._precise)
        self.budget -= tried
        return mode, factor

    def _weights_matter(self, state: IRLSState, trace: float, scale: float) -> bool:
        """Whether the weights' term in the gradient is worth its two passes over the rows.

        It goes as tr A times the posterior variance of η, so among many rows it is negligible.
        """
        others = self.problem.parameters or state.likelihood.parameters
        if not (self.parameters.free_theta.any() or others):  # so the mode cannot move
            return False
        is_slight = trace**2 < _SLIGHT_WEIGHTS * _information(state, scale)
        return _is_small(state.data) or not is_slight

    def __call__(self, x: Array, near: Iterate | None = None) -> Iterate:
        advance("smoothing parameters")
        theta, values = self.parameters.split(x)
        nuisance, search = self._nuisance.at(values), self.search
        start, nearby = (near.state, near.evaluation) if near else (self._start, self._near)
        mode, factor = self._mode(start, nuisance, theta, nearby)
        assert mode.irls is not None
        is_coupled = len(values) and mode.likelihood.family.moves_mean
        coupling = Coupling.of(mode, factor) if is_coupled else None
        found = self._with_deviance(factor.evaluate(search.method), mode)

        data, adjoint = mode.irls.data, None
        if self._weights_matter(mode.irls, found.trace, nuisance.scale):
            data, adjoint, more = complexity_adjoint(mode, factor, search)
            complexity = found.complexity._replace(gradient=found.complexity.gradient + more)
            found = replace(found, complexity=complexity)
        if not (search.is_likelihood or is_newtons(data, mode.likelihood)):
            gradient = adjoint_of(through_deviance, data, mode.likelihood, mode.model, factor)[1]
            found = replace(found, misfit=found.misfit._replace(gradient=gradient))

        criterion = search.criterion(self.problem)
        if search.is_likelihood:
            criterion = replace(criterion, scale=nuisance.scale)
        at = Iterate.of(x, criterion, found, mode.model.posterior(found.solution), mode)
        if len(values):
            at = replace(at, loss=self._with_nuisance(at, nuisance, coupling, data, adjoint))
        return at

    def _with_deviance(self, found: Evaluation, mode: Posed) -> Evaluation:
        """Turn the working model's misfit and complexity into those of the likelihood."""
        assert mode.irls is not None
        data, misfit, complexity = mode.irls.data, found.misfit.value, found.complexity.value
        misfit = max(
            misfit + mode.irls.deviance - mode.irls.working_sums[0], found.misfit_error, 1e-200
        )
        if self.search.method == "reml":
            complexity += log_determinant(mode.model.null_triangle())
        error = found.complexity_error + np.sqrt(mode.shortfall / data.n) * found.trace
        return replace(
            found,
            misfit=found.misfit._replace(value=misfit),
            complexity=found.complexity._replace(value=complexity),
            complexity_error=error + (0 if _is_small(data) else 2 * self._tolerance),
        )

    def _with_nuisance(
        self,
        at: Iterate,
        nuisance: Nuisance,
        coupling: Coupling | None,
        data: Dataset,
        adjoint: Posterior | None,
    ) -> Jet:
        """Return the loss with its normaliser, and with derivatives in the other parameters."""
        found = at.evaluation
        penalty = found.misfit.value - at.state.irls.deviance
        terms, normaliser = nuisance.terms(data, penalty, found.trace, Curvature.OBSERVED, adjoint)
        mixed = np.zeros((len(terms.gradient), len(found.misfit.gradient)))
        if nuisance.estimates_scale:
            mixed[-1] = -found.misfit.gradient / nuisance.scale
        if coupling is not None:
            terms, mixed = terms._replace(hessian=terms.hessian + coupling.hessian), coupling.mixed
        loss = at.loss._replace(value=at.loss.value + normaliser)
        return loss.extended(terms.gradient, terms.hessian, mixed)

    def completed(self, x: Array) -> Array:
        theta, values = self.parameters.split(x)
        return np.append(self.search.completed(self.problem, theta), values)

    def is_degenerate(self, at: Iterate) -> bool:
        """The criteria fall without end as a fit interpolates, or as its means leave the range."""
        state = at.state.irls
        if interpolates(at, self.problem.n):
            return True
        return separation.classifies_perfectly(state) or separation.is_saturated(state)

    def restarts(self, progress: Progress) -> Iterator[Array]:
        """Rougher starts would be no service: as θ → ∞, binary data separate and the loss falls.

        A curved start is first tried on the working model, where a step takes no pass.
        """
        given = self.problem, self.search, (best := progress.best)
        for theta in restarts.turned(*given):
            yield np.append(theta, best.x[len(theta) :])
        scale = self._nuisance.at(self.parameters.split(best.x)[1]).scale
        search = replace(self.search, scale=scale) if self.search.is_likelihood else self.search
        for theta in restarts.gently_curved(*given):
            working = SmoothingObjective(best.state.model.problem, search)
            start = rougher_minimum(best, working, np.append(theta, best.solution.angles))
            if start is not None:
                yield np.append(start, best.x[len(start) :])

    def scores(self, losses: Array, best: Iterate) -> Array:
        """Return the scores that users see for some losses.

        With a known scale they leave out the normaliser, at the ``best`` iterate's parameters.
        """
        criterion, nuisance = self.search.criterion(self.problem), self._nuisance
        if not self.search.is_likelihood:
            return criterion.score(losses)
        if nuisance.parameters and not nuisance.estimates_scale:
            found = best.evaluation
            kept = found.misfit.value / nuisance.scale + found.complexity.value
            losses = losses - (best.loss.value - kept)
        return losses / criterion.n

    def information(self, at: Iterate) -> Information:
        """Return the curvature of the likelihood, without the weights' share of it."""
        return Information.of(at.loss, at.evaluation, self.parameters.free_theta)
