"""An intrinsic Markov random field on a graph of areas (Besag, York and Mollié, 1991).

The penalty is the sum of the squared differences between neighbours, so the kernel is the
pseudo-inverse of the graph's Laplacian. It is scaled so that the geometric mean of its variances is
one (Sørbye and Rue, 2014). If the graph has several components, each also has a level of its own
with that variance, so an island is an independent effect.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.linalg

from ssanova._linalg import Array
from ssanova._spaces.related import Related
from ssanova._spaces.space import Request


def labels_of_graph(graph: Any) -> list[Any] | None:
    """Return the areas of a ``neighbours=``, or None if it is no mapping."""
    return list(graph.keys()) if isinstance(graph, Mapping | pd.Series) else None


def _adjacency(request: Request, graph: Any) -> Array:
    """Return a matrix that marks the neighbours of each level."""
    lists = [neighbours for _, neighbours in graph.items()]
    lists = [lists[place] for place in request.places(list(graph.keys()), "neighbours")]
    for area, neighbours in zip(request.levels, lists, strict=True):
        if isinstance(neighbours, str) or not isinstance(neighbours, Iterable):
            raise request.error(f"the neighbours of {area!r} must be a list, not {neighbours!r}")
    lists = [*map(list, lists)]
    named = [area for neighbours in lists for area in neighbours]
    if None in (codes := request.codes(named)):
        raise request.error(f"{named[codes.index(None)]!r} is a neighbour, but is no key")
    A = np.zeros((len(lists), len(lists)), dtype=bool)
    A[np.repeat(np.arange(len(lists)), [*map(len, lists)]), np.array(codes, dtype=int)] = True
    np.fill_diagonal(A, False)
    if len(one_way := np.argwhere(A & ~A.T)):
        a, b = (request.levels[i] for i in one_way[0])
        raise request.error(
            f"the graph is not symmetric: {b!r} is a neighbour of {a!r}, but not the reverse. List "
            f"each pair both ways; {len(one_way):,} are not"
        )
    return A


def choose_markov(request: Request) -> Related:
    """Return the space of ``re(g, neighbours=graph)``."""
    from scipy.sparse.csgraph import connected_components

    if labels_of_graph(graph := request.options["neighbours"]) is None:
        raise request.error(
            "neighbours must map each area to its neighbours, as a dict, networkx's G.adj and "
            f"libpysal's w.neighbors do, and not be a {type(graph).__name__}"
        )
    A = _adjacency(request, graph)
    count, components = connected_components(A, directed=False)
    values, vectors = scipy.linalg.eigh(np.diag(A.sum(axis=1)) - A.astype(float), driver="evd")
    values, vectors = 1 / values[count:], vectors[:, count:]
    if (is_linked := A.any(axis=1)).any():
        variances = np.einsum("ij,ij,j->i", vectors, vectors, values)
        values /= np.exp(np.log(variances[is_linked]).mean())
    if count == 1:
        return Related.of(values, vectors)
    sizes, members = np.bincount(components), components[:, None] == np.arange(count)
    return Related.of(np.append(sizes, values), np.hstack([members / np.sqrt(sizes), vectors]))
