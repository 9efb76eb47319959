"""What the checks of the records share.

A check runs once the shapes and types are known to be right. It requires that every index points at
something, or tries the object at a few points. None takes more than a pass over what a file holds.
"""

from collections.abc import Sequence

import numpy as np

from ssanova._data.rows import Columns
from ssanova._data.schema import ONES
from ssanova._design.design import Design, Part
from ssanova._linalg import Array

_TRIAL_POINTS = 2


def require(condition: object, what: str) -> None:
    if not condition:
        raise ValueError(f"{what} do not fit the rest of the model")


def are_indices(values: Array, size: int) -> bool:
    return values.dtype.kind in "iu" and bool(((values >= 0) & (values < size)).all())


def are_finite(*arrays: Array | float) -> bool:
    return all(
        np.asarray(values).dtype.kind in "biuf" and np.isfinite(values).all() for values in arrays
    )


def check_points(design: Design, parts: Sequence[Part], columns: Columns, what: str) -> None:
    """Require finite values of the variables that the parts read, and a level for each code."""
    for key in design.keys({part.name for part in parts}):
        variable = design.schema.variables.get(key)
        require(key in columns and are_finite(columns[key]), what)
        if variable and variable.is_factor and not variable.grouping:
            require(are_indices(columns[key], len(variable.levels)), what)
        width = (len(variable.names),) if variable and variable.names else ()
        require(columns[key].shape[1:] == width, what)


def trial_points(design: Design) -> Columns:
    """Return encoded points at the first and last level of each factor. No expression is run."""
    columns = {ONES: np.ones(_TRIAL_POINTS)}
    for key, variable in design.schema.variables.items():
        if variable.is_factor:
            columns[key] = np.linspace(0, len(variable.levels) - 1, _TRIAL_POINTS, dtype=int)
        else:
            width = (len(variable.names),) if variable.names else ()
            columns[key] = np.zeros((_TRIAL_POINTS, *width))
    return columns
