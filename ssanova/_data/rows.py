"""Encoded observations, and the one way in which engines read them: block by block."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
import scipy.sparse

from ssanova._linalg import Array, matmul, slices
from ssanova._messages import advance

Columns: TypeAlias = dict[str, Array]
T = TypeVar("T")

# Keys of the columns that place a row in risk sets. Rows that have them are summed as one block.
START, STOP, STRATUM = "(start)", "(stop)", "(stratum)"
SAMPLING = "(sampling weights)"  # the key of any sampling weights, which average one

# The most rows in one block of a pass. There are fewer with an operator, whose rows may each read
# every point.
_BLOCK_ROWS = 2**22
_BLOCK_FUNCTIONALS = 2**12


def take(columns: Columns, index: Any) -> Columns:
    """Return some of the points, in every variable."""
    return {key: pick(values, index) for key, values in columns.items()}


def join(first: Columns, second: Columns) -> Columns:
    """Return the points of ``first`` and then those of ``second``, in the former's variables."""
    return {key: np.concatenate([values, second[key]]) for key, values in first.items()}


def pick(values: Array, index: Any) -> Array:
    """Return ``values[index]``, keeping a broadcast constant as one so that it takes no memory."""
    if values.strides == (0,) and len(values) and not isinstance(index, slice):
        return np.broadcast_to(values[0], len(index))
    return values[index]


def count(columns: Columns) -> int:
    """Return the number of points. Columns always hold at least the intercept's."""
    return len(next(iter(columns.values())))


def equal_rows(*columns: Array) -> tuple[Array, Array]:
    """Return the first of each set of rows that agree in every array, and each row's set."""
    table = np.column_stack(columns).astype(float) + 0.0  # which also makes -0.0 equal to 0.0
    packed = np.ascontiguousarray(table).view(np.dtype((np.void, 8 * table.shape[1])))
    return np.unique(packed.ravel(), return_index=True, return_inverse=True)[1:]


def are_distinct(x: Array) -> bool:
    """Whether no two rows have the same value, or the same first one. That is quick to tell."""
    x = np.sort(x.reshape(len(x), -1)[:, 0])
    return bool((x[1:] > x[:-1]).all())


def apply(operator: Any, values: Array) -> Array:
    """Multiply by an operator that is dense, sparse or (None) the identity."""
    if operator is None:
        return values
    return matmul(operator, values) if isinstance(operator, np.ndarray) else operator @ values


class Source(Protocol):
    """Observations in memory or out of it."""

    def fold(self, summarise: Callable[["Rows"], T], combine: Callable[[T, T], T], stage: str) -> T:
        """Summarise each non-empty block of rows, and combine the summaries."""

    def map(self, change: Callable[["Rows"], "Rows"]) -> "Source":
        """Change the response, weights or linear predictor of each row."""

    def kept(self, size: int) -> AbstractContextManager["Source"]:
        """Give the same observations, of about ``size`` bytes, read once and then kept at hand."""


@dataclass(frozen=True)
class Lag:
    """The predecessor of each row in its series. A series' first row is its own.

    Attributes
    ----------
    ratio : the root of the predecessor's weight over the row's.
    steps : the gap between the two, which is infinite for a first row.
    position : where each predecessor is among the rows, until some rows are taken from the rest.
    carry : once the rows are decorrelated, the multiple of f(columns) that each has lost.
    """

    columns: Columns
    y: Array
    ratio: Array
    steps: Array
    position: Array | None = None
    carry: Array | None = None

    def take(self, index: Any) -> "Lag":
        y, ratio, steps = (pick(x, index) for x in (self.y, self.ratio, self.steps))
        return Lag(take(self.columns, index), y, ratio, steps, carry=_some(self.carry, index))


def _some(values: Array | None, index: Any) -> Any:
    return None if values is None else pick(values, index)


