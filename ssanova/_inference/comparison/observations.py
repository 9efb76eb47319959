"""Whether two fits have the same observations, and those observations as each encodes them."""

from dataclasses import replace
from functools import partial

import numpy as np

from ssanova._data.responses.censored import OPEN, UPPER
from ssanova._data.rows import START, STOP, STRATUM, Columns, Rows, take
from ssanova._inference.fitted import FittedModel
from ssanova._inference.fitting import as_given
from ssanova._likelihoods.families.quantile import Pinball
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError

_ROUNDING = 1e-9  # relative, of a response that was computed in another way


def _moments(rows: Rows, centre: float) -> Array:
    """Return three weighted sums that tell apart most sets of responses, in any order."""
    y = rows.y - centre
    return np.array([rows.weights.sum(), rows.total(np.abs(y)), rows.total(y**2)])


def _are_same(a: Rows, b: Rows) -> bool:
    pairs = (a.y, b.y), (a.weights, b.weights)
    times = (
        (a.columns.get(key, 0), b.columns.get(key, 0))
        for key in (START, STOP, STRATUM, UPPER, OPEN)
    )
    return all(np.allclose(u, v, rtol=_ROUNDING, atol=0) for u, v in (*pairs, *times))


def _kind(fitted: FittedModel) -> str:
    """Say what the likelihood is. Those of different kinds have different units."""
    family, joint = fitted.estimate.family, fitted.joint
    if family.is_rate:
        return f"a {'partial ' * (family.name == 'cox')}likelihood of times"
    if isinstance(family, Pinball):
        return f"the loss of {family.label}"
    if not (joint.distribution if joint else family).is_discrete:
        has_zeros = fitted.observed("compare()").data.summary.extent.ranges[None][0] == 0
        has_mass = not joint.distribution.is_continuous if joint else family.reaches_range
        return "part density and part probability" if has_mass and has_zeros else "a density"
    return "a probability" if family.scale else "a quasi-likelihood"


def _different(first: FittedModel, other: FittedModel) -> SSANOVAError:
    """Return the error that says how the observations of two fits differ."""
    sizes, names = zip(*((f.nobs, f.facts.response) for f in (first, other)), strict=True)
    if sizes[0] != sizes[1]:
        return SSANOVAError(
            f"compare() needs fits to the same rows, but one has {sizes[0]:,} and another "
            f"{sizes[1]:,}. Drop the rows that lack a value for any of the models before fitting."
        )
    if first.estimate.family.is_rate and names[0] == names[1]:
        return SSANOVAError(
            "compare() needs survival fits with the same times, weights and strata."
        )
    if names[0] != names[1]:
        return SSANOVAError(
            f"compare() needs fits to the same response, but one is of {names[0]} and another of "
            f"{names[1]}. A likelihood changes with the response, so use a link to transform it."
        )
    return SSANOVAError(
        f"compare() needs fits to the same rows, but their values of {names[0]} or their weights "
        "differ. Fit every model to one frame, with its incomplete rows dropped first."
    )


def shared_points(first: FittedModel, other: FittedModel) -> tuple[Columns, Columns] | None:
    """Refuse fits to different observations, and return the same points as each encodes them.

    Rows that are not in memory are compared by some sums. They have shared points only if the
    second fit reads all the variables of the first.
    """
    a, b = as_given(first, "compare()"), as_given(other, "compare()")
    if _kind(first) != _kind(other):
        raise SSANOVAError(
            f"The likelihood of the {first.family_name} family is {_kind(first)} and that "
            f"of the {other.family_name} family is {_kind(other)}, so they cannot be "
            "compared. Judge them by their residuals."
        )
    a, b = (replace(observed, data=observed.cases) for observed in (a, b))
    if a.data.n != b.data.n:
        raise _different(first, other)
    if a.table is None or b.table is None:
        moments = partial(_moments, centre=a.data.summary.extent.ranges[None][0])
        if not np.allclose(a.data.sum(moments, "rows"), b.data.sum(moments, "rows"), _ROUNDING, 0):
            raise _different(first, other)
        points = b.data.summary.points
        return (points, points) if {*a.data.summary.points} <= {*points} else None
    rows, labels = b.data.rows, b.table.index
    if not _are_same(a.data.rows, rows):
        order = labels.get_indexer(a.table.index) if labels.is_unique else np.array([-1])
        if rows.operator is not None or order.min() < 0:
            raise _different(first, other)
        if not _are_same(a.data.rows, rows.take(order)):
            raise _different(first, other)
        return a.data.rows.columns, take(rows.columns, order)
    return (a.data.rows.columns, rows.columns) if _same_operator(a.data.rows, rows) else None


def _same_operator(a: Rows, b: Rows) -> bool:
    if a.operator is None or b.operator is None:
        return a.operator is b.operator
    return bool(a.operator.shape == b.operator.shape and not abs(a.operator - b.operator).sum())
