"""The engines that a fit goes through. This is the one place where they are chosen."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from ssanova import _limits
from ssanova._data.rows import Rows
from ssanova._design.crowding import is_crowded
from ssanova._design.dataset import Dataset
from ssanova._engines.banded.chain import LoneSpline
from ssanova._engines.banded.engine import BandedEngine
from ssanova._engines.exact.engine import ExactEngine, exact_sites
from ssanova._engines.exact.sites import Sites
from ssanova._engines.lowrank.engine import LowRankEngine
from ssanova._engines.protocol import Engine, WorkingModel
from ssanova._fitting.estimate import Settings
from ssanova._fitting.steering.ranks import RankRule
from ssanova._likelihoods.latent.likelihood import Latent
from ssanova._likelihoods.likelihood import Quadratic, has_fixed_weights, needs_all_rows
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError

ENGINES = ("exact", "lowrank")

_ALWAYS_EXACT = 400  # the distinct points up to which a Gaussian fit always ends exact
ONLY_EXACT = 200  # and those up to which features are no quicker for anything
_LONE_SURFACE = 2_200  # one decomposition does all, and a surface's eigenvalues fall slowly
# Beyond it any exact fit starts on features. Below it only REML does, whose minima they can find.
_COLD_START = 700

_LONG_SPLINE = 1_500  # distinct points, past which dense matrices take longer than loading numba
_BANDED_COLUMNS = 100  # of S; each site keeps a few numbers for every one
_WORTH_BANDED = 500  # features of a lone spline, whose basis then costs more than the exact fit

_WORTH_FEATURES = 0.5  # as a share of the points, past which the exact engine is about as quick
_PRECISE = 0.2  # the slack of features that stand in for the exact engine, or start it
_ROUGH = 8.0  # that of features for tests or for a cheap start, which hardly feel the last ones
_MANY_FEATURES = _limits.FEATURES // 4  # past which they are costly enough to avoid
# The subspaces from which REML often has several minima, and either start may find the lower.
# For all pairs of five skewed inputs, it was lower than the exact engine's own by up to 15.
_MANY_SUBSPACES = 12
REHEARSED_ROWS = 40_000  # from which a rehearsal saves a pass


@dataclass(frozen=True)
class Route:
    """The low-rank engine, an exact one, or the first and then the second.

    Attributes
    ----------
    rule, ranks : the low-rank engine's rule and first ranks, or None to begin with the exact one.
    slack : multiplies the tolerance of the ranks.
    exact : an engine with no approximation, which takes over past ``most`` features.
    ends_exact : whether it takes over in any case, so that the low-rank fit is only its start.
    starts_twice : whether it then also descends from its own start.
    is_lone : whether it has a single θ to search, and is then cheap at any roughness.
    rehearses : whether a fit to the sample gives the start values.
    templates : models of the same points and weights whose matrices serve again, with their ranks.
    """

    data: Dataset
    rule: RankRule | None = None
    ranks: Array | None = None
    slack: float = 1.0
    exact: Engine | None = None
    most: float = np.inf
    ends_exact: bool = False
    starts_twice: bool = False
    is_lone: bool = False
    rehearses: bool = False
    templates: tuple[tuple[Array | None, WorkingModel], ...] = ()

    def pose(self, ranks: Array | None, quadratic: Quadratic) -> WorkingModel:
        """Pose a quadratic at these ranks, or exactly if there are none."""
        for posed_ranks, model in self.templates:
            if np.array_equal(posed_ranks, ranks):  # type: ignore[arg-type]
                return model.responding(quadratic)
        engine = self.exact if self.rule is None or ranks is None else self.rule.engine.at(ranks)
        assert engine is not None
        return engine.pose(quadratic)

    def from_ranks(self, ranks: Array | None) -> "Route":
        """Return the route of a fit that begins where another has come to."""
        return replace(self, ranks=ranks, rehearses=False)

    @property
    def is_finishing(self) -> bool:
        """Whether the exact engine has only to finish what the features have found."""
        return isinstance(self.exact, ExactEngine) and self.exact.surrogate is not None

    def with_surrogate(self, model: WorkingModel) -> "Route":
        """Give a route that `ends_exact` a low-rank model, whose Hessian is as good and cheaper."""
        assert isinstance(self.exact, ExactEngine)
        return replace(self, exact=replace(self.exact, surrogate=model))


def choose_route(data: Dataset, settings: Settings, is_for_tests: bool = False) -> Route:
    """Return the quickest route that the model allows and the caller has not ruled out.

    A route that ``is_for_tests`` of an exact fit takes a few features wherever they are quicker.
    """
    engines = _Engines(data, settings)
    if engines.needs_features:
        route = engines.features_alone()
        return replace(route, slack=_PRECISE) if engines.asked == "exact" else route
    if banded := engines.banded():
        return banded
    sites = engines.sites()
    if sites is None or (engines.is_crowded and engines.features <= _MANY_FEATURES):
        return engines.features_alone()
    return _Dense(engines, sites, is_for_tests).route()


class _Engines:
    """What each engine could do for one model. The features are made only if they are asked for.

    ``asked`` is the engine that the caller named, or that the algorithm or a constraint implies.
    """

    def __init__(self, data: Dataset, settings: Settings) -> None:
        self.data, self.settings = data, settings
        curved = {region.curved_column for region in settings.constraints}
        self._smoothed, asked = _for_curvature(data, curved, settings.engine)
        self._is_published = settings.search.algorithm == "gu-wahba"
        self.asked = "exact" if self._is_published else asked
        # A cached property would put a line of functools in the place of the caller's in a warning.
        self._is_crowded = cache(partial(is_crowded, data))

    @property
    def needs_features(self) -> bool:
        """Only features hold correlated effects, a curvature that ties rows, or a sandwich."""
        couples_rows = self.settings.likelihood.couples_rows
        return bool(self.data.design.correlated or couples_rows or self.settings.is_robust)

    @property
    def is_crowded(self) -> bool:
        return not self._is_published and self._is_crowded()

    @cached_property
    def _rule(self) -> RankRule:
        data, settings, likelihood = self.data, self.settings, self.settings.likelihood
        needs_dense = bool(settings.constraints) or likelihood.couples_rows or settings.is_robust
        passes_once = likelihood.is_quadratic and data.n <= REHEARSED_ROWS
        given, automatic = settings.ranks, np.isnan(settings.ranks)
        engine = LowRankEngine.of(data, given, not needs_dense, self._smoothed, passes_once)
        if isinstance(likelihood, Latent):  # whose every step takes several passes
            engine = engine.sparing(automatic)
        return RankRule(data, engine, automatic)

    @property
    def low_rank(self) -> Route:
        """The route that begins on features, and has nothing in reserve."""
        return Route(self.data, self._rule, self._rule.engine.ranks)

    @property
    def features(self) -> int:
        """How many features the low-rank engine begins with."""
        return self._rule.engine.size[0]

    def features_alone(self) -> Route:
        """Return the route that stays on features, or refuse a model too large for them."""
        data, settings, engine = self.data, self.settings, self._rule.engine
        features, doubles = engine.size
        remedy = "Pool levels, drop interactions, or lower rank=."
        _limits.require(features, _limits.FEATURES, "Features in the low-rank engine", remedy)
        if isinstance(settings.likelihood, Latent):
            what = "Features beside a latent process"
            _limits.require(features, _limits.JOINT_FEATURES, what, remedy)
        _limits.require(doubles, _limits.BLOCK_DOUBLES, "Cross-products of random effects", remedy)
        # A sample has too few rows of each level for random curves.
        has_sample = engine.elimination is None and not needs_all_rows(settings.likelihood)
        rehearses = has_sample and not settings.is_robust and data.n > REHEARSED_ROWS
        slack = _PRECISE if self.is_crowded and data.summary.is_whole else 1.0
        return replace(self.low_rank, slack=slack, rehearses=rehearses)

    def banded(self) -> Route | None:
        """Return the route to the engine for a lone spline, if it can take the fit."""
        data, settings, likelihood = self.data, self.settings, self.settings.likelihood
        if self._is_published or settings.constraints or likelihood.correlation:
            return None
        if settings.search.method == "ml" or not (lone := self._long_spline()):
            return None
        engine = BandedEngine(lone, data)
        engine = engine.counting_cases() if likelihood.family.counts_cases else engine
        if self.asked == "exact":
            return Route(data, exact=engine)
        route = replace(self.low_rank, exact=engine, most=_WORTH_BANDED, is_lone=True)
        return replace(route, rehearses=data.n > REHEARSED_ROWS)

    def _long_spline(self) -> LoneSpline | None:
        """Return the design's only penalised term, if it is a spline at many points in memory."""
        data, has_ranks = self.data, np.isfinite(self.settings.ranks).any()
        if self.asked == "lowrank" or has_ranks or (lone := LoneSpline.of(data.design)) is None:
            return None
        if not isinstance(data.source, Rows) or data.source.operator is not None:
            return None
        is_long = len(np.unique(lone.unit(data.summary.points))) > _LONG_SPLINE
        if not is_long or data.n_fixed > _BANDED_COLUMNS:
            return None
        return None if self.asked == "auto" and self.is_crowded else lone

    def sites(self) -> Sites | None:
        """Return the distinct points for the dense exact engine, unless it is out of the choice."""
        sites = exact_sites(self.data) if self._may_be_exact() else None
        if self.asked == "exact" and sites is None:
            asked = "algorithm='gu-wahba'" if self._is_published else "engine='exact'"
            raise _too_many_points(self.data, asked)
        return sites

    def _may_be_exact(self) -> bool:
        if self.asked != "auto":
            return self.asked == "exact"
        knots = any(marginal.space.knots is not None for marginal in self.data.design.marginals)
        if knots or np.isfinite(self.settings.ranks).any():
            return False
        # With many rows, looking for replicates pays only as a way out of very many features.
        return self.data.summary.is_whole or self.features > _MANY_FEATURES