@dataclass(frozen=True)
class Rows:
    """Observations y = L f + ε, where ε has variance σ² / weights and f includes the offset.

    Each observes f at its own point of ``columns``, unless an ``operator`` combines the points or
    the ``lag`` has a carry. `observe` applies L in each case. While a family's likelihood is being
    approximated, ``eta`` holds the linear predictor and ``leverage`` the hat matrix's diagonal.
    """

    columns: Columns
    y: Array
    weights: Array
    operator: Any = None
    eta: Any = None
    lag: Lag | None = None
    leverage: Any = None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def sampling(self) -> Array | float:
        """The factor of each weight that is a sampling weight."""
        return self.columns.get(SAMPLING, 1.0)

    @property
    def unsampled(self) -> "Rows":
        """The rows without any sampling weights, which say nothing of one row's distribution."""
        if SAMPLING not in self.columns:
            return self
        columns = {key: x for key, x in self.columns.items() if key != SAMPLING}
        return replace(self, columns=columns, weights=self.weights / self.sampling)

    def sampled(self, values: Array) -> Array:
        """Multiply a value of each of the `unsampled` rows by any sampling weight."""
        return values * self.sampling if SAMPLING in self.columns else values

    @property
    def is_direct(self) -> bool:
        """Whether each row observes f at one point."""
        return self.operator is None and (self.lag is None or self.lag.carry is None)

    def observe(self, f: Callable[[Columns], Array]) -> Array:
        """Return L f, for a function that gives a value, or a row of values, at each point."""
        if self.lag is None or self.lag.carry is None:
            return apply(self.operator, f(self.columns))
        values, position = f(self.columns), self.lag.position
        earlier = f(self.lag.columns) if position is None else values[position]
        return values - (self.lag.carry * earlier.T).T

    def at(self, eta: Array) -> "Rows":
        """Return the rows with this linear predictor."""
        return Rows(self.columns, self.y, self.weights, self.operator, eta, self.lag, self.leverage)

    def working(self, y: Array, weights: Array) -> "Rows":
        """Return the rows with a working response and its weights."""
        return Rows(self.columns, y, weights, self.operator, self.eta, self.lag, self.leverage)

    def with_operator(self) -> "Rows":
        """Return the same observations with any carry written as a sparse operator."""
        if self.lag is None or self.lag.carry is None:
            return self
        size, points, position = len(self), self.columns, self.lag.position
        if position is None:
            points, position = join(points, self.lag.columns), size + np.arange(size)
        entries = np.column_stack([np.ones(size), -self.lag.carry]).ravel()
        places = np.repeat(np.arange(size), 2), np.column_stack([np.arange(size), position]).ravel()
        operator = scipy.sparse.csr_array((entries, places), (size, count(points)))
        return replace(self, columns=points, operator=operator, lag=None)

    def responding(self, y: Array) -> "Rows":
        """Return all the rows of some data with another response."""
        lag = self.lag and replace(self.lag, y=y[self.lag.position])
        return replace(self, y=y, lag=lag)

    def take(self, index: Any) -> "Rows":
        """Return some observations, with only the points that they depend on."""
        if self.operator is None:
            columns, operator = take(self.columns, index), None
        else:
            used = np.flatnonzero(abs(self.operator[index]).sum(axis=0))
            used = used if len(used) else np.arange(1)
            columns, operator = take(self.columns, used), self.operator[index][:, used]
        return Rows(
            columns, self.y[index], pick(self.weights, index), operator, _some(self.eta, index),
            self.lag and self.lag.take(index), _some(self.leverage, index),
        )  # fmt: skip

    def followed_by(self, other: "Rows") -> "Rows":
        """Join two sets of rows as they were read, without an operator."""
        a, b = self.lag, other.lag
        lag = a and b and Lag(
            join(a.columns, b.columns), np.append(a.y, b.y), np.append(a.ratio, b.ratio),
            np.append(a.steps, b.steps),
        )  # fmt: skip
        y, weights = np.append(self.y, other.y), np.append(self.weights, other.weights)
        return Rows(join(self.columns, other.columns), y, weights, lag=lag)

    def total(self, values: Array) -> float:
        """Return the weighted sum of a value for each row."""
        return float(np.einsum("i,i->", self.weights, values))

    def kept(self, size: int) -> AbstractContextManager["Rows"]:
        return nullcontext(self)

    def map(self, change: Callable[["Rows"], "Rows"]) -> "Rows":
        return change(self)

    def fold(self, summarise: Callable[["Rows"], T], combine: Callable[[T, T], T], stage: str) -> T:
        def step(block: "Rows") -> T:
            advance(stage)
            return summarise(block)

        size = _BLOCK_ROWS if self.operator is None else _BLOCK_FUNCTIONALS
        if len(self.y) <= size or STRATUM in self.columns:
            return step(self)
        return reduce(combine, map(step, map(self.take, slices(len(self), size))))
