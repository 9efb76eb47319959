"""Cox's partial likelihood, which is Poisson's with a free intercept for each risk set.

With r = w exp η, and S_l the sum of r over the risk set of step l, which has the weight c_l,

    log likelihood = Σ_j w_j y_j η_j - Σ_l c_l log S_l.

Its curvature is that of Poisson rows with the means μ_j = r_j Σ_l c_l / S_l, less Σ_l c_l x̄_l x̄_l',
where x̄_l is the mean of the features over a risk set. A density has the same likelihood: its rows
are cells, w is their volume, and each value of any given variables has one risk set.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np

from ssanova._data.rows import STOP, STRATUM, Columns, Rows
from ssanova._design.dataset import Dataset
from ssanova._likelihoods.families.family import Family
from ssanova._likelihoods.independent import Independent
from ssanova._likelihoods.likelihood import Curvature, Quadratic
from ssanova._likelihoods.risk_sets import RiskSets, Values
from ssanova._linalg import Array, gram, lower_gram, mirror, solve_lower
from ssanova._messages import SSANOVAError

_CHUNK_ROWS = 4_096  # whose features are held at once
_CONSTANT = 1e-12  # the share of a column's sum of squares that is left by rounding alone
_LOWEST = -300.0  # of η below the highest in its stratum, so that the square of 1 / S is finite


@dataclass(frozen=True)
class RiskProfile:
    """The risk sets of some rows at their linear predictor, with each intercept at its best."""

    sets: RiskSets
    rows: Rows

    @cached_property
    def highest(self) -> Array:
        """The highest η of each stratum, which is taken from the rest to keep them in range."""
        strata = self.rows.columns[STRATUM]
        np.maximum.at(found := np.full(strata.max() + 1, -np.inf), strata, self.rows.eta)
        return found

    @cached_property
    def _eta(self) -> Array:
        return self.rows.eta - self.highest[self.rows.columns[STRATUM]]

    @cached_property
    def risk(self) -> Array:
        return self.rows.weights * np.exp(np.maximum(self._eta, _LOWEST))

    def _of_ties(self, values: Array) -> Array:
        """Return the part of each step's sum of values that its tied events make."""
        sets = self.sets
        return (1 - sets.fraction) * sets.by_time(values[sets.events])[sets.time]

    @cached_property
    def totals(self) -> Array:
        """S_l, the total risk in each step's risk set."""
        return self.sets.sums(self.risk, np.ones((1, len(self.rows))))[0]

    @cached_property
    def hazards(self) -> Array:
        """c_l / S_l, the steps of the baseline's cumulative hazard."""
        return self.sets.weight / self.totals

    @cached_property
    def expected(self) -> Array:
        """μ_j, each row's expected events times its weight."""
        return self.risk * np.maximum(self.sets.spread(self.hazards), 0)

    @property
    def loglik(self) -> float:
        rows = self.rows
        of_totals = float(np.sum(self.sets.weight * np.log(self.totals)))
        return rows.total(rows.y * self._eta) - of_totals

    @property
    def saturated(self) -> float:
        """The log likelihood if η were log y, which makes each event certain at its time."""
        rows, events = self.rows, self.sets.events
        counts = rows.weights * rows.y
        totals = np.sum(self.sets.weight * np.log(self._of_ties(counts)))
        return float(np.sum(counts[events] * np.log(rows.y[events])) - totals)

    def means(self, values: Array) -> Array:
        """Return the mean of values (width, rows) over each step's risk set."""
        return self.sets.sums(self.risk, values) / self.totals

    def gram(self, values: Values, width: int) -> Array:
        """Return Σ_l c_l x̄_l x̄_l', for the values x of the rows."""
        sets, total = self.sets, np.zeros((width, width), order="F")
        f, scale = sets.fraction, self.hazards / self.totals
        a, b, c = sets.by_time(scale * np.array([(1 - f) ** 2, f * (1 - f), f**2]))
        first, mixed, second = np.sqrt(a), b / np.sqrt(a), np.sqrt(np.maximum(c - b * (b / a), 0))
        for times, A, before in sets.sweep(self.risk, values, width):
            A = A * first[times]
            if sets.has_ties:
                A += before * mixed[times]
                tied = np.flatnonzero(second[times])
                total = lower_gram((before[:, tied] * second[times][tied]).T, total)
            total = lower_gram(A.T, total)
        return mirror(total)

    def mean_steps(self, values: Values, width: int) -> Iterator[tuple[slice, Array]]:
        """Yield some times, with the sum of c_l x̄_l / S_l over the steps of each."""
        sets = self.sets
        whole, less = sets.by_time(self.hazards / self.totals * [1 - sets.fraction, sets.fraction])
        for times, A, before in sets.sweep(self.risk, values, width):
            yield times, A * whole[times] + before * less[times]

    def determinant_slopes(self, Z: Array) -> Array:
        """Return the slope of the penalised curvature's log determinant in each η_j.

        Z'Z is the posterior covariance of η. The slope is Σ_l c_l p_lj (‖z_j - z̄_l‖² less the mean
        of that over the risk set), where p_lj is the row's share of the set.
        """
        squares = np.einsum("ij,ij->j", Z, Z)
        means, (mean_squares,) = self.means(Z), self.means(squares[None])
        rest = 2 * np.einsum("ij,ij->j", means, means) - mean_squares
        crossed = np.einsum("ij,ij->j", Z, self.sets.spread(self.hazards, means))
        others = self.sets.spread(self.hazards, rest) - 2 * crossed
        return self.expected * squares + self.risk * others


