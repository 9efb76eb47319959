"""Keep a Cox model from comparing rows of different strata, whose baselines are unrelated."""

from typing import Any

import numpy as np

from ssanova._data.tables.frames import header_of, incomplete, select
from ssanova._data.tables.labels import label, plain
from ssanova._data.variables.variable import Variable
from ssanova._design.design import Selection
from ssanova._design.effects import population_terms
from ssanova._design.rates.strata import constant_keys, named_keys, written_strata
from ssanova._formula.expressions import columns_of, names_in
from ssanova._inference.fitted import FittedModel
from ssanova._inference.predictions.functionals import Points
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError

_NO_RATIO = "Each stratum has a baseline hazard of its own, so there is no ratio between strata."


def _stratum_keys(fitted: FittedModel) -> set[str]:
    """Return the variables that are constant within the strata."""
    if not written_strata(fitted.design):
        return set()
    if fitted.observations is None:
        return named_keys(fitted.design)
    return constant_keys(fitted.design.schema, fitted.observations.data.rows.columns)


def require_within_strata(fitted: FittedModel, *columns: Any) -> None:
    """Refuse to compare the values of columns that change only from one stratum to another."""
    schema, constant = fitted.design.schema, _stratum_keys(fitted)
    named = {name for s in written_strata(fitted.design) for name in names_in(s)}
    varying = schema.columns(key for key in schema.variables if key not in constant)
    between = {*named, *schema.columns(constant)} - {*varying}
    for column in columns:
        if isinstance(column, str) and column in between:
            raise SSANOVAError(
                f"{column!r} is constant within the strata. {_NO_RATIO} Compare their survival(), "
                f"or hold {column!r} at one value to see the other effects there."
            )


def _strata_labels(fitted: FittedModel, points: Points, source: str) -> Array | None:
    """Return one argument of ``strata()`` at each row, as text; None if the rows lack it."""
    context, header = fitted.design.schema.context, header_of(points.frame)
    try:
        variable = Variable(source, columns_of(source, header, context), grouping=True)
        frame = select(points.frame, list(variable.columns))
    except SSANOVAError:
        return None
    found, known = np.full(len(frame), "", dtype=object), ~incomplete(frame)
    if known.any():
        variable, codes = variable.learn(frame[known], context)
        found[known] = np.array([label(plain(level)) for level in variable.levels], object)[codes]
    return found


def across_strata(fitted: FittedModel, a: Points, b: Points, selection: Selection) -> Array:
    """Mark the pairs of rows that lie in different strata, and refuse if all of them do.

    A difference in only some terms is no ratio of hazards, so it minds only what those terms read.
    """
    design, given, (a, b) = fitted.design, (a, b), (a.beside(b), b.beside(a))
    if not (strata := written_strata(design)) or len(a.frame) != len(b.frame):
        return np.zeros((), dtype=bool)
    both, across = a.complete & b.complete, np.zeros(len(a.frame), dtype=bool)
    if not both.any():
        return across
    first, second = a.only(both), b.only(both)
    for key in _stratum_keys(fitted).intersection(design.keys(selection)):
        across[both] |= (first[key] != second[key]).reshape(both.sum(), -1).any(axis=1)
    if selection >= design.select(term.label for term in population_terms(design)):
        for source in strata:
            u, v = (_strata_labels(fitted, points, source) for points in given)
            if u is not None and v is not None:
                across |= (u != v) & (u != "") & (v != "")
    if across[both].all():
        raise SSANOVAError(
            f"The rows to compare are in different strata. {_NO_RATIO} Compare their survival(), "
            "or give both rows the same stratum."
        )
    return across
