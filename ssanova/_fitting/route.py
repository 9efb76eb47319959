"""The engines that a fit goes through. This is the one place where they are chosen."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ssanova import _limits
from ssanova._data.rows import Rows
from ssanova._design.crowding import is_crowded
from ssanova._design.dataset import Dataset
from ssanova._engines.banded.chain import LoneSpline
from ssanova._engines.banded.engine import BandedEngine
from ssanova._engines.exact.engine import ExactEngine, exact_sites
from ssanova._engines.lowrank.engine import LowRankEngine
from ssanova._engines.protocol import Engine, WorkingModel
from ssanova._fitting.estimate import Settings
from ssanova._fitting.ranks import RankRule
from ssanova._likelihoods.latent.likelihood import Latent
from ssanova._likelihoods.likelihood import Quadratic, has_fixed_weights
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
_MANY_FEATURES = _limits.FEATURES // 4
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
    likelihood, search, given = settings.likelihood, settings.search, settings.ranks
    curved = {region.curved_column for region in settings.constraints}
    smoothed, asked = _for_curvature(data, curved, settings.engine)
    is_published = search.algorithm == "gu-wahba"
    needs_dense = bool(settings.constraints) or likelihood.couples_rows or settings.is_robust

    @cache
    def low_rank() -> Route:
        passes_once = likelihood.is_quadratic and data.n <= REHEARSED_ROWS
        engine = LowRankEngine.of(data, given, not needs_dense, smoothed, passes_once)
        if isinstance(likelihood, Latent):  # whose every step takes several passes
            engine = engine.sparing(np.isnan(given))
        return Route(data, RankRule(data, engine, np.isnan(given)), engine.ranks)

    # Only features can hold correlated random effects, a curvature that ties the rows together, or
    # a sandwich.
    if data.design.correlated or likelihood.couples_rows or settings.is_robust:
        route = _on_features(low_rank(), settings, is_crowded(data))
        return replace(route, slack=_PRECISE) if asked == "exact" else route
    asked = "exact" if is_published else asked
    is_plain = not (is_published or needs_dense or likelihood.correlation or search.method == "ml")
    if is_plain and (chain := _banded(data, asked, given)):
        chain = chain.counting_cases() if likelihood.family.counts_cases else chain
        if asked == "exact":
            return Route(data, exact=chain)
        rehearses = data.n > REHEARSED_ROWS
        return replace(
            low_rank(), exact=chain, most=_WORTH_BANDED, is_lone=True, rehearses=rehearses
        )

    sites = exact_sites(data) if _may_be_exact(data, asked, given, low_rank) else None
    if asked == "exact" and sites is None:
        raise _too_many_points(data, "algorithm='gu-wahba'" if is_published else "engine='exact'")
    crowded = not is_published and is_crowded(data)
    if sites is None or (crowded and _features(low_rank()) <= _MANY_FEATURES):
        return _on_features(low_rank(), settings, crowded)

    fixed_weights = has_fixed_weights(likelihood)
    # Replicates must be merged again for each correlation, so they save the exact engine little.
    remerges = asked == "auto" and likelihood.is_quadratic and not fixed_weights
    points = data.n if remerges else min(len(sites), data.n)
    is_lone = fixed_weights and np.isnan(search.fixed).tolist() == [True] and search.method != "ml"
    exact = ExactEngine(data.design, sites, decomposes=is_lone)
    few = _LONE_SURFACE if is_lone and _has_surface(data) else _ALWAYS_EXACT
    # A family gains from features at any size, since it factors at every reweighting.
    is_small = likelihood.is_quadratic and points <= (ONLY_EXACT if is_for_tests else few)
    is_plain_reml = fixed_weights and search.method == "reml"
    if ends_exact := asked == "exact" or is_small:
        searches = not fixed_weights or np.isnan(search.fixed).sum() > 1
        cold = ONLY_EXACT if is_plain_reml else _COLD_START
        if points <= cold or not searches or search.is_prescribed:
            return Route(data, exact=exact)
    if _features(low_rank()) > _WORTH_FEATURES * points:
        is_rugged = is_plain_reml and np.isnan(search.fixed).sum() >= _MANY_SUBSPACES
        if not is_rugged or search.is_prescribed or _features(low_rank()) > _MANY_FEATURES:
            return Route(data, exact=exact)
        return replace(low_rank(), exact=exact, slack=_ROUGH, ends_exact=True, starts_twice=True)
    route = replace(low_rank(), exact=exact, most=_WORTH_FEATURES * points)
    if ends_exact:
        return replace(route, slack=_PRECISE if points > _COLD_START else _ROUGH, ends_exact=True)
    is_lone &= points <= _LONE_SURFACE
    return replace(route, is_lone=is_lone, slack=_ROUGH if is_for_tests else 1.0)


def _features(route: Route) -> int:
    assert route.rule is not None
    return route.rule.engine.size[0]


def _has_surface(data: Dataset) -> bool:
    return any(marginal.stacked for marginal in data.design.marginals)


def _on_features(route: Route, settings: Settings, crowded: bool) -> Route:
    """Return the route that stays with the low-rank engine, or refuse a model too large for it."""
    assert route.rule is not None
    data, (features, doubles) = route.data, route.rule.engine.size
    remedy = "Pool levels, drop interactions, or lower rank=."
    _limits.require(features, _limits.FEATURES, "Features in the low-rank engine", remedy)
    if isinstance(settings.likelihood, Latent):
        _limits.require(
            features, _limits.JOINT_FEATURES, "Features beside a latent process", remedy
        )
    _limits.require(doubles, _limits.BLOCK_DOUBLES, "Cross-products of random effects", remedy)
    # A sample has too few rows of each level for random curves, and of each risk set for a rate.
    # It has no neighbours for a latent process.
    is_tied = settings.likelihood.family.is_rate or settings.likelihood.couples_rows
    can_rehearse = route.rule.engine.elimination is None and not is_tied
    rehearses = can_rehearse and not settings.is_robust and data.n > REHEARSED_ROWS
    slack = _PRECISE if crowded and data.summary.is_whole else route.slack
    return replace(route, slack=slack, rehearses=rehearses)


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


def _banded(data: Dataset, asked: str, ranks: Array) -> BandedEngine | None:
    """Return the engine for a lone spline, if it can take the data and they are many."""
    lone = LoneSpline.of(data.design)
    if lone is None or asked == "lowrank" or np.isfinite(ranks).any():
        return None
    if not isinstance(data.source, Rows) or data.source.operator is not None:
        return None
    is_long = len(np.unique(lone.unit(data.summary.points))) > _LONG_SPLINE
    if not is_long or data.n_fixed > _BANDED_COLUMNS or (asked == "auto" and is_crowded(data)):
        return None
    return BandedEngine(lone, data)


def _may_be_exact(data: Dataset, asked: str, given: Array, low_rank: Callable[[], Route]) -> bool:
    """Whether it is worth looking for the distinct points, which the dense exact engine needs."""
    if asked != "auto":
        return asked == "exact"
    knots = any(marginal.space.knots is not None for marginal in data.design.marginals)
    if knots or np.isfinite(given).any():
        return False
    # With many rows, looking for replicates pays only as a way out of very many features.
    return data.summary.is_whole or _features(low_rank()) > _MANY_FEATURES


def _too_many_points(data: Dataset, asked: str) -> SSANOVAError:
    k = len(data.design.subspaces)
    return SSANOVAError(
        f"{asked} has a limit of {_limits.exact_points(k):,} distinct points for {k} subspaces, "
        "and the data have more. Use engine='lowrank', or leave the choice to 'auto'."
    )