@dataclass(frozen=True)
class Partial(Independent):
    """A `Likelihood` of rows that carry their strata and any times, and come in one block.

    Where it has no maximum, ``precision`` is that of a weak prior on each row's η about their mean.
    """

    precision: float = 0.0

    couples_rows = True

    @property
    def has_prior(self) -> bool:
        return self.precision > 0

    @classmethod
    def of(cls, family: Family, data: Dataset) -> Self:
        """Return the likelihood, once each unpenalised column is known to vary in the risk sets."""
        likelihood, design, rows = cls(family), data.design, data.rows
        found = likelihood.profile(rows.at(np.zeros(len(rows))))
        S = solve_lower(data.null_triangle.T, design.null(rows.columns).T)
        whole = gram((S * np.sqrt(found.expected)).T)
        left = whole - found.gram(lambda some: S[:, some], len(S)) if len(S) else whole
        for j, name in enumerate(design.column_names):
            if not left[j, j] > _CONSTANT * whole[j, j]:
                raise SSANOVAError(
                    f"{name} is constant, or a sum of other columns, among the rows at risk at "
                    f"each event, so it cannot be estimated. Remove {design.column_terms[j]}, "
                    "which strata() or the baseline already allows for."
                )
            left -= np.outer(left[j], left[j] / left[j, j])
        return likelihood

    @cached_property
    def _sorted(self) -> deque[tuple[Columns, RiskSets]]:
        """The risk sets of all the rows and of their sample, so that each is sorted once."""
        return deque(maxlen=2)

    def profile(self, rows: Rows) -> RiskProfile:
        """Return the risk sets of rows that have their own responses, and a linear predictor."""
        for columns, sets in tuple(self._sorted):
            if columns is rows.columns:
                return RiskProfile(sets, rows)
        self._sorted.append((rows.columns, sets := RiskSets.of(rows, STOP in rows.columns)))
        return RiskProfile(sets, rows)

    def deviance(self, rows: Rows) -> float:
        if not np.isfinite(rows.eta).all():
            return np.inf
        found, prior = self.profile(rows), self.precision * len(rows) * np.var(rows.eta)
        return max(2 * (found.saturated - found.loglik), 0.0) + float(prior)

    def normaliser(self, rows: Rows, scale: float) -> float:
        return -2 * self.profile(rows).saturated

    def derivatives(self, rows: Rows, kind: Curvature) -> tuple[Array, Array]:
        """Return the Poisson rows' score and weight. A row never at risk gets next to no weight."""
        expected = self.profile(rows).expected
        score = rows.weights * rows.y - expected - self.precision * (rows.eta - rows.eta.mean())
        return score, expected + (self.precision or 1e-100)

    def quadratic(self, data: Dataset, kind: Curvature = Curvature.EXPECTED) -> Quadratic:
        working = data.map(partial(self.working, kind=kind))
        return Quadratic(working, less=partial(self._less, data.rows))

    def _less(self, rows: Rows, values: Values, width: int) -> Array:
        """Return the cross-products that the risk sets' intercepts, and any prior's mean, take."""
        found = self.profile(rows).gram(values, width)
        if self.precision:
            chunks = np.array_split(np.arange(len(rows)), len(rows) // _CHUNK_ROWS + 1)
            total = np.sum([values(chunk).sum(axis=1) for chunk in chunks], axis=0)
            found += self.precision / len(rows) * np.outer(total, total)
        return found
