"""Remove from a design the terms that a partial likelihood does not identify."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from ssanova._data.rows import Columns
from ssanova._design.collinearity import null_triangle
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError


def _totals(columns: Columns, weights: Array, design: Design) -> Array:
    return np.einsum("i,ij->j", weights, design.null(columns))


def identified_terms(design: Design, given: Collection[str] = ()) -> Design:
    """Return the design without its intercept, or any term that reads only ``given`` columns.

    Those cancel from the likelihood. The terms that are left keep the coding that they had beside
    them.
    """
    schema = design.schema
    read = {term: schema.columns(design.keys(design.select([term]))) for term in design.terms}
    kept = {term for term, columns in read.items() if not {*columns} <= {*given}}
    fixed, subspaces = (
        tuple(part for part in parts if part.term in kept)
        for parts in (design.fixed, design.subspaces)
    )
    if not fixed and not subspaces:
        raise SSANOVAError(
            f"The formula {schema.formula.text!r} has nothing to estimate. Add a term."
        )
    formula = replace(
        schema.formula, terms=tuple(t for t in schema.formula.terms if t.label in kept)
    )
    return replace(
        design, schema=replace(schema, formula=formula), fixed=fixed, subspaces=subspaces
    )


def centred(data: Dataset, design: Design) -> Dataset:
    """Return the rows under a design from `identified_terms`, with the columns of S centred.

    η is then a contrast with a typical row, wherever an input has its zero.
    """
    design = replace(design, centres=data.average(partial(_totals, design=design), "means"))
    triangle = (
        null_triangle(design, data.source, data.summary) if design.fixed else np.empty((0, 0))
    )
    return replace(data, design=design, null_triangle=triangle)
