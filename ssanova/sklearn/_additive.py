"""A formula for a table that comes without one."""

import numpy as np
import pandas as pd

from ssanova._data.tables.dtypes import as_floats, kind_of
from ssanova._formula.names import quoted
from ssanova._linalg import EPS, Array, matmul, qr_triangle
from ssanova._messages import SSANOVAError

_COLLINEAR = 1e-5  # the share of a column's length that the earlier ones leave unexplained
_ROWS_PER_SLOPE = 3  # with fewer rows than this for each numeric column, no slope is unpenalised


def _directions(frame: pd.DataFrame) -> dict[str, Array]:
    """Return the numeric columns that vary, centred and of unit length."""
    found = {}
    for name, column in frame.items():
        if (kind := kind_of(column)) in ("text", "levels"):
            continue
        if not np.isfinite(x := as_floats(column, kind)).all():
            raise SSANOVAError(f"Input X contains infinity in {name!r}. Remove those rows.")
        if np.ptp(x) > 100 * EPS * np.abs(x).max():
            x = (x - x.mean()) / np.ptp(x)
            found[name] = x / np.linalg.norm(x)
    return found


def additive_formula(frame: pd.DataFrame) -> str:
    """Return a sum of a spline in each numeric column and a random effect for each factor.

    Constant and duplicated columns are left out. A cubic spline has an unpenalised slope, so where
    the rows cannot determine that, the column gets a linear spline, which has none.
    """
    directions, terms = _directions(frame), {}
    crowded = _ROWS_PER_SLOPE * len(directions) > len(frame)
    if directions:
        # The triangle has the columns' inner products, in far fewer rows.
        R = qr_triangle(np.column_stack(list(directions.values())))
        basis = R[:, :0]
        for j, (name, x) in enumerate(zip(directions, R.T, strict=True)):
            if np.any(np.abs(matmul(x, R[:, :j])) > 1 - _COLLINEAR**2):
                continue
            left = x - matmul(basis, matmul(x, basis))
            if crowded or np.linalg.norm(left) < _COLLINEAR:
                terms[name] = f"s({quoted(name)}, m=1)"
            else:
                terms[name] = f"s({quoted(name)})"
                basis = np.column_stack([basis, left / np.linalg.norm(left)])
    for name, column in frame.items():
        if kind_of(column) in ("text", "levels") and column.nunique() > 1:
            terms[name] = f"re({quoted(name)})"
    return "~ " + (" + ".join(terms[name] for name in frame if name in terms) or "1")
