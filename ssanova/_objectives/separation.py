"""Data that a model can predict perfectly, so that their likelihood has no finite maximum."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.crowding import far_inputs
from ssanova._design.dataset import Dataset
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.latent.likelihood import Latent
from ssanova._likelihoods.latent.several import FirstPredictor
from ssanova._likelihoods.likelihood import Likelihood
from ssanova._likelihoods.partial import Partial
from ssanova._likelihoods.ridge_prior import WithRidgePrior
from ssanova._linalg import Array
from ssanova._objectives.mode import IRLSState, SeparatedError, typical_intercept
from ssanova._optimize.objective import Iterate

_PERFECT = 0.05  # the most that is left of a row's residual, in events, if it is fitted perfectly
_THIN_TAIL = 1e-3  # of the rows: those of a skewed input that a sound curve may fit one by one

# The standard deviation of the prior that keeps a separated fit finite, in logits or logarithms,
# for the root mean square of f over the rows. It leaves a level without events about 0.005 of one.
_PRIOR_SPREAD = 30.0

_ADVICE = (
    "The data are separated: the model can predict some responses perfectly, as it can those of a "
    "level with no events, so the likelihood has no finite maximum. A very weak prior keeps the "
    "fit finite. The coefficients that would be infinite have no meaning, nor have their standard "
    "errors and tests. Pool such levels, or write re(g) for their factor."
)


def advice(data: Dataset) -> str:
    """Return the warning for a fit that needed a prior."""
    if not (far := " and ".join(far_inputs(data))):
        return _ADVICE
    return f"{_ADVICE} Or the cause may be far outliers in {far}, such as a code for 'missing'."


def can_separate(family: Family) -> bool:
    return family.reaches_range and not family.link.has_units


def _is_near(rows: Rows, family: Family) -> Array:
    """Mark the rows whose fitted mean is within a small part of one event of the response."""
    return np.abs(rows.y - family.link.mean(rows.eta)) < _PERFECT * family.unit


def _is_perfect(rows: Rows, family: Family) -> Array:
    """Mark the rows that lie at an end of the range of the mean, and are fitted there."""
    return _is_near(rows, family) & np.isin(rows.y, family.mean_range)


def fits_all_perfectly(rows: Rows, family: Family) -> bool:
    """Whether a fit has all but reached every response, even some that no finite η can give."""
    return bool(
        can_separate(family) and _is_near(rows, family).all() and _is_perfect(rows, family).any()
    )


def _count_clipped(rows: Rows, family: Family) -> int:
    return int(np.sum(family.link.clipped(rows.eta) != rows.eta))


def is_saturated(state: IRLSState) -> bool:
    """Whether fitted means are at an end of their range, to rounding, in more than a thin tail."""
    clipped = partial(_count_clipped, family=state.likelihood.family)
    return bool(state.data.sum(clipped, "separation") > _THIN_TAIL * state.data.n)


def _count_errors(rows: Rows, family: Family) -> int:
    return int(np.sum(~family.is_classified(rows.y, rows.eta)))


def classifies_perfectly(state: IRLSState) -> bool:
    """Whether binary responses or ratings all lie on their own side of each cut point."""
    errors = partial(_count_errors, family=(family := state.likelihood.family))
    return (family.has_trials or family.moves_mean) and not state.data.sum(errors, "separation")


def require_unclassified(at: Iterate) -> None:
    """Stop a search that has separated the classes by a curve, as θ would then never stop."""
    state = at.state.irls
    if not state.likelihood.has_prior and classifies_perfectly(state):
        raise SeparatedError(state)


def with_prior(data: Dataset, likelihood: Likelihood) -> Likelihood:
    """Return the family's likelihood with a prior about the level of a typical response."""
    family, precision = likelihood.family, 1 / (data.n * _PRIOR_SPREAD**2)
    if isinstance(likelihood, Partial):
        return replace(likelihood, precision=precision)
    if isinstance(likelihood, FirstPredictor):
        return replace(likelihood, is_separated=True)
    if isinstance(likelihood, Latent):
        return likelihood.beside(cast(Independent, with_prior(data, likelihood.given)))
    return WithRidgePrior(family, data.design, typical_intercept(data, family), precision)
