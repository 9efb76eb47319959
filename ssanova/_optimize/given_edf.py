"""Find the θ_i that give some subspaces the degrees of freedom that the caller asked for."""

from collections.abc import Mapping

import numpy as np

from ssanova._linalg import Array
from ssanova._optimize.problem import Problem

_TOLERANCE = 2e-3  # of the degrees of freedom
_LEAST, _MOST = np.log([1e-6, 1e16])  # the range of log θ_i tr Q_i that is searched
_STRIDE = 5  # across that range, so that at most eleven steps bracket the root


def with_edf(problem: Problem, x: Array, wanted: Mapping[int, float]) -> Array:
    """Return θ and any angles x, with each wanted θ_i in turn solved for.

    The same array comes back if they all hold already, or are as near as the problem allows.
    """
    from scipy.optimize import brentq

    for i, edf in wanted.items():

        def moved(log_leverage: float, x: Array = x, i: int = i) -> Array:
            theta = np.exp(log_leverage) / max(problem.kernel_traces[i], 1e-250)
            return np.where(np.arange(len(x)) == i, min(theta, problem.ceiling[i]), x)

        def excess(x: Array, i: int = i, edf: float = edf) -> float:
            return float(problem.factor(x).evaluate("reml").edf[i]) - edf

        if abs(now := excess(x)) < _TOLERANCE:
            continue
        low = high = _LEAST
        while high < _MOST and excess(moved(high)) < 0:
            low, high = high, high + _STRIDE
        if high == _LEAST:
            found = moved(-np.inf)
        elif excess(found := moved(high)) > 0:
            found = moved(brentq(lambda t: excess(moved(t)), low, high, xtol=1e-5))
        x = found if abs(excess(found) - now) > _TOLERANCE / 2 else x
    return x
