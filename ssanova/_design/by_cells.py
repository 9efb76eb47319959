"""The cells of ``by=a:b``. Each that has rows gets a curve, and the others have none."""

from collections.abc import Collection, Iterator
from functools import partial
from operator import or_
from typing import cast

import numpy as np

from ssanova._data.rows import Columns, Source, count
from ssanova._data.schema import Schema
from ssanova._design.collinearity import cells
from ssanova._design.design import Design, Part
from ssanova._formula.terms import Term
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError
from ssanova._spaces.parametric import Coded

Cell = tuple[int, ...]  # the code of a level of each factor


def cells_with_rows(keys: tuple[str, ...], schema: Schema, source: Source) -> list[Cell]:
    """Return the levels of one factor, or those combinations of several that occur."""
    if len(keys) == 1:
        return [(code,) for code in range(len(schema.variables[keys[0]].levels))]
    return sorted(source.fold(partial(cells, keys=list(keys)), or_, "cells"))


def _cell_of(design: Design, part: Part, size: int) -> Cell:
    """Return the cell of a part, whose last marginals are the indicators of its levels."""
    spaces = (cast(Coded, design.marginals[index].space) for index in part.marginals[-size:])
    return tuple(int(space.coding.argmax()) for space in spaces)


def _empty_by_term(
    design: Design, columns: Columns, selection: Collection[str]
) -> Iterator[tuple[Term, Array]]:
    """Yield each selected term that has cells, with a mark for each point in an empty one."""
    for term in design.schema.formula.terms:
        if len(keys := term.by) < 2 or not {*keys} <= {*columns}:
            continue
        parts = [part for part in design.parts if part.term == term.label]
        if any(part.name in selection for part in parts):
            sizes = [len(design.schema.variables[key].levels) for key in keys]
            known = np.array([_cell_of(design, part, len(keys)) for part in parts])
            asked = np.ravel_multi_index([columns[key] for key in keys], sizes)
            yield term, ~np.isin(asked, np.ravel_multi_index(tuple(known.T), sizes))


def in_empty_cell(design: Design, columns: Columns, selection: Collection[str]) -> Array:
    """Mark the points at which a selected term has no curve."""
    marks = [empty for _, empty in _empty_by_term(design, columns, selection)]
    return np.any([np.zeros(count(columns), dtype=bool), *marks], axis=0)


def require_curves(design: Design, columns: Columns, selection: Collection[str]) -> None:
    """Refuse points at which a selected term has no curve."""
    for term, empty in _empty_by_term(design, columns, selection):
        if empty.any():
            variables, row = design.schema.variables, empty.argmax()
            where = " and ".join(
                f"{variables[key].label} = {variables[key].levels[columns[key][row]]!r}"
                for key in term.by
            )
            raise SSANOVAError(
                f"{term.label} has no curve for {where}, because that cell is empty: the fit has "
                "not seen a row of it. Use predict() or difference() at cells that have rows."
            )
