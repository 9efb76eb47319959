"""Check those arguments of `SSANOVA.fit` whose meaning depends on the design or on the weights."""

from functools import partial
from typing import Any

import numpy as np

from ssanova._design.design import Design
from ssanova._design.given_df import given_edf
from ssanova._linalg import Array
from ssanova._messages import SSANOVAError, choose, listing
from ssanova._optimize.options import per_subspace


def subspaces_named(design: Design, name: Any) -> list[int]:
    """Return the subspace of this name, or those of the term that it spells."""
    if not (found := design.subspaces_named(name)):
        raise SSANOVAError(f"{name} has no penalised part, so it has no smoothing parameter.")
    return found


def as_ranks(design: Design, rank: Any) -> Array:
    """Return ``rank=`` for each subspace, with NaN where the engine is to choose."""
    ranks = per_subspace("rank", rank, len(design.subspaces), partial(subspaces_named, design))
    if np.any(np.nan_to_num(ranks, posinf=0.5) % 1):
        raise SSANOVAError(f"rank= must be whole numbers, not {rank!r}.")
    return ranks


def as_cov_type(given: str | None, groups: Any, is_sampled: bool) -> str:
    """Return the kind of covariance, which must suit the ``groups`` and any sampling weights."""
    default = "cluster" if groups is not None else "robust" if is_sampled else "model"
    kind = choose("cov_type", default if given is None else given, ["model", "robust", "cluster"])
    if (kind == "cluster") != (groups is not None):
        raise SSANOVAError("Give cov_type='cluster' and groups= together, as in groups='school'.")
    if kind == "model" and is_sampled:
        raise SSANOVAError(
            "With sampling_weights=, the model's own errors are wrong. Leave out cov_type=."
        )
    return kind


def require_whole_groups(design: Design, fixed: Array) -> None:
    """Refuse a ``smoothing=`` that fixes only some of a group of correlated random effects."""
    for group in design.correlated:
        if len({*np.isnan(fixed[list(group.subspaces)])}) > 1:
            raise SSANOVAError(
                f"{listing([design.subspaces[i].name for i in group.subspaces])} correlate, so "
                "their smoothing parameters belong to principal axes. Give smoothing= for all of "
                "them or for none, or write '||' for effects that do not correlate."
            )


def require_one_choice(design: Design, fixed: Array) -> None:
    """Refuse a ``smoothing=`` for a term whose ``df=`` already sets it."""
    if twice := [design.subspaces[i].name for i in given_edf(design) if not np.isnan(fixed[i])]:
        raise SSANOVAError(
            f"{twice[0]} has df=, which sets its smoothing. Leave it out of smoothing=."
        )
