"""The features of a design: S, then for each subspace some products of marginal features."""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import TypeAlias

import numpy as np

from ssanova._data.rows import Columns, Rows, count, take
from ssanova._design.design import Design, Selection
from ssanova._engines.lowrank.compiled import passes as compiled
from ssanova._engines.lowrank.compiled.fixed import FixedColumns
from ssanova._engines.lowrank.compiled.rows import Terms, can_compile
from ssanova._engines.lowrank.products import Product, marginal_features
from ssanova._linalg import Array, matmul, slices, solve_lower
from ssanova._messages import advance
from ssanova._spaces.gridded import GriddedBasis
from ssanova._spaces.space import Basis

_CHUNK_DOUBLES = 2**17  # of the features of a chunk of rows: 1 MiB, for the cache
_FEWEST_ROWS = 2_048  # in a chunk, below which the interpreter takes longer than the cache saves
# A dense pass costs about rows × (features + _ROW_WORK)². From _COMPILED_WORK, a compiled fit takes
# half the time, and a few of them repay the half second that loading numba takes.
_ROW_WORK, _COMPILED_WORK = 150, 1e9
# A family passes over the same rows some ten times, so the last small matrices are kept. They are
# not kept on the map, which lives as long as its result and travels to Dask's workers.
_KEPT_DOUBLES = 2**21
Chunks: TypeAlias = list[tuple[slice, Array]]
_KEPT: deque[tuple["FeatureMap", Columns, Chunks]] = deque(maxlen=2)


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
        """The features of each term, which joins the subspaces that share their marginals."""
        products, start = [], len(self.null_triangle)
        pairs = zip(self.design.subspaces, self.choices, strict=True)
        for marginals, group in groupby(pairs, key=lambda pair: pair[0].marginals):
            parts, choices = zip(*group, strict=True)
            joined = np.hstack(choices)
            features = np.arange(start, start + joined.shape[1])
            bases, names = tuple(map(self.basis, marginals)), frozenset(p.name for p in parts)
            products.append(Product(marginals, bases, joined, features, names))
            start += len(features)
        return products

    def selected(self, selection: Selection) -> list[Product]:
        return [product for product in self.products if product.names & selection]

    def matrix(self, columns: Columns, selection: Selection) -> Array:
        """Return the features (width, points), with zeros for parts that are not selected."""
        X, M = np.empty((self.width, count(columns))), len(self.null_triangle)
        X[:M] = solve_lower(self.null_triangle.T, self.design.null(columns, selection).T)
        products, needed = self.selected(selection), dict[int, int]()
        shared = {
            index
            for product in products
            if len(product.marginals) > 1
            for index in product.marginals
        }
        for product in products:
            for index, choice in zip(product.marginals, product.choices, strict=True):
                if index in shared:
                    needed[index] = max(needed.get(index, 0), choice.max(initial=0) + 1)
        values = {
            index: marginal_features(self.basis(index), self._input(index, columns), np.s_[:most])
            for index, most in needed.items()
        }
        for product in products:
            if not len(product.features):
                continue
            block = X[product.features[0] : product.features[-1] + 1]
            if (first := product.marginals[0]) not in shared:
                x = self._input(first, columns)
                marginal_features(self.basis(first), x, product.choices[0], out=block)
                continue
            values[first].take(product.choices[0], axis=0, out=block, mode="clip")
            for index, choice in zip(product.marginals[1:], product.choices[1:], strict=True):
                block *= values[index][choice]
        if not (mask := self.mask(selection)).all():
            X[M:][~mask] = 0
        return X

    def _input(self, marginal: int, columns: Columns) -> Array:
        return self.design.marginals[marginal].values(columns)

    def chunks(self, size: int) -> list[slice]:
        """Cut some rows into chunks whose features fit the cache."""
        return slices(size, max(_CHUNK_DOUBLES // (self.width + 1), _FEWEST_ROWS))

    def observed(self, rows: Rows) -> Array:
        """Return the features of what some rows observe, (width, rows)."""
        return rows.observe(lambda columns: self.matrix(columns, self.design.everything).T).T

    def in_chunks(self, rows: Rows) -> Iterable[tuple[slice, Array]]:
        """Give each chunk of rows with its `observed` features, which must be left unchanged."""
        if rows.is_direct and (kept := self.kept(rows.columns)):
            return kept
        found = ((chunk, self.observed(rows.take(chunk))) for chunk in self.chunks(len(rows)))
        if not rows.is_direct or len(rows) * self.width > _KEPT_DOUBLES:
            return found
        _KEPT.append((self, rows.columns, kept := list(found)))
        return kept

    def all_kept(self, rows: Rows) -> Array | None:
        """Return the features of all the rows, if they are few enough to keep between passes."""
        if len(rows) * self.width > _KEPT_DOUBLES:
            return None
        return np.hstack([X for _, X in self.in_chunks(rows)])

    def kept(self, columns: Columns) -> Chunks:
        """Return the `matrix` of these very points in chunks, if a recent pass has left it."""
        return next((X for owner, at, X in tuple(_KEPT) if owner is self and at is columns), [])

    @cached_property
    def fixed(self) -> FixedColumns:
        return FixedColumns.of(self.design, self.null_triangle)

    def compiled(self, columns: Columns, selection: Selection) -> Terms | None:
        """Return the selected terms and `fixed` columns for a compiled pass, if it may repay."""
        products = self.selected(selection)
        is_few = count(columns) * (self.width + _ROW_WORK) ** 2 < _COMPILED_WORK
        if is_few or not all(product.is_banded for product in products) or not can_compile():
            return None
        for i in {index for product in products for index in product.marginals}:
            basis = self.bases[i]
            if isinstance(basis, GriddedBasis) and not basis.covers(self._input(i, columns)).all():
                return None
        fixed = self.fixed
        products += [product for product in fixed.factors if product.names & selection]
        return Terms(fixed.dense, products, columns, selection, fixed.whitener, fixed.columns)

    def compiled_squares(self, rows: Rows, selection: Selection) -> Terms | None:
        """Return the `compiled` terms for what rows observe, if their squares come quicker so."""
        terms = self.compiled(rows.columns, selection) if rows.operator is None else None
        terms = terms and replace(terms, lag=None if rows.is_direct else rows.lag)
        dense = len(rows) * self.width * (self.width / 2 + _ROW_WORK)
        return terms if terms and compiled.work(terms) < dense else None

    def evaluate(self, columns: Columns, selection: Selection, coefficients: Array) -> Array:
        """Return the Z_i of the terms with a selected subspace, times their coefficients."""
        values, products = np.zeros(count(columns)), self.selected(selection)
        tables = [table for each in products if (table := each.table(coefficients)) is not None]
        if len(tables) < len(products):
            for chunk in self.chunks(len(values)):
                values[chunk] = matmul(coefficients, self.matrix(take(columns, chunk), selection))
            return values
        height = max(product.height for product in products)
        used = {i for product in products for i in product.marginals}
        for chunk in slices(len(values), max(_CHUNK_DOUBLES // height, _FEWEST_ROWS // 8)):
            advance("predictions")
            some = take(columns, chunk)
            raw = {index: self.basis(index).raw(self._input(index, some)) for index in used}
            for product, table in zip(products, tables, strict=True):
                values[chunk] += product.look_up(table, raw)
        return values
