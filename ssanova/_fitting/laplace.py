"""The criteria of a non-Gaussian family as functions of θ.

At the mode for each θ they are the Gaussian criteria of the working problem, with the deviance
for its residual sum of squares; for REML that is the Laplace approximation (Wood, 2011). But the
working weights move with θ too, which adds to the gradient of the complexity

    Σ_j (∂ complexity / ∂ log w_j) (d log w_j / dη_j) (dη_j / dθ_i).

With u the first two factors over w, and c and c_u the coefficients of the working response and of
u, that is c_u'Q_i c. So one more response gives all k terms. The Hessian ignores them,
and is corrected by secant updates instead.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._engines.posterior import Posterior, Setup
from ssanova._fitting.irls import Mode, Predictor, find_mode, loss_tolerance
from ssanova._fitting.totals import working
from ssanova._likelihoods.families import Family
from ssanova._linalg import Array, log_determinant
from ssanova._optimize.newton import Iterate
from ssanova._optimize.ray import grid_minimum
from ssanova._optimize.search import Search

_NUDGE = 1e-4


def _nudged(rows: Rows, family: Family, posteriors: list[Posterior], size: float) -> Rows:
    """Return the working rows, with a small multiple of u added to their response."""
    z, information = family.working(rows.y, rows.eta, observed=True)
    weighted = replace(rows, weights=information * rows.weights)
    # Log det changes with log w_j by A_jj, and tr A by (A - A²)_jj, which is A_jj's slope in log θ.
    leverages = [posterior.leverage(weighted) for posterior in posteriors]
    influence = leverages[0] if len(leverages) == 1 else (leverages[1] - leverages[0]) / 0.02
    step = 1e-5 * (np.abs(rows.eta) if family.link.name in ("power", "identity") else 1.0) + 1e-200
    above, below = (family.information(rows.eta + sign * step, rows.y) for sign in (1, -1))
    u = influence * (above - below) / (2 * step * information * weighted.weights)
    return replace(weighted, y=z + size * u)


class LaplaceObjective:
    """Scores θ, starting each search for the mode from the best mode so far."""

    def __init__(
        self,
        data: Dataset,
        family: Family,
        search: Search,
        start: Predictor,
        setup: Setup,
        scale: float,
    ) -> None:
        self.data, self.family, self.search, self.scale = data, family, search, scale
        self._start, self._setup = (
            start,
            setup.reweighted(working(start.data, family, observed=True)),
        )
        self._lowest = np.inf
        self.mode: Mode  # of the lowest loss

    def _weights_matter(self, mode: Mode) -> bool:
        """Whether their term, which goes as tr A times the variance of η, is worth two passes."""
        if self.data.survey.is_whole:
            return True
        sample = mode.predictor.data.survey.sample
        information = self.data.n * np.mean(self.family.information(sample.eta) * sample.weights)
        return bool(mode.evaluation.solution.trace**2 > 0.2 * information / self.scale)

    def _weights_gradient(self, mode: Mode) -> Array:
        solution = mode.evaluation.solution
        factors = [1.0] if self.search.method == "reml" else np.exp([-0.01, 0.01])
        posteriors = [
            mode.setup.posterior(replace(solution, theta=f * solution.theta)) for f in factors
        ]
        size = _NUDGE * self.scale
        nudged = mode.predictor.data.map(
            partial(_nudged, family=self.family, posteriors=posteriors, size=size)
        )
        energy = (
            mode.setup.responding(nudged).problem.evaluate(solution.theta, "reml").solution.energy
        )
        return (energy - solution.energy) / (2 * size)

    def _profile_scale(self, misfit: float) -> tuple[float, float]:
        """Return the REML estimate of an unknown scale, and what it adds to the loss."""
        survey, M = self.data.survey, len(self.data.whitener)
        sample = survey.sample
        counts = survey.counts if sample.operator is None else np.ones(len(sample))
        weights, which = np.unique(sample.weights / counts, return_inverse=True)
        shares = np.bincount(which, counts) * (self.data.n / counts.sum())

        def rest(scale: float) -> float:
            saturated = self.family.saturated(np.ones(1), weights, scale)
            return float(-2 * np.einsum("i,i->", shares, saturated) - M * np.log(2 * np.pi * scale))

        near = misfit / (self.data.n - M)
        scale = grid_minimum(
            lambda s: misfit / s + np.array([*map(rest, s)]), near / 3, 2 * near, 1e-3
        )
        return scale, rest(scale)

    def __call__(self, theta: Array) -> Iterate:
        search = self.search
        mode = find_mode(
            self.data, self.family, theta, search.method, self._start, self._setup, self.scale
        )
        found, criterion = mode.evaluation, search.criterion(mode.setup.problem)
        if not mode.shortfall < 1 + 1e-9 * found.misfit.value / self.scale:
            raise np.linalg.LinAlgError("no mode was found")
        misfit = found.misfit.value + mode.predictor.deviance - mode.predictor.working_rss
        misfit = max(misfit, found.misfit_error, 1e-200)
        complexity = found.complexity
        if search.free(mode.setup.problem).any() and self._weights_matter(mode):
            complexity = complexity._replace(
                gradient=complexity.gradient + self._weights_gradient(mode)
            )
        if search.method == "reml":
            scale, rest = (search.scale, 0.0) if search.scale else self._profile_scale(misfit)
            criterion = replace(criterion, scale=scale)
            rest += log_determinant(mode.setup.fixed_triangle())
            complexity = complexity._replace(value=complexity.value + rest)
        error = (
            found.complexity_error + np.sqrt(mode.shortfall / self.data.n) * found.solution.trace
        )
        if not self.data.survey.is_whole:
            error += 2 * loss_tolerance(self.data)
        found = replace(
            found,
            misfit=found.misfit._replace(value=misfit),
            complexity=complexity,
            complexity_error=error,
        )
        iterate = Iterate.of(criterion, found)
        if iterate.loss.value < self._lowest:
            self._lowest, self.mode = iterate.loss.value, mode
            self._start, self._setup = mode.predictor, mode.setup
        return iterate
