"""Expand the terms of a formula into blocks of S and subspaces."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import product, starmap
from math import prod
from typing import Any

import numpy as np

from ssanova import _limits
from ssanova._data.rows import Source, count
from ssanova._data.schema import ONES, Schema
from ssanova._data.summary import DataSummary
from ssanova._design.by_cells import cells_with_rows
from ssanova._design.collinearity import first_dependent
from ssanova._design.design import Correlated, Design, Part, Piece
from ssanova._design.given_df import require_reachable_df
from ssanova._design.hierarchy import check_terms
from ssanova._design.marginals import Marginal, marginals_of
from ssanova._formula.coding import coding_matrix, full_rank_blocks
from ssanova._formula.names import to_text
from ssanova._formula.terms import Factor, FactorKey, Term, order_of
from ssanova._linalg import Array, qr_triangle, solve_lower
from ssanova._messages import SSANOVAError
from ssanova._spaces.parametric import Coded, Linear

_MOST_CROSSED = 8  # factors in one term; the work of coding it doubles with each


class _Builder:
    """Collects the parts of a design term by term. Parts share the marginals that they use."""

    def __init__(self, schema: Schema, summary: DataSummary, source: Source) -> None:
        self.schema, self.summary, self.source = schema, summary, source
        self.indices: dict[Any, int] = {}
        self.of_factors: dict[FactorKey, dict[str, int]] = {}
        self.marginals: list[Marginal] = []
        self.fixed: list[Part] = []
        self.subspaces: list[Part] = []
        self.offsets: list[Part] = []

    def _register(self, key: Any, marginal: Marginal) -> None:
        self.indices[key] = len(self.marginals)
        self.marginals.append(marginal)

    def _indices(self, factor: Factor) -> dict[str, int]:
        """Return the index of each of a factor's marginals, which are made on first use."""
        if factor.key not in self.of_factors:
            found, first = marginals_of(factor, self.schema, self.summary), len(self.marginals)
            self.of_factors[factor.key] = {name: i for i, name in enumerate(found, first)}
            self.marginals += found.values()
        return self.of_factors[factor.key]

    def _index(self, factor: Factor) -> int:
        return self._indices(factor)[""]

    def _coded_index(self, source: str, reduced: bool) -> int:
        """Return the index of the marginal that codes a variable in a parametric term.

        If ``reduced``, a factor gets contrasts in place of indicators, and a basis that sums to one
        loses its first column.
        """
        variable = self.schema.variables[source]
        if variable.names and reduced:
            if (source, reduced) not in self.indices:
                self._register((source, reduced), Marginal((source,), Linear(variable.names[1:])))
            return self.indices[source, reduced]
        if not variable.is_factor:
            return self._index(Factor("plain", (source,)))
        if (source, reduced) not in self.indices:
            self._require_room(len(variable.levels) - reduced)
            coding = coding_matrix(source, variable.levels, reduced, self.schema.context)
            self._register((source, reduced), Marginal((source,), Coded(*coding)))
        return self.indices[source, reduced]

    def _require_room(self, more: int) -> None:
        """Refuse to add so many columns to S that it would pass its limit."""
        total = more + sum(len(part.columns) for part in self.fixed)
        remedy = "For a factor with many levels, write s(g) or, in a regression, re(g)."
        _limits.require(total, _limits.FIXED_COLUMNS, "Unpenalised columns", remedy)

    def _null_names(self, pieces: tuple[Piece, ...]) -> list[tuple[str, ...]]:
        """Return, for each column of a product of unpenalised pieces, its name in each piece."""
        names = [self.marginals[index].space.null_names for index, _ in pieces]
        self._require_room(prod(map(len, names)))
        return list(product(*names))

    def add_intercept(self) -> None:
        self._register(ONES, Marginal((ONES,), Linear(("",))))
        pieces = ((self.indices[ONES], False),)
        self.fixed.append(Part("Intercept", "Intercept", pieces, ("Intercept",)))

    def add_offset(self, term: Term) -> None:
        self.offsets.append(Part(term.label, term.label, ((self._index(term.factors[0]), False),)))

    def add_parametric(self, term: Term, blocks: list[list[tuple[str, bool]]]) -> None:
        """Add a part of S for each of a term's blocks, as `full_rank_blocks` gives them."""
        for block in blocks:
            pieces = tuple((self._coded_index(*coded), False) for coded in block)
            labels = [self.schema.variables[source].label for source, _ in block]
            columns = tuple(
                ":".join(map(_indexed, labels, names)) for names in self._null_names(pieces)
            )
            self.fixed.append(Part(term.label, term.label, pieces, columns))

    def add_smooth(self, term: Term) -> None:
        """Add a term's parts, for each marginal in turn of a factor that has several."""
        choices = [self._indices(factor).items() for factor in term.factors if factor.kind != "by"]
        for names, indices in (zip(*chosen, strict=True) for chosen in product(*choices)):
            self._add_by_cells(term, [*indices], _indexed("", "".join(names)))

    def _add_by_cells(self, term: Term, indices: list[int], suffix: str) -> None:
        """Add the parts of some marginals; with ``by=``, those of each level or cell in turn."""
        if not (by := term.by):
            self._add_product(term, indices, suffix)
            return
        cells = cells_with_rows(by, self.schema, self.source)
        groups = ":".join(f"re({source})" for source in by)
        remedy = (
            f"For so many levels, write s(x) * {' * '.join(by)} or, in a regression, "
            f"{groups} + {groups}:s(x)."
        )
        _limits.require(len(cells), _limits.SUBSPACES, f"Levels in {term.label}", to_text(remedy))
        for cell in cells:
            codes = list(zip(by, cell, strict=True))
            name = _cell_name([self.schema.variables[key].levels[code] for key, code in codes])
            indicators = starmap(self._indicator, codes)
            self._add_product(term, [*indices, *indicators], f"{suffix}[{name}]")

    def _indicator(self, source: str, code: int) -> int:
        """Return the index of the marginal that is one at a level of a factor, and else zero."""
        if (key := ("level", source, code)) not in self.indices:
            coding = np.eye(len(self.schema.variables[source].levels), 1, -code)
            self._register(key, Marginal((source,), Coded(("",), coding)))
        return self.indices[key]

    def _add_product(self, term: Term, indices: list[int], suffix: str) -> None:
        """Add the parts of a tensor product of marginals.

        Each marginal gives its unpenalised or its penalised piece, in every combination. The
        product of unpenalised pieces alone goes into S, unless the term is selected. Each of the
        others is a subspace.
        """
        spaces, label = [self.marginals[index].space for index in indices], term.label + suffix
        choices = [[False] * bool(s.null_names) + [True] * s.penalised for s in spaces]
        formula = self.schema.formula
        is_selected = (formula.select and not formula.df_of(term)) or term.is_found
        size = prod(map(len, choices)) - (not is_selected and all(False in c for c in choices))
        remedy = "Use fewer or lower interactions, or m=1, which gives one to a term."
        _limits.require(len(self.subspaces) + size, _limits.SUBSPACES, "Subspaces", remedy)
        for chosen in product(*choices):
            pieces = tuple(zip(indices, chosen, strict=True))
            words = ", ".join(
                "smooth" if penalised else "linear" if space.null_degree <= 1 else "polynomial"
                for space, penalised, choice in zip(spaces, chosen, choices, strict=True)
                if len(choice) == 2
            )
            if any(chosen) or is_selected:
                name = _indexed(label, words if size > 1 else "")
                self.subspaces.append(Part(name, term.label, pieces))
            else:
                suffixes = [", ".join(filter(None, names)) for names in self._null_names(pieces)]
                columns = tuple(_indexed(label, suffix) for suffix in suffixes)
                self.fixed.append(Part(_indexed(label, words), term.label, pieces, columns))

    def _single_columns(self, source: str, reduced: bool) -> list[tuple[str, int]]:
        """Return the name and the marginal of each column that codes a variable."""
        whole = self.marginals[index := self._coded_index(source, reduced)]
        if (names := whole.space.null_names) == ("",):
            return [("", index)]
        for j, name in enumerate(names):
            if (key := ("column", index, j)) in self.indices:
                continue
            if isinstance(whole.space, Coded):
                single = Marginal(whole.keys, Coded((name,), whole.space.coding[:, [j]]))
            else:
                single = Marginal(whole.keys, Linear((name,)), column=j - len(names))
            self._register(key, single)
        return [(name, self.indices["column", index, j]) for j, name in enumerate(names)]

    def add_correlated(self, term: Term, blocks: list[list[tuple[str, bool]]]) -> None:
        """Add a subspace for each column of a random term, coded as lme4 codes it."""
        (grouping,) = (self._index(factor) for factor in term.factors if factor.kind == "re")
        for block in blocks:
            for chosen in product(*(self._single_columns(*coded) for coded in block)):
                name = _indexed(term.label, ", ".join(name for name, _ in chosen if name))
                pieces = ((grouping, True), *((index, False) for _, index in chosen))
                self.subspaces.append(Part(name, term.label, pieces))
                _limits.require(len(self.subspaces), _limits.SUBSPACES, "Subspaces", "Use fewer.")