class _Dense:
    """Shares the work between features and the dense exact engine, where both can take a fit."""

    def __init__(self, engines: _Engines, sites: Sites, is_for_tests: bool) -> None:
        self._engines, self._is_for_tests = engines, is_for_tests
        data, likelihood = engines.data, engines.settings.likelihood
        self._search = search = engines.settings.search
        self._is_quadratic = likelihood.is_quadratic
        self._has_fixed_weights = fixed_weights = has_fixed_weights(likelihood)
        self._is_plain_reml = fixed_weights and search.method == "reml"
        self._free = int(np.isnan(search.fixed).sum())
        self._is_lone = fixed_weights and self._free == len(search.fixed) == 1
        self._is_lone &= search.method != "ml"
        # Replicates must be merged again for each ρ, so they save the exact engine little.
        remerges = engines.asked == "auto" and likelihood.is_quadratic and not fixed_weights
        self._points = data.n if remerges else min(len(sites), data.n)
        self._exact = ExactEngine(data.design, sites, decomposes=self._is_lone)

    def route(self) -> Route:
        engines, points, exact = self._engines, self._points, self._exact
        ends_exact = engines.asked == "exact" or self._is_small()
        if ends_exact and not self._gains_from_a_start():
            return Route(engines.data, exact=exact)
        route, most = replace(engines.low_rank, exact=exact), _WORTH_FEATURES * points
        if engines.features > most:
            if not self._is_worth_two_starts():
                return Route(engines.data, exact=exact)
            return replace(route, slack=_ROUGH, ends_exact=True, starts_twice=True)
        if ends_exact:
            slack = _PRECISE if points > _COLD_START else _ROUGH
            return replace(route, most=most, slack=slack, ends_exact=True)
        is_lone = self._is_lone and points <= _LONE_SURFACE
        slack = _ROUGH if self._is_for_tests else 1.0
        return replace(route, most=most, slack=slack, is_lone=is_lone)

    def _is_small(self) -> bool:
        """Whether an exact fit is cheap. A family's never is, as it factors at each reweighting."""
        if not self._is_quadratic:
            return False
        if self._is_for_tests:
            return self._points <= ONLY_EXACT
        is_surface = any(marginal.stacked for marginal in self._engines.data.design.marginals)
        return self._points <= (_LONE_SURFACE if self._is_lone and is_surface else _ALWAYS_EXACT)

    def _gains_from_a_start(self) -> bool:
        """Whether the exact engine's search is long enough to be worth beginning on features."""
        has_steps = not self._has_fixed_weights or self._free > 1
        cold = ONLY_EXACT if self._is_plain_reml else _COLD_START
        return has_steps and self._points > cold and not self._search.is_prescribed

    def _is_worth_two_starts(self) -> bool:
        """Whether features that save no time may still find a lower minimum."""
        is_rugged = self._is_plain_reml and self._free >= _MANY_SUBSPACES
        is_affordable = self._engines.features <= _MANY_FEATURES
        return is_rugged and is_affordable and not self._search.is_prescribed


