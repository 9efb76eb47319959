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


def without_terms(design: Design, labels: Collection[str]) -> Design:
    """Return the design without some terms. The rest keep the coding that they had beside them."""
    fixed, subspaces = (
        tuple(part for part in parts if part.term not in labels)
        for parts in (design.fixed, design.subspaces)
    )
    terms = tuple(term for term in design.schema.formula.terms if term.label not in labels)
    schema = replace(design.schema, formula=replace(design.schema.formula, terms=terms))
    return replace(design, schema=schema, fixed=fixed, subspaces=subspaces)


def identified_terms(design: Design, given: Collection[str]) -> Design:
    """Return a density's design without its intercept, or any term of only ``given`` columns."""
    schema = design.schema
    read = {term: design.columns_read(design.select([term])) for term in design.terms}
    design = without_terms(design, [term for term in read if {*read[term]} <= {*given}])
    if not design.fixed and not design.subspaces:
        raise SSANOVAError(
            f"The formula {schema.formula.text!r} has nothing to estimate. Add a term."
        )
    return design


def centred(data: Dataset, design: Design) -> Dataset:
    """Return the rows under a design that has lost its intercept, with the columns of S centred.

    η is then a contrast with a typical row, wherever an input has its zero.
    """
    design = replace(design, centres=data.average(partial(_totals, design=design), "means"))
    R = null_triangle(design, data.source, data.summary) if design.fixed else np.empty((0, 0))
    return replace(data, design=design, null_triangle=R)
