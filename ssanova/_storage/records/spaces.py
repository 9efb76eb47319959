"""The records of the marginal spaces, and of their low-rank bases."""

from math import comb

import numpy as np

from ssanova import _limits
from ssanova._spaces.bsplines import SplineBasis
from ssanova._spaces.functional import FunctionalBasis
from ssanova._spaces.gridded import GriddedBasis
from ssanova._spaces.knots import KnotBasis
from ssanova._spaces.lags import Lagged
from ssanova._spaces.levels import LevelBasis, Nominal, OrderedLevels, RandomEffect
from ssanova._spaces.matern import Matern, is_valid
from ssanova._spaces.parametric import Coded, Linear
from ssanova._spaces.related import Related
from ssanova._spaces.signal import Signal
from ssanova._spaces.space import Tuning
from ssanova._spaces.sphere import Sphere
from ssanova._spaces.spline import Spline
from ssanova._spaces.thin_plate import ThinPlate
from ssanova._spaces.warped import WarpedSpline
from ssanova._storage.record import Record
from ssanova._storage.records.checks import are_finite, are_indices, require


def _check_thin_plate(space: ThinPlate) -> None:
    """Require a node for each polynomial, since m alone sets how many of those are listed."""
    nodes, d = space.nodes.shape
    require(0 < space.m <= nodes >= comb(space.m + d - 1, d), "a thin plate's nodes")


def _check_warp(space: WarpedSpline) -> None:
    knots = np.array([space.inputs, space.places])
    require(are_finite(knots) and knots.shape[1] > 1 and (np.diff(knots) > 0).all(), "the warp")
    require(are_finite(space.centres, space.widths) and (space.widths > 0).all(), "the warp")


def _check_spline_basis(basis: SplineBasis) -> None:
    """Require breaks in order, and loadings for each B-spline on them."""
    require(are_finite(basis.breaks) and (np.diff(basis.breaks) >= 0).all(), "the breaks")
    splines = len(basis.breaks) - 2 + basis.band[0]
    require(len(basis.loadings) == splines and are_finite(basis.loadings), "the bases")


def _check_matern(space: Matern) -> None:
    require(is_valid(space.nu, space.range) and space.axes > 0, "a process's parameters")


def _check_related(space: Related) -> None:
    require(are_finite(space.root) and space.root.size, "related levels")
    require(space.count <= _limits.RELATED_LEVELS, "related levels")


def _check_signal(space: Signal) -> None:
    require(are_finite(space.positions, space.weights) and space.dimension >= 0, "a signal")


def _check_lagged(space: Lagged) -> None:
    sizes = space.curve.rank, space.along.shape[1]
    require(len(space.pairs) == 2 and all(map(are_indices, space.pairs, sizes)), "lags")
    require(are_finite(space.along) and 0 < sizes[0] <= space.curve.loadings.shape[1], "lags")


def _check_functional(basis: FunctionalBasis) -> None:
    require(0 <= basis.rank <= basis.space.dimension, "the bases")


SPACES = (
    Record("spline", Spline, "lower upper m periodic"),
    Record("warped-spline", WarpedSpline,
           "lower upper m periodic inputs[knots] places[knots] centres[terms] widths[terms]",
           since=3, check=_check_warp),
    Record("thin-plate", ThinPlate, "names[d] m nodes[nodes d] shares[nodes] units[d] knots[_ d]",
           check=_check_thin_plate),
    Record("sphere", Sphere),
    Record("matern", Matern, "axes nu range tuning", since=3, check=_check_matern),
    Record("tuning", Tuning, "lower upper tried[trials] excess[trials]", since=3),
    Record("related", Related, "root[_ _]", since=3, check=_check_related),
    Record("signal", Signal, "null_names positions[positions] weights[positions _]", since=3,
           check=_check_signal),
    Record("lagged", Lagged, "curve along[_ _] pairs[_ _]", since=3, check=_check_lagged),
    Record("functional-basis", FunctionalBasis, "space rank", since=3, check=_check_functional),
    Record("nominal", Nominal, "count"),
    Record("ordinal", OrderedLevels, "count"),
    Record("random-effect", RandomEffect, "count"),
    Record("linear", Linear, "null_names"),
    Record("coded", Coded, "null_names[columns] coding[_ columns]"),
    Record("spline-basis", SplineBasis, "spline breaks[_] loadings[_ _] rank",
           check=_check_spline_basis),
    Record("knot-basis", KnotBasis, "space knots[_ _] loadings[_ _] rank"),
    Record("gridded-basis", GriddedBasis, "space knots[_ _] loadings[_ _] rank grid", since=2),
    Record("level-basis", LevelBasis, "count rank loadings[_ _]"),
)  # fmt: skip
