"""From the cross-products of two terms' raw functions to those of their features, and back.

With T and U the loadings of the two terms on their raw products, that is C → T'CU, and back again
V → TVU'. Each loading is a product over marginals, so the marginals are taken out one at a time,
as in the sum factorisation of finite elements. Features that agree in the marginals so far share
that work. Those of the first term are carried along together, as the last axis of an array, and
those of the second are visited as a tree.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from ssanova._engines.lowrank.compiled.rows import kernels
from ssanova._engines.lowrank.compiled.terms import BandedFactor, Pair
from ssanova._linalg import Array, add_product, matmul, slices

# An intermediate array may be as large as its operand, between these numbers of doubles. The first
# fits the cache. Past the second, each is fresh memory, which the system supplies by the page.
_ROOM = (2**17, 2**21)
_SPARSE = 8  # combinations for each that is wanted, from which BLAS is slower to form them all
_FEW_RAW = 32  # raw functions, up to which multiplying by the identity costs less than a stage


@dataclass(frozen=True)
class _Stage:
    """One marginal of a pair. Its array is (total, ·, rest), for the first term and the second.

    Attributes
    ----------
    total : the first term's raw functions, or one if it lacks the marginal.
    left : their loadings; None for the identity.
    picks, combinations : the distinct features that the first term then has, among so many
        combinations of one from before with one of this marginal.
    right, choices : the second term's factor and each feature's choice, unless it lacks them.
    offsets : if both have it, how far the second's raw functions lie from the first's.
    """

    total: int
    left: Array | None
    picks: Array
    combinations: int
    right: BandedFactor | None
    choices: Array
    offsets: Array | None

    @property
    def width(self) -> int:
        """The number of the first term's features of this marginal."""
        return self.total if self.left is None else self.left.shape[1]

    def shaped(self, Y: Array) -> Array:
        second = self.right.total if self.right else 1
        return Y.reshape(self.total, second if self.offsets is None else len(self.offsets), -1)

    def branches(self, Y: Array, columns: Array, is_last: bool) -> Iterator[tuple[Array, Any]]:
        """Yield a few of the choices among some of the second's features, and who makes each."""
        distinct = chosen = self.choices[columns]
        members: Any = columns  # at the last stage, no two features are left with one choice
        if not is_last:
            distinct = np.flatnonzero(np.bincount(chosen))
            members = [columns[chosen == choice] for choice in distinct]
        room = max(min(Y.size, _ROOM[1]), _ROOM[0], 0 if self.left is None else self.left.size // 4)
        for some in slices(len(distinct), room * Y.shape[1] // Y.size):
            yield distinct[some], members[some]

    def forward(self, Y: Array, chosen: Array) -> Array:
        """Return an array for each chosen feature of the second term, (chosen, ·, picks)."""
        if self.right is None:
            U = Y
        elif self.offsets is None:
            U = matmul(self.right.columns(chosen).T, Y[0])
        else:
            U = kernels().banded_product(Y, self.offsets, self.right.columns(chosen))
        if self.left is not None and self.combinations > _SPARSE * len(self.picks):
            before, here = np.divmod(self.picks, self.width)
            U = np.ascontiguousarray(U).reshape(self.total, -1, self.combinations // self.width)
            U = kernels().picked_product(U, before, self.left.take(here, axis=1))
            return U.reshape(len(chosen), -1, len(self.picks))
        U = U.reshape(self.total, -1).T
        U = U if self.left is None else matmul(U, self.left)
        return U.reshape(len(chosen), -1, self.combinations).take(self.picks, axis=2)

    def add_backward(self, Y: Array, chosen: Array, V: Array) -> None:
        """Add to Y what the transpose of `forward` gives."""
        U = np.zeros((*V.shape[:2], self.combinations))
        U[:, :, self.picks] = V
        U = U.reshape(-1, self.width).T
        U = np.ascontiguousarray(U) if self.left is None else matmul(self.left, U)
        U = U.reshape(self.total, len(chosen), -1)
        if self.right is None:
            Y += U
        elif self.offsets is None:
            add_product(Y[0], self.right.columns(chosen), U[0])
        else:
            kernels().add_transposed_product(Y, self.offsets, self.right.columns(chosen), U)


def _stages(pair: Pair) -> tuple[list[_Stage], list[int]]:
    """Return the stages of a pair, and the axes of its array in their order.

    The first term's own marginals lead, as they do not branch. Its leading one, which may be cut,
    comes as late as it can.
    """
    first, second, count = pair.first, pair.second, len(pair.first.axes)
    ends = [
        np.cumsum([0, *(len(factor.axes) for factor in t.factors)]).tolist()
        for t in (first, second)
    ]
    shared = [pair.shared[start] for start in ends[1][:-1]]
    partners = {ends[0].index(at): v for v, at in enumerate(shared) if at is not None}
    order: list[tuple[int | None, int | None]] = [
        (u, partners.get(u))
        for u in sorted(range(len(first.factors)), key=lambda u: (u in partners, -u))
    ]
    order += [(None, v) for v in range(len(shared)) if v not in partners.values()]

    stages, axes = list[_Stage](), list[int]()
    prefix, prefixes = np.zeros(len(first.features), dtype=int), 1
    for u, v in order:
        total, left, start, picks, width = 1, None, 0, np.arange(prefixes), 1
        if u is not None:
            factor = first.factors[u]
            axes += range(ends[0][u], ends[0][u + 1])
            total = prod(pair.shape[ends[0][u] : ends[0][u + 1]])
            left, width = factor.loadings, factor.width
            if pair.cut and u == 0:
                start = pair.cut.start * total // len(pair.cut)
                left = np.eye(total, width, start) if left is None else left[start:][:total]
            picks = prefix * width + first.choices[u]
            if len(stages) + 1 < len(first.factors):
                picks, prefix = np.unique(picks, return_inverse=True)
        right, choices, offsets = None, np.zeros(len(second.features), dtype=int), None
        if v is not None:
            axes += range(count + ends[1][v], count + ends[1][v + 1])
            right, choices = second.factors[v], second.choices[v]
            offsets = None if u is None else start + right.offsets
        stages.append(_Stage(total, left, picks, prefixes * width, right, choices, offsets))
        prefixes = len(picks)
    return stages, axes


def _descend(stages: list[_Stage], Y: Array, columns: Array, found: Array) -> None:
    """Take Y through the stages, and fill in the rows of ``found`` for some of the features."""
    stage, *later = stages
    for chosen, members in stage.branches(Y := stage.shaped(Y), columns, not later):
        if not later:
            found[members] = stage.forward(Y, chosen)[:, 0]
            continue
        for branch, some in zip(stage.forward(Y, chosen), members, strict=True):
            _descend(later, branch, some, found)


def _ascend(stages: list[_Stage], size: int, columns: Array, V: Array) -> Array:
    """Return what the transpose of `_descend` makes of some rows of V, in an array of this size."""
    stage, *later = stages
    Y = stage.shaped(np.zeros(size))
    below = Y.shape[2] * stage.width // stage.combinations * len(stage.picks)
    for chosen, members in stage.branches(Y, columns, not later):
        parts = [_ascend(later, below, some, V) for some in members] if later else V[members]
        stage.add_backward(Y, chosen, np.reshape(parts, (len(chosen), -1, len(stage.picks))))
    return Y


def _plain_loadings(pair: Pair) -> list[Array] | None:
    """Return T and U for two unrelated main effects, whose contraction needs no stages."""
    terms = pair.first, pair.second
    if pair.is_banded or pair.cut or pair.size > _ROOM[0] or any(len(t.factors) > 1 for t in terms):
        return None
    if any(term.factors[0].loadings is None and term.size > _FEW_RAW for term in terms):
        return None
    return [term.factors[0].columns(term.choices[0]) for term in terms]


def contracted(pair: Pair, sums: Array) -> Array:
    """Return the cross-products of the features of two terms, given the pair's flat array."""
    if plain := _plain_loadings(pair):
        return matmul(plain[0].T, matmul(sums.reshape(len(plain[0]), -1), plain[1]))
    stages, axes = _stages(pair)
    found = np.empty((len(pair.second.features), len(pair.first.features)))
    Y = np.ascontiguousarray(sums.reshape(pair.shape).transpose(axes))
    _descend(stages, Y, np.arange(len(found)), found)
    return found.T


def expanded(pair: Pair, V: Array) -> Array:
    """Return the pair's array of a bilinear form V in the features of its two terms."""
    if plain := _plain_loadings(pair):
        return matmul(plain[0], matmul(V, plain[1].T)).reshape(pair.shape)
    stages, axes = _stages(pair)
    Y = _ascend(stages, pair.size, np.arange(V.shape[1]), V.T)
    return Y.reshape([pair.shape[axis] for axis in axes]).transpose(np.argsort(axes))
