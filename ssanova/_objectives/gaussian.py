"""The objective of a likelihood that is quadratic in f: Gaussian errors, correlated or not.

With R the errors' correlation matrix and W their precision, the likelihoods' complexity gains
log det R, and REML's also log det S'WS. Derivatives in the parameters of R are central differences.
They cost little where the engine can pose the rows under another correlation without a pass.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ssanova._engines.protocol import WorkingModel
from ssanova._likelihoods.correlation import Correlation
from ssanova._likelihoods.latent.likelihood import Latent
from ssanova._likelihoods.likelihood import Likelihood
from ssanova._linalg import Array, log_determinant
from ssanova._messages import advance
from ssanova._objectives.information import Information
from ssanova._objectives.mode import Posed
from ssanova._optimize.criteria import Jet
from ssanova._optimize.differences import extended, stencil
from ssanova._optimize.objective import Iterate, Progress
from ssanova._optimize.problem import Evaluation
from ssanova._optimize.search import Search
from ssanova._optimize.smoothing import SmoothingObjective

_CHEAP_FLOPS = 5e8  # of an evaluation, up to which other correlations are always tried
_ROW_FLOPS = 1e4  # what one row costs in the passes of an evaluation


def correlation_term(posed: Posed, search: Search) -> float:
    """Return what a correlation adds to the loss of the decorrelated rows."""
    quadratic = posed.model.quadratic
    if not ((posed.likelihood.correlation or quadratic.filter) and search.is_likelihood):
        return 0.0
    stretch = posed.likelihood.log_stretch if isinstance(posed.likelihood, Latent) else 0.0
    fixed = log_determinant(posed.model.null_triangle()) + quadratic.data.n_fixed * stretch
    fixed *= search.method == "reml"
    return posed.likelihood.log_determinant(quadratic.data) + quadratic.rest + fixed


class GaussianObjective(SmoothingObjective):
    """The criterion over θ and any correlation. An unknown scale is at its best, in closed form.

    ``precise`` asks for the exact Hessian, whatever it costs.
    """

    def __init__(
        self, likelihood: Likelihood, model: WorkingModel, search: Search, precise: bool = False
    ) -> None:
        super().__init__(model.problem, search)
        self.parameters = replace(
            self.parameters, others=(*self.problem.parameters, *likelihood.parameters)
        )
        self._first = Posed(likelihood, model)
        self._precise = precise or search.algorithm == "gu-wahba"

    def _posed(self, values: Array) -> Posed:
        """Return the rows posed under the correlation with these parameters."""
        first = self._first
        if values.tolist() == [parameter.value for parameter in first.likelihood.parameters]:
            return first
        likelihood = first.likelihood.at(values)
        quadratic = likelihood.quadratic(first.model.quadratic.data)
        return Posed(likelihood, first.model.reweighted(quadratic))

    def _evaluate(self, posed: Posed, theta: Array) -> Evaluation:
        """Return the misfit and the complexity at θ, with any correlation's term in the latter."""
        problem = posed.model.problem.with_exact_hessian() if self._precise else posed.model.problem
        found = problem.factor(theta).evaluate(self.search.method)
        if posed.likelihood.correlation is None:
            return found
        complexity = found.complexity.value + correlation_term(posed, self.search)
        return replace(found, complexity=found.complexity._replace(value=complexity))

    def _beside(self, found: Evaluation, values: Array, theta: Array) -> tuple[Jet, Jet]:
        """Return the misfit and complexity at a nearby correlation, with their gradients in θ.

        Where a Hessian may be an estimate, REML takes no traces there. In expectation, the gradient
        of its complexity moves by minus half as much as that of its misfit over σ².
        """
        posed = self._posed(values)
        if self.exact_hessian or self._precise or self.search.method != "reml":
            other = self._evaluate(posed, theta)
            return other.misfit, other.complexity
        factored = posed.model.problem.factor(theta)
        here, there = found.solution, factored.solution
        change = np.pad(here.cQc - there.cQc, (0, len(here.angles)))
        scale = self.search.scale or found.misfit.value / self.criterion.n_effective
        logdet = factored.log_determinant + correlation_term(posed, self.search)
        return (
            Jet(there.rss + there.penalty, found.misfit.gradient + change, found.misfit.hessian),
            Jet(logdet, found.complexity.gradient - change / (2 * scale), found.complexity.hessian),
        )

    def __call__(self, x: Array, near: Iterate | None = None) -> Iterate:
        advance("smoothing parameters")
        theta, values = self.parameters.split(x)
        posed = self._posed(values)
        found = self._evaluate(posed, theta)
        if len(values):
            misfits, complexities = zip(
                *(self._beside(found, other, theta) for other in stencil(values)[1:]), strict=True
            )
            misfit = extended([found.misfit, *misfits], len(values))
            complexity = extended([found.complexity, *complexities], len(values))
            found = replace(found, misfit=misfit, complexity=complexity)
        return Iterate.of(x, self.criterion, found, posed.model.posterior(found.solution), posed)

    def completed(self, x: Array) -> Array:
        theta, values = self.parameters.split(x)
        posed = self._posed(values) if np.isnan(theta).any() else self._first
        return np.append(self.search.completed(posed.model.problem, theta), values)

    def restarts(self, progress: Progress) -> Iterator[Array]:
        k, angles = self.parameters.k, progress.best.solution.angles
        ranks, cost = progress.best.posterior.ranks, self.problem.cost
        if self._first.model.quadratic.gaps is None:  # so that each correlation takes a pass
            cost += _ROW_FLOPS * self.problem.n
        is_cheap = cost < _CHEAP_FLOPS
        flexibility = np.inf if is_cheap or ranks is None else ranks.sum() / self.problem.n
        for values, is_smooth in progress.best.state.likelihood.restart_values(flexibility):
            yield np.concatenate([np.full(k, 0.0 if is_smooth else np.nan), angles, values])
        for start in super().restarts(progress):
            yield np.append(start, progress.best.x[len(start) :])

    @cached_property
    def _uncorrelated_term(self) -> float:
        """The `correlation_term` at ρ = 0, less which scores compare with independent errors'."""
        model = self._first.model
        if model.quadratic.correlation is None or self.search.method != "reml":
            return 0.0
        plain = model.reweighted(replace(model.quadratic, correlation=Correlation.of(0.0)))
        return log_determinant(plain.null_triangle())

    def scores(self, losses: Array, best: Iterate) -> Array:
        """Return the scores that users see for some losses."""
        return self.criterion.score(losses - self._uncorrelated_term)

    def information(self, at: Iterate) -> Information:
        """Return the curvature of a likelihood, with an unknown scale as its last parameter."""
        found, n, free = at.evaluation, self.criterion.n_effective, self.parameters.free_theta
        if self.search.scale is not None:
            return Information.of(at.loss, found, free)
        log_scale, size = np.log(found.misfit.value / n), len(at.x)
        rest = found.complexity.extended(np.array([n]), np.zeros((1, 1)), np.zeros((1, size)))
        return Information.of(found.misfit.over_scale(log_scale).plus(rest), found, free)
