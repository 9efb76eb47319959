"""The design: S and the subspaces as tensor products of marginals, at any inputs."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from math import comb
from typing import TypeAlias

import numpy as np
import scipy.linalg

from ssanova._data.rows import Columns, Rows, count, take
from ssanova._data.schema import Schema
from ssanova._design.marginals import Marginal
from ssanova._formula.parser import find_term
from ssanova._linalg import Array, matmul, row_products, slices
from ssanova._spaces.levels import RandomEffect
from ssanova._spaces.parametric import Coded

# A marginal's index, and whether its penalised part is meant.
Piece: TypeAlias = tuple[int, bool]
# The names of some parts of a design.
Selection: TypeAlias = frozenset[str]

_MANY_COLUMNS = 6  # of a factor, from which it is quicker to work with its levels


@dataclass(frozen=True)
class Part:
    """A tensor product of pieces: a subspace, a block of columns of S, or an offset."""

    name: str
    term: str
    pieces: tuple[Piece, ...]
    columns: tuple[str, ...] = ()

    @property
    def marginals(self) -> tuple[int, ...]:
        """The indices of its marginals. All parts of a term, or of one by= level, share them."""
        return tuple(index for index, _ in self.pieces)


def _as_linear(part: Part) -> str:
    """Return the name of a part with "linear" in place of "polynomial"."""
    return part.term + part.name.removeprefix(part.term).replace("polynomial", "linear")


@dataclass(frozen=True)
class Correlated:
    """Random intercepts and slopes of one grouping, each a subspace, that may correlate.

    Their columns times the ``whitener`` are orthonormal over the rows. In those columns, their
    covariance is σ² R diag(θ) R' for a rotation R. So their θ_i belong to principal axes.
    """

    subspaces: tuple[int, ...]
    whitener: Array

    @property
    def n_angles(self) -> int:
        """The number of angles that set R."""
        return comb(len(self.subspaces), 2)


@dataclass(frozen=True)
class Prepared:
    """Inputs in the form that the kernel of each piece reads, with the points on the last axis."""

    arrays: dict[Piece, Array]

    def __getitem__(self, index: object) -> "Prepared":
        """Index the points, as in ``[:, None]``."""
        index = index if isinstance(index, tuple) else (index,)
        return Prepared({piece: x[(slice(None), *index)] for piece, x in self.arrays.items()})


@dataclass(frozen=True)
class Design:
    """The marginals of a formula, as the data set them, and its parts. It holds no rows.

    ``fixed`` are the blocks of columns of S, and ``subspaces`` are the penalised parts, each with a
    smoothing parameter.
    """

    schema: Schema
    marginals: tuple[Marginal, ...]
    fixed: tuple[Part, ...]
    subspaces: tuple[Part, ...]
    offsets: tuple[Part, ...]
    correlated: tuple[Correlated, ...] = ()
    centres: Array | None = None  # taken from the columns of S, where η has no level of its own

    @property
    def parts(self) -> tuple[Part, ...]:
        return (*self.fixed, *self.subspaces, *self.offsets)

    @cached_property
    def everything(self) -> Selection:
        return frozenset(part.name for part in self.parts)

    @property
    def terms(self) -> list[str]:
        """The labels of the terms, with any intercept first and with the offsets."""
        formula = self.schema.formula
        return ["Intercept"] * formula.intercept + [term.label for term in formula.terms]

    @cached_property
    def column_names(self) -> list[str]:
        return [name for part in self.fixed for name in part.columns]

    @cached_property
    def column_terms(self) -> Array:
        """The label of the term of each column of S."""
        return np.array([part.term for part in self.fixed for _ in part.columns], dtype=object)

    @cached_property
    def units(self) -> Array:
        """The matrix that takes the coefficients of S to the data's units."""
        blocks = [
            reduce(np.kron, [self.marginals[index].space.null_units for index, _ in part.pieces])
            for part in self.fixed
        ]
        return scipy.linalg.block_diag(np.empty((0, 0)), *blocks)

    @cached_property
    def wide_factors(self) -> tuple[Part, ...]:
        """The blocks of S that have many columns, all of which code only factors."""
        return tuple(
            part
            for part in (self.fixed if self.centres is None else ())
            if len(part.columns) >= _MANY_COLUMNS
            and all(isinstance(self.marginals[index].space, Coded) for index in part.marginals)
        )

    def grouping_of(self, part: Part) -> int | None:
        """Return the marginal that names the groups of a random effect, if the part is one."""
        groups = (i for i, _ in part.pieces if isinstance(self.marginals[i].space, RandomEffect))
        return next(groups, None)

    def decays(self, part: Part) -> bool:
        """Whether a part has a marginal whose eigenvalues fall, as those of a spline do."""
        return any(self.marginals[index].space.decay for index in part.marginals)

    def select(self, terms: Iterable[str]) -> Selection:
        """Return the parts of the terms that these spellings name."""
        labels = {find_term(self.schema.formula, spelling) for spelling in terms}
        return frozenset(part.name for part in self.parts if part.term in labels)

    def without(self, labels: Collection[str]) -> "Design":
        """Return the design less some terms. The rest keep the coding that they had beside them.

        None of them may be `Correlated`.
        """
        fixed, subspaces = (
            tuple(part for part in parts if part.term not in labels)
            for parts in (self.fixed, self.subspaces)
        )
        terms = tuple(term for term in self.schema.formula.terms if term.label not in labels)
        schema = replace(self.schema, formula=replace(self.schema.formula, terms=terms))
        places = np.cumsum([part.term not in labels for part in self.subspaces]) - 1
        correlated = tuple(
            replace(each, subspaces=tuple(places[[*each.subspaces]].tolist()))
            for each in self.correlated
        )
        kept = [term not in labels for term in self.column_terms]
        centres = None if self.centres is None else self.centres[kept]
        return Design(schema, self.marginals, fixed, subspaces, self.offsets, correlated, centres)

    def subspaces_named(self, name: str) -> list[int]:
        """Return the subspace of this name, or those of the term that it spells."""
        names = [part.name for part in self.subspaces]
        # Released programs know the polynomial part of a thin plate by the word "linear".
        for spellings in (names, [_as_linear(part) for part in self.subspaces]):
            if name in spellings:
                return [spellings.index(name)]
        selection = self.select([name])
        return [i for i, part_name in enumerate(names) if part_name in selection]

    def keys(self, selection: Collection[str]) -> list[str]:
        """Return the variables that some parts read."""
        used = [index for part in self.parts if part.name in selection for index, _ in part.pieces]
        return list(dict.fromkeys(key for index in used for key in self.marginals[index].keys))

    def columns_read(self, selection: Collection[str]) -> list[str]:
        """Return the data's columns that some parts read."""
        return self.schema.columns(self.keys(selection))

    def _product(self, part: Part, columns: Columns) -> Array:
        marginals = [self.marginals[index] for index, _ in part.pieces]
        return reduce(row_products, [m.space.null(m.values(columns)).T for m in marginals])

    def null(self, columns: Columns, selection: Collection[str] | None = None) -> Array:
        """Return S, (n, M), with zeros in the columns of parts that are not selected."""
        S, start = np.zeros((len(self.column_names), count(columns))), 0
        for part in self.fixed:
            if selection is None or part.name in selection:
                span = np.s_[start : start + len(part.columns)]
                S[span] = self._product(part, columns)
                if self.centres is not None:
                    S[span] -= self.centres[span, None]
            start += len(part.columns)
        return S.T

    def offset(self, columns: Columns, selection: Collection[str] | None = None) -> Array:
        """Return the sum of the selected offsets at each point."""
        total = np.zeros(count(columns))
        for part in self.offsets:
            if selection is None or part.name in selection:
                total += self._product(part, columns)[0]
        return total

    def less_offset(self, rows: Rows) -> Array:
        """Return the part of the response that is left to fit."""
        return rows.y - rows.observe(self.offset) if self.offsets else rows.y

    def fixed_values(
        self, columns: Columns, d: Array, selection: Collection[str] | None = None
    ) -> Array:
        """Return Sd plus the offset, without ever holding all of S."""
        values = np.empty(count(columns))
        for block in slices(len(values), max(2**17 // (len(d) + 1), 1024)):
            some = take(columns, block)
            values[block] = matmul(self.null(some, selection), d) + self.offset(some, selection)
        return values

    def prepare(self, columns: Columns, subspaces: Iterable[int]) -> Prepared:
        """Return some points in the form that the kernels of these subspaces read."""
        pieces = {piece for i in subspaces for piece in self.subspaces[i].pieces}
        return self.prepare_pieces(columns, pieces)

    def prepare_pieces(self, columns: Columns, pieces: Iterable[Piece]) -> Prepared:
        """Return some points in the form that the kernels of these pieces read."""
        arrays = {}
        for index, penalised in pieces:
            space, x = self.marginals[index].space, self.marginals[index].values(columns)
            arrays[index, penalised] = space.prepare(x) if penalised else space.null(x).T
        return Prepared(arrays)

    def kernels(self, a: Prepared, b: Prepared, subspaces: Iterable[int]) -> Iterable[Array]:
        """Yield the kernel of each subspace, broadcasting a against b. Do not write to them."""
        known: dict[Piece, Array] = {}

        def marginal_kernel(piece: Piece) -> Array:
            if piece not in known:
                x, y = a.arrays[piece], b.arrays[piece]
                if piece[1]:
                    known[piece] = self.marginals[piece[0]].space.kernel(x, y)
                else:
                    known[piece] = x[0] * y[0] if len(x) == 1 else np.einsum("i...,i...->...", x, y)
            return known[piece]

        for i in subspaces:
            yield reduce(np.multiply, map(marginal_kernel, self.subspaces[i].pieces))

    def active(self, theta: Array, selection: Collection[str]) -> list[int]:
        """Return the selected subspaces that have θ_i > 0."""
        return [i for i, part in enumerate(self.subspaces) if theta[i] and part.name in selection]

    def combined_kernel(
        self, a: Prepared, b: Prepared, theta: Array, subspaces: list[int]
    ) -> Array:
        """Return Σ θ_i R_i over some subspaces, of which there must be at least one."""
        kernels = self.kernels(a, b, subspaces)
        return reduce(np.add, (theta[i] * R for i, R in zip(subspaces, kernels, strict=True)))
