"""Whether a curve in a skewed input would fit better with ``warp=True``."""

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._fitting.auto.inputs import Input
from ssanova._fitting.auto.shapes import Alone, Margin, Shape
from ssanova._formula.terms import PLAIN, WARPED
from ssanova._inference.checks.check import Check
from ssanova._inference.fitted import FittedModel
from ssanova._linalg import Array
from ssanova._spaces.spline import Spline

_CLEAR = 8.0  # a deviance by which the warp must win; chance gives that under once in a hundred


def _gain(data: Dataset, binned: Input, weights: Array, y: Array, scale: float) -> float:
    """Return how much more a warped spline gains than a plain one, each fitted alone to y."""
    totals, gains = np.bincount(binned.codes, weights * y), []
    for variant in (PLAIN, WARPED):
        shape = Shape.of([Margin.of(data, binned, variant, 2)], data.n, 2)
        gains.append(Alone.of(shape, np.bincount(binned.codes, weights)).fit(totals, scale)[1])
    return gains[1] - gains[0]


def skewed_input(fitted: FittedModel, rows: Rows) -> Check | None:
    """Return the most that the warp of one skewed main effect would gain, as a deviance."""
    design, estimate, gains = fitted.design, fitted.estimate, {}
    if rows.operator is not None or fitted.is_correlated:
        return None
    working = rows if estimate.likelihood.is_quadratic else estimate.likelihood.working(rows)
    residuals, weights = working.y - rows.eta, working.weights
    scale = max(np.average(weights * residuals**2, weights=weights), estimate.scale)
    for part in design.subspaces:
        marginal = design.marginals[part.marginals[0]]
        is_plain = type(marginal.space) is Spline and not marginal.space.periodic
        if not is_plain or len(part.pieces) > 1 or part.term in design.schema.formula.found:
            continue
        key, x = marginal.keys[0], marginal.values(rows.columns)
        binned = Input.of(key, design.schema.variables[key], *np.unique(x, return_inverse=True))
        if binned.is_skewed:
            partial = residuals + estimate.posterior.mean(rows.columns, design.select([part.term]))
            data = fitted.observed("check()").data
            gains[part.term] = _gain(data, binned, weights, partial, scale)
    if not gains:
        return None
    wanted = [f"{term[:-1]}, warp=True)" for term, gain in gains.items() if gain > _CLEAR]
    advice = (
        "An input is so skewed that one smoothness cannot suit both its crowded part and its tail. "
        f"Write {' + '.join(wanted)}."
    )
    return Check(max(gains.values()), advice=advice if wanted else "")
