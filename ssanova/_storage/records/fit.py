"""The records of what a fit was asked for, and of what it found."""

from dataclasses import dataclass, replace
from typing import Any

from ssanova._constraints.active import Active
from ssanova._constraints.axes import Axis
from ssanova._constraints.inequalities import Inequalities
from ssanova._constraints.regions import Box, Listed
from ssanova._engines.corrected import CovarianceCorrection
from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._engines.lowrank.robust import Sandwich
from ssanova._fitting.estimate import Estimate, Settings
from ssanova._inference.predictions.functionals import linear_values
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.independent import Independent
from ssanova._objectives.information import Information
from ssanova._optimize.search import Search
from ssanova._storage.record import Fields, Record
from ssanova._storage.records.checks import are_finite, check_points, require, trial_points
from ssanova._storage.records.values import or_absent


@dataclass(frozen=True)
class ConstraintLabel:
    """All that a model without its rows keeps of a constraint, whose region follows the data."""

    label: str
    owner: int


def _write_likelihood(holder: Estimate | Settings) -> Fields:
    """Return the two fields that stand for a likelihood in the records that hold one."""
    likelihood = holder.likelihood
    is_plain = type(likelihood) is Independent
    return {"family": likelihood.family, "errors": None if is_plain else likelihood}


def _read_estimate(family: Family, errors: Any, engine: str, ranks: Any, **same: Any) -> Estimate:
    """Rebuild an estimate. Its posterior already knows the ``engine`` and the ``ranks``."""
    return Estimate(likelihood=errors or Independent(family), **same)


def _check_estimate(estimate: Estimate) -> None:
    """Check the numbers that every engine gives, and evaluate the fit at trial points."""
    posterior, family, design = estimate.posterior, estimate.family, estimate.posterior.design
    require(len(design.column_names) == len(posterior.d), "the unpenalised columns")
    require(are_finite(posterior.d, posterior.theta, estimate.edf), "the coefficients")
    require((posterior.theta >= 0).all() and estimate.n > 0, "the estimates")
    require(are_finite(float(estimate.n), estimate.trace) and estimate.scale >= 0, "the estimates")
    require(are_finite(estimate.error_scale, *family.constants.values()), "the family")
    if estimate.active and estimate.active.points:
        check_points(design, design.parts, estimate.active.points, "the constraints")
    family.link.mean(linear_values(estimate, trial_points(design), design.everything))
    if sandwich := estimate.sandwich:
        require(isinstance(posterior, LowRankPosterior) and sandwich.df >= 1, "the sandwich")
        numbers = sandwich.root, sandwich.theta, sandwich.scales, sandwich.trace
        require(are_finite(*numbers), "the sandwich")
        estimate.whole_posterior.fixed_root()
    if correction := estimate.correction:
        require(are_finite(correction.under(posterior.d, lambda moved: moved.d)), "the cut points")


def _read_settings(family: Family, errors: Any, **same: Any) -> Settings:
    return Settings(likelihood=errors or Independent(family), **same)


def _tolerance_of_version_1(old: Fields) -> Fields:
    """Raise a family's ``tol`` to at least 1e-5, as version 1 did, so that a refit does too."""
    search = old["search"]
    tol = search.tol if old["family"].is_linear else max(search.tol, 1e-5)
    return {"search": replace(search, tol=tol)}


def _write_bound(box: Box) -> Fields:
    name = f"constraints[{box.owner}].{'lower' if box.sign > 0 else 'upper'}"
    return {"bound": or_absent(name, box.bound)}


FIT = (
    Record("estimate", Estimate,
           "posterior family engine n scale edf[K] trace ranks[K] scores[steps] thetas[steps K] "
           "converged curve[* multiples] active",
           added={2: {"errors": None, "information": None, "warnings": (), "copies": 0.0,
                      "by_distinct": False, "widening": None},
                  3: {"sandwich": None}},
           attributes={"widening": "correction"},
           write=_write_likelihood, read=_read_estimate, check=_check_estimate),
    Record("information", Information, "gradient[p] hessian[p p] reach[K]", since=2),
    Record("sandwich", Sandwich, "root[_ _] theta[K] scales[K] trace df units", since=3),
    Record("widening", CovarianceCorrection, "slopes root", since=2),
    Record("active-constraints", Active, "points[* points ...] loadings[points _] edf"),
    Record("settings", Settings, "family search engine sizes[K] constraints",
           added={2: {"errors": None}, 3: {"cov_type": "model", "groups": ""}},
           upgrade={2: _tolerance_of_version_1},
           attributes={"sizes": "ranks"}, write=_write_likelihood, read=_read_settings),
    Record("search", Search,
           "method fixed[K] start[K] alpha scale algorithm subsample tol maxiter"),
    Record("constraint-box", Box, "label owner design axes rest order sign bound tolerance",
           write=_write_bound, exposed="rest bound"),
    Record("axis", Axis, "name kind nodes zone", exposed="nodes"),
    Record("constraint-points", Listed, "label owner rows"),
    Record("inequalities", Inequalities,
           "points[* points ...] matrix[rows points] floor[rows] tolerance[rows] owner[rows]"),
    Record("constraint-label", ConstraintLabel, "label owner"),
)  # fmt: skip
