"""The estimated parameters of spaces, with intervals from the profile of the likelihood."""

from math import prod
from typing import cast

import numpy as np
import pandas as pd
from scipy import special

from ssanova._design.design import Design
from ssanova._fitting.tuning import tunable
from ssanova._inference.estimates.hyperparameters import COLUMNS
from ssanova._linalg import Array
from ssanova._spaces.space import Tunable, Tuning

# The distance in the logarithm at which two values give tests that count as independent. Without
# this, an idle process is rejected twice as often as it should be.
_APART = 2.0
_NOISE = 0.05  # a deviance by which fits with other features may differ


def _reach(distances: Array, excess: Array, z: float, room: float) -> float:
    """Return how far the root of the deviance, which is nearly linear, goes on before it is z."""
    roots = np.sqrt(np.maximum.accumulate(np.append(0, excess)))
    distances = np.append(0, distances)
    if roots[-1] >= z:
        return float(np.interp(z, roots, distances))
    reach = distances[-1] * z / roots[-1] if roots[-1] ** 2 > _NOISE else np.inf
    return float(reach if reach < room else np.inf)


def _row(space: Tunable, alpha: float) -> list[float]:
    """Return the estimate and its limits, which are 0 and infinity where the data set none."""
    tuning, value = cast(Tuning, space.tuning), space.parameter[1]
    if np.isnan(alpha):
        return [value, np.nan, np.nan]
    gaps, z, ends = tuning.tried - np.log(value), -special.ndtri(alpha / 2), []
    for sign, bound in ((-1, tuning.lower), (1, tuning.upper)):
        side = np.flatnonzero(sign * gaps > 0)[::sign]
        reach = _reach(np.abs(gaps[side]), tuning.excess[side], z, abs(np.log(bound / value)))
        ends.append(float(value * np.exp(sign * reach)))
    return [value, *ends]


def with_tuned(table: pd.DataFrame, design: Design, alpha: float) -> pd.DataFrame:
    """Add a row for each estimated parameter of a space, such as the range of a ``gp()``.

    If there are several, each has its term in its name. With NaN for ``alpha`` there are no
    intervals.
    """
    rows, indices = {}, tunable(design)
    for index in indices:
        space = cast(Tunable, design.marginals[index].space)
        term = next(part.term for part in design.subspaces if index in part.marginals)
        rows[space.parameter[0] + f" of {term}" * (len(indices) > 1)] = _row(space, alpha)
    return pd.concat([table, pd.DataFrame([*rows.values()], [*rows], COLUMNS)]) if rows else table


def after_tuning(design: Design, term: str, pvalue: float) -> float:
    """Return the p-value of a term, with Šidák's correction for any search of its parameters."""
    used = {index for part in design.subspaces if part.term == term for index in part.marginals}
    spaces = (design.marginals[index].space for index in used)
    tunings = (space.tuning for space in spaces if isinstance(space, Tunable))
    tests = prod(max(np.log(t.upper / t.lower) / _APART, 1) for t in tunings if t)
    return pvalue if tests == 1 or pvalue == 1 else float(-np.expm1(tests * np.log1p(-pvalue)))
