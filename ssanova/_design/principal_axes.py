"""The covariance of correlated random effects, as variances along principal axes and angles.

A group's covariance is R diag(θ) R' in its whitened columns, where R is a product of rotations in
planes. Every θ ≥ 0 with any angles gives a covariance matrix, and a singular one is just a θ_i of
zero. So Newton's method reaches a correlation of ±1 as it reaches any other bound.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ssanova._design.design import Design
from ssanova._linalg import Array
from ssanova._optimize.parameters import Parameter

_TURNS = 100.0  # radians; an angle has no bound, but the search needs one
_QUARTER_TURN = np.array([[0.0, -1.0], [1.0, 0.0]])


def rotation(angles: Array, size: int, derivatives: tuple[int, ...] = ()) -> Array:
    """Return the product of a rotation in each plane, differentiated in the angles listed."""
    R = np.eye(size)
    for j, (plane, angle) in enumerate(zip(combinations(range(size), 2), angles, strict=True)):
        turn, G = angle + derivatives.count(j) * np.pi / 2, np.eye(size) * (j not in derivatives)
        G[np.ix_(plane, plane)] = np.cos(turn) * np.eye(2) + np.sin(turn) * _QUARTER_TURN
        R = R @ G
    return R


class Group(NamedTuple):
    """Correlated subspaces, with the directions among them that the angles rotate.

    ``frame`` is an orthonormal basis of those directions, (subspaces, axes). ``axes`` are the
    subspaces whose θ_i are the variances along them: all of them, unless a term is left out.
    """

    subspaces: tuple[int, ...]
    axes: tuple[int, ...]
    frame: Array


class ChainRule(NamedTuple):
    """The derivatives of the covariance in θ and the angles, in the coordinates of its own axes.

    Its entries are those between the subspaces of ``pairs``, (entries, 2), the k variances first.
    ``slopes`` is (parameters, entries), and ``curvatures`` lists (parameter, parameter, entries).
    """

    pairs: Array
    slopes: Array
    curvatures: list[tuple[int, int, Array]]


@dataclass(frozen=True)
class PrincipalAxes:
    """The correlated groups among k subspaces."""

    k: int
    groups: tuple[Group, ...]

    @classmethod
    def of(cls, design: Design, kept: Array | None = None) -> "PrincipalAxes":
        """Return the groups of a design, or of the submodel with only the ``kept`` subspaces."""
        groups = []
        for group in design.correlated:
            members = np.array(group.subspaces)
            is_kept = np.ones(len(members), dtype=bool) if kept is None else kept[members]
            if is_kept.all():
                frame = np.eye(len(members))
            else:
                frame = np.linalg.qr(np.linalg.inv(group.whitener)[:, is_kept])[0]
            groups.append(Group(group.subspaces, tuple(members[is_kept].tolist()), frame))
        return cls(len(design.subspaces), tuple(groups))

    def _places(self) -> Iterator[tuple[Group, range]]:
        """Yield each group with the places of its angles."""
        stop = 0
        for group in self.groups:
            start, stop = stop, stop + len(group.axes) * (len(group.axes) - 1) // 2
            yield group, range(start, stop)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        angle = Parameter("angle", "axes", 0.0, -_TURNS, _TURNS, float)
        return tuple(angle for _, places in self._places() for _ in places)

    def turns(self, angles: Array) -> list[tuple[tuple[int, ...], Array]]:
        """Return each group's subspaces, with the matrix whose columns are their axes."""
        found = []
        for group, places in self._places():
            R = np.zeros((len(group.subspaces),) * 2)
            is_axis = np.isin(group.subspaces, group.axes)
            R[:, is_axis] = group.frame @ rotation(angles[places], len(group.axes))
            found.append((group.subspaces, R))
        return found

    def chain(self, theta: Array, angles: Array) -> ChainRule:
        """Return the first and second derivatives of the covariance at this θ and these angles."""
        k, pairs = self.k, [(i, i) for i in range(self.k)]
        pairs += [(a, b) for group in self.groups for a in group.axes for b in group.axes if a != b]
        slopes, curvatures = np.eye(k + len(angles), len(pairs)), []
        first, second = np.transpose(pairs)

        def entries(axes: tuple[int, ...], half: Array) -> Array:
            whole = np.zeros((k, k))
            whole[np.ix_(axes, axes)] = half + half.T
            return whole[first, second]

        for (_, axes, _), places in self._places():
            group_angles, size, variances = angles[places], len(axes), theta[list(axes)]
            back = rotation(group_angles, size).T
            moves = [back @ rotation(group_angles, size, (a,)) for a in range(len(group_angles))]
            for a, move in enumerate(moves):
                slopes[k + places[a]] = entries(axes, move * variances)
                for j, axis in enumerate(axes):
                    curvatures.append((axis, k + places[a], entries(axes, move * np.eye(size)[j])))
                for b in range(a + 1):
                    bend = back @ rotation(group_angles, size, (a, b))
                    half = bend * variances + move * variances @ moves[b].T
                    curvatures.append((k + places[b], k + places[a], entries(axes, half)))
        return ChainRule(np.array(pairs), slopes, curvatures)


def turned(X: Array, owners: Array, turns: list[tuple[tuple[int, ...], Array]], axis: int) -> Array:
    """Return X with the features of correlated subspaces rotated to their principal axes.

    The features lie along ``axis``, and ``owners`` gives the subspace of each. ``turns`` comes from
    `PrincipalAxes.turns`.
    """
    for subspaces, R in turns:
        if subspaces[0] in owners:
            places = np.array([np.flatnonzero(owners == i) for i in subspaces])
            moved = np.moveaxis(X := X.copy(), axis, 0)
            moved[places] = np.tensordot(R.T, moved[places], axes=1)
    return X


def covariances(design: Design, theta: Array, angles: Array) -> Array:
    """Return the (k, k) covariance over σ² of the subspaces' coefficients, in the data's units."""
    found, turns = np.diag(theta), PrincipalAxes.of(design).turns(angles)
    for group, (axes, R) in zip(design.correlated, turns, strict=True):
        root = group.whitener @ R * np.sqrt(theta[list(axes)])
        found[np.ix_(axes, axes)] = root @ root.T
    return found
