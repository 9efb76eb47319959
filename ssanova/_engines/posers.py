"""Pose a quadratic as a finished fit was posed, given only its posterior."""

from collections.abc import Callable
from typing import Any

from ssanova._engines.banded import engine as banded
from ssanova._engines.banded.posterior import ChainPosterior
from ssanova._engines.blocks import model as blocks
from ssanova._engines.blocks.posterior import BlockPosterior
from ssanova._engines.exact import engine as exact
from ssanova._engines.exact.posterior import ExactPosterior
from ssanova._engines.lowrank import model as lowrank
from ssanova._engines.lowrank.joint.model import ProfilePosterior
from ssanova._engines.lowrank.posterior import LowRankPosterior
from ssanova._engines.protocol import Posterior, WorkingModel
from ssanova._likelihoods.likelihood import Quadratic

_POSERS: dict[type, Callable[[Any, Quadratic, bool], WorkingModel]] = {
    ExactPosterior: exact.pose_like,
    LowRankPosterior: lowrank.pose_like,
    ProfilePosterior: lambda posterior, quadratic, _: posterior.model(quadratic),
    ChainPosterior: banded.pose_like,
    BlockPosterior: blocks.pose_like,
}


def pose_like(posterior: Posterior, quadratic: Quadratic, same_weights: bool) -> WorkingModel:
    """Pose a quadratic with the engine and the features of a finished fit.

    With ``same_weights`` as the fit had, any matrices that its posterior keeps are reused.
    """
    return _POSERS[type(posterior)](posterior, quadratic, same_weights)