def _indexed(label: str, index: str) -> str:
    return f"{label}[{index}]" if index else label


def _cell_name(levels: Sequence[Any]) -> str:
    """Join levels with colons, so that no two cells share a name."""
    if len(levels) == 1:
        return str(levels[0])
    return ":".join(re.sub(r"[:\\]", r"\\\g<0>", str(level)) for level in levels)


def _sums_to_one(values: Array) -> bool:
    """Whether columns add up to the constant, as those of ``cr(x, df=4)`` do."""
    return values.ndim == 2 and values.shape[1] > 1 and np.allclose(values.sum(axis=1), 1, 0, 1e-12)


def _with_numbers_as_multipliers(schema: Schema) -> Schema:
    """Write ``s(x, by=z)`` as ``z + s(x):z``, now that z is known to be no factor."""
    terms: dict[Any, Term] = {}
    for term in schema.formula.terms:
        if numbers := [schema.variables[k] for k in term.by if not schema.variables[k].is_factor]:
            if len(term.by) > 1:
                raise SSANOVAError(
                    f"In {term.label}, by= crosses factors, but {numbers[0].label} holds "
                    f"{numbers[0].kind}s. If it is a factor, write C({numbers[0].label})."
                )
            z = Factor("plain", term.by)
            terms.setdefault(Term((z,)).key, Term((z,)))
            term = Term(tuple(z if factor.kind == "by" else factor for factor in term.factors))
        terms.setdefault(term.key, term)
    if (ordered := tuple(sorted(terms.values(), key=order_of))) == schema.formula.terms:
        return schema
    return replace(schema, formula=replace(schema.formula, terms=ordered))


