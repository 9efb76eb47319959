"""What each independent unit, a row or a cluster, contributes to the score of a low-rank fit.

A row of the caller's has one or more *entries*. Each has features x, a weight w and a score u, and
adds u to the gradient of the log likelihood and about w x x' to its curvature. For most models
u = x w (z - η), where z is the working response. A partial likelihood first takes from x its mean
over the risk sets, and a hazard has an entry for each interval of a row's follow-up.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.spatial import KDTree

from ssanova._data.rows import STRATUM, Columns, Rows, take
from ssanova._design.observed import Observed
from ssanova._design.rates.intervals import at_times, spells
from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._engines.posterior import linear_predictor
from ssanova._likelihoods.families.rates import Hazard, Intensity
from ssanova._likelihoods.likelihood import Likelihood
from ssanova._likelihoods.partial import Partial, RiskProfile
from ssanova._linalg import Array, slices
from ssanova._messages import advance
from ssanova._spaces.warp import Warp

_CHUNK_DOUBLES = 2**20  # of the features of a chunk of entries, unless one cluster has more
_SWEPT_FEATURES = 32  # at once through the risk sets, each of which takes several vectors of rows


class Entries(NamedTuple):
    """The features (width, entries), weights and scores (width, entries), with each one's row."""

    X: Array
    weights: Array
    scores: Array
    rows: Array


EntriesOf: TypeAlias = Callable[[Array], Entries]  # given the positions of some rows


@dataclass(frozen=True)
class Chunk:
    """The entries of some whole units. ``starts`` has the first entry of each."""

    entries: Entries
    starts: Array

    @cached_property
    def unit(self) -> Array:
        """The unit of each entry, among those of the chunk."""
        return np.repeat(np.arange(len(self.starts)), np.diff(self.starts, append=self._size))

    @property
    def _size(self) -> int:
        return len(self.entries.rows)

    def totals(self, values: Array) -> Array:
        """Add up values (..., entries) within each unit."""
        is_single = len(self.starts) == self._size
        return values if is_single else np.add.reduceat(values, self.starts, axis=-1)


