"""Find the terms that cannot be told from the error, because each row has its own effect."""

import numpy as np

from ssanova._design.collinearity import cells
from ssanova._design.dataset import Dataset


def terms_like_the_error(data: Dataset) -> list[str]:
    """Return the penalised terms in unordered factors alone that have one row in each cell."""
    design, rows = data.design, data.summary.sample
    if rows.operator is not None or data.summary.counts.max() > 1:
        return []
    found = []
    for term in dict.fromkeys(part.term for part in design.subspaces):
        keys = design.keys({part.name for part in design.subspaces if part.term == term})
        variables = [design.schema.variables[key] for key in keys]
        if any(design.decays(part) for part in design.subspaces if part.term == term):
            continue
        if not all(
            variable.is_factor and (variable.grouping or not variable.ordered)
            for variable in variables
        ):
            continue
        if np.prod([float(len(variable.levels)) for variable in variables]) >= data.n:
            found += [term] * (len(cells(rows, keys)) == len(rows))
    return found
