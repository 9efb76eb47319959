"""One fit from start to finish, and the record of it that the results read."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from ssanova._constraints.active import Active
from ssanova._constraints.fit import ConstrainedFit, fit_constrained
from ssanova._constraints.regions import Region
from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._engines.lowrank.engine import Grown
from ssanova._engines.lowrank.model import LowRankSetup
from ssanova._engines.posterior import Fit, Posterior, Setup
from ssanova._fitting.gaussian import Smoother
from ssanova._fitting.generalized import fit_family
from ssanova._likelihoods.families import Family
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError
from ssanova._optimize.criteria import Criterion
from ssanova._optimize.newton import Descent, Iterate
from ssanova._optimize.options import warn_unless_converged
from ssanova._optimize.search import Search

# Told the score and the posterior at the start values and after each accepted step.
Watcher: TypeAlias = Callable[[float, Posterior], None]


@dataclass(frozen=True)
class Settings:
    """What the caller asked for. ``sizes`` is (k,), NaN where the rank is automatic."""

    family: Family
    search: Search
    engine: str
    sizes: Array
    constraints: tuple[Region, ...] = ()


@dataclass(frozen=True)
class Estimate:
    """A finished fit. It holds no observations beyond what the posterior needs.

    Attributes
    ----------
    family : with any dispersion at its estimate.
    edf : (k,) the degrees of freedom of each subspace.
    trace : tr A.
    ranks : (k,) the features of each subspace, under the low-rank engine.
    scores, thetas : (steps,) and (steps, k), from the start values to the optimum.
    curve : where constraints moved the fit and λ was searched, multiples t of the final θ and the
        constrained score at each.
    active : the constraints that bind. ``trace`` allows for them, and ``edf`` does not.
    """

    posterior: Posterior
    family: Family
    engine: str
    n: int
    scale: float
    edf: Array
    trace: float
    ranks: Array | None
    scores: Array
    thetas: Array
    converged: bool
    curve: tuple[Array, Array] | None = None
    active: Active | None = None

    def leverage(self, rows: Rows) -> Array:
        """Return the diagonal of the hat matrix, for rows with the weights that the fit used."""
        whole = self.posterior.leverage(rows)
        return whole - self.active.leverage(self.posterior, rows) if self.active else whole

    def lost_edf(self, term: str) -> float:
        """Return the degrees of freedom that the active constraints take from a term."""
        return self.active.edf.get(term, 0.0) if self.active else 0.0


class Estimator:
    """Fits a data set, and then other responses at the same points with the same weights."""

    def __init__(self, data: Dataset, settings: Settings) -> None:
        search = settings.search
        if not settings.family.is_linear and (
            search.method == "ml" or search.algorithm != "newton"
        ):
            raise SSANOVAError(
                f"The {settings.family.name} family with the {settings.family.link.label} link "
                "does not support method='ml' or algorithm='gu-wahba'. Use 'reml', 'gcv' or 'ubre'."
            )
        self.settings = settings
        self._smoother = Smoother(data, search, settings.engine, settings.sizes)

    def estimate(
        self, data: Dataset, watch: Watcher | None = None, again: bool = False
    ) -> Estimate:
        """Fit the data; ``again`` if only their response is new, so that matrices can be reused."""
        search, family = self.settings.search, self.settings.family
        criterion = Criterion(search.method, data.n, len(data.whitener), search.alpha, search.scale)

        def observe(setup: Setup, at: Iterate) -> None:
            if watch:
                watch(float(criterion.score(at.loss.value)), setup.posterior(at.solution))

        if family.is_linear:
            fit = self._smoother.refit(data) if again else self._smoother.fit(data, observe)
            solution, descent = fit.solution, fit.descent
            scale = criterion.estimate_scale(solution.rss, solution.penalty, solution.trace)
        else:
            found = fit_family(self._smoother, data, family)
            fit, descent, family, scale = found.fit, found.descent, found.family, found.scale
            if search.method == "reml":
                criterion = Criterion("reml", data.n, len(data.whitener), scale=scale)
            for iterate, posterior in (
                zip(descent.path, found.posteriors, strict=True) if watch else ()
            ):
                watch(float(criterion.score(iterate.loss.value)), posterior)  # type: ignore[misc]
        self._smoother.warn_of_limits(fit)
        warn_unless_converged(fit.descent.converged, search.maxiter)
        estimate = _record(fit, descent, criterion, family, scale)
        regions, sizes = self.settings.constraints, self.settings.sizes
        if regions and (moved := fit_constrained(fit, data, search, regions, sizes)):
            estimate = _amended(estimate, moved, criterion)
            if watch:
                watch(float(estimate.scores[-1]), estimate.posterior)
        return estimate


def _record(
    fit: Fit, descent: Descent, criterion: Criterion, family: Family, scale: float
) -> Estimate:
    return Estimate(
        posterior=fit.posterior(),
        family=family,
        engine=fit.setup.engine,
        n=int(criterion.n),
        scale=float(scale),
        edf=fit.solution.edf,
        trace=fit.solution.trace,
        ranks=fit.setup.features.ranks if isinstance(fit, Grown) else None,
        scores=np.array([criterion.score(at.loss.value) for at in descent.path]),
        thetas=np.array([at.theta for at in descent.path]),
        converged=fit.descent.converged,
    )


def _amended(estimate: Estimate, found: ConstrainedFit, criterion: Criterion) -> Estimate:
    """Put the constrained fit in place of the unconstrained, as one more step of the search."""
    best, setup = found.best, found.setup
    return replace(
        estimate,
        posterior=best.posterior,
        scale=float(criterion.estimate_scale(best.rss, best.penalty, best.trace)),
        edf=best.solution.edf,
        trace=best.trace,
        ranks=setup.features.ranks if isinstance(setup, LowRankSetup) else None,
        scores=np.append(estimate.scores, criterion.score(best.loss)),
        thetas=np.vstack([estimate.thetas, best.solution.theta]),
        converged=estimate.converged and best.unmet is None,
        curve=found.curve and (found.curve[0], criterion.score(found.curve[1])),
        active=found.active,
    )
