"""What a fit was asked for, and the record of what it found."""

from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np

from ssanova._constraints.active import Active
from ssanova._constraints.fit import ConstrainedFit
from ssanova._constraints.regions import Region
from ssanova._data.rows import Rows
from ssanova._design.design import Design
from ssanova._design.given_df import given_edf
from ssanova._engines.corrected import CorrectedPosterior, CovarianceCorrection
from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._engines.lowrank.robust import Sandwich
from ssanova._engines.protocol import DensePosterior, Posterior
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.likelihood import Likelihood
from ssanova._linalg import Array
from ssanova._objectives.information import Information
from ssanova._optimize.search import Search


@dataclass(frozen=True)
class Settings:
    """The arguments of a fit. ``ranks`` is (k,), with NaN where the engine is to choose.

    ``cov_type`` is "model", "robust" or "cluster", and ``groups`` names the clusters.
    """

    likelihood: Likelihood
    search: Search
    engine: str
    ranks: Array
    constraints: tuple[Region, ...] = ()
    cov_type: str = "model"
    groups: str = ""

    @classmethod
    def automatic(
        cls, likelihood: Likelihood, design: Design, method: str = "reml", **options: Any
    ) -> Self:
        """Leave θ, the engine and the ranks to the fit. The ``options`` are for its `Search`."""
        unknown = np.full(len(design.subspaces), np.nan)
        return cls(likelihood, Search(method, unknown, unknown, **options), "auto", unknown)

    @property
    def is_robust(self) -> bool:
        return self.cov_type != "model"

    def _holding(self, theta: Array) -> "Settings":
        fixed = np.where(np.isnan(theta), self.search.fixed, theta)
        return replace(self, search=replace(self.search, fixed=fixed))

    def as_found(self, design: Design) -> "Settings":
        """Return the settings with the ranks and the θ that ``auto()`` has found for a design."""
        if not (found := design.schema.formula.found):
            return self
        given = {label: zip(term.ranks, term.theta, strict=True) for label, term in found.items()}
        ranks, theta = np.transpose(
            [next(given[p.term]) if p.term in given else [np.nan] * 2 for p in design.subspaces]
        )
        return replace(self._holding(theta), ranks=ranks)

    def with_df_of(self, estimate: "Estimate") -> "Settings":
        """Return the settings with the θ of each term with ``df=`` fixed, as inference takes it."""
        theta, wanted = estimate.posterior.theta, given_edf(estimate.posterior.design)
        if not wanted:
            return self
        return self._holding(np.where(np.isin(range(len(theta)), [*wanted]), theta, np.nan))


@dataclass(frozen=True)
class Estimate:
    """A finished fit. It holds no observations beyond what the posterior needs.

    Attributes
    ----------
    likelihood : with its own parameters at their estimates.
    edf : (k,) the degrees of freedom of each subspace.
    trace : tr A.
    scores, thetas : (steps,) and (steps, k), from the start values to the optimum.
    information : the likelihood's curvature there, if the search came by it accurately.
    curve : where constraints moved the fit and λ was searched, multiples t of the final θ and the
        constrained score at each.
    active : the constraints that bind. ``trace`` allows for them, and ``edf`` does not.
    warnings : what is wrong with the fit.
    copies : the share of the rows that repeat others whole.
    by_distinct : whether the distinct rows alone chose θ and the scale.
    correction : what the errors of the family's own parameters add to those of f.
    sandwich : the covariance that replaces the posterior's, in a robust fit.
    """

    posterior: Posterior
    likelihood: Likelihood
    n: int
    scale: float
    edf: Array
    trace: float
    scores: Array
    thetas: Array
    converged: bool
    information: Information | None = None
    curve: tuple[Array, Array] | None = None
    active: Active | None = None
    warnings: tuple[str, ...] = ()
    copies: float = 0.0
    by_distinct: bool = False
    correction: CovarianceCorrection | None = None
    sandwich: Sandwich | None = None

    @property
    def whole_posterior(self) -> Posterior:
        """The posterior with any ``sandwich`` or ``correction``, from which intervals come."""
        if self.sandwich:
            return self.sandwich.applied(cast(LowRankPosterior, self.posterior))
        return self.model_posterior

    @property
    def model_posterior(self) -> Posterior:
        """The posterior with any ``correction``, by the model's word."""
        if self.correction:
            return CorrectedPosterior(self.posterior, self.correction)
        return self.posterior

    @property
    def error_scale(self) -> float:
        """The scale that users see, which is the family's own if it has one."""
        return self.scale * self.family.own_scale

    @property
    def family(self) -> Family:
        return self.likelihood.family

    @property
    def x(self) -> Array:
        """θ, and then the angles of any correlated random effects."""
        return np.append(self.posterior.theta, self.posterior.angles)

    @property
    def engine(self) -> str:
        return self.posterior.engine

    @property
    def ranks(self) -> Array | None:
        return self.posterior.ranks

    def leverage(self, rows: Rows) -> Array:
        """Return `Posterior.leverage`, with the active constraints held as equations."""
        whole = self.posterior.leverage(rows)
        if self.active is None:
            return whole
        return whole - self.active.leverage(cast(DensePosterior, self.posterior), rows)

    def after_constraints(self, found: ConstrainedFit, scale: float, score: float) -> "Estimate":
        """Return the estimate with a constrained fit as one more step of its search."""
        best = found.best
        return replace(
            self,
            posterior=best.posterior,
            scale=scale,
            edf=best.unconstrained.edf,
            trace=best.trace,
            scores=np.append(self.scores, score),
            thetas=np.vstack([self.thetas, best.posterior.theta]),
            converged=self.converged and not found.shortcoming,
            warnings=(*self.warnings, *filter(None, [found.shortcoming])),
            active=found.active(),
            information=self.information if best.binding else None,  # if none binds, θ moved alone
        )

    def lost_edf(self, term: str) -> float:
        """Return the degrees of freedom that the active constraints take from a term."""
        return self.active.edf.get(term, 0.0) if self.active else 0.0
