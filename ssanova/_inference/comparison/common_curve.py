"""The model through which one curve is tested against a curve for each level.

``s(x)`` is no special case of ``s(x, by=g)``, whose curves are independent: each pays for its own
roughness, so equal curves are as unlikely as any. The model with both the common curve and the
levels' curves contains the two, and so has a likelihood ratio against the first.
"""

from dataclasses import replace

import numpy as np

from ssanova._design.design import Design, Part
from ssanova._inference.comparison.nesting import is_same_subspace
from ssanova._inference.fitted import FittedModel
from ssanova._inference.fitting import as_given, fitted_again


def _pooled(small: Design, part: Part, large: Design) -> Part | None:
    """Return a subspace of the small design in the large one's marginals, if by= splits it."""
    by = {term.label: {*term.by} for term in large.schema.formula.terms}
    shared = {key for index in part.marginals for key in small.marginals[index].keys}
    for other in large.subspaces:
        splitting = by[other.term] - shared
        pieces = tuple(p for p in other.pieces if splitting.isdisjoint(large.marginals[p[0]].keys))
        pooled = Part(f"{part.name} in common", other.term, pieces)
        if splitting and is_same_subspace(small, part, large, pooled):
            return pooled
    return None


def with_common_curves(small: FittedModel, large: FittedModel, method: str) -> FittedModel | None:
    """Fit the large model again by "reml" or "ml", with the curves that only the small one has.

    The result is None unless it lacks some, and has each of those split by levels.
    """
    design, settings = large.design, large.settings
    added = [
        _pooled(small.design, part, design)
        for part in small.design.subspaces
        if not any(is_same_subspace(small.design, part, design, b) for b in design.subspaces)
    ]
    if not added or None in added:
        return None
    design = replace(design, subspaces=(*design.subspaces, *filter(None, added)))
    search, chosen = settings.search, np.full(len(added), np.nan)
    search = replace(
        search.by_likelihood(method, large.estimate.family.scale),
        fixed=np.append(search.fixed, chosen),
        start=np.full(len(design.subspaces), np.nan),
    )
    ranks = np.append(settings.ranks, chosen)
    settings = replace(settings, search=search, ranks=ranks, constraints=())
    observed = as_given(large, "compare()")
    return fitted_again(large, observed.of(replace(observed.data, design=design)), settings)
