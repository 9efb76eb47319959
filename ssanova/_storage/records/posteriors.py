"""The records of each engine's posterior."""

from typing import NoReturn

import numpy as np

from ssanova._data.rows import count
from ssanova._engines.banded.chain import Chain
from ssanova._engines.banded.posterior import ChainPosterior
from ssanova._engines.blocks.order import EliminationOrder
from ssanova._engines.blocks.posterior import BlockPosterior
from ssanova._engines.exact.posterior import ExactPosterior
from ssanova._engines.exact.sites import Merged
from ssanova._engines.lowrank.feature_map import FeatureMap
from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._engines.lowrank.reduced import Reduced
from ssanova._inference.fitted import FittedModel
from ssanova._inference.fitting import on_features
from ssanova._messages import SSANOVAError
from ssanova._spaces.space import Basis, Space
from ssanova._storage.record import Record
from ssanova._storage.records.checks import (
    are_finite,
    are_indices,
    check_points,
    require,
    trial_points,
)


def _needs_rows(fitted: FittedModel) -> NoReturn:
    raise SSANOVAError(
        "An exact fit is a sum over its rows, so it cannot be saved with rows=False. Fit "
        "with engine='lowrank', or keep the rows."
    )


def _in_low_rank_form(fitted: FittedModel) -> FittedModel:
    low_rank = on_features(fitted)
    return _needs_rows(fitted) if low_rank.estimate.ranks is None else low_rank


def _check_exact(posterior: ExactPosterior) -> None:
    """Check that an exact posterior's centres, sites and coefficients agree."""
    design, merged = posterior.design, posterior.merged
    check_points(design, design.subspaces, posterior.centres, "the centres")
    check_points(design, design.subspaces, merged.points, "the sites")
    require(merged.T.shape[-1] == count(merged.points) <= len(posterior.c), "the sites")
    require(are_finite(posterior.c, merged.S), "the coefficients")
    rows = merged.from_sites(np.ones((count(merged.points), 1)))
    require(len(rows) == len(merged.S) and are_finite(rows), "the sites")


def _check_chain(posterior: ChainPosterior) -> None:
    """Check that a long spline's sites increase, and that its basis matches S."""
    chain, m = posterior.chain, posterior.lone.spline.m
    require(chain.basis.shape[1] == len(posterior.design.column_names) - m + 1, "the chain")
    require(len(chain.sites) > m and (chain.gaps > 0).all(), "the chain")
    require(are_finite(chain.sites, chain.weights, chain.means, chain.within), "the chain")


def _feature_count(basis: Basis, space: Space) -> int:
    """Return how many functions a basis offers, if it has a loading for each raw function."""
    raw = basis.band[1]
    if basis.loadings is None:
        require(raw in (space.count, min(space.count, 1), len(space.null_names)), "the bases")
        return raw
    require(len(basis.loadings) == raw and are_finite(basis.loadings), "the bases")
    return int(basis.loadings.shape[1])


def _check_features(features: FeatureMap) -> None:
    """Check that every chosen feature is in its basis, and evaluate them at trial points."""
    design = features.design
    used = {index for part in design.subspaces for index, _ in part.pieces}
    sizes = {i: _feature_count(features.basis(i), design.marginals[i].space) for i in used}
    for feature_map in (features, features.wider):
        for part, choice in zip(design.subspaces, feature_map.choices, strict=True):
            for (index, _), chosen in zip(part.pieces, choice, strict=True):
                require(are_indices(chosen, sizes[index]), "the features")
        feature_map.matrix(trial_points(design), design.everything)


def check_low_rank(posterior: LowRankPosterior) -> None:
    """Check that a low-rank posterior has a coefficient for each of its features."""
    features, reduced = posterior.features, posterior.reduced
    require(np.array_equal(features.ranks, reduced.ranks), "the ranks")
    require(reduced.ranks.dtype.kind in "iu" or not len(reduced.ranks), "the ranks")
    require(features.ranks.sum() == len(posterior.beta), "the ranks")
    require(are_finite(posterior.beta, reduced.R, reduced.C, reduced.G), "the coefficients")


def _check_blocks(posterior: BlockPosterior) -> None:
    """Check that a multilevel posterior's blocks match its groups and its coefficients."""
    design, elimination, layout = posterior.design, posterior.elimination, posterior.layout
    groupings = {*map(design.grouping_of, design.subspaces)} - {None}
    require(groupings and groupings >= {*elimination.groupings}, "the blocks")
    for marginal, blocks in zip(elimination.groupings, elimination.blocks, strict=True):
        levels = design.marginals[marginal].space.count
        require(blocks.shape == (levels,) and are_indices(blocks, levels), "the blocks")
        require(np.bincount(blocks).all(), "the blocks")
    angles = sum(group.n_angles for group in design.correlated)
    require(len(posterior.angles) == angles, "the angles")
    require(layout.ranks.sum() <= len(posterior.beta), "the ranks")  # before anything that long
    require(layout.size == len(posterior.products), "the blocks")
    require(len(layout.owners) == len(posterior.beta), "the blocks")
    require(are_finite(posterior.beta, posterior.products, posterior.angles), "the coefficients")


POSTERIORS = (
    Record("exact-posterior", ExactPosterior,
           "design theta[K] d[M] centres[* centres ...] c[centres] merged",
           check=_check_exact, without_rows=_needs_rows),
    Record("merged-rows", Merged, "points[* sites ...] T S[_ M]"),
    Record("chain-posterior", ChainPosterior, "design theta[K] chain",
           since=2, check=_check_chain, without_rows=_in_low_rank_form),
    Record("chain", Chain,
           "sites[sites] counts[sites] weights[sites] means[sites c] within[c c] basis[M c]",
           since=2, added={3: {"cases[sites]": None}}),
    Record("lowrank-posterior", LowRankPosterior, "features theta[K] d[M] beta[FEATURES] reduced",
           check=check_low_rank),
    Record("features", FeatureMap,
           "design whitener[M M] bases[MARGINALS] choices[K] wider_choices[K]",
           attributes={"whitener": "null_triangle"}, check=_check_features),
    Record("cross-products", Reduced, "R[M M] C[M FEATURES] G[FEATURES FEATURES] ranks[K]"),
    Record("block-posterior", BlockPosterior,
           "features nesting products[_] theta[K] angles[_] d[M] beta[_]",
           attributes={"nesting": "elimination"},
           since=2, read=BlockPosterior.restored, check=_check_blocks),
    Record("nesting", EliminationOrder, "groupings[groupings] blocks[groupings]", since=2),
)  # fmt: skip
