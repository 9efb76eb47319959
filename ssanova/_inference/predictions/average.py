"""Averages of a prediction's rows, which are linear functionals of f by the delta method."""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, cast

import numpy as np
import pandas as pd
import scipy.sparse

from ssanova import _limits
from ssanova._data.rows import Columns, join, take
from ssanova._data.tables.frames import incomplete, per_row, select
from ssanova._engines.posterior import Roots
from ssanova._engines.protocol import Process
from ssanova._inference.predictions.target import Target
from ssanova._linalg import Array, square_root
from ssanova._messages import SSANOVAError

_GROUP = "group"
_TAIL_ROWS = 2_000  # that stand for more in the variance that features leave out, a sum over pairs


@dataclass(frozen=True)
class _Averages:
    """As much of a `Process` as errors need, for averages whose covariance is root'root."""

    root: Array

    def covariance_roots(self, columns: Columns, tail: bool) -> tuple[Array, Array]:
        return (plus := self.root[:, columns[_GROUP]]), plus[:0]

    def prepare(self, columns: Columns, tail: bool) -> None:
        return None

    def quick_variance(self, columns: Columns) -> None:
        return None


def _groups(target: Target, by: Any) -> pd.DataFrame:
    """Return the columns that tell the groups apart."""
    frame, names = target.frame, [by] if isinstance(by, str) else by
    if by is None:
        return pd.DataFrame({None: "average"}, range(len(frame)))
    if isinstance(names, list | tuple) and names and all(name in frame.columns for name in names):
        return select(frame, list(dict.fromkeys(names)))
    if isinstance(by, str):
        return select(frame, [by])  # which names the nearest column
    return per_row(by, "by=", len(frame), frame.index).to_frame(getattr(by, "name", None))


def _members(target: Target) -> Array:
    """Return the weight of each row of the frame."""
    members, frame = target.members, target.frame
    if not isinstance(members, str):
        return np.broadcast_to(members, len(frame))
    if members not in frame.columns:
        return np.ones(len(frame))
    weights = pd.to_numeric(frame[members], errors="coerce").to_numpy(float, na_value=np.nan)
    if not (np.isfinite(weights) & (weights >= 0))[target.complete].all():
        raise SSANOVAError(f"The sampling weights {members} must be numbers of zero or more.")
    return weights


def _covariance(target: Target, matrix: Any, rows: Array, tail: bool) -> Array:
    """Return the covariance of matrix @ (some of the target's functionals), over σ²."""
    size = len(target.estimate)
    points = reduce(join, (take(columns, rows) for _, columns in target.combination))
    blocks = [matrix * np.broadcast_to(weight, size)[rows] for weight, _ in target.combination]
    whole = scipy.sparse.hstack(blocks, format="csc")
    return Roots.of(target.process, points, whole, tail).covariance


def _with_tail(target: Target, matrix: Any, rows: Array) -> Array:
    """Return the `_covariance` with the variance that the features leave out.

    For many rows, that part is found from some rows of each group.
    """
    if len(rows) <= _TAIL_ROWS:
        return _covariance(target, matrix, rows, True)
    every = matrix.indices[:: -(-len(rows) // _TAIL_ROWS)]
    few = np.union1d(every, matrix.indices[matrix.indptr[:-1]])
    some = matrix[:, few]
    some = some * (matrix.sum(axis=1) / some.sum(axis=1))[:, None]
    more, less = (_covariance(target, some, rows[few], tail) for tail in (True, False))
    return _covariance(target, matrix, rows, False) + more - less


def averaged(target: Target, by: Any) -> Target:
    """Return the average of a target's complete rows, in each group of ``by``."""
    groups, members = _groups(target, by), _members(target)
    used = target.complete & ~incomplete(groups) & (members > 0)
    if not used.any():
        raise SSANOVAError("There are no complete rows to average.")
    grouped = groups[used].groupby([*groups.columns], observed=True)
    group, index = grouped.ngroup().to_numpy(), grouped.size().index
    _limits.require(len(index), _limits.JOINT_POINTS, "Groups to average", "Pool some of them.")

    rows = np.flatnonzero(used[target.complete])
    link, eta = target.link, target.estimate[rows]
    shares = members[used] / np.bincount(group, members[used])[group]
    estimate = link.of(np.bincount(group, shares * link.mean(eta)))
    slopes = shares * link.slope(eta) / link.slope(estimate)[group]
    matrix = scipy.sparse.csr_array((slopes, (group, np.arange(len(rows)))))
    process = cast(Process, _Averages(square_root(_with_tail(target, matrix, rows))))
    return replace(
        target,
        process=process,
        combination=[(1.0, {_GROUP: np.arange(len(index))})],
        estimate=estimate,
        frame=index.to_frame(),
        complete=np.ones(len(index), dtype=bool),
        noise=None,
        extra=None if target.extra is None else (matrix @ target.extra[:, rows].T).T,
        members=np.bincount(group, members[used]),
    )
