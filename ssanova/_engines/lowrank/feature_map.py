"""The features of a design: S, then for each subspace some products of marginal features."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from math import prod

import numpy as np

from ssanova._data.rows import Columns, Lag, Rows, apply, count, join, take
from ssanova._design.design import Design, Selection
from ssanova._engines.lowrank.patches import Block, Patch
from ssanova._engines.lowrank.products import Product, localise
from ssanova._linalg import Array, slices, solve_lower
from ssanova._messages import advance
from ssanova._spaces.space import Basis

_PATCH_DOUBLES = 2**20
_HEAD_ROWS = 1_000  # enough to see which inputs move slowly


@dataclass(frozen=True)
class FeatureMap:
    """The columns [S R⁻¹, Z_1, ..., Z_k], where Z_i Z_i' ≈ Q_i and R is the ``null_triangle``.

    Attributes
    ----------
    bases : by marginal; None where no subspace uses it.
    choices : for each subspace, the marginal features (marginals, rank) of each of its features.
    wider_choices : the same, with more products of cubic splines; see ``wider``.
    """

    design: Design
    null_triangle: Array
    bases: tuple[Basis | None, ...]
    choices: tuple[Array, ...]
    wider_choices: tuple[Array, ...]

    @cached_property
    def ranks(self) -> Array:
        return np.array([choice.shape[1] for choice in self.choices], dtype=int)

    @cached_property
    def width(self) -> int:
        return len(self.null_triangle) + int(self.ranks.sum())

    @cached_property
    def wider(self) -> "FeatureMap":
        """The map whose remainder is the tail that counts as unexplained variance.

        It counts the products just past the edge as explained. Where inputs are correlated they are
        large at outlying rows, but there the features that are kept can stand in for them.
        """
        return replace(self, choices=self.wider_choices)

    def basis(self, marginal: int) -> Basis:
        basis = self.bases[marginal]
        assert basis is not None
        return basis

    def mask(self, selection: Selection) -> Array:
        """Mark the features, among the Z_i, of the selected subspaces."""
        chosen = [part.name in selection for part in self.design.subspaces]
        return np.repeat(np.array(chosen, dtype=bool), self.ranks)

    @cached_property
    def products(self) -> list[Product]:
        products, start = [], len(self.null_triangle)
        pairs = zip(self.design.subspaces, self.choices, strict=True)
        for marginals, group in groupby(pairs, key=lambda pair: pair[0].marginals):
            parts, choices = zip(*group, strict=True)
            joined = np.hstack(choices)
            features = np.arange(start, start + joined.shape[1])
            products.append(
                Product(
                    marginals,
                    tuple(map(self.basis, marginals)),
                    joined,
                    features,
                    frozenset(p.name for p in parts),
                )
            )
            start += len(features)
        return products

    def _selected(self, selection: Selection) -> list[Product]:
        return [product for product in self.products if product.names & selection]

    def patch(self, columns: Columns, selection: Selection, *more: Block) -> Patch:
        """Evaluate the selected columns of S, and every term with a selected subspace."""
        products = self._selected(selection)
        local = {i: localise(basis, x) for i, (basis, x) in self._inputs(products, columns).items()}
        S = solve_lower(self.null_triangle.T, self.design.null(columns, selection).T)
        blocks = [product.block(local) for product in products]
        return Patch([Block(S, None, np.arange(len(S))), *blocks, *more])

    def _inputs(self, products: list[Product], columns: Columns) -> dict[int, tuple[Basis, Array]]:
        used = {index for product in products for index in product.marginals}
        return {i: (self.basis(i), self.design.marginals[i].values(columns)) for i in used}

    def runs(
        self, columns: Columns, selection: Selection, only: set[int] | None = None
    ) -> Iterator[tuple[Array | slice, Columns]]:
        """Cut the points into runs that make small patches; yield their positions and inputs.

        ``only`` names the marginals that may be cut, if not all.
        """
        size = count(columns)
        cuts, longest = self._plan(self._selected(selection), size, only)
        if not cuts:
            yield from ((run, take(columns, run)) for run in slices(size, longest))
            return
        cell = np.zeros(size, dtype=np.uint16)
        for index, pieces in cuts.items():
            x, basis = self.design.marginals[index].values(columns), self.basis(index)
            position = np.concatenate([basis.first(x[some]) for some in slices(size, 2**14)])
            cell *= pieces
            cell += _pieces(position, pieces)
        order = np.argsort(cell, kind="stable")
        ends = np.cumsum(np.bincount(cell))
        for start, stop in zip([0, *ends[:-1]], ends, strict=True):
            for run in slices(stop - start, longest):
                positions = order[start:stop][run]
                yield positions, take(columns, positions)

    def _plan(
        self, products: list[Product], size: int, only: set[int] | None
    ) -> tuple[dict[int, int], int]:
        """Choose how many pieces to cut which marginals into, and the longest run.

        Cutting makes patches lower but more numerous. Double one marginal's pieces at a time,
        whichever leaves the fewest raw functions, and keep the plan that a rough model of the time
        favours.
        """
        bands = {index: self.basis(index).band for p in products for index in p.marginals}
        sparse = {
            index for index in bands if self.basis(index).loadings is None and bands[index][1] > 32
        }

        def forecast(cuts: dict[int, int]) -> tuple[float, float, float]:
            """Return the time in flops, the height, and the height were no term ever dense."""
            rows = max(size / prod(cuts.values()), 1)
            used = {
                index: min(total / cuts.get(index, 1) + band - 1, band * rows, total)
                for index, (band, total) in bands.items()
            }
            live = [
                len(p.features) * prod(used[i] / bands[i][1] for i in sparse & {*p.marginals})
                for p in products
            ]
            raw = [prod(used[i] for i in p.marginals) for p in products]
            heights = np.minimum(live, raw)
            height = len(self.null_triangle) + 1 + heights.sum()
            per_patch = 4e7 + sum(live) * (
                2 * np.dot(heights, live) + 300 * bool(sparse) * sum(live)
            )
            return size * height * (height + 150) + size / rows * per_patch, height, sum(raw)

        best = cuts = dict[int, int]()
        while 32 * prod(cuts.values()) <= min(size, 2**19):
            options = [
                cuts | {index: 2 * cuts.get(index, 1)}
                for index, (band, total) in bands.items()
                if band < total and cuts.get(index, 1) < total and (only is None or index in only)
            ]
            if not options:
                break
            cuts = min(options, key=lambda cuts: forecast(cuts)[2])
            best = min(best, cuts, key=forecast)
        return best, max(int(_PATCH_DOUBLES / forecast(best)[1]), 256)

    def evaluate(self, columns: Columns, selection: Selection, coefficients: Array) -> Array:
        """Return the Z_i of the terms with a selected subspace, times their coefficients."""
        values, products = np.zeros(count(columns)), self._selected(selection)
        tables = [product.table(coefficients) for product in products]
        height = max(product.height for product in products)
        for block in slices(len(values), max(_PATCH_DOUBLES // 8 // height, 256)):
            advance("predictions")
            inputs = self._inputs(products, take(columns, block))
            raw = {index: basis.raw(x) for index, (basis, x) in inputs.items()}
            for product, table in zip(products, tables, strict=True):
                if table is None:
                    local = {index: localise(*inputs[index]) for index in product.marginals}
                    values[block] += Patch([product.block(local)]).times(coefficients)
                else:
                    values[block] += product.look_up(table, raw)
        return values

    def observations(
        self, rows: Rows, y: Array | None = None
    ) -> Iterator[tuple[Array | slice, Patch]]:
        """Yield patches of the observations with their positions, and with y as a last feature."""
        everything = self.design.everything

        def response(positions: Array | slice) -> list[Block]:
            return [] if y is None else [Block(y[positions][None], None, np.array([self.width]))]

        if rows.lag is not None and rows.lag.carry is not None:
            yield from self._differences(rows, rows.lag, y)
            return
        if rows.operator is None:
            for positions, some in self.runs(rows.columns, everything):
                yield positions, self.patch(some, everything, *response(positions))
            return
        for block in slices(len(rows), 4096):
            part = rows.take(block)
            Z = np.zeros((len(part), self.width))
            for positions, some in self.runs(part.columns, everything):
                Z += apply(
                    part.operator[:, positions], self.patch(some, everything).dense(self.width).T
                )
            yield block, Patch([Block(Z.T, None, np.arange(self.width)), *response(block)])

    def _slow_marginals(self, columns: Columns, earlier: Columns) -> set[int]:
        """Return the marginals in which most points share raw functions with their predecessor."""
        inputs = [
            self._inputs(self.products, take(x, np.s_[:_HEAD_ROWS])) for x in (columns, earlier)
        ]
        return {
            index
            for index, (basis, x) in inputs[0].items()
            if np.median(np.abs(basis.first(x) - basis.first(inputs[1][index][1]))) <= 1
        }

    def _differences(
        self, rows: Rows, lag: Lag, y: Array | None
    ) -> Iterator[tuple[Array | slice, Patch]]:
        """Yield the patches of rows that have each lost a multiple of their predecessor.

        Both are evaluated in one patch, so that their difference is exact where they are alike.
        """
        assert lag.carry is not None
        everything, slow = self.design.everything, self._slow_marginals(rows.columns, lag.columns)
        for run, some in self.runs(rows.columns, everything, slow):
            points, places = _with_predecessors(some, take(lag.columns, run))
            blank = Block(np.zeros((1, count(points))), None, np.array([self.width]))
            patch = self.patch(points, everything, *([] if y is None else [blank]))
            patch = patch.differences(places, lag.carry[run])
            if y is not None:
                patch.X[-1] = y[run]
            yield run, patch


def _with_predecessors(points: Columns, earlier: Columns) -> tuple[Columns, Array]:
    """Append each predecessor that is not just the point before. Say where each then is."""
    size = count(points)
    follows = np.arange(size) > 0
    for key, x in points.items():
        follows[1:] &= np.all(x[:-1] == earlier[key][1:], axis=tuple(range(1, x.ndim)))
    apart, places = np.flatnonzero(~follows), np.arange(size) - 1
    places[apart] = size + np.arange(len(apart))
    return join(points, take(earlier, apart)), places


def _pieces(position: Array, pieces: int) -> Array:
    """Group consecutive positions into about equally full pieces."""
    counts = np.bincount(position)
    return ((np.cumsum(counts) - counts) * pieces // len(position)).astype(np.uint16)[position]
