"""Fit with the low-rank engine, growing each subspace until its truncation no longer matters."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ssanova import _limits
from ssanova._data.rows import count
from ssanova._design.dataset import Dataset
from ssanova._engines.exact.sites import find_sites
from ssanova._engines.lowrank.model import LowRankSetup
from ssanova._engines.lowrank.residual_scan import ResidualScan
from ssanova._engines.lowrank.truncation import Truncation
from ssanova._engines.posterior import Fit, linear_predictor
from ssanova._linalg import Array
from ssanova._optimize.multistart import rival_starts
from ssanova._optimize.newton import Descent
from ssanova._optimize.options import run_search
from ssanova._optimize.search import Search

_HEADROOM = 2.0  # by which a new size aims below the tolerance
_MOST_ON_SUSPICION = 1_200  # features that residuals alone may ask for, in one subspace
_PILOT_ROWS = 40_000
_CHEAP_PASS = 1e9  # rows × features²
_LOOSEST = 1.4
_NEGLIGIBLE = 0.5  # Σ leverage² over the features of the subspaces that are too small


@dataclass(frozen=True)
class Grown(Fit):
    """A low-rank fit, with its sizes and the subspaces that the limit kept too small."""

    setup: LowRankSetup
    sizes: Array
    cramped: Array
    suspect: bool = False  # whether it was the residuals, and not θ, that asked for more


class Grower:
    """Low-rank fits at the points of one data set.

    Parameters
    ----------
    fixed_sizes : (k,) the sizes that the caller chose, NaN elsewhere.
    crowded : whether θ may have to be larger than the paper's start values can reach.
    """

    def __init__(self, data: Dataset, fixed_sizes: Array, crowded: bool) -> None:
        self.data, self.truncation, self._crowded = data, Truncation(data), crowded
        self.automatic = np.isnan(fixed_sizes)
        first = self.truncation.first_sizes()
        self.first_sizes = self.truncation.bounded(np.where(self.automatic, first, fixed_sizes))

    @cached_property
    def _scans(self) -> dict[str, ResidualScan]:
        design, sample = self.data.design, self.data.survey.sample
        pairs = zip(design.subspaces, self.truncation.shapes, strict=True)
        terms = {
            part.term: part for part, shape in pairs if shape.truncated and sample.operator is None
        }
        return {
            term: ResidualScan(design, [index for index, _ in part.pieces], sample.columns)
            for term, part in terms.items()
        }

    def _suspects(self, data: Dataset, fit: Grown, open_to_growth: Array) -> Array:
        """Mark the subspaces of the simplest terms whose residuals show finer detail."""
        parts, ranks, sample = data.design.subspaces, fit.setup.features.ranks, data.survey.sample
        terms = np.array([part.term for part in parts])
        suspects = open_to_growth & (ranks < _MOST_ON_SUSPICION / 2)
        if not suspects.any() or not self._scans:
            return np.zeros_like(suspects)
        residuals = sample.weights * (sample.y - linear_predictor(fit.posterior(), sample))
        for term in set(terms[suspects]):
            if not self._scans[term].finds_detail(residuals, int(ranks[terms == term].sum())):
                suspects[terms == term] = False
        orders = np.array([len(part.pieces) for part in parts])
        return suspects & (orders == orders[suspects].min(initial=99))

    def _within(self, sizes: Array, wanted: Array, most: int) -> Array:
        """Scale growth back until the features are no more than ``most``."""
        room = most - self.truncation.features(sizes)
        share = min(1.0, room / max(self.truncation.features(wanted - sizes), 1))
        return sizes + (max(share, 0) * (wanted - sizes)).astype(int)

    @cached_property
    def _has_few_sites(self) -> bool:
        points = self.data.survey.points
        return find_sites(self.data.design, points, 3 * count(points) // 4) is not None

    def _tolerances(self, data: Dataset, sizes: Array, slack: float = 1.0) -> Array:
        """Return the leverage allowed at each edge: more, if a pass over the rows is costly.

        The last features fit little but noise, and are most of the cost. Data that the exact
        engine could take get no such allowance, so that the two engines always agree.
        """
        shapes = self.truncation.shapes
        truncated = self.truncation.features(sizes * [bool(shape.truncated) for shape in shapes])
        work = data.n * max(truncated - 150, 0) ** 2
        tolerances = np.array([shape.tolerance for shape in shapes])
        if data.n > _limits.EXACT_POINTS and work > _CHEAP_PASS and not self._has_few_sites:
            tolerances, slack = (
                np.maximum(tolerances, 0.03),
                max(slack, (work / _CHEAP_PASS) ** 0.7),
            )
        return np.minimum(slack * tolerances, _LOOSEST)

    def wants_pilot(self, data: Dataset) -> bool:
        """Whether a pass over the rows costs enough to try ranks on the sample first."""
        return data.n > max(_PILOT_ROWS, 100 * self.truncation.features(self.first_sizes))

    def _leverage_per_theta(self, fit: Grown) -> Array:
        squares = fit.setup.problem.reduced.G.diagonal()
        return self.truncation.edge(fit.setup.features, fit.sizes, squares) * self.automatic

    def _wanted(self, data: Dataset, sizes: Array, leverage: Array, slack: float = 1.0) -> Array:
        excess = leverage / self._tolerances(data, sizes, slack)
        if data.n > _PILOT_ROWS and not self._has_few_sites:
            # Another pass is not worth it for features that would together move the fit so little.
            copies = np.array([shape.copies for shape in self.truncation.shapes])
            if np.sum((excess > 1) * (leverage**2 * sizes * copies)) < _NEGLIGIBLE:
                return sizes
        return self.truncation.grown(sizes, np.where(excess > 1, _HEADROOM * excess, 0))

    def enlarged(self, data: Dataset, fit: Grown, most: int) -> Grown:
        """Pose the data with more features if the fit's θ, found by another search, needs them."""
        wanted = self._wanted(data, fit.sizes, self._leverage_per_theta(fit) * fit.solution.theta)
        sizes = self._within(fit.sizes, wanted, most)
        if np.array_equal(sizes, fit.sizes):
            return fit
        setup = LowRankSetup.of(data, self.truncation.feature_map(sizes))
        return replace(fit, setup=setup, sizes=sizes, cramped=sizes < wanted)

    def anticipate(self, data: Dataset, pilot: Grown, most: int) -> Grown:
        """Give a fit to the sample the sizes that all the rows should need."""
        more = data.survey.extent.weight / data.survey.sample.weights.sum()
        # Leverage grows with the rows, but for a smooth function θ falls a little.
        excess = self._leverage_per_theta(pilot) * pilot.solution.theta * more**0.87
        # Signal that the sample cannot see may show in all the rows.
        unseen = self.automatic * (pilot.sizes < 20) * max(more / 5, 10)
        sizes = pilot.sizes
        for _ in range(3):  # the sizes and their slack depend on each other
            sizes = self.truncation.grown(
                pilot.sizes, np.maximum(excess / self._tolerances(data, sizes), unseen)
            )
        sizes = self._within(pilot.sizes, sizes, most)
        return replace(pilot, sizes=sizes)

    def fit(
        self,
        data: Dataset,
        search: Search,
        most: int,
        previous: Grown | None = None,
        *,
        slack: float = 1.0,
        give_up: bool = False,
        thorough: bool = True,
        respond: bool = False,
    ) -> Grown:
        """Fit with at most ``most`` features, or ``give_up`` as soon as more are wanted.

        ``slack`` multiplies the tolerance, for a fit that is only a start. A ``previous`` fit gives
        the first sizes. It gives the start for θ too, unless the data only ``respond`` differently,
        in which case it gives its Gram matrix instead.
        """
        truncation, sizes = self.truncation, previous.sizes if previous else self.first_sizes
        setup = previous.setup.responding(data) if previous and respond else None
        starts = [previous.solution.theta] if previous and not respond else []
        settled: Descent | None = None
        while True:
            setup = setup or LowRankSetup.of(data, truncation.feature_map(sizes))
            if self._crowded and not starts and not search.has_start:
                starts = [search.start, _half_used(setup)]
            descent = run_search(setup.problem, search, starts=starts, thorough=bool(settled))
            if settled:
                descent = replace(descent, path=settled.path + descent.path[1:])
            fit = Grown(setup, descent, sizes, np.zeros(len(sizes), dtype=bool))
            theta, edge = descent.best.theta, self._leverage_per_theta(fit)
            needed = wanted = self._wanted(data, sizes, edge * theta, slack)
            starts = [theta]
            if suspect := np.array_equal(needed, sizes):
                suspects = self._suspects(data, fit, (edge > 0) & search.free(setup.problem))
                if suspects.any() and not search.has_start:
                    starts.append(np.where(suspects, 100 / np.maximum(edge, 1e-280), theta))
                wanted = truncation.bounded(np.where(suspects, 3 * sizes, sizes))
            allowed = self._within(sizes, wanted, most)
            limited = bool((allowed < wanted).any())
            if limited and give_up:
                return replace(fit, cramped=allowed < wanted, suspect=suspect)
            if truncation.features(allowed - sizes) > limited * most / 50:
                sizes, setup, settled = allowed, None, None
            elif thorough and descent.converged and not settled and rival_starts(setup.problem):
                settled = descent  # only now is it worth trying rival starts
            else:
                return replace(fit, cramped=needed > sizes)


def _half_used(setup: LowRankSetup) -> Array:
    """Return the θ at which the median feature of each subspace has leverage one."""
    reduced = setup.problem.reduced
    squares = np.split(reduced.G.diagonal(), np.cumsum(reduced.ranks))[:-1]
    return np.array([1 / max(np.median(own), 1e-250) for own in squares])
