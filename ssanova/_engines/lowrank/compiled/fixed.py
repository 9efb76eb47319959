"""The columns of S as a compiled pass takes them.

Whitening would fill the columns of a factor, which would then cost the square of their number at
each row. So a factor of many levels is summed by its indicators, as a term is, and is whitened
afterwards. The other columns are whitened row by row, since squaring them first would lose digits.
"""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ssanova._data.rows import Columns, count
from ssanova._design.design import Design, Part
from ssanova._engines.lowrank.products import LARGEST_TABLE, Product
from ssanova._linalg import Array, matmul, qr_triangle, solve_lower
from ssanova._spaces.parametric import Coded


def _as_product(design: Design, part: Part, start: int) -> Product | None:
    """Return the term of a part that has many columns and only factors."""
    spaces = [design.marginals[index].space for index in part.marginals]
    coded = [space for space in spaces if isinstance(space, Coded)]
    cells = prod(len(space.coding) for space in coded)
    if part not in design.wide_factors or cells > LARGEST_TABLE:
        return None
    choices = np.indices([len(space.null_names) for space in coded]).reshape(len(coded), -1)
    bases, columns = tuple(space.levels for space in coded), start + np.arange(len(part.columns))
    return Product(part.marginals, bases, choices, columns, frozenset([part.name]))


@dataclass(frozen=True)
class FixedColumns:
    """S as some ``factors`` and the rest, which are the ``columns`` that ``dense`` has as its S.

    Attributes
    ----------
    whitener : makes the dense columns orthonormal among themselves.
    mixing : (M, M) takes those and the factors' columns to S R⁻¹. None if there are no factors.
    """

    factors: list[Product]
    dense: Design
    columns: Array
    whitener: Array
    mixing: Array | None

    @classmethod
    def of(cls, design: Design, R: Array) -> "FixedColumns":
        """Divide a design's S, whose triangle is R."""
        factors, dense, columns, start = [], [], list[int](), 0
        for part in design.fixed:
            if factor := _as_product(design, part, start):
                factors.append(factor)
            else:
                dense.append(part)
                columns += range(start, start + len(part.columns))
            start += len(part.columns)
        dense_R, mixing = R, None
        if factors:
            dense_R, mixing = qr_triangle(R[:, columns]), np.eye(len(R))
            mixing[np.ix_(columns, columns)] = dense_R
            mixing = solve_lower(R.T, mixing.T).T
        whitener = solve_lower(dense_R.T, np.eye(len(dense_R))).T
        rest = replace(design, fixed=tuple(dense))
        return cls(factors, rest, np.array(columns, dtype=int), whitener, mixing)

    def factor_values(self, points: Columns, d: Array) -> Array:
        """Return the factors' share of Sd."""
        values = np.zeros(count(points))
        for factor in self.factors:
            table = factor.table(d)
            assert table is not None
            values += table[tuple(self.dense.marginals[i].values(points) for i in factor.marginals)]
        return values

    def mixed(self, A: Array, back: bool = False) -> Array:
        """Take cross-products to those of S R⁻¹, or a quadratic form in S R⁻¹ ``back``."""
        if self.mixing is None:
            return A
        B, M, A = self.mixing.T if back else self.mixing, len(self.mixing), A.copy()
        A[:M] = matmul(B.T, A[:M])
        A[:, :M] = matmul(A[:, :M], B)
        return (A + A.T) / 2