def _for_curvature(
    data: Dataset, curved: Collection[str | None], asked: str
) -> tuple[list[int], str]:
    """Return the surfaces that must go on a grid of cubic splines, and the engine to ask for.

    The curvature of a rough surface is infinite at its knots. So features can bound it only by
    being a plane, and the exact engine only by thousands of inequalities.
    """
    variables = data.design.schema.variables
    inputs = {
        i: len(marginal.keys)
        for i, marginal in enumerate(data.design.marginals)
        if marginal.stacked
        and (marginal.space.decay - 1) * len(marginal.keys) <= 2  # the kernel's power, 2m - d
        and any(name in curved for key in marginal.keys for name in variables[key].columns)
    }
    if max(inputs.values(), default=0) <= 2:
        return [*inputs], "lowrank" if inputs and asked == "auto" else asked
    if asked == "lowrank" or exact_sites(data) is None:
        raise SSANOVAError(
            "Convex and Concave of a tp() in three or more inputs need the exact engine. Raise "
            "its m=, write it with s(), or give the constraint at= some points."
        )
    return [], "exact"


def _too_many_points(data: Dataset, asked: str) -> SSANOVAError:
    k = len(data.design.subspaces)
    return SSANOVAError(
        f"{asked} has a limit of {_limits.exact_points(k):,} distinct points for {k} subspaces, "
        "and the data have more. Use engine='lowrank', or leave the choice to 'auto'."
    )
