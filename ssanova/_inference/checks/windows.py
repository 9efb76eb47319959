"""Windows of neighbouring rows, for checks that a random sample of many rows would not serve."""

from functools import partial

import numpy as np

from ssanova._data.rows import Rows
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design
from ssanova._fitting.copies import distinct_rows
from ssanova._inference.checks.check import spread_rows, with_fit
from ssanova._inference.fitted import FittedModel

_ROWS = 4_000  # in which a correlation of 0.1 is six standard errors
FIRST_ROWS, WHOLE_GROUPS = "(first rows)", "(whole groups)"
# Sets of rows. Under the key of a variable are those about its median, and under None is a sample
# of them all. Only the FIRST_ROWS depend on the order that the rows came in.
Windows = dict[str | None, Rows]


def numeric_inputs(design: Design) -> list[str]:
    """Return the keys of the variables that hold one number a row, except those of offsets."""
    keys = design.keys({part.name for part in (*design.fixed, *design.subspaces)})
    variables = design.schema.variables
    return [
        k for k in keys if k in variables and not (variables[k].is_factor or variables[k].names)
    ]


def _select(rows: Rows, ranges: dict[str, tuple[str, float, float]]) -> Windows:
    """Return the windows of one block of rows, given each window's variable and its range."""
    found: Windows = {FIRST_ROWS: rows.take(np.arange(min(len(rows), _ROWS)))}
    for name, (key, low, high) in ranges.items():
        x = rows.columns[key]
        if len(chosen := np.flatnonzero((x >= low) & (x <= high))):
            found[name] = rows.take(chosen)
    return found


def _join(first: Windows, second: Windows) -> Windows:
    """Return the windows of two successive blocks together."""
    both = {key: first[key].followed_by(second[key]) for key in first.keys() & second.keys()}
    return first | second | both | {FIRST_ROWS: both[FIRST_ROWS].take(np.s_[:_ROWS])}


def _windows(data: Dataset) -> Windows:
    """Return a sample, the first rows, and the rows about the median of each variable.

    The variables are the finely spaced inputs, and the factor with the most levels.
    """
    summary, variables = data.summary, data.design.schema.variables
    keys = {key: key for key in numeric_inputs(data.design)}
    if factors := [key for key in variables if variables[key].is_factor]:
        keys[WHOLE_GROUPS] = max(factors, key=lambda key: len(variables[key].levels))
    ranges, half = {}, min(_ROWS / data.n, 1) / 2
    for name, key in keys.items():
        x = np.sort(summary.points[key])
        low, high = (x[int(share * (len(x) - 1))] for share in (0.5 - half, 0.5 + half))
        is_narrow = np.mean((x >= low) & (x <= high)) < 10 * half
        if is_narrow and (low < high or name == WHOLE_GROUPS):
            ranges[name] = key, low, high
    found = data.source.fold(partial(_select, ranges=ranges), _join, "checks")
    return {None: spread_rows(summary, _ROWS)} | found


def fitted_windows(fitted: FittedModel) -> Windows:
    """Return sets of neighbouring rows, with their linear predictor.

    Data that are small enough to be their own sample are taken whole, and not by their inputs.
    """
    data = fitted.observed("check()").data
    if data.summary.sample.operator is not None:  # its observations have no neighbours
        return {}

    def without_copies(rows: Rows) -> Rows:  # whose errors are the same, and show nothing
        return rows.take(distinct_rows(rows)) if fitted.estimate.copies else rows

    if data.summary.sample is data.source:
        return dict.fromkeys([None, FIRST_ROWS, WHOLE_GROUPS], without_copies(fitted.with_eta.rows))
    return {key: with_fit(fitted, without_copies(rows)) for key, rows in _windows(data).items()}
