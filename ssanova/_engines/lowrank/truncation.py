"""Which features a subspace keeps at each rank.

The j-th eigenvalue of a marginal falls as (j + 3/2)^-decay, from j = 0, and those of a tensor
product are their products. A subspace of rank r keeps the r largest of these, for every level of
its factors. Its *edge* is the last of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from ssanova._design.dataset import Dataset
from ssanova._design.design import Part
from ssanova._engines.lowrank.feature_map import FeatureMap
from ssanova._linalg import Array
from ssanova._spaces.gridded import MOST_AXES, gridded, on_coarse_grid
from ssanova._spaces.knots import BY_BANDWIDTH, Radial
from ssanova._spaces.levels import RandomEffect
from ssanova._spaces.products import eigenvalue_cost, leading_products
from ssanova._spaces.space import Basis, distinct

# The leverage allowed at the edge, for a fit within 0.1 standard errors of the exact one. Products
# bear more, as their edge is judged by the largest of many features. Knots bear less, as their last
# features are smaller than the eigenfunctions that they stand for.
_CURVE, _KNOTS, _ROUGH_PRODUCT, _SMOOTH_PRODUCT = 0.03, 0.02, 0.08, 0.25
_CUBIC = 4  # the decay of a cubic spline; anything less counts as rough
# The width in log j of the edge. Knots use only its start: a sample of the sites ordered their
# features, and the very last are those that happen to be small there, but are not at other sites.
_EDGE, _EDGE_OF_KNOTS = 0.5, 0.15

# The first ranks suffice for a curve of a few bends. They decide only how many passes a fit takes.
_FIRST_MAIN, _FIRST_IN_PRODUCT = 24, 10
_PER_DIMENSION = 3  # their multiple for each further smooth marginal, and for a rough one
_SURFACE_ROWS, _SURFACE_POWER = (150, 22_500), 0.3  # between these, a surface's grows as n to that
_SURFACE_IN_PRODUCT = 0.4  # of that, if it multiplies more; as for a curve, it is then smoother
_CURVE_ROWS = (1_500, 10_000)  # between these, a cubic curve's grows as its degrees of freedom do
_FEW_ROWS = 200  # up to which features are cheap: all for a main effect, double for others
_FIRST_MOST, _FIRST_LEAST = 200, 3  # the limits of a first rank
_FIRST_FEATURES = 1_000  # of one subspace, however many levels its factors have
# Most terms of a wide model need few features or none. So its first ranks shrink towards this
# total, down to this share of themselves. All pairs of eight inputs then take a fifth of the time.
_FIRST_IN_ALL, _FIRST_SHARE = 500, 0.3

_GRIDDED_ROWS = 20_000  # from which a surface's passes cost more than putting it on a grid
_THIRD_AXIS = 12  # the multiple of those rows if it has three coordinates
_TAIL_POINTS = 8  # that stand for the rows beyond each end of a sample
_MOST_GROWTH = 4  # at once, as a θ that was found with too few features is a poor guide
_WIDER = 8  # the multiple of a smooth product's rank that does not count as its tail


def _growth(n: float, between: tuple[int, int], power: float) -> float:
    """Return a factor that starts at one, and grows as n to a power between two sizes."""
    return (min(max(n, between[0]), between[1]) / between[0]) ** power


def _with_tails(
    x: Array, weights: Array, extent: tuple[float, float], n: int
) -> tuple[Array, Array]:
    """Add points for the rows beyond each end of a sample, with a density that falls exponentially.

    Features that did not allow for those rows would be large there, and seem never to be enough.
    """
    steps = np.linspace(0, 1, _TAIL_POINTS + 1)[1:]
    tails = [end + steps * (far - end) for end, far in zip((x.min(), x.max()), extent, strict=True)]
    shares = weights.mean() * (len(x) / n) ** steps
    return np.concatenate([x, *np.clip(tails, *extent)]), np.concatenate([weights, shares, shares])


@dataclass(frozen=True)
class _Shape:
    """A subspace's marginals: those that are truncated, and the number of products of the rest.

    ``groups`` counts the levels of a random effect that share one set of features, and is else one.
    """

    truncated: tuple[int, ...]
    decays: tuple[float, ...]
    limits: tuple[int, ...]
    copies: int
    on_knots: bool
    groups: int

    @property
    def full(self) -> int:
        return min(prod(self.limits), 10**9)

    @property
    def is_smooth_curve(self) -> bool:
        return len(self.decays) == 1 and self.decays[0] >= _CUBIC and not self.on_knots

    @property
    def is_smooth_product(self) -> bool:
        return len(self.decays) > 1 and min(self.decays) >= _CUBIC

    @property
    def tolerance(self) -> float:
        if len(self.decays) > 1:
            return _SMOOTH_PRODUCT if self.is_smooth_product else _ROUGH_PRODUCT
        return _KNOTS if self.on_knots else _CURVE

    def leading(self, size: int) -> tuple[Array, Array]:
        return leading_products(self.decays, self.limits, int(size))


class Truncation:
    """Builds the feature map of any ranks for one data set, and judges the ranks of a fit.

    With ``one_level``, a map has the features of a single level of each random effect. Those
    of the ``smoothed`` marginals, which are surfaces, have bounded second derivatives.
    """

    def __init__(
        self, data: Dataset, one_level: bool = False, smoothed: Sequence[int] = ()
    ) -> None:
        self._one_level, self._smoothed = one_level, smoothed
        self._extent = data.summary.extent
        self.design, self.null_triangle, self._n = data.design, data.null_triangle, data.n
        self._samples: dict[int, tuple[Array, Array]] = {}
        self._bases: dict[tuple[int, int], Basis] = {}
        used = {index for part in self.design.subspaces for index, _ in part.pieces}
        for index in used:
            marginal, summary = self.design.marginals[index], data.summary
            x, weights = marginal.values(summary.points), summary.weights
            if marginal.space.dimension:  # whose features need no sample
                x, weights = x[:1], weights[:1]
            elif marginal.space.decay and x.ndim == 1 and not summary.is_whole:
                x, weights = _with_tails(x, weights, self._extent.ranges[marginal.keys[0]], data.n)
            self._samples[index] = distinct(x, weights) if marginal.space.decay else (x, weights)
        self.shapes = [self._shape(part.pieces) for part in self.design.subspaces]
        self.is_truncated = np.array([bool(shape.truncated) for shape in self.shapes], dtype=bool)
        self.tolerances = np.array([shape.tolerance for shape in self.shapes])
        self.copies = np.array([shape.copies for shape in self.shapes], dtype=int)
        self.groups = np.array([shape.groups for shape in self.shapes], dtype=int)

    def _is_shared(self, index: int) -> bool:
        return self._one_level and isinstance(self.design.marginals[index].space, RandomEffect)

    def _given(self, index: int) -> int:
        """Return how many features a marginal has if the data have no say in that, or zero."""
        space = self.design.marginals[index].space
        return space.dimension if space.knots is None else len(space.knots)

    def _shape(self, pieces: tuple[tuple[int, bool], ...]) -> _Shape:
        truncated, copies, groups = [], 1, 1
        for index, penalised in pieces:
            space = self.design.marginals[index].space
            if penalised and space.decay:
                truncated.append(index)
            elif self._is_shared(index):
                groups = space.count
            else:
                copies *= space.count if penalised else len(space.null_names)
        decays = tuple(self.design.marginals[index].space.decay for index in truncated)
        limits = tuple(self._given(index) or len(self._samples[index][0]) for index in truncated)
        on_knots = any(self.design.marginals[index].stacked for index in truncated)
        return _Shape(tuple(truncated), decays, limits, copies, on_knots, groups)

    def bounded(self, ranks: Array) -> Array:
        """Return whole ranks that are no more than each subspace has."""
        return np.minimum(ranks, [shape.full for shape in self.shapes]).astype(int)

    def features(self, ranks: Array) -> int:
        """Return the number of features in all."""
        return sum(shape.copies * int(size) for shape, size in zip(self.shapes, ranks, strict=True))

    def _first_rank(self, part: Part, shape: _Shape, passes_once: bool, is_sparing: bool) -> int:
        """Return a subspace's first rank: more for a main effect and for more dimensions."""
        main_effect, few_rows = len(part.pieces) == 1, self._n <= _FEW_ROWS and not is_sparing
        given = main_effect and self._given(part.pieces[0][0])
        if given or (main_effect and shape.copies * shape.groups == 1 and few_rows):
            return shape.full
        dimensions = max(len(shape.decays) - 1, 0) + (min(shape.decays, default=_CUBIC) < _CUBIC)
        rank = (_FIRST_MAIN if main_effect else _FIRST_IN_PRODUCT) * _PER_DIMENSION**dimensions
        if len(shape.decays) == 2:
            share = _SURFACE_IN_PRODUCT if len(part.pieces) > 2 else 1
            rank = int(rank * max(share * _growth(self._n, _SURFACE_ROWS, _SURFACE_POWER), 1))
        elif passes_once and not dimensions:
            per_level = self._n / (shape.copies * shape.groups)
            rank = int(rank * _growth(per_level, _CURVE_ROWS, 1 / _CUBIC))
        shared = max(_FIRST_FEATURES // shape.copies, _FIRST_LEAST)
        return min(rank * (2 if few_rows else 1), _FIRST_MOST, shared)

    def first_ranks(self, passes_once: bool = False, is_sparing: bool = False) -> Array:
        """Return the ranks to try before anything is known of θ.

        If a fit ``passes_once`` over the rows, too few would double its time, so it gets more.
        Few rows get more too, unless the fit ``is_sparing``, as one of several predictors must be.
        """
        pairs = zip(self.design.subspaces, self.shapes, strict=True)
        wanted = [self._first_rank(part, shape, passes_once, is_sparing) for part, shape in pairs]
        ranks = self.bounded(np.array(wanted))
        may_grow = (ranks < [shape.full for shape in self.shapes]) & (self.groups == 1)
        share = np.clip(_FIRST_IN_ALL / max(self.features(ranks * may_grow), 1), _FIRST_SHARE, 1)
        fewer = np.maximum(np.ceil(share * ranks), np.minimum(ranks, _FIRST_LEAST))
        return np.where(may_grow, fewer, ranks).astype(int)

    def feature_map(self, ranks: Array) -> FeatureMap:
        """Return the features of these ranks, with each marginal's basis as large as they need."""
        leading = [shape.leading(size)[0] for shape, size in zip(self.shapes, ranks, strict=True)]
        needed = dict.fromkeys(self._samples, 1)
        for shape, indices in zip(self.shapes, leading, strict=True):
            for index, row in zip(shape.truncated, indices, strict=True):
                needed[index] = max(needed[index], int(row.max()) + 1)
        bases: list[Basis | None] = [None] * len(self.design.marginals)
        for index, rank in needed.items():
            if (index, rank) not in self._bases:
                self._bases[index, rank] = self._basis(index, rank)
            bases[index] = self._bases[index, rank]
        choices = [self._choices(i, indices, bases) for i, indices in enumerate(leading)]
        wider = [
            self._choices(i, shape.leading(_WIDER * ranks[i])[0], bases)
            if shape.is_smooth_product
            else choices[i]
            for i, shape in enumerate(self.shapes)
        ]
        return FeatureMap(
            self.design, self.null_triangle, tuple(bases), tuple(choices), tuple(wider)
        )

    def _basis(self, index: int, rank: int) -> Basis:
        """Put a surface on a grid, to smooth it or if a pass over the rows is most of the work."""
        marginal, (x, weights) = self.design.marginals[index], self._samples[index]
        space = RandomEffect(1) if self._is_shared(index) else marginal.space
        axes = len(marginal.keys)
        wants_grid = index in self._smoothed or self._n >= _GRIDDED_ROWS * _THIRD_AXIS ** (axes - 2)
        if not (wants_grid and isinstance(space, Radial) and 1 < axes <= MOST_AXES):
            return space.basis(x, weights, rank)
        basis = space.basis(x, weights, rank, BY_BANDWIDTH)  # a grid cannot follow outlying knots
        extents = [self._extent.ranges[key] for key in marginal.keys]
        if index in self._smoothed:
            return on_coarse_grid(basis, extents)
        return gridded(basis, x, extents, self._n)

    def _choices(self, i: int, leading: Array, bases: list) -> Array:
        """Cross the leading products with every feature of the marginals that are kept whole."""
        shape, pieces = self.shapes[i], self.design.subspaces[i].pieces
        available = np.array([bases[index].rank for index in shape.truncated], dtype=int)
        leading = leading[:, np.all(leading < available[:, None], axis=0)]
        nulls = {index: len(self.design.marginals[index].space.null_names) for index, _ in pieces}
        whole = {
            index: bases[index].rank if penalised else nulls[index]
            for index, penalised in pieces
            if index not in shape.truncated
        }
        grid = np.indices([*whole.values(), leading.shape[1]]).reshape(len(whole) + 1, -1)
        rows = dict(zip(whole, grid[:-1], strict=True))
        rows |= zip(shape.truncated, leading[:, grid[-1]], strict=True)
        return np.array([rows[index] + nulls[index] * penalised for index, penalised in pieces])

    def edge(self, features: FeatureMap, ranks: Array, squares: Array) -> Array:
        """Return the leverage per unit θ at each subspace's edge, given each feature's z'z."""
        edges = np.zeros(len(ranks))
        for i, sizes in enumerate(np.split(squares, np.cumsum(features.ranks))[:-1]):
            shape, pieces = self.shapes[i], [index for index, _ in self.design.subspaces[i].pieces]
            if ranks[i] == shape.full:
                continue
            costs = np.zeros(len(sizes))
            for index, decay in zip(shape.truncated, shape.decays, strict=True):
                nulls = len(self.design.marginals[index].space.null_names)
                costs += eigenvalue_cost(features.choices[i][pieces.index(index)] - nulls, decay)
            last = costs >= costs.max() - _EDGE * min(shape.decays)
            if shape.on_knots and len(shape.decays) == 1:
                last &= costs <= costs[last].min() + _EDGE_OF_KNOTS * shape.decays[0]
            edges[i] = np.max((sizes * np.exp(costs - shape.leading(ranks[i])[1][-1]))[last])
        return edges

    def depth(self, cells: Array) -> Array:
        """Return the rank at which each subspace can tell so many equal cells apart.

        A product keeps the features whose indices have the smallest product. About c log c of them
        come before the last of a square of c.
        """
        further = np.array([max(len(shape.decays) - 1, 0) for shape in self.shapes])
        return (cells * np.maximum(0.7 * np.log1p(cells), 1) ** further).astype(int)

    def grown(self, ranks: Array, excess: Array) -> Array:
        """Return ranks that should lower the leverage at each edge by the factor ``excess``."""
        ranks = ranks.copy()
        for i in np.flatnonzero(excess > 1):
            costs = self.shapes[i].leading(_MOST_GROWTH * ranks[i])[1]
            ranks[i] = np.searchsorted(costs, costs[ranks[i] - 1] + np.log(excess[i])) + 1
        return self.bounded(ranks)
