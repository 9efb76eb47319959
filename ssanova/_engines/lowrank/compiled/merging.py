"""Merge terms whose features are combinations of the same raw products.

B-splines sum to one, and so do the indicators of a factor. So a function of x is also a combination
of the raw products in x and z, and a main effect can be summed as part of its interaction. The work
at each row then goes as the square of fewer terms.
"""

import numpy as np

from ssanova._engines.lowrank.compiled.terms import BandedFactor, BandedTerm


def _holds(host: BandedTerm, term: BandedTerm, widens: bool) -> bool:
    """Whether the raw products of ``host`` span those of ``term``."""
    outer, inner = ({factor.axes for factor in side.factors} for side in (host, term))
    if len(outer) < len(host.factors) or len(inner) < len(term.factors) or not inner <= outer:
        return False
    return all(factor.axes in inner or (widens and factor.has_constant) for factor in host.factors)


def _joined(host: BandedFactor, terms: list[BandedTerm]) -> tuple[BandedFactor, list[np.ndarray]]:
    """Return a factor with the features that all the terms have along it, and their choices."""
    constant = BandedFactor(host.axes, np.ones((host.total, 1)))
    factors, starts, choices = list[BandedFactor](), dict[int, int](), []
    for term in terms:
        pairs = zip(term.factors, term.choices, strict=True)
        absent = constant, np.zeros(len(term.features), dtype=int)
        along, chosen = next((pair for pair in pairs if pair[0].axes == host.axes), absent)
        if id(along.loadings) not in starts:
            starts[id(along.loadings)] = sum(factor.width for factor in factors)
            factors.append(along)
        choices.append(starts[id(along.loadings)] + chosen)
    if len(factors) > 1:
        host = host._replace(loadings=np.hstack([factor.loadings for factor in factors]))  # type: ignore[misc]
    return host, choices


def _union(terms: list[BandedTerm]) -> BandedTerm:
    """Return the first term with the features of them all."""
    if len(terms) == 1:
        return terms[0]
    factors, choices = zip(*(_joined(factor, terms) for factor in terms[0].factors), strict=True)
    features = np.concatenate([term.features for term in terms])
    return BandedTerm(factors, np.array([*map(np.concatenate, choices)]), features)


def merged(terms: list[BandedTerm], widens: bool) -> list[BandedTerm]:
    """Put each term into the smallest that holds it: one of more factors only if it ``widens``."""
    groups: list[list[BandedTerm]] = []
    for term in sorted(terms, key=lambda term: (-len(term.factors), term.size)):
        if hosts := [group for group in groups if _holds(group[0], term, widens)]:
            min(hosts, key=lambda group: group[0].size).append(term)
        else:
            groups.append([term])
    return [*map(_union, groups)]
