"""Find the terms that cannot be told from the error, because each row has its own effect."""

from math import prod

from ssanova._design.collinearity import cells
from ssanova._design.dataset import Dataset


def terms_like_the_error(data: Dataset) -> list[str]:
    """Return the penalised terms in unordered factors alone that have one row in each cell."""
    design, rows = data.design, data.summary.sample
    if rows.operator is not None or data.summary.counts.max() > 1:
        return []
    found = []
    for term in dict.fromkeys(part.term for part in design.subspaces):
        parts = [part for part in design.subspaces if part.term == term]
        keys = design.keys({part.name for part in parts})
        variables = [design.schema.variables[key] for key in keys]
        are_unordered = all(v.is_factor and (v.grouping or not v.ordered) for v in variables)
        if not are_unordered or any(map(design.decays, parts)):
            continue
        possible = prod(len(variable.levels) for variable in variables)
        if possible >= data.n and len(cells(rows, keys)) == len(rows):
            found.append(term)
    return found
