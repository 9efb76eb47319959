"""The one place where an engine is chosen."""

from collections.abc import Callable, Collection
from functools import cache
from typing import Any

import numpy as np

from ssanova import _limits
from ssanova._data.rows import Rows
from ssanova._design.crowding import is_crowded
from ssanova._design.dataset import Dataset
from ssanova._engines.banded import engine as banded
from ssanova._engines.banded.chain import Lone
from ssanova._engines.banded.engine import BandedEngine
from ssanova._engines.banded.posterior import ChainPosterior
from ssanova._engines.blocks import model as blocks
from ssanova._engines.blocks.posterior import BlockPosterior
from ssanova._engines.exact import engine as exact
from ssanova._engines.exact.engine import ExactEngine, exact_sites
from ssanova._engines.exact.posterior import ExactPosterior
from ssanova._engines.exact.sites import Sites
from ssanova._engines.lowrank import model as lowrank
from ssanova._engines.lowrank.engine import LowRankEngine
from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._engines.lowrank.ranks import RankSelector
from ssanova._engines.protocol import Engine, Posterior, WorkingModel
from ssanova._likelihoods.likelihood import Likelihood, Quadratic
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError
from ssanova._optimize.search import Search

ENGINES = ("exact", "lowrank")
# For each kind of posterior, the function that poses a quadratic as the fit behind it was posed.
_POSERS: dict[type, Callable[[Any, Quadratic, bool], WorkingModel]] = {
    ExactPosterior: exact.pose_like,
    LowRankPosterior: lowrank.pose_like,
    ChainPosterior: banded.pose_like,
    BlockPosterior: blocks.pose_like,
}

# The distinct points up to which Gaussian data always get the exact engine.
ALWAYS_EXACT = 400
_LONE_SURFACE = 2_200  # one decomposition does all, and a surface's eigenvalues fall slowly
_COLD_START = 700  # beyond it a low-rank start saves more exact evaluations than it costs

_LONG_SPLINE = 1_500  # distinct points, past which dense matrices take longer than loading numba
_BANDED_COLUMNS = 100  # of S; each site keeps a few numbers for every one
_WORTH_BANDED = 500  # features of a lone spline, whose basis then costs more than the exact fit

_WORTH_FEATURES = 0.75  # as a share of the points, past which the exact engine is quicker
_FEW_FEATURES = 0.4  # the same among few points, for a family, which factors at every reweighting
_WORTH_AS_START = 0.5  # the same for a fit that is only the exact engine's start
_PRECISE = 0.2  # the slack of features that stand in for the exact engine, or start it
_MANY_FEATURES = _limits.FEATURES // 4
_SAMPLE_ROWS, _SAMPLE_ROWS_PER_FEATURE = 40_000, 100  # from which a rehearsal saves a pass


