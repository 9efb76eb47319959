"""The records of the marginal spaces, and of their low-rank bases."""

from math import comb

import numpy as np

from ssanova._spaces.bsplines import SplineBasis
from ssanova._spaces.gridded import GriddedBasis
from ssanova._spaces.knots import KnotBasis
from ssanova._spaces.levels import LevelBasis, Nominal, OrderedLevels, RandomEffect
from ssanova._spaces.parametric import Coded, Linear
from ssanova._spaces.sphere import Sphere
from ssanova._spaces.spline import Spline
from ssanova._spaces.thin_plate import ThinPlate
from ssanova._spaces.warped import WarpedSpline
from ssanova._storage.record import Record
from ssanova._storage.records.checks import are_finite, require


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


SPACES = (
    Record("spline", Spline, "lower upper m periodic"),
    Record("warped-spline", WarpedSpline,
           "lower upper m periodic inputs[knots] places[knots] centres[terms] widths[terms]",
           since=3, check=_check_warp),
    Record("thin-plate", ThinPlate, "names[d] m nodes[nodes d] shares[nodes] units[d] knots[_ d]",
           check=_check_thin_plate),
    Record("sphere", Sphere),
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
