"""Arrays that carry their first and second derivatives through numpy's functions.

A distribution writes its log density once, as plain arithmetic. Given `variables` in the place of
arrays, the same code also gives the exact score and curvature in every predictor.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from ssanova._likelihoods.special import trigamma
from ssanova._linalg import Array
from ssanova._optimize.differences import differentiate, stencil

Number: TypeAlias = Any  # an array, a float or a `Taylor`
_Pairs: TypeAlias = dict[tuple[int, int], Any]

_ONE = 1.0  # by which nothing need be multiplied
_NEAR_ZERO = 0.02  # below which the series for the derivatives of exprel err by less than 1e-11


def _of_log_ndtr(x: Array, value: Array) -> tuple[Array, Array]:
    slope = np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2))
    return slope, -slope * (x + slope)


def _of_exprel(x: Array, value: Array) -> tuple[Array, Array]:
    is_small, slope = np.abs(x) < _NEAR_ZERO, (np.exp(x) - value) / x
    first = np.polyval([1 / 144, 1 / 30, 1 / 8, 1 / 3, 1 / 2], x)
    second = np.polyval([1 / 168, 1 / 36, 1 / 10, 1 / 4, 1 / 3], x)
    curvature = (np.exp(x) - 2 * slope) / x
    return np.where(is_small, first, slope), np.where(is_small, second, curvature)


# The first two derivatives of each function, given its argument and its value.
_DERIVATIVES: dict[Any, Callable[[Array, Array], tuple[Any, Any]]] = {
    np.exp: lambda x, v: (v, v),
    np.expm1: lambda x, v: (e := np.exp(x), e),
    np.log: lambda x, v: (r := 1 / x, -r * r),
    np.log1p: lambda x, v: (r := 1 / (1 + x), -r * r),
    np.square: lambda x, v: (2 * x, 2.0),
    np.reciprocal: lambda x, v: (-v * v, 2 * v * v * v),
    np.sinh: lambda x, v: (np.cosh(x), v),
    np.arcsinh: lambda x, v: (r := 1 / np.hypot(1, x), -x * r * r * r),
    special.expit: lambda x, v: (s := v * special.expit(-x), s * (1 - 2 * v)),
    special.log_expit: lambda x, v: (p := special.expit(-x), -p * np.exp(v)),
    special.gammaln: lambda x, v: (special.digamma(x), trigamma(x)),
    special.log_ndtr: _of_log_ndtr,
    special.exprel: _of_exprel,
}


@dataclass(frozen=True, eq=False)
class Taylor(NDArrayOperatorsMixin):
    """Values, with their derivatives in predictor i and in predictors i ≤ j. Zeros are left out."""

    value: Array
    first: dict[int, Any]
    second: _Pairs

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Number, **options: Any) -> Number:
        if method != "__call__" or options:
            return NotImplemented
        if ufunc is np.divide:
            top, bottom = inputs
            return top * (np.reciprocal(bottom) if isinstance(bottom, Taylor) else 1 / bottom)
        value = ufunc(*(values := [*map(value_of, inputs)]))
        if ufunc in _DERIVATIVES:
            slope, curvature = _DERIVATIVES[ufunc](values[0], value)
            return _chained(value, inputs, [slope], {(0, 0): curvature})
        if ufunc is np.multiply:
            return _chained(value, inputs, values[::-1], {(0, 1): _ONE, (1, 0): _ONE})
        if ufunc is np.logaddexp:
            shares = [np.exp(x - value) for x in values]
            both = shares[0] * shares[1]
            pairs = {(0, 0): both, (0, 1): -both, (1, 0): -both, (1, 1): both}
            return _chained(value, inputs, shares, pairs)
        signs = {np.add: [_ONE, _ONE], np.subtract: [_ONE, -1.0], np.negative: [-1.0]}
        return _chained(value, inputs, signs[ufunc], {}) if ufunc in signs else NotImplemented


def value_of(x: Number) -> Array:
    return x.value if isinstance(x, Taylor) else x


def variables(eta: Sequence[Array], among: Collection[int]) -> list[Number]:
    """Return the predictors, ready to carry the derivatives in some of them."""
    return [Taylor(x, {k: _ONE}, {}) if k in among else x for k, x in enumerate(eta)]


def _times(a: Any, b: Any) -> Any:
    return b if a is _ONE else a if b is _ONE else a * b


def _add(totals: dict[Any, Any], key: Any, term: Any) -> None:
    totals[key] = totals[key] + term if key in totals else term


def _chained(value: Array, inputs: Sequence[Number], slopes: Any, curvatures: _Pairs) -> Taylor:
    """Apply the chain rule to a function that has these derivatives in its inputs."""
    found, varied = Taylor(value, {}, {}), [isinstance(x, Taylor) for x in inputs]
    for a in np.flatnonzero(varied).tolist():
        for i, term in inputs[a].first.items():
            _add(found.first, i, _times(slopes[a], term))
        for pair, term in inputs[a].second.items():
            _add(found.second, pair, _times(slopes[a], term))
    for (a, b), curvature in curvatures.items():
        for i, term in inputs[a].first.items() if varied[a] and varied[b] else ():
            scaled = _times(curvature, term)
            for j, other in inputs[b].first.items():
                if i <= j:
                    _add(found.second, (i, j), _times(scaled, other))
    return found


def where(marked: Array, a: Number, b: Number) -> Number:
    """Do as `numpy.where` does. What is not chosen may be NaN."""
    if not (isinstance(a, Taylor) or isinstance(b, Taylor)):
        return np.where(marked, a, b)
    a, b = (x if isinstance(x, Taylor) else Taylor(x, {}, {}) for x in (a, b))

    def chosen(u: dict[Any, Any], v: dict[Any, Any]) -> dict[Any, Array]:
        return {key: np.where(marked, u.get(key, 0.0), v.get(key, 0.0)) for key in u | v}

    value = np.where(marked, a.value, b.value)
    return Taylor(value, chosen(a.first, b.first), chosen(a.second, b.second))


def by_differences(function: Callable[..., Array], *inputs: Number) -> Number:
    """Apply a function whose derivatives have no formula. It must be smooth on the scale of one."""
    values = [*map(value_of, inputs)]
    if not (varied := [a for a, x in enumerate(inputs) if isinstance(x, Taylor)]):
        return function(*values)
    moves = np.zeros((len(steps := stencil(np.zeros(len(varied)))), len(inputs)))
    moves[:, varied] = steps
    found = np.array([function(*map(np.add, values, move)) for move in moves])
    slopes, curvatures = differentiate(found, len(varied))
    pairs = {pair: curvatures[pair] for pair in np.ndindex(curvatures.shape[:2])}
    return _chained(found[0], [inputs[a] for a in varied], slopes, pairs)  # type: ignore[arg-type]


def log_complement(log_chance: Number) -> Number:
    """Return log(1 - p), given log p."""
    return np.log(-np.expm1(log_chance))
