"""Central differences, for the few parameters in which a criterion has no derivative by formula."""

from functools import cache
from itertools import combinations

import numpy as np

from ssanova._linalg import Array
from ssanova._optimize.criteria import Jet

# In a coordinate such as a logarithm. It moves a minimum by about its square over six, and is long
# enough that rounding in a sum over millions of rows leaves a second difference its digits.
STEP = 3e-3


@cache
def _steps(size: int) -> Array:
    axes = np.eye(size)
    steps = STEP * np.array([*axes, *(a + b for a, b in combinations(axes, 2))])
    return np.vstack([np.zeros(size), steps, -steps]) if size else np.zeros((1, 0))


def stencil(x: Array) -> Array:
    """Return x, then x plus some steps, then x less the same steps: a row for each point."""
    return x + _steps(len(x))


def differentiate(values: Array, size: int) -> tuple[Array, Array]:
    """Return the gradient and Hessian in ``size`` parameters, from values on their `stencil`.

    Any further axes of ``values`` become the last axes of both.
    """
    above, below = values[1:].reshape(2, len(values) // 2, *values.shape[1:])
    curvatures = (above + below - 2 * values[0]) / STEP**2
    hessian = np.zeros((size, size, *values.shape[1:]))
    hessian[range(size), range(size)] = curvatures[:size]
    for (i, j), both in zip(combinations(range(size), 2), curvatures[size:], strict=True):
        hessian[i, j] = hessian[j, i] = (both - curvatures[i] - curvatures[j]) / 2
    return (above[:size] - below[:size]) / (2 * STEP), hessian


def extended(jets: list[Jet], size: int) -> Jet:
    """Return the first jet with derivatives in further parameters, from jets on their stencil."""
    gradient, hessian = differentiate(np.array([[j.value, *j.gradient] for j in jets]), size)
    return jets[0].extended(gradient[:, 0], hessian[..., 0], gradient[:, 1:])
