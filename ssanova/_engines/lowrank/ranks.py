"""How many features each subspace needs.

A feature z has the leverage a = θ z'z, and would get a / (1 + a) degrees of freedom. There is one
rule: a subspace is large enough once the leverage of its last features is below its kind's
tolerance times a *slack*. The slack is one for a final fit, unless a pass over the rows is costly.
A signal that is too fine for the features leaves θ small and escapes that rule, so the residuals
are scanned too. tests/benchmarks/agreement.py measures what these constants cost in accuracy, and
speed.py what they save.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ssanova import _limits
from ssanova._data.rows import Rows, count
from ssanova._design.dataset import Dataset
from ssanova._design.residual_scan import ResidualScan, detail_beyond_sample, features_by_term
from ssanova._engines.blocks.nesting import Nesting, choose_nesting, dense_width, level_widths
from ssanova._engines.exact.sites import find_sites
from ssanova._engines.lowrank.truncation import Truncation
from ssanova._likelihoods.likelihood import Quadratic
from ssanova._linalg import Array

_HEADROOM = 2.0  # by which a new rank aims below the tolerance, so that one growth is enough
_LOOSEST = 1.4  # the leverage past which a feature that is left out would have carried signal
# A product has far more features than rows, and a fit that interpolates would ask for them all.
_PER_ROW, _AMPLE = 4, 600

# The last features fit little but noise and are most of the cost of a pass, which goes as the rows
# times the square of the features beyond the first few. The slack rises with that cost.
_CHEAP_FEATURES = 150
_CHEAP_PASS = 1e9
_SLACK_POWER = 0.7
# The least tolerance that the slack multiplies. Knots need less only to match the exact fit.
_COSTLY_TOLERANCE = 0.03
# A costly pass is not repeated for features that would move the fit by less than this, as a sum
# of squares over σ². That is about Σ a² over them.
_NEGLIGIBLE_MOVE = 0.5
_TURNS = 4  # in which ranks and their slack come to agree within a few per cent

_SIGNAL_GROWTH = 0.87  # leverage grows as n to this power, since θ falls a little as n rises
_UNSEEN_RANK = 20  # below which a subspace may hold signal that the sample is too small to show
_DETAIL = 3.8  # standard deviations of the scan, which a sound fit passes once in a thousand
_FURTHER_DETAIL = 4.5  # the same beyond the sample, where a false alarm costs several passes
MOST_FOR_DETAIL = 600  # features of a term, past which residuals alone do not ask for more


class RankSelector:
    """Judges the ranks of fits to one data set. A rank counts the features for each level.

    Parameters
    ----------
    given : (k,) the ranks that the caller chose, NaN elsewhere.
    may_eliminate : whether random effects may be eliminated, which sets the ``nesting``.
    smoothed : the marginals, all surfaces, that must have bounded second derivatives.
    passes_once : whether a fit at given ranks takes a single pass over the rows.
    """

    def __init__(
        self,
        data: Dataset,
        given: Array,
        may_eliminate: bool = True,
        smoothed: Sequence[int] = (),
        passes_once: bool = False,
    ) -> None:
        self.data, self.automatic = data, np.isnan(given)
        self.nesting: Nesting | None = None

        def begin(truncation: Truncation) -> None:
            self.usual_ranks = truncation.first_ranks(passes_once)
            first = np.where(self.automatic, self.usual_ranks, given)
            self.truncation, self.first_ranks = truncation, truncation.bounded(first)

        begin(Truncation(data, may_eliminate, smoothed))
        if (self.truncation.groups > 1).any():
            self.nesting = choose_nesting(data, self.first_ranks * self.truncation.copies)
            if self.nesting is None:
                begin(Truncation(data, False, smoothed))

    def features(self, ranks: Array) -> int:
        """Return the features that share one dense matrix, and those of the largest block."""
        if self.nesting is None:
            return self.truncation.features(ranks)
        design, own = self.data.design, ranks * self.truncation.copies
        largest = self.nesting.sizes(level_widths(design, own)).max()
        return dense_width(design, self.nesting, own) + int(largest)

    def doubles(self, ranks: Array) -> float:
        """Return the size of the cross-products of the eliminated features."""
        if self.nesting is None:
            return 0.0
        design, own = self.data.design, ranks * self.truncation.copies
        q = self.nesting.sizes(level_widths(design, own)).astype(float)
        return float(q @ (q + self.data.n_fixed + dense_width(design, self.nesting, own)))

    @cached_property
    def is_beyond_exact(self) -> bool:
        """Whether the exact engine could not take the data. If it could, the two must agree."""
        if self.data.n <= _limits.EXACT_POINTS:
            return False
        points = self.data.survey.points
        return find_sites(self.data.design, points, 3 * count(points) // 4) is None

    def _is_costly(self, n: int) -> bool:
        return n > _limits.EXACT_POINTS and self.is_beyond_exact

    def _excess(self, n: int, ranks: Array, leverage: Array, slack: float) -> Array:
        """Return each edge's leverage over its tolerance."""
        truncation = self.truncation
        wide = max(truncation.features(ranks * truncation.is_truncated) - _CHEAP_FEATURES, 0)
        tolerances = slack * truncation.tolerances
        if (cost := n * wide**2 / _CHEAP_PASS) > 1 and self._is_costly(n):
            tolerances = cost**_SLACK_POWER * np.maximum(truncation.tolerances, _COSTLY_TOLERANCE)
        return leverage / np.minimum(tolerances, _LOOSEST)

    def _grown(self, n: int, ranks: Array, leverage: Array, slack: float) -> Array:
        """Return the ranks that bring each edge's leverage within their own tolerance.

        More features have more slack, and so ask for fewer. Going only half of the way at each turn
        keeps the two from swinging.
        """
        trial = ranks
        for _ in range(_TURNS):
            wanted = self.truncation.grown(ranks, self._excess(n, trial, leverage, slack))
            if np.array_equal(wanted, ranks) or not self._is_costly(n):
                break
            trial = np.sqrt(trial * wanted).round()
        return np.maximum(wanted, trial).astype(int)

    def needed(self, n: int, ranks: Array, leverage: Array, slack: float) -> Array:
        """Return the ranks that a fit to n rows needs, given the leverage at each edge."""
        excess = self._excess(n, ranks, leverage, slack)
        move = np.sum(
            (excess > 1) * leverage**2 * ranks * self.truncation.copies * self.truncation.groups
        )
        if move < _NEGLIGIBLE_MOVE and self._is_costly(n):
            return ranks
        grown = self._grown(n, ranks, _HEADROOM * leverage * (excess > 1), slack)
        return np.clip(grown, None, np.maximum(ranks, max(_PER_ROW * n, _AMPLE)))

    def extrapolated(self, ranks: Array, leverage: Array) -> Array:
        """Return the ranks that all the rows should need, given the leverage on the sample."""
        survey = self.data.survey
        more = survey.extent.weight / survey.sample.weights.sum()
        unseen = (self.automatic & (ranks < _UNSEEN_RANK)) * max(more / 5, 10)
        wanted = self._grown(self.data.n, ranks, leverage * more**_SIGNAL_GROWTH, 1.0)
        return np.maximum(wanted, self.truncation.grown(ranks, unseen))

    def within(self, ranks: Array, wanted: Array, most: int) -> Array:
        """Scale growth back until the features are no more than ``most``."""
        sizes = np.array([(self.features(own), self.doubles(own)) for own in (ranks, wanted)])
        room = np.array([most, _limits.BLOCK_DOUBLES]) - sizes[0]
        share = min(1.0, *room / np.maximum(sizes[1] - sizes[0], 1))
        return ranks + (max(share, 0) * (wanted - ranks)).astype(int)

    @cached_property
    def _scans(self) -> dict[tuple[int, ...], ResidualScan]:
        design, sample = self.data.design, self.data.survey.sample
        pairs = zip(design.subspaces, self.truncation.is_truncated, strict=True)
        products = dict.fromkeys(part.marginals for part, truncated in pairs if truncated)
        return {own: ResidualScan(design, list(own), sample.columns) for own in products}

    @property
    def can_scan(self) -> Array:
        """Mark the subspaces over whose inputs the residuals have neighbours."""
        return self.truncation.is_truncated & (self.data.survey.sample.operator is None)

    def has_room(self, features: Array) -> Array:
        """Mark the subspaces, with these numbers of features, that a scan could enlarge."""
        return features_by_term(self.data.design, features) < MOST_FOR_DETAIL

    def with_detail(
        self, quadratic: Quadratic, fit: Callable[[Rows], Array], features: Array, among: Array
    ) -> Array:
        """Mark the subspaces of the simplest terms whose residuals show finer detail.

        The sample is scanned first, and further rows only if it shows nothing.
        """

        def residuals(rows: Rows) -> Array:
            return rows.weights * (rows.y - fit(rows))

        parts, totals = self.data.design.subspaces, features_by_term(self.data.design, features)
        sizes = {parts[i].marginals: int(totals[i]) for i in np.flatnonzero(among)}
        sampled = residuals(quadratic.sample)
        z = {term: self._scans[term].detail(sampled, size) for term, size in sizes.items()}
        if not (terms := [term for term in z if z[term] > _DETAIL]):
            z = detail_beyond_sample(quadratic.independent, residuals, sizes)
            terms = [term for term in z if z[term] > _FURTHER_DETAIL]
        found = among & [part.marginals in terms for part in parts]
        orders = np.array([len(part.pieces) for part in parts])
        return found & (orders == orders[found].min(initial=orders.max()))
