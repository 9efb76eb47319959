"""The vector that Newton's method moves, in named blocks.

It starts with the k variance ratios θ, which are the block "smoothing". Every other `Parameter`
follows, in a coordinate in which the criterion is nearly quadratic, such as the logarithm of a
scale. Its block is "axes", "correlation", "family" or "scale", in that order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssanova._linalg import Array


@dataclass(frozen=True)
class Parameter:
    """A number that is estimated beside θ.

    Attributes
    ----------
    name : its row in ``hyperparams``.
    value, lower, upper : its present value and its bounds, in the coordinate of the search.
    natural : the increasing function that takes that coordinate to the reported value.
    null : the coordinate at which it has no effect, if there is one.
    """

    name: str
    block: str
    value: float
    lower: float
    upper: float
    natural: Callable[[float], float]
    null: float = np.nan


@dataclass(frozen=True)
class Parameters:
    """Which θ_i are free to move, how large each may be, and the other parameters."""

    free_theta: Array
    ceiling: Array
    others: tuple[Parameter, ...] = ()

    @property
    def k(self) -> int:
        return len(self.free_theta)

    @cached_property
    def free(self) -> Array:
        return np.append(self.free_theta, np.ones(len(self.others), dtype=bool))

    @cached_property
    def lower(self) -> Array:
        return np.append(np.zeros(self.k), [parameter.lower for parameter in self.others])

    @cached_property
    def upper(self) -> Array:
        return np.append(self.ceiling, [parameter.upper for parameter in self.others])

    def vector(self, start: Array) -> Array:
        """Return θ and any parameters that come with it, and then the others' present values."""
        missing = self.others[len(start) - self.k :]
        return np.append(start, [parameter.value for parameter in missing])

    def split(self, x: Array) -> tuple[Array, Array]:
        """Return what a problem is factorised at, which is θ with any angles; and the rest."""
        size = self.k + sum(parameter.block == "axes" for parameter in self.others)
        return x[:size], x[size:]