def choose_engines(
    data: Dataset,
    search: Search,
    asked: str,
    ranks: Array,
    likelihood: Likelihood,
    slack: float = 1.0,
    is_constrained: bool = False,
    curved: Collection[str | None] = (),
) -> list[Engine]:
    """Return the engines to fit with, in turn, until one says that its fit is final.

    Parameters
    ----------
    asked : "auto" or a name in `ENGINES`.
    ranks : (k,) those that the caller chose, NaN elsewhere.
    slack : multiplies the tolerance of the ranks, where they stand in for a possible exact fit.
    is_constrained : whether constraints are to follow, which need one dense matrix.
    curved : the columns in which they bound a second derivative everywhere.
    """
    smoothed, asked = _for_curvature(data, curved, asked)
    # Only one dense matrix of features can hold a curvature that ties the rows together.
    asked = "lowrank" if likelihood.couples_rows else asked
    may_eliminate = not (is_constrained or likelihood.couples_rows)
    passes_once = likelihood.is_quadratic and data.n <= _SAMPLE_ROWS
    selector = cache(lambda: RankSelector(data, ranks, may_eliminate, smoothed, passes_once))

    def features() -> int:
        return selector().features(selector().first_ranks)

    def low_rank(most: float, **role: Any) -> LowRankEngine:
        most = int(min(most, _limits.FEATURES))
        return LowRankEngine(
            selector(), selector().first_ranks, np.isnan(search.fixed), most, **role
        )

    published = search.algorithm == "gu-wahba"
    asked = "exact" if published else asked
    if data.design.correlated:  # which only features can do
        asked, slack = "lowrank", _PRECISE if asked == "exact" else slack
    is_plain = not (published or is_constrained or likelihood.correlation or search.method == "ml")
    if is_plain and (chain := _banded(data, asked, ranks)):
        if asked == "exact":
            return [chain]
        on_sample = data.n > _SAMPLE_ROWS
        return [
            low_rank(_WORTH_BANDED, slack=min(slack, 1.0), gives_up=True, on_sample=on_sample),
            chain,
        ]
    sites = _sites(data, asked, ranks, features)
    if asked == "exact" and sites is None:
        raise _too_many_points(data, "algorithm='gu-wahba'" if published else "engine='exact'")
    crowded = not published and is_crowded(data)
    if sites is None or (crowded and features() <= _MANY_FEATURES):
        remedy = "Pool levels, drop interactions, or lower rank=."
        _limits.require(features(), _limits.FEATURES, "Features in the low-rank engine", remedy)
        doubles = selector().doubles(selector().first_ranks)
        _limits.require(doubles, _limits.BLOCK_DOUBLES, "Cross-products of random effects", remedy)
        # A sample has too few rows of each level to show what random curves need.
        has_many = data.n > max(_SAMPLE_ROWS, _SAMPLE_ROWS_PER_FEATURE * features())
        on_sample = has_many and selector().nesting is None and not likelihood.family.is_rate
        slack = _PRECISE if crowded and data.survey.is_whole else min(slack, 1.0)
        return [low_rank(np.inf, slack=slack, on_sample=on_sample, is_crowded=crowded)]

    fixed_weights = likelihood.is_quadratic and not likelihood.parameters
    # Replicates must be merged again for each correlation, so they save the exact engine little.
    remerges = asked == "auto" and likelihood.is_quadratic and not fixed_weights
    points = data.n if remerges else min(len(sites), data.n)
    lone = fixed_weights and np.isnan(search.fixed).tolist() == [True] and search.method != "ml"
    last = ExactEngine(data.design, sites, decomposes=lone)
    if asked == "exact":
        searches = not fixed_weights or np.isnan(search.fixed).sum() > 1
        repays = points > _COLD_START and searches and not search.is_prescribed
        if repays and features() <= (most := _WORTH_AS_START * points):
            return [low_rank(most, slack=_PRECISE, gives_up=True, is_provisional=True), last]
    else:
        surface = lone and any(marginal.stacked for marginal in data.design.marginals)
        is_small = points <= (_LONE_SURFACE if surface else ALWAYS_EXACT)
        share = _WORTH_FEATURES if not is_small else _FEW_FEATURES * (not likelihood.is_quadratic)
        if share and features() <= (most := share * points):
            return [low_rank(most, slack=slack, gives_up=True), last]
    return [last]


def _for_curvature(
    data: Dataset, curved: Collection[str | None], asked: str
) -> tuple[list[int], str]:
    """Return the surfaces that must go on a grid of cubic splines, and the engine to ask for.

    The curvature of a rough surface is infinite at its knots. So features can bound it only by
    being a plane, and the exact engine only by thousands of inequalities.
    """
    variables = data.design.schema.variables
    inputs = {
        i: len(own.keys)
        for i, own in enumerate(data.design.marginals)
        if own.stacked
        and (own.space.decay - 1) * len(own.keys) <= 2  # which is 2m - d, the kernel's power
        and any(name in curved for key in own.keys for name in variables[key].columns)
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
    if asked == "lowrank" or np.isfinite(ranks).any() or (lone := Lone.of(data.design)) is None:
        return None
    if not isinstance(data.source, Rows) or data.source.operator is not None:
        return None
    is_long = len(np.unique(lone.unit(data.survey.points))) > _LONG_SPLINE
    if not is_long or data.n_fixed > _BANDED_COLUMNS or (asked == "auto" and is_crowded(data)):
        return None
    return BandedEngine(lone, data)


def _sites(data: Dataset, asked: str, ranks: Array, features: Callable[[], int]) -> Sites | None:
    """Return the distinct points, if the exact engine can take them and is worth considering."""
    if asked == "auto":
        knots = any(marginal.space.knots is not None for marginal in data.design.marginals)
        if knots or np.isfinite(ranks).any():
            return None
        # With many rows, looking for replicates pays only as a way out of very many features.
        if not data.survey.is_whole and features() <= _MANY_FEATURES:
            return None
    return None if asked == "lowrank" else exact_sites(data)


def _too_many_points(data: Dataset, asked: str) -> SSANOVAError:
    k = len(data.design.subspaces)
    return SSANOVAError(
        f"{asked} has a limit of {_limits.exact_points(k):,} distinct points for {k} subspaces, "
        "and the data have more. Use engine='lowrank', or leave the choice to 'auto'."
    )


def pose_like(posterior: Posterior, quadratic: Quadratic, same_weights: bool) -> WorkingModel:
    """Pose a quadratic with the engine and the features of a finished fit.

    With ``same_weights`` as the fit had, any matrices that its posterior keeps are reused.
    """
    return _POSERS[type(posterior)](posterior, quadratic, same_weights)
