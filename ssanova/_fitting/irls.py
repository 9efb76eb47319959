"""Penalised iteratively reweighted least squares at fixed θ, with step control."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._engines.posterior import Posterior, Setup, linear_predictor
from ssanova._fitting.totals import scored, total, working
from ssanova._likelihoods.families import Family
from ssanova._linalg import Array
from ssanova._optimize.problem import Evaluation, Solution

_STEPS = 60
_HALVINGS = 30


def loss_tolerance(data: Dataset) -> float:
    """Return the gain in the criterion that is not worth more passes over the rows."""
    return float(np.clip(1e-5 * (data.n / 2_000) ** 2, 1e-5, 2e-2))


def _sums(rows: Rows, family: Family) -> Array:
    """Return the deviance, and the working sum of squares, at each row's linear predictor."""
    if not family.admits(rows.eta):
        return np.full(2, np.inf)
    z, weights = family.working(rows.y, rows.eta, observed=True)
    deviance = family.deviance_at(rows.y, rows.eta)
    return np.array([total(rows, deviance), total(rows, weights * (z - rows.eta) ** 2)])


def _part_way(rows: Rows, posterior: Posterior, fraction: float) -> Rows:
    return replace(rows, eta=rows.eta + fraction * (linear_predictor(posterior, rows) - rows.eta))


@dataclass(frozen=True)
class Predictor:
    """Data with a linear predictor on every row, and its sums.

    ``norms`` holds each ‖f_i‖², or an upper bound after a shortened step. It is infinite for a
    first guess, which is no function in the model.
    """

    data: Dataset
    deviance: float
    working_rss: float
    norms: Array | float = np.inf

    @classmethod
    def of(cls, data: Dataset, family: Family, norms: Array | float = np.inf) -> "Predictor":
        deviance, rss = data.sum(partial(_sums, family=family), "deviance")
        return cls(data, float(deviance), float(rss), norms)

    def penalty(self, theta: Array) -> float:
        if np.isinf(self.norms).any() or np.any((theta == 0) & (self.norms > 0)):
            return np.inf
        return float(np.sum(self.norms / np.where(theta > 0, theta, 1)))

    def toward(
        self, data: Dataset, family: Family, setup: Setup, solution: Solution, leeway: float = 0.0
    ) -> "Predictor":
        """Move to a new solution, halving the step until the penalised deviance falls."""
        theta, posterior = solution.theta, setup.posterior(solution)
        norms, ceiling = theta**2 * solution.energy, self.deviance + self.penalty(theta) + leeway
        moved = Predictor.of(scored(data, posterior), family, norms)
        for fraction in 0.5 ** np.arange(1, _HALVINGS):
            if moved.deviance + (moved.penalty(theta) if ceiling < np.inf else 0) < ceiling:
                return moved
            nearer = self.data.map(partial(_part_way, posterior=posterior, fraction=fraction))
            moved = Predictor.of(nearer, family, fraction * norms + (1 - fraction) * self.norms)
        return self


@dataclass(frozen=True)
class Mode:
    """The minimum of the penalised deviance, with the least-squares problem that describes it."""

    predictor: Predictor
    setup: Setup
    evaluation: Evaluation
    shortfall: float  # what one more step would gain


def find_mode(
    data: Dataset,
    family: Family,
    theta: Array,
    method: str,
    start: Predictor,
    setup: Setup,
    scale: float,
) -> Mode:
    """Take Newton steps from ``start``, whose working problem is ``setup``."""
    at, shortfall, tolerance = start, np.inf, loss_tolerance(data)
    for _ in range(_STEPS):
        found = setup.problem.evaluate(theta, method)
        solution = found.solution
        shortfall = (at.working_rss + at.penalty(theta) - solution.rss - solution.penalty) / scale
        # The error in η moves the weights, and so the complexity by about trace √(shortfall / n).
        enough = min(data.n * (tolerance / (3 * max(solution.trace, 1))) ** 2, tolerance)
        if shortfall < enough + 1e-13 * found.misfit.value / scale:
            break
        moved = at.toward(data, family, setup, solution)
        if moved is at:
            break
        at, setup = moved, setup.reweighted(working(moved.data, family, observed=True))
    return Mode(at, setup, found, max(shortfall, 0.0))
