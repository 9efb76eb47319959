"""Remove from a design the terms that a partial likelihood does not identify."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial

import numpy as np

from ssanova._data.rows import Columns
from ssanova._design.dataset import Dataset
from ssanova._design.design import Design
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError


def _totals(columns: Columns, weights: Array, design: Design) -> Array:
    return np.einsum("i,ij->j", weights, design.null(columns))


def identified_terms(design: Design, given: Collection[str]) -> Design:
    """Return a density's design without its intercept, or any term of only ``given`` columns."""
    schema = design.schema
    read = {term: design.columns_read(design.select([term])) for term in design.terms}
    design = design.without([term for term in read if {*read[term]} <= {*given}])
    if not design.fixed and not design.subspaces:
        raise SSANOVAError(
            f"The formula {schema.formula.text!r} has nothing to estimate. Add a term."
        )
    return design


def centred(data: Dataset, design: Design) -> Dataset:
    """Return the rows under a design that has lost its intercept, with the columns of S centred.

    η is then a contrast with a typical row, wherever an input has its zero.
    """
    centres = data.average(partial(_totals, design=design), "means")
    return data.with_design(replace(design, centres=centres))