def _coded_slopes(group: Sequence[Term], categorical: set[str]) -> dict[Term, Any]:
    """Return the blocks of columns of each term in a correlated group."""
    inner = {term: Term(tuple(f for f in term.factors if f.kind != "re")) for term in group}
    slopes = [term for term in group if inner[term].factors]
    has_intercept = len(slopes) < len(group)
    blocks = full_rank_blocks([inner[term] for term in slopes], has_intercept, categorical)
    return {term: [[]] for term in group} | dict(zip(slopes, blocks, strict=True))


def _correlated(design: Design, group: Sequence[Term], summary: DataSummary) -> Correlated:
    """Find the subspaces of a correlated group, and the matrix that whitens their columns."""
    labels = {term.label for term in group}
    members = [i for i, part in enumerate(design.subspaces) if part.term in labels]
    names = [design.subspaces[i].name for i in members]
    remedy = "Write '||' for effects that do not correlate."
    _limits.require(len(members), _limits.CORRELATED, f"Effects beside {names[0]}", remedy)
    columns = np.ones((count(summary.points), len(members)))
    for column, i in zip(columns.T, members, strict=True):
        for marginal in (design.marginals[index] for index, _ in design.subspaces[i].pieces[1:]):
            column *= marginal.space.null(marginal.values(summary.points))[:, 0]
    R = qr_triangle(np.pad(columns, ((0, len(members)), (0, 0)))) / np.sqrt(len(columns))
    if (j := first_dependent(R)) is not None:
        raise SSANOVAError(
            f"The column of {names[j]} is constant, or collinear with the others before its '|'. "
            "Remove it."
        )
    return Correlated(tuple(members), solve_lower(R.T * np.sign(R.diagonal()), np.eye(len(R))).T)


def expand_terms(schema: Schema, summary: DataSummary, source: Source) -> Design:
    """Return the design of a formula: its marginals, blocks of S, subspaces and offsets."""
    schema = _with_numbers_as_multipliers(schema)
    builder, formula = _Builder(schema, summary, source), schema.formula
    parametric = [term for term in formula.terms if term.kinds == {"plain"}]
    categorical = {key for key, variable in schema.variables.items() if variable.is_factor}
    # Such a basis is coded as a factor's indicators are: less one column beside a constant.
    categorical |= {key for key in schema.variables if _sums_to_one(summary.points[key])}
    for term in [*parametric, *(term for group in formula.correlated for term in group)]:
        crossed = sum(source in categorical for source in term.sources)
        _limits.require(
            crossed, _MOST_CROSSED, f"Factors crossed in {term.label[:60]}", "Cross fewer."
        )
    blocks = iter(full_rank_blocks(parametric, formula.intercept, categorical))
    slopes: dict[Term, Any] = {}
    for group in formula.correlated:
        slopes |= _coded_slopes(group, categorical)
    if formula.intercept:
        builder.add_intercept()
    for term in formula.terms:
        if term in slopes:
            builder.add_correlated(term, slopes[term])
        elif term.is_smooth:
            builder.add_smooth(term)
        elif term in parametric:
            builder.add_parametric(term, next(blocks))
        else:
            builder.add_offset(term)
    if not builder.fixed and not builder.subspaces:
        raise SSANOVAError(f"The formula {formula.text!r} has nothing to estimate. Add a term.")
    fixed, subspaces, offsets = map(tuple, (builder.fixed, builder.subspaces, builder.offsets))
    design = Design(schema, tuple(builder.marginals), fixed, subspaces, offsets)
    groups = (_correlated(design, group, summary) for group in formula.correlated)
    return replace(design, correlated=tuple(group for group in groups if group.n_angles))


def build_design(schema: Schema, summary: DataSummary, source: Source) -> Design:
    """Return the design, after warning of doubtful terms and checking that the rows suffice."""
    design = expand_terms(schema, summary, source)
    if not schema.formula.found:  # as any written terms were checked before the search
        check_terms(design, summary)
        require_reachable_df(design, summary)
    if summary.n < len(design.column_names):
        raise SSANOVAError(
            f"There are too few usable rows, {summary.n}, for {len(design.column_names)} "
            "unpenalised coefficients. Use more rows or fewer terms."
        )
    return design