@dataclass(frozen=True)
class Units:
    """The caller's rows, which are independent of each other unless they have ``clusters``."""

    observed: Observed
    clusters: Array | None

    @classmethod
    def of(cls, observed: Observed) -> "Units":
        return cls(observed, observed.in_memory("cov_type=").clusters)

    @cached_property
    def _rows(self) -> Rows:
        return self.observed.cases.rows

    @cached_property
    def _codes(self) -> Array:
        return np.arange(len(self._rows)) if self.clusters is None else self.clusters

    @cached_property
    def count(self) -> int:
        return int(self._codes.max()) + 1

    @property
    def factor(self) -> float:
        """What restores the units' scores, if the fit has taken only their mean."""
        return float(np.sqrt(self.count / (self.count - 1)))

    @property
    def df(self) -> float:
        """One less than the number of equal units that would give as steady a variance."""
        sizes = np.bincount(self._codes, np.broadcast_to(self._rows.sampling, len(self._rows)) ** 2)
        return max(float(sizes.sum() ** 2 / np.sum(sizes**2)) - 1, 1.0)

    @cached_property
    def nested(self) -> Array:
        """Marks the subspaces of random effects whose groups each lie within one cluster."""
        design, found = self.observed.data.design, []
        for part in design.subspaces:
            if self.clusters is None or (index := design.grouping_of(part)) is None:
                found.append(False)
                continue
            groups = design.marginals[index].values(self._rows.columns)
            pairs = np.unique(groups * self.count + self.clusters)
            found.append(len(pairs) == len(np.unique(groups)))
        return np.array(found, dtype=bool)

    def as_rows(self) -> "Units":
        return replace(self, clusters=None)

    @cached_property
    def _order(self) -> tuple[Array, Array]:
        """The rows in the order of their units, and where each unit ends."""
        return np.argsort(self._codes, kind="stable"), np.cumsum(np.bincount(self._codes))

    def chunks(
        self, likelihood: Likelihood, posterior: LowRankPosterior, width: int = 1
    ) -> Iterator[Chunk]:
        """Yield the entries of all the units at a posterior's mean, with room for ``width``."""
        entries_of, (order, ends) = self._entries(likelihood, posterior), self._order
        per_row = len(family.edges) if isinstance(family := likelihood.family, Hazard) else 1
        step = max(_CHUNK_DOUBLES // (per_row * (posterior.features.width + width)), 1)
        cuts = np.unique(ends[np.searchsorted(ends, np.arange(step, len(order), step))])
        for rows in np.split(order, cuts[cuts < len(order)]):
            advance("robust errors")
            entries = entries_of(rows)
            yield Chunk(entries, np.flatnonzero(np.diff(self._codes[entries.rows], prepend=-1)))

    def _entries(self, likelihood: Likelihood, posterior: LowRankPosterior) -> EntriesOf:
        fitted, family = self.observed.data.rows, likelihood.family
        fitted = fitted.at(linear_predictor(posterior, fitted))
        if isinstance(family, Hazard):
            return _of_hazard(self.observed, family, posterior)
        if not isinstance(likelihood, Partial):
            return _of_responses(fitted, likelihood, posterior)
        if isinstance(family, Intensity):
            return _of_density(self._rows, family, likelihood.profile(fitted), posterior)
        return _of_cox(likelihood.profile(fitted), posterior)


def _of_responses(rows: Rows, likelihood: Likelihood, posterior: LowRankPosterior) -> EntriesOf:
    if likelihood.correlation:
        rows = likelihood.correlation.decorrelate(rows)
        rows = rows.at(linear_predictor(posterior, rows))
    rows = rows if likelihood.is_quadratic else likelihood.working(rows)

    def entries(index: Array) -> Entries:
        X = posterior.features.observed(some := rows.take(index))
        return Entries(X, some.weights, X * (some.weights * (some.y - some.eta)), index)

    return entries


def _of_cox(profile: RiskProfile, posterior: LowRankPosterior) -> EntriesOf:
    """The scores are those of Lin and Wei (1989). A tied event meets the mean of Efron's steps."""
    rows, sets, expected = profile.rows, profile.sets, profile.expected
    X = posterior.features.observed(rows)
    scores, ties = np.zeros_like(X), sets.by_time(np.ones(len(sets.time)))
    for block in slices(len(X), _SWEPT_FEATURES):
        means = profile.means(X[block])
        at_event = X[block][:, sets.events] - (sets.by_time(means) / ties)[:, sets.time]
        scores[block, sets.events] = at_event * rows.weights[sets.events]
        X[block] -= sets.spread(profile.hazards, means) * (profile.risk / (expected + 1e-300))
        scores[block] -= X[block] * expected
    return lambda index: Entries(X[:, index], expected[index], scores[:, index], index)


def _of_hazard(observed: Observed, family: Hazard, posterior: LowRankPosterior) -> EntriesOf:
    table, design, edges = observed.in_memory("cov_type="), posterior.design, np.array(family.edges)
    rows, middles = table.rows, (edges[1:] + edges[:-1]) / 2
    start, stop = spells(rows)

    def entries(index: Array) -> Entries:
        entered = np.maximum(edges[:-1], start[index, None])
        spent = np.minimum(edges[1:], stop[index, None]) - entered
        place, interval = np.nonzero(spent > 0)
        row, times = index[place], middles[interval]
        points = at_times(design.schema, table.frame, rows.columns, family.time, row, times)
        nodes = Rows(points, rows.y[row] * (stop[row] <= edges[interval + 1]), rows.weights[row])
        expected = spent[place, interval] * family.link.mean(linear_predictor(posterior, nodes))
        X = posterior.features.observed(nodes)
        return Entries(X, nodes.weights * expected, X * (nodes.weights * (nodes.y - expected)), row)

    return entries


def _of_density(
    rows: Rows, family: Intensity, profile: RiskProfile, posterior: LowRankPosterior
) -> EntriesOf:
    """A row is set against the cells at the nearest given values. It adds no curvature to them."""
    cells, features = profile.rows, posterior.features
    warped = {each[0]: Warp(*each[1:])(rows.columns[each[0]]) for each in family.warps}
    rows = replace(rows, columns=rows.columns | warped)
    modelled, strata = {*dict(family.edges), *family.factors}, cells.columns[STRATUM]
    keys = [key for key in posterior.design.schema.variables if key not in modelled]
    given = take({key: cells.columns[key] for key in keys}, np.unique(strata, return_index=True)[1])
    nearest = _nearest(given, rows, posterior)
    shares = profile.expected / np.bincount(strata, profile.expected)[strata]
    means = np.zeros((strata.max() + 1, features.width))
    for chunk, X in features.in_chunks(cells):
        np.add.at(means, strata[chunk], (X * shares[chunk]).T)

    def entries(index: Array) -> Entries:
        some, stratum = rows.take(index), nearest[index]
        X = features.observed(replace(some, columns=some.columns | take(given, stratum)))
        X -= means[stratum].T
        return Entries(X, np.zeros(len(index)), X * some.weights, index)

    return entries


def _nearest(points: Columns, rows: Rows, posterior: LowRankPosterior) -> Array:
    """Return the nearest of some points to each row. No two levels of a factor are near."""
    if not points:
        return np.zeros(len(rows), dtype=int)
    variables = posterior.design.schema.variables
    units = [0.5 if variables[key].is_factor else np.ptp(rows.columns[key]) for key in points]
    known, wanted = (np.column_stack([x[key] for key in points]) for x in (points, rows.columns))
    return np.asarray(KDTree(known / units).query(wanted / units)[1])
