"""Whether one model is a special case of another, and by how many parameters they differ."""

from dataclasses import dataclass, fields, is_dataclass
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from ssanova._data.rows import Columns, count, take
from ssanova._design.design import Design, Part
from ssanova._design.marginals import Marginal
from ssanova._fitting.tuning import tunable
from ssanova._inference.comparison.observations import shared_points
from ssanova._inference.fitted import FittedModel
from ssanova._likelihoods.autoregressive import Autoregressive
from ssanova._linalg import Array, qr_triangle, slices, solve_lower
from ssanova._spaces.space import Tunable

_OUTSIDE = 1e-6  # the share of a column's length that rounding can leave outside a span
# Words of a family's name, those that take their place at a limit, and the parameter that has it.
_AT_A_LIMIT = (
    ("zero-inflated ", "", "zero"),
    ("negativebinomial", "poisson", "alpha"),
    ("betabinomial", "binomial", "precision"),
)


class Extra(NamedTuple):
    """The parameters that a larger model adds: those that are free, and those that have a bound."""

    free: int
    bounded: int


@dataclass(frozen=True)
class FixedParts:
    """How the unpenalised columns and the offset of one model lie beside those of a second.

    ``log_volume`` is log |det B|, where the second's columns are B times the first's in the data's
    units. It is NaN unless they span the same space.
    """

    is_inside: bool
    log_volume: float

    @classmethod
    def of(
        cls, first: FittedModel, second: FittedModel, points: tuple[Columns, Columns] | None
    ) -> "FixedParts":
        """Compare two models' fixed parts at the same points, as each model encodes them."""
        links = [fit.estimate.family.link.label for fit in (first, second)]
        M, N = len(first.design.column_names), len(second.design.column_names)
        if points is None or links[0] != links[1] or M > N:
            return cls(False, np.nan)
        R = np.zeros((N + M + 1, N + M + 1))
        for block in slices(count(points[0]), max(2**20 // len(R), 2 * len(R))):
            a, b = (take(encoded, block) for encoded in points)
            offset = first.design.offset(a) - second.design.offset(b)
            columns = np.column_stack([_whitened(second, b), _whitened(first, a), offset])
            R = qr_triangle(np.vstack([R, columns]))
        if np.any(np.linalg.norm(R[N:, N:], axis=0) > _OUTSIDE * np.linalg.norm(R[:, N:], axis=0)):
            return cls(False, np.nan)
        if M < N:
            return cls(True, np.nan)
        volumes = (np.linalg.slogdet(triangle)[1] for triangle in (R[:N, N:-1], R[:N, :N]))
        before, after = map(np.add, volumes, map(_log_units, (first, second)))
        return cls(True, float(after - before))


def _whitened(fitted: FittedModel, columns: Columns) -> Array:
    """Return S R⁻¹ at some points, where R makes the columns orthonormal over the fit's rows."""
    R = fitted.observed("compare()").data.null_triangle
    return solve_lower(R.T, fitted.design.null(columns).T).T


def _log_units(fitted: FittedModel) -> float:
    """Return the log determinant of the map from whitened columns to those in the data's units."""
    R = fitted.observed("compare()").data.null_triangle
    return float(np.linalg.slogdet(R)[1] - np.linalg.slogdet(fitted.design.units)[1])


def _are_equal(a: Any, b: Any) -> bool:
    """Compare two values, or two spaces or bases field by field."""
    if not (is_dataclass(a) and is_dataclass(b)):
        return np.array_equal(a, b)
    pairs = ((getattr(a, field.name), getattr(b, field.name)) for field in fields(a))
    return type(a) is type(b) and all(starmap(_are_equal, pairs))


def _is_same_marginal(a: Marginal, b: Marginal) -> bool:
    """Whether two marginals are equal, but for the value of a parameter that both estimate."""
    x, y = a.space, b.space
    if isinstance(x, Tunable) and isinstance(y, Tunable) and x.tuning and y.tuning:
        x = x.tuned(y.parameter[1], y.tuning)
    return a.keys == b.keys and _are_equal(x, y)


def is_same_subspace(first: Design, a: Part, second: Design, b: Part) -> bool:
    """Whether a subspace of one design is a subspace of another, in any order of its pieces."""
    return len(a.pieces) == len(b.pieces) and all(
        any(
            penalised == other and _is_same_marginal(first.marginals[i], second.marginals[j])
            for j, other in b.pieces
        )
        for i, penalised in a.pieces
    )


def _extra_smoothing(small: FittedModel, large: FittedModel) -> Extra | None:
    """Return the smoothing parameters, angles and ranges that the large model adds to the other.

    The result is None if it does not contain it. In the comparison, a θ_i is NaN where it is
    estimated and zero where a model lacks its subspace.
    """
    given, theirs = np.zeros(len(large.design.subspaces)), large.settings.search.fixed
    places = []
    for part, theta in zip(small.design.subspaces, small.settings.search.fixed, strict=True):
        same = [
            is_same_subspace(small.design, part, large.design, b) for b in large.design.subspaces
        ]
        if theta and not any(same):
            return None
        given[np.array(same, dtype=bool)] = theta
        places.append(np.flatnonzero(same))
    for group in small.design.correlated:
        matched = {int(j) for i in group.subspaces for j in places[i]}
        if not any(matched <= {*other.subspaces} for other in large.design.correlated):
            return None
    angles = len(large.estimate.posterior.angles) - len(small.estimate.posterior.angles)
    if np.any(np.isfinite(theirs) & (given != theirs)):
        return None
    ranges = max(len(tunable(large.design)) - len(tunable(small.design)), 0)
    return Extra(
        angles + ranges + int(np.sum(np.isnan(theirs) & (given > 0))),
        int(np.sum(np.isnan(theirs) & (given == 0))),
    )


def _constants(fitted: FittedModel) -> dict[str, float]:
    """Return the likelihood's own parameters and the scale, with NaN where they are estimated."""
    likelihood, estimate = fitted.estimate.likelihood, fitted.estimate
    found = {"scale": estimate.scale if fitted.scale_is_known else np.nan}
    found |= {} if likelihood.family.moves_mean else likelihood.family.constants
    if isinstance(likelihood, Autoregressive):
        found["rho"] = likelihood.errors.rho
    return found | {parameter.name: np.nan for parameter in likelihood.parameters}


def _extra_likelihood(small: FittedModel, large: FittedModel) -> Extra | None:
    """Return the parameters that the large model's likelihood adds, or None if it is not nested.

    A likelihood is inside another that estimates what it fixes, or what it lacks.
    """
    series = [fit.facts.series and fit.facts.series.columns for fit in (small, large)]
    given, theirs = _constants(small), _constants(large)
    if not isinstance(large.estimate.family, type(small.estimate.family)):
        return None
    if series[0] not in (None, series[1]) or not {*given} <= {*theirs}:
        return None
    if any(value != given.get(name, 0.0) for name, value in theirs.items() if np.isfinite(value)):
        return None
    added = {
        name
        for name, value in theirs.items()
        if np.isnan(value) and not np.isnan(given.get(name, 0.0))
    }
    bounded = sum(
        parameter.name in added
        and not given.get(parameter.name)
        and not np.isfinite(parameter.null)
        for parameter in large.estimate.likelihood.parameters
    )
    return Extra(len(added) - bounded, bounded)


def _extra_predictor(
    small: FittedModel | None, large: FittedModel, points: tuple[Columns, Columns] | None
) -> Extra | None:
    """Return the parameters that a further predictor adds, or None if it is not nested.

    It contains a constant, which a missing ``small`` one is, if it has an intercept and no offset.
    """
    if small is not None:
        return extra_parameters(small, large, FixedParts.of(small, large, points))
    design = large.design
    if design.offsets or not design.schema.formula.intercept:
        return None
    return Extra(len(design.column_names) - 1, len(design.subspaces))


def _further_by_name(fitted: FittedModel) -> dict[str, FittedModel]:
    if fitted.variance:
        return {"scale": fitted.variance}
    return {other.facts.response: other for other in fitted.others}


def _extra_predictors(small: FittedModel, large: FittedModel) -> list[Extra | None]:
    """Return what each of the large model's further predictors adds."""
    given, theirs = _further_by_name(small), _further_by_name(large)
    if not theirs or not given.keys() <= theirs.keys():
        return [None] * bool(given)
    points = shared_points(small, large)
    return [_extra_predictor(given.get(name), other, points) for name, other in theirs.items()]


def _extra_distribution(small: FittedModel, large: FittedModel) -> Extra | None:
    """Return what `_extra_likelihood` does, where either model has several predictors.

    A parameter whose limit gives the small family must be constant, or its terms would have no
    meaning there.
    """
    name, bounded, theirs = large.family_name, 0, _further_by_name(large)
    for wider, narrower, parameter in _AT_A_LIMIT:
        if wider in name and wider not in small.family_name:
            if theirs and theirs[parameter].design.schema.formula.terms:
                return None
            name, bounded = name.replace(wider, narrower), bounded + 1
    if len({fit.facts.series and fit.facts.series.errors for fit in (small, large)}) > 1:
        return None
    is_free = all(np.isnan(x) for key, x in _constants(small).items() if key != "scale")
    is_fixed = not small.joint and small.scale_is_known and small.estimate.family.scale is None
    is_nested = name == small.family_name and is_free and not (is_fixed or small.is_correlated)
    return Extra(0, bounded) if is_nested else None


def extra_parameters(small: FittedModel, large: FittedModel, fixed: FixedParts) -> Extra | None:
    """Return what the second model adds to the first, or None if it does not contain it."""
    likelihood = _extra_distribution if small.joint or large.joint else _extra_likelihood
    parts = [_extra_smoothing(small, large), likelihood(small, large)]
    parts += _extra_predictors(small, large)
    if not fixed.is_inside or None in parts:
        return None
    columns = len(large.design.column_names) - len(small.design.column_names)
    return Extra(*np.sum([Extra(columns, 0), *filter(None, parts)], axis=0).tolist())
