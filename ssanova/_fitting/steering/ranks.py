"""How many features each subspace needs, and how many it may have.

A feature z has the leverage a = θ z'z, and would get a / (1 + a) degrees of freedom. A subspace is
large enough once the leverage of its last features, its *edge*, is below its kind's tolerance times
a *slack*. The slack is one for a final fit, unless a pass over the rows is costly.
tests/benchmarks/agreement.py measures what these constants cost in accuracy, and shapes.py what
they save.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ssanova import _limits
from ssanova._data.rows import count
from ssanova._design.dataset import Dataset
from ssanova._engines.exact.sites import find_sites
from ssanova._engines.lowrank.engine import LowRankEngine
from ssanova._linalg import Array

_HEADROOM = 2.0  # by which a new rank aims below the tolerance, so that one growth is enough
LEAST_GROWTH = 0.15  # of the features, in a rehearsal or at a bound; less is not worth a fit
_LOOSEST = 1.4  # the leverage past which a feature that is left out would have carried signal

# The budget of a subspace, for each smooth input. It holds a wave of 300 cycles, and a fit with it
# takes about a second. A search costs the cube of the features, so beyond _BUDGET_ROWS the budget
# grows as the cube root of the rows, and the time stays in proportion to them.
_BUDGET, _BUDGET_ROWS = 1_024, 100_000
# A product has far more features than rows, and a fit that interpolates would ask for them all.
_PER_ROW = 4

# A cubic curve needs under three features for each degree of freedom, and any other subspace under
# ten. A few rows in a long tail, or at a far code, can make all the last features seem in use.
# Without this bound, such fits took up to five times as long.
_CURVE_PER_EDF, _PER_EDF = 5, 14

# The last features fit little but noise and are most of the cost of a pass, which goes as the rows
# times the square of the features beyond the first few. The slack rises with that cost.
_CHEAP_FEATURES, _CHEAP_PASS, _SLACK_POWER = 150, 1e9, 0.7
# The least tolerance that the slack multiplies. Knots need less only to match the exact fit, and
# with their own tolerance large surfaces take up to 1.6 times as long.
_COSTLY_TOLERANCE = 0.03
# A costly pass is not repeated for features that would move the fit by less than this, as a sum
# of squares over σ². That is about Σ a² over them. It saves a fifth of the time at 100,000 rows.
_NEGLIGIBLE_MOVE = 0.5
_TURNS = 4  # in which ranks and their slack come to agree within a few per cent

_BEYOND_DETAIL = 1.5  # which gives a wave from three to six features for each cycle

# A smaller subspace may hold signal that the sample cannot show. Unless it is doubled, up to
# this, large models with interactions need a second pass, and take 1.2 to 1.7 times as long.
_UNSEEN_RANK = 20

_CORNER_GROWTH, _CORNER_FEATURES = (4, 2, 1.5), 600  # the first growth that stays within those


@dataclass(frozen=True)
class RankRule:
    """Judges the ranks of fits to one data set.

    Attributes
    ----------
    engine : the low-rank engine at its first ranks.
    automatic : (k,) marks the subspaces whose rank the caller did not give.
    """

    data: Dataset
    engine: LowRankEngine
    automatic: Array

    def features(self, ranks: Array) -> int:
        return self.engine.at(ranks).size[0]

    @cached_property
    def budget(self) -> Array:
        """The rank that each subspace may grow to."""
        design, first = self.data.design, self.engine.ranks
        inputs = [
            sum(len(design.marginals[index].keys) for index in shape.truncated)
            for shape in self.engine.truncation.shapes
        ]
        budget = _BUDGET * np.cbrt(max(self.data.n / _BUDGET_ROWS, 1)) * np.array(inputs)
        budget = np.minimum(budget, _PER_ROW * self.data.n)
        return np.maximum(first, self.automatic * budget).astype(int)

    def ample(self, ranks: Array, edf: Array) -> Array:
        """Return the most that each rank may grow to, with so many degrees of freedom."""
        shapes = self.engine.truncation.shapes
        per_edf = np.array([_CURVE_PER_EDF if s.is_smooth_curve else _PER_EDF for s in shapes])
        ample = (per_edf * edf + self.engine.ranks).astype(int)
        return np.where(ample > (1 + LEAST_GROWTH) * ranks, ample, ranks)

    def holding(self, ranks: Array, depth: Array) -> Array:
        """Return the ranks that hold detail which lies so far along the features."""
        wanted = np.maximum(ranks, self.automatic * _BEYOND_DETAIL * depth)
        return self.engine.truncation.bounded(wanted)

    def within_limits(self, ranks: Array, wanted: Array) -> Array:
        """Scale growth back until it is within the limits on memory."""
        now, then = (np.array(self.engine.at(sizes).size) for sizes in (ranks, wanted))
        room = np.array([_limits.FEATURES, _limits.BLOCK_DOUBLES]) - now
        share = min(1.0, *room / np.maximum(then - now, 1))
        return ranks + (max(share, 0) * (wanted - ranks)).astype(int)

    @cached_property
    def is_beyond_exact(self) -> bool:
        """Whether the exact engine could not take the data. If it could, the two must agree."""
        if self.data.n <= _limits.EXACT_POINTS:
            return False
        points = self.data.summary.points
        return find_sites(self.data.design, points, 3 * count(points) // 4) is None

    def _is_costly(self, n: float) -> bool:
        return n > _limits.EXACT_POINTS and self.is_beyond_exact

    def _excess(self, n: float, ranks: Array, leverage: Array, slack: float) -> Array:
        """Return each edge's leverage over its tolerance."""
        truncation = self.engine.truncation
        wide = max(truncation.features(ranks * truncation.is_truncated) - _CHEAP_FEATURES, 0)
        tolerances = slack * truncation.tolerances
        if (cost := n * wide**2 / _CHEAP_PASS) > 1 and self._is_costly(n):
            tolerances = cost**_SLACK_POWER * np.maximum(truncation.tolerances, _COSTLY_TOLERANCE)
        return leverage / np.minimum(tolerances, _LOOSEST)

    def _grown(self, n: float, ranks: Array, leverage: Array, slack: float) -> Array:
        """Return the ranks that bring each edge's leverage within their own tolerance.

        More features have more slack, and so ask for fewer. Going only half of the way at each turn
        keeps the two from swinging.
        """
        trial = ranks
        for _ in range(_TURNS):
            wanted = self.engine.truncation.grown(ranks, self._excess(n, trial, leverage, slack))
            if np.array_equal(wanted, ranks) or not self._is_costly(n):
                break
            trial = np.sqrt(trial * wanted).round()
        return np.maximum(wanted, trial).astype(int)

    def needed(self, n: float, ranks: Array, leverage: Array, slack: float) -> Array:
        """Return the ranks that a fit to n rows needs, given the leverage at each edge."""
        truncation, excess = self.engine.truncation, self._excess(n, ranks, leverage, slack)
        move = np.sum((excess > 1) * leverage**2 * ranks * truncation.copies * truncation.groups)
        if move < _NEGLIGIBLE_MOVE and self._is_costly(n):
            return ranks
        return self._grown(n, ranks, _HEADROOM * leverage * (excess > 1), slack)

    def extrapolated(self, ranks: Array, leverage: Array) -> Array:
        """Return the ranks that all the rows should need, given the leverage on the sample."""
        summary = self.data.summary
        more = summary.extent.weight / summary.sample.weights.sum()
        roomy = np.maximum(ranks, self.automatic * np.minimum(2 * ranks, _UNSEEN_RANK))
        wanted = self._grown(self.data.n, ranks, leverage * more, 1.0)
        return np.maximum(wanted, self.engine.truncation.bounded(roomy))

    def for_corners(self, ranks: Array) -> LowRankEngine | None:
        """Return an engine with room for the corners that constraints make, if that is cheap."""
        truncation = self.engine.truncation
        for factor in _CORNER_GROWTH:
            wanted = truncation.bounded(np.where(self.automatic, factor * ranks, ranks))
            if truncation.features(wanted) <= _CORNER_FEATURES:
                return self.engine.at(wanted)
        return None
