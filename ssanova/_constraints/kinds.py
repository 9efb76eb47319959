"""The constraints that users write. They see no data until a model takes them."""

from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from ssanova._messages import SSANOVAError


def _brief(bound: Any) -> str:
    if callable(bound):
        return getattr(bound, "__name__", "function")
    return f"{float(bound):g}" if isinstance(bound, Real) else "None" if bound is None else "..."


def _call(constraint: Any, *arguments: str) -> str:
    at = () if constraint.at is None else ("at=...",)
    return f"{type(constraint).__name__}({', '.join([*arguments, *at])})"


def _require_a_bound(constraint: "Bounds | LinearConstraint") -> None:
    if constraint.lower is None and constraint.upper is None:
        raise SSANOVAError(f"{type(constraint).__name__} needs lower=, upper= or both.")


@dataclass(frozen=True, eq=False, repr=False)
class Bounds:
    """Keep f between two bounds.

    Parameters
    ----------
    lower, upper : float or callable, optional
        A constant, or a function that takes a frame of the inputs and returns a bound for each row.
        With ``at``, also an array with a bound for each of its rows.
    at : DataFrame, optional
        The points at which the bounds hold. By default they hold at every combination of the
        inputs' ranges and levels.

    Examples
    --------
    >>> import ssanova
    >>> data = ssanova.datasets.load_interaction()
    >>> shape = ssanova.Bounds(0, lambda frame: 20 + 10 * frame.x3)
    >>> result = ssanova.SSANOVA("y ~ s(x3)", data, constraints=[shape]).fit()
    """

    __module__ = "ssanova"

    lower: Any = None
    upper: Any = None
    _: KW_ONLY
    at: Any = None

    def __post_init__(self) -> None:
        _require_a_bound(self)
        if self.at is None and (np.ndim(self.lower) or np.ndim(self.upper)):
            raise SSANOVAError("Bounds that are arrays need at=, the points that they belong to.")

    def __repr__(self) -> str:
        return _call(self, f"lower={_brief(self.lower)}", f"upper={_brief(self.upper)}")


@dataclass(frozen=True, eq=False, repr=False)
class Monotone:
    """Keep f from falling, or from rising, along a column, whatever the other inputs are.

    Parameters
    ----------
    column : str
        A column of numbers, dates, durations or ordered levels.
    increasing : bool
    at : DataFrame or array_like, optional
        Compare only these points: each with the next that agrees with it in the other inputs. By
        default the shape holds over the column's range.

    Examples
    --------
    >>> import ssanova
    >>> data = ssanova.datasets.load_interaction()
    >>> shape = ssanova.Monotone("x3")
    >>> result = ssanova.SSANOVA("y ~ s(x3)", data, constraints=[shape]).fit()
    """

    __module__ = "ssanova"

    column: str
    increasing: bool = True
    _: KW_ONLY
    at: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.increasing, bool | np.bool_):
            raise SSANOVAError(f"increasing must be True or False, not {self.increasing!r}.")

    def __repr__(self) -> str:
        return _call(self, repr(self.column), *[] if self.increasing else ["increasing=False"])


@dataclass(frozen=True, eq=False, repr=False)
class _Curved:
    column: str
    _: KW_ONLY
    at: Any = None

    def __repr__(self) -> str:
        return _call(self, repr(self.column))


class Convex(_Curved):
    """Keep the slope of f along a column from falling. The arguments are those of `Monotone`.

    Examples
    --------
    >>> import ssanova
    >>> data = ssanova.datasets.load_interaction()
    >>> shape = ssanova.Convex("x3")
    >>> result = ssanova.SSANOVA("y ~ s(x3)", data, constraints=[shape]).fit()
    """

    __module__ = "ssanova"


class Concave(_Curved):
    """Keep the slope of f along a column from rising. The arguments are those of `Monotone`.

    Examples
    --------
    >>> import ssanova
    >>> data = ssanova.datasets.load_interaction()
    >>> shape = ssanova.Concave("x3", at=[0.1, 0.2, 0.3])
    >>> result = ssanova.SSANOVA("y ~ s(x3)", data, constraints=[shape]).fit()
    """

    __module__ = "ssanova"


@dataclass(frozen=True, eq=False, repr=False)
class LinearConstraint:
    """Require ``lower <= matrix @ f(at) <= upper``.

    Parameters
    ----------
    at : DataFrame
        The points.
    matrix : array or sparse matrix
        A row for each inequality, and a column for each point.
    lower, upper : float or array_like, optional
        A bound for all the rows, or for each. Equal bounds make an equation.

    Examples
    --------
    >>> import ssanova
    >>> data = ssanova.datasets.load_interaction()
    >>> shape = ssanova.LinearConstraint({"x3": [0, 1]}, [[-1, 1]], upper=15)
    >>> result = ssanova.SSANOVA("y ~ s(x3)", data, constraints=[shape]).fit()
    """

    __module__ = "ssanova"

    at: Any
    matrix: Any
    lower: Any = None
    upper: Any = None

    def __post_init__(self) -> None:
        _require_a_bound(self)

    def __repr__(self) -> str:
        return f"LinearConstraint(..., lower={_brief(self.lower)}, upper={_brief(self.upper)})"


Shape: TypeAlias = Monotone | Convex | Concave
Constraint: TypeAlias = Bounds | Shape | LinearConstraint


def as_constraints(given: Any) -> tuple[Constraint, ...]:
    """Check the argument ``constraints=``, which may also be a single one or None."""
    many = given if isinstance(given, list | tuple) else () if given is None else [given]
    for constraint in many:
        if not isinstance(constraint, Constraint):
            raise SSANOVAError(
                "constraints= takes a list of ssanova's Bounds, Monotone, Convex, Concave and "
                f"LinearConstraint, not {repr(constraint)[:60]}."
            )
    return tuple(many)
